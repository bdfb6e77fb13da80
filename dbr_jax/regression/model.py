"""The default scheme's model of u at one time. Most of its weights enter linearly:

    u = Σ splines of inputs + a polynomial of degree two + a network, with its last layer refitted

The optimiser trains the Flax part, and `least_squares` solves for the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax import struct

from dbr_jax.regression import splines
from dbr_jax.regression.inputs import Gated, Input, Point
from dbr_jax.traced.calculus import apply, finite_or_zero, value_and_jacobian
from dbr_jax.traced.problem import Problem

Params = dict[str, Any]

_LEAST_METRIC = 1e-3


class Labels(NamedTuple):
    value: jax.Array  # (n,)
    gradient: jax.Array  # (n, d), in the coordinates.


class Dictionary(struct.PyTreeNode):
    """What the model is built on. Coordinates are the process's chart, centred and scaled."""

    centre: Any  # (d,)
    scale: Any  # (d,)
    basis: Any  # (d, r): orthonormal directions in the coordinates, the steepest first.
    # One for each direction that the network reads. It shrinks those with little slope.
    emphasis: Any
    inputs: tuple[Input, ...]
    cells: int = struct.field(pytree_node=False)  # Of each spline.
    closed: bool = struct.field(pytree_node=False)  # u varies along the basis alone.
    quadratic: bool = struct.field(pytree_node=False)
    deep: bool = struct.field(pytree_node=False)  # There is a network.

    @property
    def rank(self) -> int:
        """The number of directions along which u may vary."""
        return self.basis.shape[1 if self.closed else 0]

    @property
    def is_gated(self) -> bool:
        return any(isinstance(input_, Gated) for input_ in self.inputs)

    def coordinates(self, problem: Problem, x: jax.Array) -> jax.Array:
        start = problem.dynamics.chart(problem.x0) - self.centre
        return (problem.dynamics.displacement(x, problem.x0) + start) * (1 / self.scale)

    def unit(self, problem: Problem, x: jax.Array) -> jax.Array:
        """How far x moves per unit of each coordinate."""
        return problem.dynamics.chart_unit(x) * self.scale

    def metric(self, problem: Problem, x: jax.Array) -> Any:
        """How much each entry of a gradient counts, or `None` if all count alike.

        Near the zero of a root a slope is singular and noisy, and hardly moves u.
        """
        if problem.dynamics.roots is None:
            return None
        share = jnp.clip(x / self.centre, _LEAST_METRIC, 1)
        return jnp.where(problem.dynamics.roots & (self.centre > 0), jnp.sqrt(share), 1)


class Features(NamedTuple):
    splined: jax.Array  # (J,): each has a spline.
    weighted: jax.Array  # (H,): each has one weight. The network's hidden units come last.
    output: jax.Array  # (n,): the network's own.
    gates: jax.Array  # Factors on the last of the splines.
    fed: jax.Array  # What the network reads, before it is standardised.


class Encoder(nn.Module):
    """The part of the model that is not linear in its weights."""

    trunk: nn.Module | None
    outputs: int

    @nn.compact
    def __call__(self, dictionary: Dictionary, point: Point, standard: Any = None) -> Features:
        splined, weighted, gates = [jnp.zeros(0)], [jnp.zeros(0)], [jnp.zeros(0)]
        fed = [point.coordinates @ dictionary.basis[:, : len(dictionary.emphasis)]]
        for index, input_ in enumerate(dictionary.inputs):
            weights = self.variable("params", f"input_{index}", input_.initial).value
            values = input_(weights, point)
            gates.append(input_.gates(weights, point))
            (splined if input_.splined else weighted).append(values)
            if input_.feeds_network and self.trunk is not None:
                fed.append(values)
        inputs, output = jnp.concatenate(fed), jnp.zeros(self.outputs)
        if self.trunk is not None:
            hidden = self.trunk(
                inputs if standard is None else (inputs - standard[0]) * standard[1]
            )
            # A module that returns its own output too, as `GroupSort` does, has them second.
            weighted.append((hidden[1] if isinstance(hidden, tuple) else hidden).reshape(-1))
            last = nn.Dense(self.outputs, kernel_init=nn.zeros, param_dtype=output.dtype)
            output = last(weighted[-1])
        splines_, plain, factors = map(jnp.concatenate, (splined, weighted, gates))
        return Features(splines_, plain, output, factors, inputs)


