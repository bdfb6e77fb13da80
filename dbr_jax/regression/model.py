"""The default scheme's model of u at one time. Most of its weights enter linearly:

    u = Σ splines of inputs + a polynomial of degree two + a network, with its last layer refitted

The optimiser trains the inputs and the network, and `least_squares` solves for the rest. The model
holds none of the user's code: the functions that it reads reach it as columns.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.dynamics.chart import Chart
from dbr_jax.numerics.calculus import affine, apply, finite_or_zero, over_points, value_and_jacobian
from dbr_jax.regression import knots, splines
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.inputs import Input, Point, Weights
from dbr_jax.runtime.arrays import ABSENT, Array, Batch, Jet, Scalar, State, Tree, Value, static
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program, program_with_static, stored
from dbr_jax.runtime.randomness import as_key
from dbr_jax.runtime.resident import namespace, resident
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.value_function import Link, Pointwise

# On the host, as a file holds them. Those under "linear" have a leading axis of length n.
Params = dict[str, Any]

_FEW_OUTPUTS = 3  # For these, one more axis slows XLA down by more than it saves.
_LEAST_METRIC = 1e-3
_LEAST_TIME_LEFT = 1e-4  # Of the horizon.


class Network(nn.Module):
    trunk: nn.Module
    outputs: int

    @nn.compact
    def __call__(self, inputs: Array) -> tuple[Value, Array]:
        """Its output, which starts at zero, and its hidden units."""
        hidden = self.trunk(inputs)
        # A module that returns its own output too, as `GroupSort` does, has them second.
        hidden = (hidden[1] if isinstance(hidden, tuple) else hidden).reshape(-1)
        last = nn.Dense(self.outputs, kernel_init=nn.zeros, param_dtype=inputs.dtype)
        return last(hidden), hidden


class Features(NamedTuple):
    """Each is `None` where the model has none."""

    splined: Array  # (J,): each has a spline.
    factors: Array | None  # On the last of those splines.
    weighted: Array  # (H,): each has one weight. The network's hidden units come last.
    output: Value | None  # The network's own.


class Trained(NamedTuple):
    """What the features depend on, besides the point."""

    weights: Weights
    standard: Array | None  # (2, inputs): the shift and the gain of what the network reads.
    inverse_time: Scalar  # See `Point`.


class Encoder(struct.PyTreeNode):
    """From a state to the features, which is the part of the model that is not linear."""

    basis: Basis
    chart: Chart
    anchor: Array  # (2, d): x0, and its chart less the centre.
    square_root_states: Array | None
    network: Network | None = static()

    @classmethod
    def of(cls, problem: Problem, basis: Basis, trunk: nn.Module | None) -> "Encoder":
        x0 = np.asarray(problem.x0, float)
        start = (np.log(x0) if problem.chart.logarithmic else x0) - basis.centre
        network = None if trunk is None else Network(trunk, problem.outputs * basis.anchors)
        return cls(
            basis,
            problem.chart,
            np.stack([x0, start]),
            problem.dynamics.square_root_states,
            network,
        )

    def coordinates(self, x: State) -> State:
        return (self.chart.displacement(x, self.anchor[0]) + self.anchor[1]) * (
            1 / self.basis.scale
        )

    def unit(self, x: State) -> State:
        """How far x moves per unit of each coordinate."""
        return self.chart.unit(x) * self.basis.scale

    def metric(self, x: State) -> State | None:
        """How much each entry of a gradient counts, or `None` if all count alike.

        Near the zero of a square root a slope is singular and noisy, and hardly moves u.
        """
        trusted = None if self.basis.trusted is None else jnp.asarray(self.basis.trusted, x.dtype)
        if self.square_root_states is None:
            return trusted
        share = jnp.clip(x / self.basis.centre, _LEAST_METRIC, 1)
        metric = jnp.where(self.square_root_states & (self.basis.centre > 0), jnp.sqrt(share), 1)
        return metric if trusted is None else metric * trusted

    def features(self, trained: Trained, point: Point) -> tuple[Features, Array | None]:
        """Also returns what the network reads, before it is standardised."""
        basis = self.basis
        splined, weighted, factors, fed = (list[Array]() for _ in range(4))
        for index, input_ in enumerate(basis.inputs):
            weights = trained.weights.get(input_key(index), {})
            values = input_(weights, point)
            (splined if input_.splined else weighted).append(values)
            fed += [values] * input_.feeds_network
            if (own := input_.factors(weights, point)) is not None:
                factors.append(own)
        if self.network is None or trained.standard is None:
            return Features(_joined(splined), _joined(factors), _joined(weighted), None), None
        inputs = jnp.concatenate(
            [point.coordinates @ basis.directions[:, : len(basis.emphasis)], *fed]
        )
        standard = (inputs - trained.standard[0]) * trained.standard[1]
        output, hidden = self.network.apply({"params": trained.weights}, standard)
        weighted.append(jnp.asarray(hidden))
        return Features(_joined(splined), _joined(factors), _joined(weighted), output), inputs


class Linear(NamedTuple):
    """The linear weights, in the form that a device reads. Each is `None` if it is empty."""

    slope: Array  # (..., d)
    diagonal: Array | None  # (..., d)
    quadratic: Array | None  # (..., r, r), along the directions of the basis.
    polynomials: Array | None  # (..., J, rows, 4)
    readout: Array | None  # (..., H)
    on_output: Array | None  # (..., n): factors on the network's own output.


class Coefficients(NamedTuple):
    """All that differs from one time to the next."""

    trained: Trained
    constant: Array  # (n,)
    origin: Array  # (d,): of the polynomial, in the coordinates.
    linear: Linear  # With a leading axis of length n.
    grid: Array | None  # (7, J): the fields of a `splines.Grid`.


class Model(Pointwise):
    """A function of x, or of x and its columns if it reads any."""

    encoder: Encoder
    coefficients: Coefficients
    name: ClassVar[str] = "model"

    def __call__(self, state: Tree) -> Value:
        x, columns = state if isinstance(state, tuple) else (state, {})
        trained, value, origin, linear, grid = self.coefficients
        coordinates = self.encoder.coordinates(x)
        coordinates = stored(coordinates) if self.encoder.chart.logarithmic else coordinates
        point = Point(x, coordinates, columns, trained.inverse_time)
        features = self.encoder.features(trained, point)[0]
        offset = point.coordinates - origin
        total = apply(linear.slope, offset)
        if linear.diagonal is not None:
            total += apply(linear.diagonal, offset**2) / 2
        if linear.quadratic is not None:
            along = offset @ self.encoder.basis.directions
            total += _each_output(lambda matrix: along @ matrix @ along, linear.quadratic) / 2
        if features.weighted is not None:
            total += apply(linear.readout, features.weighted)
        if features.output is not None:
            total += apply(linear.on_output, features.output)
        if linear.polynomials is None or grid is None:
            return value + total
        if self.encoder.basis.has_own_splines:
            total += splines.values(linear.polynomials[:, 0], splines.Grid(*grid), features.splined)
        else:
            ones = jnp.ones(len(features.splined))  # A product with these beats `sum`.

            def of_splines(polynomials: Array) -> Array:
                values = splines.values(polynomials, splines.Grid(*grid), features.splined)
                return splines.scaled(values, features.factors) @ ones

            total += _each_output(of_splines, linear.polynomials)
        return value + total


class Columns(Link):
    """Hands the model the user's functions that its inputs read."""

    problem: Problem
    t: Scalar
    readers: dict[str, Input]

    @classmethod
    def of(cls, problem: Problem, basis: Basis, t: Scalar) -> "Columns | None":
        readers = {input_.column: input_ for input_ in basis.inputs if input_.column}
        return cls(problem, t, readers) if readers else None

    def inner(self, x: State) -> tuple[State, dict[str, Array]]:
        return x, {name: each.read(self.problem, self.t, x) for name, each in self.readers.items()}


