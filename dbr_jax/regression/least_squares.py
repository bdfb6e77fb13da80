"""Solves for the model's linear weights, on values and gradients together.

Each point gives d + 1 equations, so a few thousand points fix tens of thousands of weights, by
preconditioned conjugate gradients. `design` holds the points, and the rest is `runtime.resident`.

The first batch of the first block is held back. It has each of its points twice, with independent
labels, which tells the error of the fit from the noise of the labels.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from flax import struct

from dbr_jax.regression import design, knots, model
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.conjugate_gradients import minimise
from dbr_jax.regression.design import Data, Selection, Summary
from dbr_jax.regression.model import Encoder, Linear, Params, Trained
from dbr_jax.regression.preconditioner import Preconditioner, Weights
from dbr_jax.runtime import resident
from dbr_jax.runtime.arrays import TINY, Array, Batch, Index, Scalar, static
from dbr_jax.runtime.devices import Layout
from dbr_jax.runtime.resident import Blocks, namespace, read, run

MOST_ITERATIONS = 40
_VALUE_WEIGHTS = (0.3, 100)
_CHANCE = 2  # Standard errors by which an approximation error must exceed what noise explains.
_SETUP_PASSES = 4  # What the features and the preconditioner cost.
_UNKNOWNS = ("slope", "diagonal", "quadratic", "table", "readout")


class Quality(NamedTuple):
    """Mean squares, relative to that of the gradient; for a system, of the worst output."""

    loss: float  # Of values and gradients, on the points that were fitted.
    approximation_error: float  # What the model cannot hold of the gradient, as far as noise shows.
    estimation_variance: float  # The error that is due to having few points and noisy labels.


class Fit(NamedTuple):
    params: Params
    quality: Quality
    balance: np.ndarray  # (2, n): factors on the errors of values and of gradients.
    passes: Index  # Over the points.


class Rows(NamedTuple):
    """Indices among the points of all blocks, in the order of `design`."""

    seen: np.ndarray  # Those that have a label.
    ordinary: np.ndarray  # Less those that only mark how far the splines reach.
    is_fitted: np.ndarray  # For each point.

    @classmethod
    def of(cls, shape: tuple[int, int], batches: Sequence[int], is_far: Array | None) -> "Rows":
        """So many `batches` of each block are used. `is_far` is (blocks, batches, points)."""
        is_seen = np.concatenate([np.tile(np.arange(shape[0]) < n, shape[1]) for n in batches])
        is_ordinary = is_seen & (is_far is None or ~is_far.swapaxes(1, 2).ravel())
        is_fitted = is_seen.copy()
        is_fitted[: math.prod(shape) : shape[0]] = False
        return cls(np.flatnonzero(is_seen), np.flatnonzero(is_ordinary), is_fitted)


class LeastSquares(struct.PyTreeNode):
    """For the fits at one time."""

    basis: Basis  # On the host, whereas `encoder` is on the devices.
    encoder: Encoder
    rows: Rows
    emphasis: list[Array]  # Factors on the weights of the points, each (blocks, batches, points).
    trust: np.ndarray  # Factors on the importance of values and of gradients.
    inverse_time: Scalar
    blur: float  # The deviation of one step, over that of the whole horizon.
    layout: Layout = static()
    shape: tuple[int, int] = static()
    iterations: int = static()
    has_outliers: bool = static()

    def solve(self, params: Params, blocks: list[Data]) -> Fit:
        """Starts from `params`. On an accelerator the result stays there."""
        standard = params["standard"]
        if self.basis.deep and isinstance(standard, np.ndarray) and not standard.any():
            # Only a new network, whose output is zero, can have its inputs and output rescaled.
            params = params | _fit_scales(self, params, blocks)
        return _fit_linear(self, params, blocks)


@resident.resident
def _fit_scales(setting: LeastSquares, params: Params, blocks: list[Data]) -> Params:
    points = _Points(setting, params, blocks)
    standard = _standardize(setting.basis.emphasis, _joined(points.summaries.fed), setting.rows)
    return model.in_precision({"standard": standard, "scale": points.sizes()[0]})


@resident.resident
def _fit_linear(setting: LeastSquares, params: Params, blocks: list[Data]) -> Fit:
    xp, basis, points = namespace(), setting.basis, _Points(setting, params, blocks)
    params = resident.near(params)
    scale, value_weight = points.sizes()
    origin = xp.sum(points.summaries.mean, axis=0, dtype=float)
    start = _about(origin, params, basis)
    table, placed = points.moved_splines(_by_spline(basis, start["table"]), model.knots_of(params))
    start["table"] = _by_spline(basis, table)
    importance = setting.trust * xp.array([value_weight.mean(), 1])
    designs, means, preconditioner = points.design(importance, origin, placed, table)

    level = points.weights @ points.values
    equations = _Equations(
        points,
        designs,
        preconditioner,
        Selection(importance[0], importance[1], np.arange(len(scale)), level, 1 / scale, False),
        xp.diag(params["scale"] / scale) if basis.deep else None,
        {name: start[name].shape[1:] for name in _UNKNOWNS},
    )
    flat, count = minimise(
        lambda flat, has_goal: equations.residual(flat, has_goal)[:2],
        equations.penalty,
        equations.precondition,
        equations.join(start) / scale[:, None],
        setting.iterations,
    )
    # Flipping the residuals' signs at random shows how far their noise moves the fit.
    last = equations.residual(flat, is_flipped=True)
    variance = xp.vecdot(last.pull, equations.precondition(last.pull))
    # Splines that outnumber the directions each claim some of the same noise.
    variance /= max(start["table"].shape[1] / basis.rank, 1) ** 0.5
    qualities = xp.array([last.square, _approximation_error(last, variance), variance])

    weights = equations.split(scale[:, None] * flat)
    fitted = {
        "linear": weights | {"constant": level + scale * last.level - weights["readout"] @ means},
        "knots": placed._asdict(),
        "origin": origin,
    }
    params, quality = resident.agreed([model.in_precision(params | fitted), qualities.max(axis=1)])
    balance = xp.sqrt(importance)[:, None] / scale
    fit = Fit(params, Quality(*quality), balance, _SETUP_PASSES + count + 1)
    return setting.layout.replicate(fit) if resident.is_traced() else fit


class _Points:
    """Those of all blocks, with their features.

    Attributes:
        weights: One for each point, which add up to one.
        twin_weights: One for each pair of the held-back batch, of about one.
    """

    def __init__(self, setting: LeastSquares, params: Params, blocks: list[Data]) -> None:
        xp, self.setting, layout = namespace(), setting, setting.layout
        ones = xp.ones((len(blocks), *setting.shape))
        emphasis = functools.reduce(xp.multiply, read(setting.emphasis), ones)
        weights = setting.rows.is_fitted * emphasis.swapaxes(1, 2).ravel()
        self.weights = weights / weights.sum()
        self.twin_weights = emphasis[0, 0, 1::2] / emphasis[0].mean()
        self.used = Blocks.split(layout, self.weights, len(blocks))
        trained: Trained = model.trained_of(params, setting.basis, setting.inverse_time)
        self.trained = trained if resident.is_traced() else layout.put(trained)
        encode = functools.partial(run, design.fit_encode, setting.encoder, self.trained)
        found = Blocks.of(blocks).map(encode, self.used)
        self.encoded = found.pick(lambda own: own[0])
        self.summaries: Summary = found.pick(lambda own: own[1]).stacked()
        self.values = read(self._rows(self.encoded.pick(lambda own: own.goal.value)))

    def sizes(self) -> tuple[Array, Array]:
        """The size of each output's gradient, and the weight of its values beside its gradients."""
        xp, values, weights, rank = namespace(), self.values, self.weights, self.setting.basis.rank
        # Points that only pad a block are scaled too, and must not overflow.
        largest = xp.abs(xp.where(xp.isfinite(values), values, 0)).max(axis=0, initial=TINY)
        rounding = 100 * np.finfo(self.summaries.mean.dtype).eps * largest
        variance = weights @ (values - weights @ values) ** 2 + rounding**2
        steepness = weights @ read(_joined(self.summaries.steepness)) ** 2 + 1e-2 * variance
        # Each counts inversely to its noise, within a range about what suits a function that is
        # equally rough in all directions. A value carries the noise of all directions at once.
        usual = steepness / (variance + 0.1 * steepness) / rank**0.5
        twins = design.twins(values[: math.prod(self.setting.shape)], self.setting.shape[0])
        value_noise = self.twin_weights @ xp.subtract(*twins) ** 2
        slope_noise = self.twin_weights @ read(self.summaries.noise[0]) ** 2
        measured = (slope_noise / rank + TINY * largest**2) / (value_noise + TINY * largest**2)
        return xp.sqrt(steepness), measured.clip(*(usual * end for end in _VALUE_WEIGHTS))

    def moved_splines(self, table: np.ndarray, old: knots.Knots) -> tuple[np.ndarray, knots.Knots]:
        xp, setting = namespace(), self.setting
        splined = self._rows(self.encoded.pick(lambda own: own.features.splined))
        seen, inputs = splined[setting.rows.seen], splined[setting.rows.ordinary].T.copy()
        ends = xp.stack([seen.min(axis=0), seen.max(axis=0)])
        return knots.move(table, old, inputs, ends, setting.blur, setting.has_outliers)

    def design(
        self, importance: Batch, origin: Array, placed: knots.Knots, table: Array
    ) -> tuple[Blocks, Array, Preconditioner]:
        """Also returns the means of the features that have one weight each."""
        xp, setting, size = namespace(), self.setting, table.shape[-1]
        weighted = read(self._rows(self.encoded.pick(lambda own: own.features.weighted)))
        means, cells = self.weights @ weighted, size - knots.OVERLAP
        given = (importance, origin, means if means.size else None, model.grid_of(placed, cells))
        fixed, rows = (design.fit_design, setting.encoder, self.trained), knots.rows_of(cells)
        found = self.encoded.map(lambda *own: run(*fixed, *own, *given, rows), self.used)
        each = found.pick(lambda own: own[1]._replace(weighted_slopes=None)).stacked()
        sums = jax.tree.map(lambda array: array.sum(axis=0, dtype=float), each)
        count = xp.count_nonzero(self.weights)
        roots = xp.sqrt(self.weights * count)[:, None]
        slopes = self._rows(found.pick(lambda own: own[1].weighted_slopes))
        sums = sums._replace(weighted_slopes=xp.where(roots > 0, roots * slopes, 0))
        factors = jax.tree.leaves(self.encoded.pick(lambda own: own.features.factors))
        preconditioner = Preconditioner.of(
            setting.basis,
            sums,
            roots * (weighted - means),
            count,
            size,
            placed,
            factors[0].shape[-1] if factors else 0,
            self.weights.max(),
            importance,
        )
        return found.pick(lambda own: own[0]), means, preconditioner

    def _rows(self, blocks: Blocks) -> Batch:
        """One for each point, perhaps empty."""
        stacked = blocks.stacked()
        return namespace().zeros((len(self.weights), 0)) if stacked is None else _joined(stacked)


