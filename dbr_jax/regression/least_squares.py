"""Solves for the model's linear weights, on values and gradients together.

Each point gives d + 1 equations, so a few thousand points fix tens of thousands of weights, by
preconditioned conjugate gradients. The host holds the weights, and `design` the points.

The first batch of the first block is held back. It has each of its points twice, with independent
labels, which tells the error of the fit from the noise of the labels.
"""

import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from dbr_jax.regression import design, knots, model
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.conjugate_gradients import dot, minimise
from dbr_jax.regression.design import Data, Design, Encoded, Selection, Summary
from dbr_jax.regression.model import Encoder, Linear, Params, Trained
from dbr_jax.regression.preconditioner import Preconditioner, Weights
from dbr_jax.runtime import hosts
from dbr_jax.runtime.arrays import Array, Scalar
from dbr_jax.runtime.devices import Layout, fetch

MOST_ITERATIONS = 40
_STIFFNESS = (0.3, 1e4)  # In points: from what bridges empty cells, to what leaves a cubic.
_FASTEST_STIFFENING = 4  # In one fit, since the estimate is noisy.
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


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """For the fits at one time.

    Attributes:
        basis: On the host, whereas `encoder` is on the devices.
        batches: For each block, how many are used.
        emphasis: Factors on the weights of the points, (blocks, batches, points).
        trust: Factors on the importance of values and of gradients.
        blur: The deviation of one step, over that of the whole horizon.
        is_far: The points that only mark how far the splines reach, shaped like `emphasis`.
        counts: Of the `"passes"` over the points so far.
    """

    basis: Basis
    encoder: Encoder
    layout: Layout
    shape: tuple[int, int]
    batches: Sequence[int]
    emphasis: np.ndarray | None
    trust: np.ndarray
    iterations: int
    inverse_time: Scalar
    blur: float
    has_outliers: bool
    is_far: np.ndarray | None = None
    counts: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)

    def solve(self, params: Params, blocks: list[Data]) -> Fit:
        """Starts from `params`."""
        basis, is_used = self.basis, self._weights > 0
        trained, encoded, summaries = self._encode(params, blocks)
        self.counts["passes"] += _SETUP_PASSES
        values = self._gather([block.goal.value for block in encoded])
        scale, value_weight = self._sizes(values, summaries)
        if basis.deep and not params["standard"].any():
            # Only a new network, whose output is zero, can have its inputs and output rescaled.
            fed = self._gather([summary.fed for summary in summaries])[is_used]
            params = params | {"standard": _standardize(basis.emphasis, fed), "scale": scale}
            trained, encoded, summaries = self._encode(params, blocks)
        origin = np.sum([summary.mean for summary in summaries], axis=0, dtype=float)
        start = _about(origin, params, basis)

        splined = self._gather([block.features.splined for block in encoded], dtype=None)
        table, placed = knots.move(
            _by_spline(basis, start["table"]),
            model.knots_of(params),
            np.ascontiguousarray(splined[self._is_ordinary].T),
            np.stack([splined[self._is_seen].min(axis=0), splined[self._is_seen].max(axis=0)]),
            self.blur,
            self.has_outliers,
        )
        start["table"] = _by_spline(basis, table)
        weighted = self._gather([block.features.weighted for block in encoded])
        means = self._weights @ weighted
        importance = self.trust * [value_weight.mean(), 1]
        given = (
            importance,
            origin,
            means if means.size else None,
            model.grid_of(placed, basis.cells),
        )
        designs, sums = self._design(trained, encoded, given)
        factors = encoded[0].features.factors
        preconditioner = Preconditioner.of(
            basis,
            sums,
            ((weighted - means) * self._roots)[is_used],
            placed,
            0 if factors is None else factors.shape[1],
            params["stiffness"] * self._weights.max(),
            importance,
        )

        level = self._weights @ values
        equations = _Equations(
            self,
            trained,
            list(zip(encoded, designs, self._placed_weights, strict=True)),
            Selection(importance[0], importance[1], np.arange(len(scale)), level, 1 / scale, False),
            np.diag(params["scale"] / scale) if basis.deep else None,
            {name: start[name].shape for name in _UNKNOWNS},
        )
        weights = {name: (start[name].T / scale).T for name in _UNKNOWNS}
        weights = minimise(equations.residual, preconditioner, weights, self.iterations)
        # Flipping the residuals' signs at random shows how far their noise moves the fit.
        last = equations.residual(weights, is_flipped=True)
        penalties = np.sum(weights["table"] * preconditioner.penalty(weights)["table"], axis=2)
        noise = last.square[:, None] * np.sum(self._weights**2) / basis.rank
        allowed = _by_spline(basis, noise / (penalties + 1e-30)).min(axis=0)
        stiffening = allowed * preconditioner.fair_penalty
        variance = dot(last.pull, preconditioner.solve(last.pull))
        # Splines that outnumber the directions each claim some of the same noise.
        variance /= max(penalties.shape[1] / basis.rank, 1) ** 0.5
        qualities = np.array([last.square, _approximation_error(last, variance), variance])
        weights = {name: (scale * array.T).T for name, array in weights.items()}

        stiffness = params["stiffness"] * stiffening.clip(0, _FASTEST_STIFFENING)
        fitted = {
            "linear": weights
            | {"constant": level + scale * last.level - weights["readout"] @ means},
            "knots": placed._asdict(),
            "stiffness": stiffness.clip(*_STIFFNESS),
            "origin": origin,
        }
        params, quality = hosts.decide(
            lambda: [model.in_precision(params | fitted), qualities.max(axis=1)]
        )
        return Fit(params, Quality(*quality), np.sqrt(importance)[:, None] / scale)

    @functools.cached_property
    def _is_seen(self) -> np.ndarray:
        """For each point of all blocks, in the order of `design`: whether it has a label."""
        each = [np.tile(np.arange(self.shape[0]) < used, self.shape[1]) for used in self.batches]
        return np.concatenate(each)

    @functools.cached_property
    def _is_ordinary(self) -> np.ndarray:
        return self._is_seen & (self.is_far is None or ~self.is_far.swapaxes(1, 2).ravel())

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        is_used = self._is_seen.copy()
        is_used[: self.shape[0] * self.shape[1] : self.shape[0]] = False
        weights = is_used * (1 if self.emphasis is None else self.emphasis.swapaxes(1, 2).ravel())
        return weights / weights.sum()

    @functools.cached_property
    def twin_weights(self) -> np.ndarray:
        if self.emphasis is None:
            return np.ones(self.shape[1] // 2)
        return self.emphasis[0, 0, 1::2] / self.emphasis[0].mean()

    @functools.cached_property
    def _roots(self) -> np.ndarray:
        """Of the weights, with a mean square of one, as a column."""
        return np.sqrt(self._weights * np.count_nonzero(self._weights))[:, None]

    @functools.cached_property
    def _placed_weights(self) -> list[Array]:
        return self.layout.put(np.split(self._weights, len(self.batches)))

    def _gather(self, arrays: list, dtype: type | None = float) -> np.ndarray:
        """One row for each point of all blocks."""
        if arrays[0] is None:
            return np.zeros((len(self._weights), 0))
        return np.concatenate(fetch(arrays), dtype=dtype)

    def _encode(
        self, params: Params, blocks: list[Data]
    ) -> tuple[Trained, list[Encoded], list[Summary]]:
        trained = self.layout.put(model.trained_of(params, self.basis, self.inverse_time))
        pairs = zip(blocks, self._placed_weights, strict=True)
        found = [design.fit_encode(self.encoder, trained, *pair) for pair in pairs]
        return trained, [each[0] for each in found], fetch([each[1] for each in found])

    def _design(
        self, trained: Trained, encoded: list[Encoded], given: tuple
    ) -> tuple[list[Design], design.Sums]:
        rows = knots.rows_of(self.basis.cells)
        pairs = zip(encoded, self._placed_weights, strict=True)
        found = [design.fit_design(self.encoder, trained, *pair, *given, rows) for pair in pairs]
        each = fetch([sums for _, sums in found])
        sums = jax.tree.map(lambda *arrays: np.sum(arrays, axis=0, dtype=float), *each)
        slopes = self._gather([sums.weighted_slopes for sums in each])
        slopes = (slopes * self._roots)[self._weights > 0]
        return [own for own, _ in found], sums._replace(weighted_slopes=slopes)

    def _sizes(self, values: np.ndarray, summaries: list[Summary]) -> tuple[np.ndarray, np.ndarray]:
        """The size of each output's gradient, and the weight of its values beside its gradients."""
        rank = self.basis.rank
        # Points that only pad a block are scaled too, and must not overflow.
        largest = np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0, initial=1e-30)
        rounding = 100 * np.finfo(summaries[0].mean.dtype).eps * largest
        variance = self._weights @ (values - self._weights @ values) ** 2 + rounding**2
        norms = self._gather([summary.steepness for summary in summaries])
        steepness = self._weights @ norms**2 + 1e-2 * variance
        # Each counts inversely to its noise, within a range about what suits a function that is
        # equally rough in all directions. A value carries the noise of all directions at once.
        usual = steepness / (variance + 0.1 * steepness) / rank**0.5
        first_block = values[: len(summaries[0].steepness)]
        value_noise = (
            self.twin_weights @ np.subtract(*design.twins(first_block, self.shape[0])) ** 2
        )
        slope_noise = self.twin_weights @ summaries[0].noise.astype(float) ** 2
        measured = (slope_noise / rank + 1e-30 * largest**2) / (value_noise + 1e-30 * largest**2)
        return np.sqrt(steepness), measured.clip(*(usual * end for end in _VALUE_WEIGHTS))


