"""From the sweeps to the best value of u(0, x0), its error, and corrections to u at all times."""

import dataclasses

import numpy as np

from dbr_jax.checking import price, stationary, time_step
from dbr_jax.checking.answer import Anchor, Answer
from dbr_jax.checking.field_error import estimate_field_error
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.numerics.estimates import SECOND_ORDER, student_factor, with_offset
from dbr_jax.runtime.arrays import TINY
from dbr_jax.schemes.base import Report

_WEIGHT_ERROR = 0.05  # The correction is right to first order, and Γ itself is approximate.
_ROUNDINGS = 4
_SIGNIFICANT = 3  # Standard errors, below which a correction fades out.


def conclude(sweeps: Sweeps, reports: Report) -> Answer:
    plan, fine, answer = sweeps.plan, sweeps.fine, corrected(sweeps)
    learned = fine.learned.mean(axis=0)
    if sweeps.problem.traits.decides:
        answer, learned = price.price(sweeps, answer), price.at_start(sweeps, learned)
        answer = dataclasses.replace(answer, anchor=_anchor(sweeps))
    else:
        noise = _SIGNIFICANT * time_step.limit_error(sweeps, fine.lower)
        answer = _damped(answer, np.hypot(noise, sweeps.remainder))
    if not plan.corrects:
        answer = _uncorrected(sweeps, answer, learned)
    bound = answer.sampling + answer.regression + answer.time_step
    # Halfway, about half of the error at x0 has arisen. `offsets` take out the corrected part.
    left = bound / 2 + (0 if plan.takes_offsets else np.abs(answer.correction))
    return dataclasses.replace(
        answer, field=estimate_field_error(sweeps, reports, answer.value, left / 2)
    )


def corrected(sweeps: Sweeps) -> Answer:
    """The learned value plus the residuals; with an obstacle, the value of the learned policy."""
    profile, problem, fine = sweeps.plan.profile, sweeps.problem, sweeps.fine
    learned, (value, step_error) = fine.learned.mean(axis=0), time_step.limit(sweeps)
    sampling = student_factor(len(fine.lower)) * time_step.limit_error(sweeps, fine.lower)
    # Residuals have heavy tails, and Student's interval is too short when a sample lacks them.
    sampling += fine.lone_path.max(axis=0) / len(fine.lower)
    from_grid, from_fit = _WEIGHT_ERROR * sweeps.halves_steps * _causes(sweeps, learned, value)
    regression = sweeps.remainder + from_fit + profile.out_of_sight
    regression += _ROUNDINGS * np.finfo(problem.x0.dtype).eps * np.abs(value)
    regression += fine.improper_share.mean() * max(profile.spread, np.abs(value - learned).max())
    regression += sweeps.loss_of_actions.bound
    of_tail, of_outliving = stationary.errors(problem, fine, value, learned)
    regression, step_error = regression + of_outliving, step_error + of_tail
    return Answer(value, value - learned, sampling, regression, step_error + from_grid, None)


def offsets(sweeps: Sweeps, answer: Answer) -> list[np.ndarray]:
    """What to add to u, as the correction is added at x0: at each time, and midway between them.

    The second is on top of the first, and is what a straight line in t misses.
    """
    if not sweeps.problem.timeline.has_terminal:
        at_times = np.tile(answer.correction, (len(sweeps.plan.times), 1))
        return [at_times, 0 * at_times[1:]]
    coarse, halved = (
        np.pad(sweep.offsets.mean(axis=0), ((0, 1), (0, 0)))
        for sweep in (sweeps.coarse, sweeps.halved)
    )
    at_times, midway = halved[::2], halved[1::2]
    found = SECOND_ORDER.limit(at_times, coarse) if sweeps.halves_steps else coarse
    believed = np.clip(answer.correction * found[0] / (found[0] ** 2 + TINY**2), 0, 1)
    at_midpoints = midway - (at_times[1:] + at_times[:-1]) / 2
    at_midpoints[-1] *= not sweeps.plan.profile.rough  # The check holds u still in that step.
    return [np.concatenate([answer.correction[None], believed * found[1:]]), at_midpoints]


def _anchor(sweeps: Sweeps) -> Anchor:
    grids, earlier = (sweeps.coarse, sweeps.fine), sweeps.anchor
    means = np.array(
        [[getattr(each, name).mean(axis=0) for name in Anchor.MEANS] for each in grids]
    )
    own = time_step.own_error(sweeps, sweeps.fine.lower)
    if earlier is None:
        return Anchor(means, own, 0 * own)
    return Anchor(means, earlier.noise, earlier.drift + own)


def _damped(answer: Answer, uncertainty: np.ndarray) -> Answer:
    """A correction that is lost in its own uncertainty would only add that uncertainty."""
    withheld = answer.correction / (1 + (answer.correction / (uncertainty + 1e-70)) ** 4)
    return dataclasses.replace(
        answer,
        value=answer.value - withheld,
        correction=answer.correction - withheld,
        sampling=with_offset(answer.sampling, withheld),
    )


def _uncorrected(sweeps: Sweeps, best: Answer, learned: np.ndarray) -> Answer:
    """The error of the model's own value: its distance from the best value, and that one's."""
    from_grid, from_fit = _causes(sweeps, learned, best.value)
    return dataclasses.replace(
        best,
        value=learned,
        correction=0 * learned,
        regression=best.regression + from_fit,
        time_step=best.time_step + from_grid,
    )


def _causes(sweeps: Sweeps, learned: np.ndarray, best: np.ndarray) -> np.ndarray:
    """Splits the model's distance from the best value between the grid and the fit: (2, n)."""
    distance = np.abs(learned - best)
    from_grid = np.minimum(np.abs(best - sweeps.coarse.lower.mean(axis=0)), distance)
    return np.stack([from_grid, distance - from_grid])