@program
def read_columns(columns: Columns, x: Batch) -> dict[str, Jet]:
    def expand(reader: Input, x: State) -> Jet:
        value, gradient = value_and_jacobian(
            functools.partial(reader.read, columns.problem, columns.t), x
        )
        return Jet(value, finite_or_zero(gradient))

    return over_points(lambda x: {name: expand(each, x) for name, each in columns.readers.items()})(
        x
    )


@program
def with_bounded_slopes(encoder: Encoder, x: Batch, labels: Jet) -> Jet:
    """Next to the zero of a square root, one sample can make a slope enormous, and spoil a fit.

    As `Encoder.metric` counts them, those slopes are held to the largest of the other points'.
    """
    assert encoder.square_root_states is not None
    centre = encoder.basis.centre
    is_singular = encoder.square_root_states & (centre > 0)
    is_near_zero = (is_singular[None, None] & (x < _LEAST_METRIC * centre[None, None]))[:, :, None]
    largest = jnp.abs(jnp.where(is_near_zero, 0, labels.gradient)).max((0, 1), keepdims=True)
    limit = largest / _LEAST_METRIC**0.5
    bounded = labels.gradient.clip(-limit, limit)
    return labels._replace(gradient=jnp.where(largest > 0, bounded, labels.gradient))


def loss(weights: Weights, context: tuple[Model, Array], point: Tree) -> Array:
    return sum(jnp.sum(each**2) for each in errors(weights, context, point))  # type: ignore[return-value]