def _joined(stacked: Batch) -> Batch:
    return stacked.reshape(len(stacked) * stacked.shape[1], *stacked.shape[2:])


class _Residual(NamedTuple):
    """`design.ResidualSums`, summed over the blocks, with a row for each output."""

    pull: np.ndarray
    square: np.ndarray
    level: np.ndarray
    shared: np.ndarray
    apart: np.ndarray


class _Equations(NamedTuple):
    """On flat weights, with a row for each output."""

    points: _Points
    designs: Blocks
    preconditioner: Preconditioner
    selection: Selection
    on_output: np.ndarray | None
    shapes: dict[str, tuple[int, ...]]

    def split(self, flat: Array) -> Weights:
        return dict(zip(self.shapes, design.unpack(flat, (*self.shapes.values(),)), strict=True))

    def join(self, weights: Mapping[str, Array | None]) -> np.ndarray:
        """Those that are missing are zero."""
        xp, outputs = namespace(), np.size(self.selection.output)
        sizes = {name: (outputs, math.prod(shape)) for name, shape in self.shapes.items()}
        given = ((weights.get(name), size) for name, size in sizes.items())
        return xp.hstack([xp.zeros(size) if a is None else a.reshape(size) for a, size in given])

    def penalty(self, flat: Array) -> Array:
        return self.join(self.preconditioner.penalty(self.split(flat)))

    def precondition(self, flat: Array) -> Array:
        return self.join(self.preconditioner.solve(self.split(flat)))

    def residual(self, flat: Array, has_goal: bool = True, is_flipped: bool = False) -> _Residual:
        xp, points, setting = namespace(), self.points, self.points.setting
        on_output = None if self.on_output is None else has_goal * self.on_output
        linear = model.linear_of(self.split(flat), on_output)
        selection = self.selection._replace(
            gain=has_goal * self.selection.gain, is_flipped=is_flipped
        )
        arrays = [*xp.broadcast_arrays(*selection), *(a for a in linear if a is not None)]
        numbers = xp.hstack([array.reshape(len(array), -1) for array in arrays])
        shapes = tuple(None if array is None else array.shape[1:] for array in linear)
        fixed = (design.fit_residual, setting.encoder, points.trained)
        found = points.encoded.map(
            lambda *own: run(*fixed, *own, numbers, shapes, setting.shape[0]),
            self.designs,
            points.used,
        ).stacked()
        *pulls, square, level = design.unpack(
            found.sum(axis=0, dtype=float), (*shapes[:-1], (), ())
        )
        sums = Linear._make([*pulls, None])._asdict()
        if sums["quadratic"] is not None:
            sums["quadratic"] = (sums["quadratic"] + sums["quadratic"].mT) / 2
        if sums["polynomials"] is not None:
            sums["table"] = knots.from_polynomials(sums["polynomials"], self.shapes["table"][1])
        pairs = setting.shape[1] // 2
        twins = points.twin_weights * found[0][:, -2 * pairs :].reshape(-1, 2, pairs)
        return _Residual(self.join(sums), square, level, twins[:, 0], twins[:, 1])


