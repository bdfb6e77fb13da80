"""Regression on values and gradients together: Adam, then least squares on the last layer."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.regression.features import Features
from dbr_jax.traced.calculus import finite_or_zero, over_paths, value_and_jacobian
from dbr_jax.traced.problem import Problem

_DIRECT_INPUTS = 8  # The leading linear inputs, which also reach the output directly.
_PROBED_DIRECTIONS = 6  # Least squares matches the gradient along this many directions a point.
_KNOTS = 32  # Smooth steps along the leading direction of a ridge.
_RIDGE = 1e-6  # Relative to the square of each basis function.

Params = dict[str, Any]


class Labels(NamedTuple):
    value: jax.Array  # (n,)
    gradient: jax.Array  # (n, s), in the whitened coordinates.


class Inputs(NamedTuple):
    value: jax.Array  # (r + q,)
    jacobian: jax.Array  # (q, s), of the nonlinear inputs.


class Model(struct.PyTreeNode):
    """mean + scale · (network + readout) of standardised features.

    Adam trains the network alone. The readout is a least-squares correction that is kept apart,
    so that its large cancelling weights never disturb the next step's warm start.
    """

    features: Features
    gradient_weight: Any
    network: nn.Module = struct.field(pytree_node=False)

    def initial(self, problem: Problem, key: jax.Array) -> Params:
        inputs = jnp.zeros_like(self._raw_inputs(problem, problem.horizon, problem.x0))
        (output, hidden), weights = self.network.init_with_output(key, inputs)
        knots = jnp.zeros(_KNOTS if self.features.is_ridge else 0)
        steps = {"knots": knots, "sharpness": knots}
        return steps | {
            "weights": weights,
            "readout": jnp.zeros((len(self._basis(steps, inputs, hidden)), len(output))),
            "shift": inputs,
            "gain": inputs,
            "edges": jnp.array([-jnp.inf, jnp.inf], output.dtype),
            "edge_slopes": jnp.zeros((2, len(output))),
            "mean": jnp.zeros_like(output),
            "scale": jnp.ones_like(output),
            "balance": jnp.zeros((), output.dtype),
        }

    def value(self, problem: Problem, params: Params, t: Any, x: jax.Array) -> jax.Array:
        inputs = (self._raw_inputs(problem, t, x) - params["shift"]) * params["gain"]
        beyond = jnp.zeros(2)
        if problem.reads_z and self.features.is_ridge:
            # Such a driver carries values inwards from the edge of the points. Continuing u as a
            # straight line there keeps errors of extrapolation from feeding on themselves.
            inside = inputs[0].clip(*params["edges"])
            beyond = (inputs[0] - inside) * (jnp.array([-1, 1]) * (inputs[0] - inside) > 0)
            inputs = jnp.concatenate([inside[None], inputs[1:]])
        output = self._evaluate(params, inputs)[1] + beyond @ params["edge_slopes"]
        return params["mean"] + params["scale"] * output

    def standardize(
        self, problem: Problem, params: Params, t: Any, x: jax.Array, labels: Labels
    ) -> tuple[Params, Inputs, Labels]:
        """Centres and scales the inputs and labels on this step's base points."""
        features = self.features

        def encode(x: jax.Array) -> Inputs:
            value, jacobian = value_and_jacobian(lambda x: features.nonlinear(problem, t, x), x)
            return Inputs(
                jnp.concatenate([features.linear(problem, x), value]),
                features.compress(problem, x, finite_or_zero(jacobian)),
            )

        raw = over_paths(encode)(x)
        rank = features.rank
        linear_gain = features.emphasis / jnp.maximum(raw.value[..., :rank].std((0, 1)), 0.1)
        gain = 1 / _spread(raw.value[..., rank:], raw.jacobian)
        params = params | {
            "shift": raw.value.mean((0, 1)),
            "gain": jnp.concatenate([linear_gain, gain]),
            "mean": labels.value.mean((0, 1)),
            "scale": _spread(*labels),
            "readout": jnp.zeros_like(params["readout"]),
        }
        inputs = over_paths(
            lambda p: Inputs(
                (p.value - params["shift"]) * params["gain"], p.jacobian * gain[:, None]
            )
        )(raw)
        labels = normalize(params, labels)
        if features.is_ridge:
            params |= _place_steps(inputs.value[..., 0], labels.gradient[..., 0])
        # Gradients count as much as values do, whatever the length on which u varies.
        steepness = jnp.mean(jnp.sum(labels.gradient**2, axis=-1))
        return params | {"balance": self.gradient_weight / (steepness + 1e-2)}, inputs, labels

    def loss(self, weights: Any, params: Params, inputs: Inputs, labels: Labels) -> jax.Array:
        value, slope = value_and_jacobian(lambda v: self.network.apply(weights, v)[0], inputs.value)
        gradient = self._chain(params, inputs, slope)
        gradient_error = jnp.sum((gradient - labels.gradient) ** 2)
        return jnp.sum((value - labels.value) ** 2) + params["balance"] * gradient_error

    def solve_readout(
        self, params: Params, inputs: Inputs, labels: Labels
    ) -> tuple[Params, jax.Array]:
        """Fits what is left of the labels by least squares; also returns the mean loss."""
        chunks, _, _, coordinates = labels.gradient.shape
        root = jnp.sqrt(params["balance"])

        def rows(inputs: Inputs, labels: Labels, directions: jax.Array) -> tuple[Any, Any]:
            rank = self.features.rank
            tangents = jnp.concatenate(
                [
                    directions[:, :rank] * params["gain"][None, :rank],
                    directions @ inputs.jacobian.T,
                ],
                axis=1,
            )
            (basis, output), push = jax.linearize(lambda v: self._evaluate(params, v), inputs.value)
            basis_slopes, output_slopes = jax.vmap(push)(tangents)
            slope_gaps = directions @ labels.gradient.T - output_slopes
            return (
                jnp.concatenate([basis[None], root * basis_slopes]),
                jnp.concatenate([(labels.value - output)[None], root * slope_gaps]),
            )

        def chunk_rows(chunk: Any) -> jax.Array:
            return jnp.concatenate(jax.vmap(rows, (0, 0, None))(*chunk), axis=-1)

        directions = jnp.asarray(_probed_directions(chunks, coordinates), labels.value.dtype)
        system = jax.lax.map(chunk_rows, (inputs, labels, directions))
        change, loss = _least_squares(system.reshape(-1, system.shape[-1]), len(params["readout"]))
        params = params | {"readout": params["readout"] + change}
        if self.features.is_ridge:
            params |= self._measure_edges(params, inputs.value.reshape(-1, inputs.value.shape[-1]))
        return params, loss * system.shape[2]

    def _evaluate(self, params: Params, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The basis of the readout, and the standardised output."""
        output, hidden = self.network.apply(params["weights"], inputs)
        basis = self._basis(params, inputs, hidden)
        return basis, output + basis @ params["readout"]

    def _measure_edges(self, params: Params, inputs: jax.Array) -> Params:
        """The ends of the leading input, and the output's slope along it there."""
        ends = inputs[jnp.stack([inputs[:, 0].argmin(), inputs[:, 0].argmax()])]
        slopes = jax.vmap(jax.jacrev(lambda v: self._evaluate(params, v)[1]))(ends)
        return {"edges": ends[:, 0] + jnp.array([-1e-3, 1e-3]), "edge_slopes": slopes[..., 0]}

    def _raw_inputs(self, problem: Problem, t: Any, x: jax.Array) -> jax.Array:
        features = self.features
        return jnp.concatenate([features.linear(problem, x), features.nonlinear(problem, t, x)])

    def _basis(self, params: Params, inputs: jax.Array, hidden: Any) -> jax.Array:
        rank = self.features.rank
        direct = inputs[: min(rank, _DIRECT_INPUTS)]
        steps = jnp.tanh((inputs[0] - params["knots"]) * params["sharpness"])
        return jnp.concatenate([hidden, steps, direct, inputs[rank:], jnp.ones(1)])

    def _chain(self, params: Params, inputs: Inputs, slope: jax.Array) -> jax.Array:
        """From slopes in the inputs to gradients in the whitened coordinates."""
        rank = self.features.rank
        linear = slope[:, :rank] * params["gain"][None, :rank]
        gradient = jnp.pad(linear, ((0, 0), (0, inputs.jacobian.shape[1] - rank)))
        for row, jacobian in enumerate(inputs.jacobian):  # Fuses better than a batched product.
            gradient += slope[:, rank + row, None] * jacobian[None]
        return gradient


def normalize(params: Params, labels: Labels) -> Labels:
    mean, scale = params["mean"], params["scale"]
    return over_paths(lambda p: Labels((p.value - mean) / scale, p.gradient / scale[:, None]))(
        labels
    )


def _least_squares(system: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """Ridge regression of the last columns on the first `size`; also the mean squared residual.

    It uses QR because normal equations in float32 can lose their definiteness.
    """
    # The floor keeps a unit that is nearly dead on these points from gaining a huge weight.
    norms = jnp.sqrt(jnp.sum(system**2, axis=0) + 1e-2 * len(system))
    ridge = _RIDGE**0.5 * jnp.eye(size, len(norms)) * norms[None]
    padding = jnp.zeros((len(norms) - size, len(norms)))
    triangle = jnp.linalg.qr(jnp.concatenate([system, ridge, padding]), mode="r")
    solution = jax.scipy.linalg.solve_triangular(triangle[:size, :size], triangle[:size, size:])
    return solution, jnp.sum(triangle[size:, size:] ** 2) / len(system)


def _place_steps(position: jax.Array, slope: jax.Array) -> Params:
    """Spaces smooth steps along the leading direction evenly in the arc length of the labels."""
    position, steepness = jax.lax.sort_key_val(position.ravel(), jnp.abs(slope).sum(-1).ravel())
    run = jnp.diff(position)
    rise = run * (steepness[1:] + steepness[:-1])
    length = jnp.cumsum(run / (run.sum() + 1e-30) + rise / (rise.sum() + 1e-30))
    marks = length[-1] * jnp.linspace(0, 1, _KNOTS + 2)
    knots = position[jnp.searchsorted(length, marks, method="compare_all")]
    return {"knots": knots[1:-1], "sharpness": 1.2 / (knots[2:] - knots[:-2] + 0.01)}


def _spread(value: jax.Array, gradient: jax.Array) -> jax.Array:
    """The standard deviation over all points, kept positive for a constant."""
    size = jnp.maximum(jnp.abs(value).max((0, 1)), 1e-30)
    value, gradient = value / size[None, None], gradient / size[None, None, :, None]
    steepness = jnp.sum(gradient**2, axis=-1).mean((0, 1))
    rounding = 100 * jnp.finfo(value.dtype).eps
    return size * jnp.sqrt(value.var((0, 1)) + 1e-4 * steepness + rounding**2)


def _probed_directions(chunks: int, coordinates: int) -> np.ndarray:
    """For each chunk, directions whose squared slopes sum to the squared gradient on average."""
    if coordinates <= _PROBED_DIRECTIONS:
        return np.tile(np.eye(coordinates), (chunks, 1, 1))
    shape = (chunks, _PROBED_DIRECTIONS, coordinates)
    directions = np.random.default_rng(0).choice([-1.0, 1.0], shape) / np.sqrt(shape[1] - 1)
    directions[:, 0, :] = directions[:, :, 0] = 0
    directions[:, 0, 0] = 1  # The leading direction is always matched on its own.
    return directions