def errors(weights: Weights, context: tuple[Model, Array], point: Tree) -> tuple[Array, Array]:
    """At one point of `design.Data`. The context's array, (2, n), weighs values and gradients."""
    (model, balance), (x, columns, labels) = context, point
    trained = model.coefficients.trained._replace(weights=weights)
    model = model.replace(coefficients=model.coefficients._replace(trained=trained))
    u = value_and_jacobian(
        lambda x: model((x, {k: affine(jet, x) for k, jet in columns.items()})), x
    )
    metric = model.encoder.metric(x)
    unit = model.encoder.unit(x) * (1 if metric is None else metric)
    slope_errors = (u.gradient - labels.gradient) * unit[None] * balance[1, :, None]
    return (u.value - labels.value) * balance[0], slope_errors


def input_key(index: int) -> str:
    return f"input_{index}"


def initial_params(problem: Problem, encoder: Encoder, key: np.ndarray) -> Params:
    """For u = 0. `encoder` is on the host."""
    basis, n, dim = encoder.basis, problem.outputs * encoder.basis.anchors, problem.dim

    def count(is_counted: Callable[[Input], bool]) -> int:
        return sum(input_.size(problem) for input_ in basis.inputs if is_counted(input_))

    weights = {input_key(index): input_.initial() for index, input_ in enumerate(basis.inputs)}
    fed, weighted = len(basis.emphasis), count(lambda input_: not input_.splined)
    if encoder.network is not None:
        fed += count(lambda input_: input_.feeds_network)
        weights |= fetch(model_network_weights(encoder.network, fed, key))
        weighted += len(weights["Dense_0"]["kernel"])
    ones = np.ones(count(lambda input_: input_.splined))
    rank = basis.directions.shape[1] * basis.quadratic
    shapes = {
        "constant": (),
        "slope": (dim,),
        "diagonal": (dim * (basis.quadratic and rank < basis.rank),),
        "quadratic": (rank, rank),
        "table": (1 if basis.has_own_splines else len(ones), basis.cells + knots.OVERLAP),
        "readout": (weighted,),
    }
    return in_precision(
        {
            "weights": weights,
            "linear": {name: np.zeros((n, *shape)) for name, shape in shapes.items()},
            "knots": knots.Knots(0 * ones, ones, -ones, ones)._asdict(),
            "origin": np.zeros(dim),
            "standard": np.zeros((2, fed)),
            "scale": np.ones(n),
        }
    )


def in_precision(params: Params) -> Params:
    dtype = jax.dtypes.canonicalize_dtype(float)
    return jax.tree.map(lambda array: namespace().asarray(array, dtype), params)


def trained_of(params: Params, basis: Basis, inverse_time: Scalar) -> Trained:
    return Trained(params["weights"], params["standard"] if basis.deep else None, inverse_time)


def inverse_time_left(problem: Problem, t: Scalar, xp: Any = np) -> Scalar:
    left = problem.timeline.time_left(problem, t)
    return 1 / xp.maximum(left, _LEAST_TIME_LEFT * problem.horizon)


def linear_of(weights: Params, on_output: np.ndarray | None) -> Linear:
    """From arrays as under `params["linear"]`, for one output or for all."""
    polynomials = knots.to_polynomials(namespace().asarray(weights["table"], float))
    arrays = (weights["diagonal"], weights["quadratic"], polynomials, weights["readout"])
    return Linear._make([weights["slope"], *(a if a.size else None for a in arrays), on_output])


def grid_of(placed: knots.Knots, cells: int) -> np.ndarray | None:
    return namespace().stack(placed.grid(cells)) if len(placed.centre) else None


def knots_of(params: Params) -> knots.Knots:
    return knots.Knots(
        **{name: namespace().asarray(a, float) for name, a in params["knots"].items()}
    )


@resident
def coefficients_of(params: Params, basis: Basis, inverse_time: Scalar) -> Coefficients:
    cells = params["linear"]["table"].shape[-1] - knots.OVERLAP
    return Coefficients(
        trained=trained_of(params, basis, inverse_time),
        constant=params["linear"]["constant"],
        origin=params["origin"],
        linear=linear_of(
            params["linear"], namespace().diag(params["scale"]) if basis.deep else None
        ),
        grid=grid_of(knots_of(params), cells),
    )


@program_with_static("network", "inputs")
def model_network_weights(network: Network, inputs: int, key: Array) -> Weights:
    return dict(network.init(as_key(key), jnp.zeros(inputs)).get("params", {}))


def _each_output(function: Callable[[Array], Array], weights: Array) -> Array:
    if len(weights) > _FEW_OUTPUTS:
        return jax.vmap(function)(weights)
    return jnp.stack([function(own) for own in weights])


def _joined(arrays: list[Array]) -> Array:
    return jnp.concatenate(arrays) if arrays else ABSENT