def _approximation_error(residual: _Residual, variance: np.ndarray) -> np.ndarray:
    """From the errors at twin points, which share it and not their noise."""
    xp = namespace()
    chance = xp.sqrt(residual.apart.var(axis=1) / (2 * residual.apart.shape[1]))
    return xp.maximum(residual.shared.mean(axis=1) - _CHANCE * chance - variance, 0)


def _by_spline(basis: Basis, array: np.ndarray) -> np.ndarray:
    """Outputs that each have their own spline count as one that has them all, and back."""
    return array.swapaxes(0, 1) if basis.has_own_splines else array


def _about(origin: np.ndarray, params: Params, basis: Basis) -> Weights:
    """The linear weights of the same u, but for a constant, with the polynomial about `origin`."""
    xp = namespace()
    linear = {name: xp.asarray(params["linear"][name], float) for name in _UNKNOWNS}
    shift, directions = origin - params["origin"], xp.asarray(basis.directions)
    if linear["diagonal"].size:
        linear["slope"] = linear["slope"] + linear["diagonal"] * shift
    if linear["quadratic"].size:
        linear["slope"] = (
            linear["slope"] + linear["quadratic"] @ (shift @ directions) @ directions.T
        )
    return linear


def _standardize(emphasis: Array, fed: Array, rows: Rows) -> np.ndarray:
    """The shift and gain of each of the network's inputs, of which the directions come first."""
    xp = namespace()
    fed, counts = read(fed), rows.is_fitted[:, None]
    largest = xp.abs(fed).max(axis=0, where=counts, initial=TINY)
    deviation = fed.std(axis=0, where=counts) + 1e-4 * largest
    rank = len(emphasis)
    gain = xp.concatenate([emphasis / xp.maximum(deviation[:rank], 0.1), 1 / deviation[rank:]])
    return xp.stack([fed.mean(axis=0, where=counts), gain])