class _Residual(NamedTuple):
    """`design.ResidualSums`, summed over the blocks, with a row for each output."""

    pull: Weights
    square: np.ndarray
    level: np.ndarray
    shared: np.ndarray
    apart: np.ndarray


class _Equations(NamedTuple):
    fit: LeastSquares
    trained: Trained
    blocks: list[tuple[Encoded, Design, Array]]
    selection: Selection
    on_output: np.ndarray | None
    shapes: dict[str, tuple[int, ...]]

    def residual(
        self, weights: Weights, has_goal: bool = True, is_flipped: bool = False
    ) -> _Residual:
        fit, gain = self.fit, has_goal * self.selection.gain
        fit.counts["passes"] += 1
        linear = model.linear_of(
            weights, None if self.on_output is None else has_goal * self.on_output
        )
        selection = self.selection._replace(gain=gain, is_flipped=is_flipped)
        arrays = [*np.broadcast_arrays(*selection), *(a for a in linear if a is not None)]
        numbers = np.hstack([array.reshape(len(array), -1) for array in arrays])
        shapes = tuple(None if array is None else array.shape[1:] for array in linear)
        found = fetch(
            [
                design.fit_residual(
                    fit.encoder, self.trained, *block, numbers, shapes, fit.shape[0]
                )
                for block in self.blocks
            ]
        )
        pairs = fit.shape[1] // 2
        *flat, square, level = design.unpack(
            np.sum(found, axis=0, dtype=float), (*shapes[:-1], (), ())
        )
        sums = Linear._make([*flat, None])._asdict()
        if sums["quadratic"] is not None:
            sums["quadratic"] = (sums["quadratic"] + sums["quadratic"].mT) / 2
        table = sums["polynomials"]
        sums["table"] = (
            None if table is None else knots.from_polynomials(table, self.shapes["table"][2])
        )
        pull = {
            k: np.zeros(shape) if sums[k] is None else sums[k] for k, shape in self.shapes.items()
        }
        twins = fit.twin_weights * found[0][:, -2 * pairs :].reshape(-1, 2, pairs)
        return _Residual(pull, square, level, twins[:, 0], twins[:, 1])


