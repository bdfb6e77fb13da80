"""Regression on values and gradients together: Adam, then least squares on the last layer."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.calculus import finite_or_zero, over_paths, value_and_jacobian
from dbr_jax.features import Features
from dbr_jax.problem import Problem

_DIRECT_INPUTS = 8  # The leading linear inputs, which also reach the output directly.
_PROBED_DIRECTIONS = 6  # Least squares matches the gradient along this many directions a point.
_KNOTS = 32  # Smooth steps along the leading direction of a ridge.
_RIDGE = 3e-6  # Just above the rounding of a float32 normal matrix with a unit diagonal.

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
            "limits": jnp.zeros((2, self.features.rank)),
            "mean": jnp.zeros_like(output),
            "scale": jnp.ones_like(output),
            "balance": jnp.zeros((), output.dtype),
        }

    def value(self, problem: Problem, params: Params, t: Any, x: jax.Array) -> jax.Array:
        inputs = (self._raw_inputs(problem, t, x) - params["shift"]) * params["gain"]
        if problem.reads_z:
            # Such a driver carries values inwards from the edge of the points. Holding u level
            # beyond the edge keeps errors of extrapolation from feeding on themselves.
            rank = self.features.rank
            inputs = jnp.concatenate([inputs[:rank].clip(*params["limits"]), inputs[rank:]])
        output, hidden = self.network.apply(params["weights"], inputs)
        corrected = output + self._basis(params, inputs, hidden) @ params["readout"]
        return params["mean"] + params["scale"] * corrected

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
        low, high = inputs.value[..., :rank].min((0, 1)), inputs.value[..., :rank].max((0, 1))
        margin = 0.01 * (high - low) + 0.01 * features.emphasis
        params["limits"] = jnp.stack([low - margin, high + margin])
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
        chunks, points, _, coordinates = labels.gradient.shape
        root = jnp.sqrt(params["balance"])

        def rows(inputs: Inputs, labels: Labels, directions: jax.Array) -> tuple[Any, Any]:
            def evaluate(value: jax.Array) -> tuple[jax.Array, jax.Array]:
                output, hidden = self.network.apply(params["weights"], value)
                basis = self._basis(params, value, hidden)
                return basis, output + basis @ params["readout"]

            rank = self.features.rank
            tangents = jnp.concatenate(
                [
                    directions[:, :rank] * params["gain"][None, :rank],
                    directions @ inputs.jacobian.T,
                ],
                axis=1,
            )
            (basis, output), push = jax.linearize(evaluate, inputs.value)
            basis_slopes, output_slopes = jax.vmap(push)(tangents)
            slope_gaps = directions @ labels.gradient.T - output_slopes
            return (
                jnp.concatenate([basis[None], root * basis_slopes]),
                jnp.concatenate([(labels.value - output)[None], root * slope_gaps]),
            )

        def normal_equations(chunk: Any) -> jax.Array:
            design, gaps = jax.vmap(rows, (0, 0, None))(*chunk)
            both = jnp.concatenate([design, gaps], axis=-1)
            return jnp.einsum("pki,pkj->ij", both, both)

        directions = jnp.asarray(_probed_directions(chunks, coordinates), labels.value.dtype)
        sums = jax.lax.map(normal_equations, (inputs, labels, directions)).sum(0)
        size = len(params["readout"])
        gram, moments, energy = sums[:size, :size], sums[:size, size:], sums[size:, size:]
        # The floor keeps a unit that is nearly dead on these points from gaining a huge weight.
        scale = jax.lax.rsqrt(jnp.diag(gram) + 1e-2 * chunks * points)[:, None]
        system = gram * scale * scale.T + _RIDGE * jnp.eye(size)
        change = scale * jnp.linalg.solve(system, scale * moments)
        loss = jnp.maximum(jnp.trace(energy) - jnp.sum(change * moments), 0) / (chunks * points)
        return params | {"readout": params["readout"] + change}, loss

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
    return size * jnp.sqrt(value.var((0, 1)) + 1e-4 * steepness + 1e-10)


def _probed_directions(chunks: int, coordinates: int) -> np.ndarray:
    """For each chunk, directions whose squared slopes sum to the squared gradient on average."""
    if coordinates <= _PROBED_DIRECTIONS:
        return np.tile(np.eye(coordinates), (chunks, 1, 1))
    shape = (chunks, _PROBED_DIRECTIONS, coordinates)
    directions = np.random.default_rng(0).choice([-1.0, 1.0], shape) / np.sqrt(shape[1] - 1)
    directions[:, 0, :] = directions[:, :, 0] = 0
    directions[:, 0, 0] = 1  # The leading direction is always matched on its own.
    return directions
