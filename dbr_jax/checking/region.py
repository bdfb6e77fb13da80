"""The error of u(0, ·) on a region, from sweeps whose particles start all over it.

The residuals along a path add up to the error at its own start, with noise. All groups start from
the same points, which tells the two apart. A smooth fit of those errors corrects u(0, ·), and the
bound is of what that fit misses at points that it has not seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dbr_jax.checking import price, time_step
from dbr_jax.checking.answer import Answer, RegionError
from dbr_jax.checking.exercise_dates import usual_loss
from dbr_jax.checking.induction import ToCome
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.levels import Levels
from dbr_jax.numerics.estimates import beyond_noise, standard_error
from dbr_jax.planning.plan import GROUPS
from dbr_jax.regression.smoothing import smoothed
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.stepping.starts import region_points

_COVERED = (
    0.96  # A little over 95%, since the quantile of a few hundred points is itself uncertain.
)
_NORMAL_QUANTILE = 2.05
_DOUBT = 1.5  # Standard errors that are added to the variance that noise does not explain.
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
    shift: np.ndarray  # Richardson's part of it,
    shift_variance: np.ndarray
    bias: np.ndarray  # and a bound on what is left out: of second order, or between dates.


class RegionCheck:
    """`at_x0` are the sweeps behind the answer. `levels` may have been shifted since."""

    def __init__(self, levels: Levels, at_x0: Sweeps, answer: Answer) -> None:
        self._levels, self._at_x0, self._answer = levels, at_x0, answer
        self._random = np.random.default_rng(key_data(levels.plan.config.seed, Stream.REGION))
        self._rounds: list[_Round] = []

    @property
    def rounds(self) -> int:
        return len(self._rounds)

    @property
    def round_work(self) -> float:
        return self._at_x0.round_work

    def add_round(self, on_step: Callable[[], object]) -> None:
        at_x0 = self._at_x0
        x = region_points(at_x0.problem, self._random, at_x0.points)
        sweeps = Sweeps(self._levels, starts=x)
        grids = [sweeps.plan.times, sweeps.halved_times][: 1 + sweeps.halves_steps]
        each = [
            sweeps.particles(times, (self.rounds, 2 + index), on_step, *at_x0.expected_errors)[1]
            for index, times in enumerate(grids)
        ]
        (coarse, _), (fine, bias) = self._errors(each[0]), self._errors(each[-1])
        shift = time_step.extrapolation(sweeps).shift(fine, coarse)
        # The paper's schemes are checked with their second network in place of the first.
        first = self._levels.leaving(0.0), self._levels.scheme.after(self._levels[0])
        checked, learned = (fetch(u.value(sweeps.start.x))[0] for u in first)
        fine = fine + (checked - learned)
        moments = (
            m for a in (fine + shift, shift) for m in (a.mean(axis=0), standard_error(a) ** 2)
        )
        self._rounds.append(_Round(x, learned, *moments, bias.mean(axis=0)))  # type: ignore[call-arg]

    def conclude(self, corrects: bool = True) -> RegionError:
        problem, answer, plan = self._at_x0.problem, self._answer, self._levels.plan
        seen = _Round(
            *(np.concatenate(arrays).astype(float) for arrays in zip(*self._rounds, strict=True))
        )
        x0, low, high = fetch((problem.x0, problem.low, problem.high))
        states, misses, correction = (
            np.flatnonzero((low < high) & (np.ptp(seen.x, axis=0) > 0)),
            seen.error,
            None,
        )
        at_x0, freedom = answer.correction, 0.0
        if corrects and plan.corrects and len(states) and np.isfinite(seen.error).all():
            precision = seen.variance.mean() / ((answer.sampling.mean() / 2) ** 2 + 1e-300)
            precisions = np.append(np.ones(len(seen.x)), np.clip(precision, 1, _MOST_PRECISION))
            given = (np.vstack([seen.x, x0]), np.vstack([seen.error, answer.correction]))
            correction, misses, freedom = smoothed(*given, precisions, states)
            misses = misses[:-1]
            at_x0 = answer.correction - (correction.features(x0[None], np) @ correction.weights)[0]

        squares, noise = np.mean(misses**2, axis=0), seen.variance.mean(axis=0)
        doubt = _DOUBT * standard_error(misses**2 - seen.variance)
        own = np.minimum(np.maximum(squares - noise, 0) + doubt, squares)
        if correction is not None and len(states) <= _RESOLVED:
            # The points are so dense that the fit could follow any error, and adds only its noise.
            fit_noise = _ACROSS_REGION * noise * max(freedom, _LEAST_FREEDOM) / len(misses)
            own = np.minimum(own, np.maximum(squares - noise - doubt, 0) + fit_noise)
        quantile = np.quantile(np.abs(misses), _COVERED, axis=0) * np.sqrt(own / (squares + 1e-300))
        of_fit = np.maximum(quantile, _NORMAL_QUANTILE * np.sqrt(own)) + np.abs(at_x0)
        shift = beyond_noise(
            *np.sqrt([np.mean(seen.shift**2, axis=0), seen.shift_variance.mean(axis=0)])
        )
        of_grid = _ACROSS_REGION * time_step.uncertain_share(self._at_x0) * shift
        of_grid = np.maximum(of_grid, answer.time_step)
        of_fit += _ACROSS_REGION * seen.bias.mean(axis=0) + plan.profile.rounding
        size = np.sqrt(np.mean((seen.learned + seen.error) ** 2, axis=0)).max()
        worst = np.argmax(of_fit + of_grid)
        parts = (of_fit[worst] + np.finfo(np.float32).eps * size * GROUPS, of_grid[worst], size)
        noise_share = float(doubt[worst] / (own[worst] + 1e-300))
        return RegionError(*np.nan_to_num(parts, nan=np.inf).tolist(), correction, noise_share)  # type: ignore[call-arg]

    def _errors(self, to_come: ToCome) -> tuple[np.ndarray, np.ndarray]:
        """Of each particle's start, as `price` has them at x0, and their biases."""
        plan = self._levels.plan
        error = to_come.residuals + price.POLICY_SHARE_OF_GAP * to_come.gap
        bias = to_come.remainder + to_come.gap_size / 2
        if plan.american:
            share = usual_loss(plan.profile.lacks_smooth_pasting)
            error, bias = (
                error + share * to_come.margin,
                bias + _ERROR_OF_DATES * share * to_come.margin_size,
            )
        return error, bias
