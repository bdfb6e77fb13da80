"""The linear part of the model on one step's points, as an operator that is never formed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.regression import splines
from dbr_jax.regression.model import Dictionary, Labels, Params
from dbr_jax.traced.calculus import finite_or_zero

_RIDGE = 1e-4  # On the readout, relative to the square of each feature.
_NUDGE = 1e-5  # Keeps a matrix with a unit diagonal positive definite in float32.
# A spline is smoothed a quarter as much as would suit one fit, since the steps add up its bias.
_SMOOTHING = 0.25


class Design(NamedTuple):
    """Arrays have the points on their first axis. Weights are those of one output."""

    dictionary: Dictionary
    offset: jax.Array  # The coordinates, about their mean.
    along: jax.Array  # The same along the basis.
    place: splines.Place
    weighted: jax.Array  # The features that have one weight each, about their means.
    output: jax.Array  # The network's own.
    gates: jax.Array
    metric: Any  # Factors on all gradients, or `None`.
    push: Callable[[jax.Array], Any]  # From moves of the coordinates to those of the features.
    pull: Callable[[Any], jax.Array]  # Its transpose.

    def predict(self, linear: Params, on_output: jax.Array) -> Labels:
        """Values, but for a constant, and gradients."""
        values, slopes = splines.read(linear["table"], self.place)
        value = self.offset @ linear["slope"] + self.weighted @ linear["readout"]
        value += self.output @ on_output + splines.gated(values, self.gates) @ jnp.ones(
            values.shape[1]
        )
        others = (jnp.broadcast_to(a, (len(value), len(a))) for a in (linear["readout"], on_output))
        slopes, on_gates = splines.gated(slopes, self.gates), values[:, self._first_gated :]
        gradient = self.pull((slopes, *others, on_gates)) + linear["slope"][None]
        if linear["diagonal"].size:
            value += self.offset**2 @ linear["diagonal"] / 2
            gradient += self.offset * linear["diagonal"][None]
        if linear["quadratic"].size:
            turned = self.along @ linear["quadratic"]
            value += jnp.sum(turned * self.along, axis=1) / 2
            gradient += turned @ self.dictionary.basis.T
        return Labels(value, self.measured(gradient))

    def measured(self, gradient: jax.Array) -> jax.Array:
        return gradient if self.metric is None else gradient * self.metric

    def gather(self, linear: Params, value: jax.Array, gradient: jax.Array) -> Params:
        """The transpose of `predict`, with the shapes of `linear`."""
        gradient = self.measured(gradient)
        on_splined, on_weighted, _, on_gates = self.push(gradient)
        on_splined = splines.gated(on_splined, self.gates)
        ones, size = jnp.ones_like(value), linear["table"].shape[1]
        sums = {
            "slope": value @ self.offset + ones @ gradient,
            "readout": value @ self.weighted + ones @ on_weighted,
            "table": splines.spread(size, self.place, self.on_values(value, on_gates), on_splined),
        }
        if linear["diagonal"].size:
            sums["diagonal"] = ones @ ((gradient + value[:, None] * self.offset / 2) * self.offset)
        if linear["quadratic"].size:
            turned = gradient @ self.dictionary.basis + value[:, None] * self.along / 2
            outer = self.along.T @ turned
            sums["quadratic"] = (outer + outer.T) / 2
        return linear | sums

    def on_values(self, value: jax.Array, on_gates: jax.Array, power: int = 1) -> jax.Array:
        """What falls on each spline's value: `value` through its gate, and its gate's slope."""
        if not self.gates.size:
            return value[:, None]
        plain = jnp.broadcast_to(value[:, None], (len(value), self._first_gated))
        return jnp.concatenate([plain, value[:, None] * self.gates**power + on_gates], axis=1)

    @property
    def _first_gated(self) -> int:
        return self.place.cell.shape[1] - self.gates.shape[1]


class Blocks(NamedTuple):
    """The diagonal blocks of the normal equations."""

    solve: Callable[[Params], Params]  # Applies their inverses.
    penalty: Callable[[Params], Params]  # The gradient of half the penalty on the weights.
    # What each spline's penalty would be, per unit of noise, if its stiffness were right.
    fair_penalty: jax.Array


def invert_blocks(
    design: Design,
    knots: splines.Knots,
    stiffness: jax.Array,
    used: jax.Array,
    importance: jax.Array,
    signs: jax.Array,
) -> Blocks:
    """`used` weighs the points; `importance` weighs values and gradients.

    The size of each feature's gradient is measured by its slope along the random `signs`. A
    spline resists bending as much as `stiffness` points would.
    """
    dictionary, basis = design.dictionary, design.dictionary.basis
    size = dictionary.cells + splines.OVERLAP
    on_splined, on_weighted, _, on_gates = design.push(design.measured(signs))

    steepness = used[:, None] * splines.gated(on_splined, design.gates) ** 2
    resistance = stiffness * (steepness.sum(axis=0) + 1e-12) * used.max()

    def bends(table: jax.Array) -> jax.Array:
        return jnp.sqrt(resistance)[:, None] * splines.bends(table, knots, design.gates.shape[1])

    units = jnp.broadcast_to(jnp.eye(size)[:, None], (size, len(resistance), size))
    columns = jax.vmap(bends, out_axes=1)(units)
    roughness = columns @ columns.swapaxes(1, 2)
    on_gates = importance[1] * used[:, None] * on_gates**2
    on_values = design.on_values(importance[0] * used, on_gates, power=2)
    data = splines.gram(size, design.place, on_values, importance[1] * steepness)
    tables = _inverse(data + roughness)
    smoother = tables @ data
    freedom = jnp.trace(smoother, axis1=1, axis2=2)
    of_noise = freedom - jnp.sum(smoother * smoother.swapaxes(1, 2), axis=(1, 2))
    unpenalised = 3

    largest = jnp.maximum(jnp.abs(design.weighted).max(axis=0), jnp.abs(on_weighted).max(axis=0))
    largest = jnp.where(largest > 0, largest, 1)
    values, slopes = design.weighted / largest[None], on_weighted / largest[None]
    gram = (importance[0] * values.T @ values + importance[1] * slopes.T @ slopes) / len(used)
    # One or two of the user's functions may hold u exactly; many hidden units would cancel.
    ridge = (_RIDGE if dictionary.deep else _NUDGE**2) * (jnp.diag(gram) + 1e-2)
    readout = _inverse(gram + jnp.diag(ridge))

    variance = used @ design.offset**2
    linear = importance[1] + importance[0] * (variance + 1e-6)
    if dictionary.quadratic:
        spectrum, axes = jnp.linalg.eigh(design.along.T @ design.along / len(used))
        spectrum = jnp.maximum(spectrum, 0) + 1e-3 * spectrum[-1] + 1e-6
        first, second = spectrum[:, None], spectrum[None]
        quadratic = (importance[1] * (first + second) + importance[0] * first * second) / 2

    def solve(sums: Params) -> Params:
        steps = {
            "slope": sums["slope"] / linear,
            "table": jnp.einsum("jab,jb->ja", tables, sums["table"]),
            "readout": readout @ (sums["readout"] / largest) / largest,
        }
        if dictionary.closed:
            steps["slope"] = basis @ (sums["slope"] @ basis) / linear.mean()
        if sums["diagonal"].size:
            steps["diagonal"] = sums["diagonal"] / (linear * variance + 1e-6)
        if sums["quadratic"].size:
            steps["quadratic"] = axes @ (axes.T @ sums["quadratic"] @ axes / quadratic) @ axes.T
        return sums | steps

    def penalty(weights: Params) -> Params:
        # In two factors, since `roughness` itself would drown a straight spline in its rounding.
        return jax.tree.map(jnp.zeros_like, weights) | {
            "table": jnp.einsum("jab,jb->ja", columns, bends(weights["table"])),
            "readout": ridge * largest * (largest * weights["readout"]),
        }

    return Blocks(solve, penalty, of_noise + _SMOOTHING * jnp.maximum(freedom - unpenalised, 0.3))


def linearize(encode: Callable[[jax.Array], Any], x: jax.Array, unit: jax.Array) -> tuple[Any, ...]:
    """The features at `x`, and a `Design`'s `push` and `pull`."""
    features, push = jax.linearize(encode, x)
    pull = jax.linear_transpose(push, x)
    return (
        features,
        lambda move: jax.tree.map(finite_or_zero, push(unit * move)),
        lambda slopes: finite_or_zero(pull(slopes)[0]) * unit,
    )


def fixed_signs(shape: tuple[int, ...], dtype: Any) -> jax.Array:
    """Signs that look random, from an integer hash that is far cheaper than a generator."""
    point, state = (jax.lax.broadcasted_iota(jnp.uint32, shape, axis) for axis in (0, 1))
    bits = point * np.uint32(0x9E3779B1) + state * np.uint32(0x85EBCA6B)
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * np.uint32(0x2C1B3C6D)
    return 1 - 2 * (bits >> 31).astype(dtype)


def _inverse(gram: jax.Array) -> jax.Array:
    if not gram.size:
        return gram
    root = jax.lax.rsqrt(jnp.diagonal(gram, axis1=-2, axis2=-1) + 1e-30)
    scaling = root[..., :, None] * root[..., None, :]
    identity = jnp.broadcast_to(jnp.eye(gram.shape[-1]), gram.shape)
    factor = jnp.linalg.cholesky(gram * scaling + _NUDGE * identity)
    return scaling * jax.scipy.linalg.cho_solve((factor, True), identity)