def _approximation_error(residual: _Residual, variance: np.ndarray) -> np.ndarray:
    """From the errors at twin points, which share it and not their noise."""
    chance = np.sqrt(residual.apart.var(axis=1) / (2 * residual.apart.shape[1]))
    return np.maximum(residual.shared.mean(axis=1) - _CHANCE * chance - variance, 0)


def _by_spline(basis: Basis, array: np.ndarray) -> np.ndarray:
    """Outputs that each have their own spline count as one that has them all, and back."""
    return array.swapaxes(0, 1) if basis.has_own_splines else array


def _about(origin: np.ndarray, params: Params, basis: Basis) -> Weights:
    """The linear weights of the same u, but for a constant, with the polynomial about `origin`."""
    linear = {name: np.asarray(params["linear"][name], float) for name in _UNKNOWNS}
    shift, directions = origin - params["origin"], np.asarray(basis.directions)
    if linear["diagonal"].size:
        linear["slope"] = linear["slope"] + linear["diagonal"] * shift
    if linear["quadratic"].size:
        linear["slope"] = (
            linear["slope"] + linear["quadratic"] @ (shift @ directions) @ directions.T
        )
    return linear


def _standardize(emphasis: Array | np.ndarray, fed: np.ndarray) -> np.ndarray:
    """The shift and gain of each of the network's inputs, of which the directions come first."""
    deviation = fed.std(axis=0) + 1e-4 * np.maximum(np.abs(fed).max(axis=0), 1e-30)
    rank = len(emphasis)
    gain = np.concatenate([emphasis / np.maximum(deviation[:rank], 0.1), 1 / deviation[rank:]])
    return np.stack([fed.mean(axis=0), gain])
