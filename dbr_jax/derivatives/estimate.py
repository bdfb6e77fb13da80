"""Runs sweeps until their noise is small, and bounds what is left of each kind of error.

The same paths run on a coarser grid, which extrapolates the time step, and with a disturbed
solution, which shows how much the learned one's errors matter.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.checking.exercise_dates import usual_loss
from dbr_jax.derivatives.adjoint import Adjoint, Outcome
from dbr_jax.derivatives.grid_motion import GridMotion
from dbr_jax.derivatives.grids import Grids, choose_grids, reads_learned_u
from dbr_jax.derivatives.noise import Noise
from dbr_jax.derivatives.numbers import NamedTimes, Numbers
from dbr_jax.derivatives.refusals import find_watched
from dbr_jax.derivatives.step import Disturbance, Watched
from dbr_jax.errors import SolverError
from dbr_jax.numerics.estimates import Estimate, standard_error
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import TINY, TINY64
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.schemes.levels import Levels

_STATES_PER_BATCH = 2**16  # Paths times dimensions. The adjoint keeps them for every step.
_PATHS = (32, 4096)
_MOST_BATCHES, _ENOUGH_PATHS = 128, 2**16  # Small batches may go on to that many paths.
# Even points leave an error that a few lone paths decide, and that all groups can happen to share.
_LONE_PATHS = 4
_GROUPS = 8  # Independent means, from which the noise is read.
_DISTURBED_SHARE = 4  # One batch in this many runs disturbed too.
_NOISE_GOAL = 1e-3  # Of each array of derivatives, in norm.
# Between these shares of noise a derivative is poor, though more paths would give it. They may then
# take so many times the usual work.
_POOR_NOISE, _FOR_POOR = (1e-2, 0.2), 6
_LEAST_WORK = 2e9  # As `planning.work` counts it: a second or two.
_PER_PATH_STEP = 4  # In evaluations of u.
_WIDENING = 1.5  # Of the kernel at discontinuities, which multiplies its bias by five.
_DATES_ERROR = 4  # A derivative's share of error beside the price's, where dates are not measured.
_TILTS = (1.5, 5.0)  # In deviations. Plain paths cover a smaller one, and a larger is not believed.
_ROUNDINGS = 64


def differentiate(
    numbers: Numbers,
    dates: NamedTimes,
    learned: Levels,
    answer: Answer,
    start: float = 0.0,
    fewer_dates: Levels | None = None,
) -> Estimate:
    """Estimates of u at (`start`, x0) and of its derivatives, as `Outcome`s.

    `fewer_dates` is the same American problem, solved on some of the times of its grid.
    """
    if learned.plan.is_shortened:  # A derivative adds up over all the life of a path.
        learned = Levels(learned.scheme, learned.plan.lasting(learned.plan.horizon), learned.params)
    # On so few steps, the error of a process that u shapes can cancel that of the dates.
    if numbers.problem.traits.reads_solution:
        fewer_dates = None
    plan, errors = learned.plan, answer.field
    assert errors is not None
    problem = numbers.problem.lasting(plan.times[-1], plan.settling)
    numbers = LOCAL.put(numbers.replace(problem=problem))
    motion = GridMotion.find(
        numbers, dates, plan.times, plan.times[~plan.regular | (plan.dates > 0)]
    )
    grids = choose_grids(numbers, plan, start, fewer_dates.plan if fewer_dates else None)
    count = 2 ** int(math.log2(_STATES_PER_BATCH / (problem.dim * problem.outputs)))
    count, times = int(np.clip(count, *_PATHS)), motion.among(grids.fine)
    noise_with = functools.partial(Noise, plan.config.seed, times, count)

    fine = Adjoint(numbers, Watched(False, False), learned, times, motion)
    watched = find_watched(numbers, lambda: fine.sample(noise_with(np.zeros(problem.noises))))
    fine = dataclasses.replace(fine, watched=watched)
    tilt = _tilt(*fine.first_guess(count), plan, times[-1] - start)
    tilt = tilt if answer.tilt is None or start else answer.tilt
    # So many deviations out, the density changes over that fraction of one.
    width = 1 / max(float(np.linalg.norm(tilt)) * (times[-1] - start) ** 0.5 / _TILTS[0], 1)
    noise = noise_with(tilt)
    fine = dataclasses.replace(fine, disturbance=Disturbance(0.0, 0.0, width))
    coarse = fine
    if grids.coarse is not None:
        coarse = dataclasses.replace(fine, times=motion.among(grids.coarse))
    thinned = coarse
    if fewer_dates is not None and grids.with_fewer_dates is not None:
        times = motion.among(grids.with_fewer_dates)
        thinned = dataclasses.replace(fine, times=times, levels=fewer_dates)
    disturbed = thinned
    if any(fine.watched) or plan.decides or reads_learned_u(numbers, plan):
        disturbed = dataclasses.replace(
            thinned, disturbance=Disturbance(errors.u, errors.grad, _WIDENING * width)
        )

    steps = len(fine.times) + (coarse is not fine) * len(coarse.times)
    steps += (thinned is not coarse) * len(thinned.times)
    per_step = _PER_PATH_STEP * (1 + problem.traits.first_order) * plan.work
    batches = max(plan.pass_work, _LEAST_WORK) / (per_step * count * steps)
    batches = min(batches, max(_MOST_BATCHES, _ENOUGH_PATHS / count))
    for done, estimate in _rounds((fine, coarse, thinned, disturbed), grids, noise):
        _require_finite(estimate.mean)
        shares = _noise_shares(estimate.samples, dates)
        is_poor = any(_POOR_NOISE[0] < share < _POOR_NOISE[1] for share in shares)
        allowed = _FOR_POOR * batches if is_poor else batches
        if done + _GROUPS / 2 > allowed or max(shares) <= _NOISE_GOAL:
            break
    rounding = _ROUNDINGS * np.finfo(problem.x0.dtype).eps
    rounding += problem.timeline.unfinished_share
    estimate = estimate.with_relative_bias("rounding", rounding + _LONE_PATHS / (count * done**0.5))
    return _beyond_dates(estimate, plan) if plan.american and fewer_dates is None else estimate


def _tilt(y: np.ndarray, z: np.ndarray, plan: Plan, duration: float) -> np.ndarray:
    """The drift z / y leads to where a payoff comes from, be it a rare event or a heavy tail."""
    drift = np.nan_to_num(z[0].astype(float) / max(y[0], TINY))
    deviations = np.linalg.norm(drift) * duration**0.5
    if not (plan.profile.nonnegative and deviations > _TILTS[0]):
        return 0 * drift
    return drift * min(_TILTS[1] / deviations, 1)


def _rounds(
    sweeps: tuple[Adjoint, ...], grids: Grids, noise: Noise
) -> Iterator[tuple[int, Estimate]]:
    """Each time that all groups gain a batch, yields how many there are and what they found."""
    fine, coarse, thinned, disturbed = sweeps
    groups: list[Any] = [None] * _GROUPS
    sums: dict[str, Any] = dict.fromkeys(("time_step", "fewer_dates", "learned"))
    for batch in itertools.count():
        own = fine.run(noise, batch)
        rough = own if coarse is fine else coarse.run(noise, batch)
        thin = rough if thinned is coarse else thinned.run(noise, batch)
        limit = _add(grids.extrapolation.limit(own, rough), grids.of_dates.shift(rough, thin))
        groups[batch % _GROUPS] = _add(groups[batch % _GROUPS], limit._replace(margin=own.margin))
        sums["time_step"] = _add(sums["time_step"], grids.extrapolation.bias(own, rough))
        sums["fewer_dates"] = _add(sums["fewer_dates"], grids.of_dates.bias(rough, thin))
        if not batch % _DISTURBED_SHARE:
            shifted = thin if disturbed is thinned else disturbed.run(noise, batch)
            sums["learned"] = _add(sums["learned"], _add(shifted, thin, -1), _DISTURBED_SHARE)
        if not (done := batch + 1) % _GROUPS:
            biases = {name: _add(None, total, 1 / done) for name, total in sums.items()}
            yield done, Estimate(_stack(groups, _GROUPS / done), biases)


def _beyond_dates(estimate: Estimate, plan: Plan) -> Estimate:
    """Adds to u what exercise between the dates usually does, and widens the other bounds."""
    samples, mean = estimate.samples, estimate.mean
    loss = usual_loss(plan.profile.lacks_smooth_pasting) * mean.margin
    estimate = estimate._replace(samples=samples._replace(value=samples.value + loss))
    share = loss / (np.abs(mean.value) + TINY)
    slopes = [_DATES_ERROR * (slope.T * share).T for slope in mean.slopes]
    return estimate.with_bias("dates", Outcome(loss / 2, slopes, 0 * loss))


def _noise_shares(samples: Outcome, dates: NamedTimes) -> list[float]:
    """For each array of derivatives, its standard error over itself, in norm."""
    arrays = [*samples.slopes[:-1], samples.slopes[-1][..., dates.moves]]
    return [
        float(
            np.linalg.norm(standard_error(np.asarray(a)))
            / (np.linalg.norm(a.mean(axis=0)) + TINY64)
        )
        for a in arrays
    ]


def _require_finite(mean: Outcome) -> None:
    if not all(np.isfinite(array).all() for array in jax.tree.leaves(mean)):
        raise SolverError(
            "the derivative met a non-finite value on fresh paths: one of the equation's functions "
            "has no finite slope there. Guard roots, powers and logarithms with `jnp.maximum`"
        )


def _add(total: Outcome | None, term: Outcome, factor: float = 1.0) -> Outcome:
    scaled = jax.tree.map(lambda a: factor * a, term)
    return scaled if total is None else jax.tree.map(np.add, total, scaled)


def _stack(outcomes: list[Outcome], factor: float) -> Outcome:
    return jax.tree.map(lambda *arrays: factor * np.stack(arrays), *outcomes)
