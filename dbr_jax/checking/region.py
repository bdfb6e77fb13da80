"""The error of u(0, ·) on a region, from sweeps whose particles start all over it.

The residuals along a path add up to the error at its own start, with noise. All groups start from
the same points, which tells the two apart. A smooth fit of those errors corrects u(0, ·), and the
bound is of what that fit misses at points that it has not seen.

A sweep on the halved grid is far noisier, since u is only interpolated at half of its times. What
it adds is small and smooth, so it runs in few rounds, and is smoothed first.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dbr_jax.checking import price, time_step
from dbr_jax.checking.answer import Answer, RegionError
from dbr_jax.checking.exercise_dates import usual_loss
from dbr_jax.checking.induction import ToCome
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.numerics.estimates import COVERED, standard_error
from dbr_jax.planning.plan import GROUPS
from dbr_jax.regression.smoothing import smoothed
from dbr_jax.runtime.arrays import TINY64
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.schemes.levels import Levels
from dbr_jax.stepping.starts import region_points

_HALVED_EVERY = 4  # Rounds.
# Later rounds start from earlier points again. A small error shows better in fewer, quieter points.
_SETS_OF_POINTS = 7
_NORMAL_QUANTILE = 2.05
_ALLOWANCE = 1.5  # Standard errors that are added to the variance that noise does not explain.
_ACROSS_REGION = 2  # A bias at the worse points, over its mean.
_ERROR_OF_DATES = 0.25  # Of the margin, unless the sweeps at x0 measured it.
_RESOLVED, _LEAST_FREEDOM = 1, 4  # Dimensions of a region, and degrees of freedom of its error.
_MOST_PRECISION = 300  # Of x0 beside one point of the region.


class _Round(NamedTuple):
    """For each point, (points, n) or (points, d)."""

    x: np.ndarray
    learned: np.ndarray
    error: np.ndarray
    variance: np.ndarray  # Of `error`.
    bias: np.ndarray  # A bound on what is left out: of second order, or between dates.


class _GridErrors(NamedTuple):
    """For each point: what extrapolation adds to the error that the solver's own grid shows."""

    x: np.ndarray
    added: np.ndarray
    variance: np.ndarray