class Model(struct.PyTreeNode):
    """Its parameters are a dictionary. Those under `"linear"` have a leading axis of length n."""

    dictionary: Dictionary
    encoder: Encoder = struct.field(pytree_node=False)

    def initial(self, problem: Problem, key: jax.Array) -> Params:
        dictionary, n = self.dictionary, problem.outputs
        point = self._point(problem, problem.horizon, problem.x0)
        features, weights = self.encoder.init_with_output(key, dictionary, point)
        ones = jnp.ones_like(features.splined)
        rank = dictionary.basis.shape[1] * dictionary.quadratic
        shapes = {
            "constant": (),
            "slope": (problem.dim,),
            "diagonal": (problem.dim * (dictionary.quadratic and rank < dictionary.rank),),
            "quadratic": (rank, rank),
            "table": (len(ones), dictionary.cells + splines.OVERLAP),
            "readout": features.weighted.shape,
        }
        return {
            "weights": weights.get("params", {}),
            "linear": {name: jnp.zeros((n, *shape)) for name, shape in shapes.items()},
            "knots": splines.Knots(0 * ones, ones, -ones, ones)._asdict(),
            "stiffness": ones,
            "origin": jnp.zeros(problem.dim),
            "standard": jnp.zeros((2, len(features.fed))),
            "scale": jnp.ones(n),
        }

    def features(self, problem: Problem, params: Params, t: Any, x: jax.Array) -> Features:
        weights, point = {"params": params["weights"]}, self._point(problem, t, x)
        return self.encoder.apply(weights, self.dictionary, point, params["standard"])  # type: ignore[return-value]

    @jax.jit  # A kernel calls it several times, and then traces and differentiates it only once.
    def value(self, problem: Problem, params: Params, t: Any, x: jax.Array) -> jax.Array:
        features, linear = self.features(problem, params, t, x), params["linear"]
        offset = self.dictionary.coordinates(problem, x) - params["origin"]
        value = apply(linear["slope"], offset) + apply(linear["readout"], features.weighted)
        if linear["diagonal"].size:
            value += apply(linear["diagonal"], offset**2) / 2
        if linear["quadratic"].size:
            along = offset @ self.dictionary.basis
            value += jnp.stack([along @ matrix @ along for matrix in linear["quadratic"]]) / 2
        if linear["table"].size:
            knots = splines.Knots(**params["knots"])
            ones = jnp.ones(len(features.splined))
            each = [splines.values(table, knots, features.splined) for table in linear["table"]]
            value += jnp.stack(
                [splines.gated(values, features.gates) @ ones for values in each]
            )  # Beats `sum`.
        return linear["constant"] + (value + params["scale"] * features.output)

    def carry(
        self, problem: Problem, params: Params, t: Any, h: Any, date: Any, x: jax.Array
    ) -> Params:
        """Takes the model's directions back through a date's moves, and then the drift over h."""
        dynamics = problem.dynamics
        unit = self.dictionary.unit(problem, x.mean(axis=0))

        def pull(function: Callable[[jax.Array], jax.Array], rows: jax.Array) -> jax.Array:
            pullback = jax.vjp(jax.vmap(function), x)[1]
            slopes = jax.vmap(lambda row: pullback(jnp.broadcast_to(row / unit, x.shape))[0])(rows)
            return unit[None] * finite_or_zero(slopes).mean(axis=1)

        def turn(rows: jax.Array) -> jax.Array:
            return h * pull(lambda x: dynamics.drift(t + h / 2, x), rows)

        def flow(rows: jax.Array) -> jax.Array:
            if problem.has_moves:
                rows = pull(lambda x: problem.cross(date, t + h, x).x, rows)
            return rows + turn(rows + turn(rows) / 2) if dynamics.programs else rows

        weights = dict(params["weights"])
        for index, input_ in enumerate(self.dictionary.inputs):
            if (name := f"input_{index}") in weights:
                weights[name] = input_.carried(weights[name], flow)
        return params | {"weights": weights}

    def settle(
        self, problem: Problem, params: Params, t: Any, x: jax.Array, origin: Any, scale: Any
    ) -> Params:
        """Readies `params` for a fit on the points `x`, changing u by no more than a constant."""
        linear, shift, basis = params["linear"], origin - params["origin"], self.dictionary.basis
        slope = linear["slope"]
        if linear["diagonal"].size:
            slope += linear["diagonal"] * shift[None]
        if linear["quadratic"].size:
            slope += linear["quadratic"] @ (shift @ basis) @ basis.T
        params = params | {"origin": origin, "linear": linear | {"slope": slope}}
        if not self.dictionary.deep:
            return params
        # Only a new network, whose output is zero, can have its inputs and output rescaled.
        fed = jax.vmap(lambda x: self.features(problem, params, t, x).fed)(x)
        fresh = {"standard": _standardize(self.dictionary.emphasis, fed), "scale": scale}
        is_new = ~jnp.any(params["standard"] != 0)
        return params | {name: jnp.where(is_new, new, params[name]) for name, new in fresh.items()}

    def loss(
        self, problem: Problem, params: Params, t: Any, balance: Any, x: jax.Array, labels: Labels
    ) -> jax.Array:
        """At one point. `balance`, of shape (2, n), weighs errors of values and of gradients."""
        value, gradient = value_and_jacobian(lambda x: self.value(problem, params, t, x), x)
        gradient *= self.dictionary.unit(problem, x)[None]
        errors = (value - labels.value) * balance[0]
        slope_errors = (gradient - labels.gradient) * balance[1, :, None]
        if (metric := self.dictionary.metric(problem, x)) is not None:
            slope_errors *= metric[None]
        return jnp.sum(errors**2) + jnp.sum(slope_errors**2)

    def _point(self, problem: Problem, t: Any, x: jax.Array) -> Point:
        return Point(problem, t, x, self.dictionary.coordinates(problem, x))


def _standardize(emphasis: jax.Array, fed: jax.Array) -> jax.Array:
    """The shift and gain of each of the network's inputs, of which the directions come first."""
    largest = jnp.maximum(jnp.abs(fed).max(axis=0), 1e-30)
    deviation = largest * ((fed / largest[None]).std(axis=0) + 1e-4)
    rank = len(emphasis)
    gain = jnp.concatenate([emphasis / jnp.maximum(deviation[:rank], 0.1), 1 / deviation[rank:]])
    return jnp.stack([fed.mean(axis=0), gain])