class RegionCheck:
    """`at_x0` are the sweeps behind the answer. `levels` may have been shifted since."""

    def __init__(self, levels: Levels, at_x0: Sweeps, answer: Answer) -> None:
        self._levels, self._at_x0, self._answer = levels, at_x0, answer
        self._random = np.random.default_rng(key_data(levels.plan.config.seed, Stream.REGION))
        self._rounds: list[_Round] = []
        self._grid_errors: list[_GridErrors] = []

    @property
    def rounds(self) -> int:
        return len(self._rounds)

    @property
    def round_work(self) -> float:
        steps = len(self._levels.plan.times) - 1
        return self._at_x0.step_work * steps * (1 + 2 * self._at_x0.halves_steps / _HALVED_EVERY)

    def add_round(self, on_step: Callable[[], object]) -> None:
        at_x0 = self._at_x0
        x = region_points(at_x0.problem, self._random, at_x0.points)
        if self.rounds >= _SETS_OF_POINTS:
            x = self._rounds[self.rounds % _SETS_OF_POINTS].x
        sweeps = Sweeps(self._levels, starts=x)

        def sweep(times: np.ndarray, index: int) -> tuple[np.ndarray, np.ndarray]:
            given = (times, (self.rounds, index), on_step, *at_x0.expected_errors)
            return self._errors(sweeps.particles(*given)[1])

        errors, bias = sweep(sweeps.plan.times, 2)
        if sweeps.halves_steps and self.rounds % _HALVED_EVERY == 0:
            fine = sweep(sweeps.halved_times, 3)[0]
            added = time_step.extrapolation(sweeps).limit(fine, errors) - errors
            self._grid_errors.append(_GridErrors(x, *_mean_and_variance(added)))
        # The paper's schemes are checked with their second network in place of the first.
        first = self._levels.leaving(0.0), self._levels.scheme.after(self._levels[0])
        checked, learned = (fetch(u.value(sweeps.start.x))[0] for u in first)
        error, variance = _mean_and_variance(errors + (checked - learned))
        self._rounds.append(_Round(x, learned, error, variance, bias.mean(axis=0)))

    def conclude(self, corrects: bool = True) -> RegionError:
        problem, answer, plan = self._at_x0.problem, self._answer, self._levels.plan
        sets = range(min(self.rounds, _SETS_OF_POINTS))
        seen = _Round._make(_joined([_pooled(self._rounds[i::_SETS_OF_POINTS]) for i in sets]))
        x0, low, high = fetch((problem.x0, problem.low, problem.high))
        states = np.flatnonzero((low < high) & (np.ptp(seen.x, axis=0) > 0))
        added, of_grid, grid_noise = self._from_grid(seen.x, states)
        seen = seen._replace(error=seen.error + added)
        misses, correction, at_x0, freedom = seen.error, None, answer.correction, 0.0
        if corrects and plan.corrects and len(states) and np.isfinite(seen.error).all():
            precision = seen.variance.mean() / ((answer.sampling.mean() / 2) ** 2 + TINY64)
            precisions = np.append(np.ones(len(seen.x)), np.clip(precision, 1, _MOST_PRECISION))
            given = (np.vstack([seen.x, x0]), np.vstack([seen.error, answer.correction]))
            correction, misses, freedom = smoothed(*given, precisions, states)
            misses = misses[:-1]
            at_x0 = answer.correction - (correction.features(x0[None], np) @ correction.weights)[0]

        squares, noise = np.mean(misses**2, axis=0), seen.variance.mean(axis=0)
        allowance = _ALLOWANCE * standard_error(misses**2 - seen.variance)
        own = np.minimum(np.maximum(squares - noise, 0) + allowance, squares)
        if correction is not None and len(states) <= _RESOLVED:
            # The points are so dense that the fit could follow any error, and adds only its noise.
            fit_noise = _ACROSS_REGION * noise * max(freedom, _LEAST_FREEDOM) / len(misses)
            own = np.minimum(own, np.maximum(squares - noise - allowance, 0) + fit_noise)
        # The quantile of a few hundred points is itself uncertain.
        level = min(COVERED + 2 * np.sqrt(COVERED * (1 - COVERED) / len(misses)), 1)
        quantile = np.quantile(np.abs(misses), level, axis=0) * np.sqrt(own / (squares + TINY64))
        of_fit = np.maximum(quantile, _NORMAL_QUANTILE * np.sqrt(own)) + np.abs(at_x0)
        of_grid = np.maximum(of_grid, answer.time_step)
        of_fit = np.hypot(of_fit, _NORMAL_QUANTILE * grid_noise)
        of_fit += _ACROSS_REGION * seen.bias.mean(axis=0) + plan.profile.rounding
        size = np.sqrt(np.mean((seen.learned + seen.error) ** 2, axis=0)).max()
        worst = np.argmax(of_fit + of_grid)
        rounding = np.finfo(np.float32).eps * size * GROUPS
        parts = np.nan_to_num([of_fit[worst] + rounding, of_grid[worst], size], nan=np.inf)
        regression, of_steps, size = parts.tolist()
        noise_share = float(allowance[worst] / (own[worst] + TINY64))
        return RegionError(regression, of_steps, size, correction, noise_share)

    def _from_grid(self, x: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """What extrapolation adds at the points x, a bound on what it leaves, and its noise."""
        nothing = np.zeros(self._at_x0.problem.outputs)
        if not self._grid_errors:
            return nothing, nothing, nothing
        seen = _GridErrors._make(_joined(self._grid_errors))
        added, freedom = seen.added.mean(axis=0, keepdims=True), 0.0
        if len(states) and np.isfinite(seen.added).all():
            fit, _, freedom = smoothed(seen.x, seen.added, np.ones(len(seen.x)), states)
            added = fit.features(x, np) @ fit.weights
        share = time_step.extrapolation(self._at_x0).share
        shift = share / (1 + share) * np.sqrt(np.mean(added**2, axis=0))
        noise = np.sqrt(seen.variance.mean(axis=0) * max(freedom, 1) / len(seen.x))
        return added, _ACROSS_REGION * time_step.uncertain_share(self._at_x0) * shift, noise

    def _errors(self, to_come: ToCome) -> tuple[np.ndarray, np.ndarray]:
        """Of each particle's start, as `price` has them at x0, and their biases."""
        plan = self._levels.plan
        error = to_come.residuals + price.POLICY_SHARE_OF_GAP * to_come.gap
        bias = to_come.remainder + to_come.gap_size / 2
        if plan.american:
            share = usual_loss(plan.profile.lacks_smooth_pasting)
            error = error + share * to_come.margin
            bias = bias + _ERROR_OF_DATES * share * to_come.margin_size
        return np.asarray(error), np.asarray(bias)


def _mean_and_variance(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the mean over the groups."""
    return samples.mean(axis=0), standard_error(samples) ** 2


def _pooled(rounds: Sequence[_Round]) -> _Round:
    """Of rounds from the same points."""
    means = _Round._make(np.mean(arrays, axis=0) for arrays in zip(*rounds, strict=True))
    return means._replace(variance=means.variance / len(rounds))


def _joined(rounds: Sequence[tuple]) -> list[np.ndarray]:
    return [np.concatenate(arrays).astype(float) for arrays in zip(*rounds, strict=True)]
