"""From the value of the learned policy to a price and its bounds."""

import numpy as np

from dbr_jax.checking.answer import Answer, Bounds
from dbr_jax.checking.exercise_dates import ExerciseGrid, component, missing_value
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.checking.time_step import limit_error
from dbr_jax.runtime.arrays import Value
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem

POLICY_SHARE_OF_GAP = 0.2  # Most of the duality gap is the slack of the upper bound.
_LIKELY_SHARE_OF_GAP = 0.65  # The price is seldom higher in it, unless there is no noise.
_NOISELESS = 0.25  # One step's noise, beside what one step changes in the choice to stop.
_DATE_ERRORS = 3  # That the upper bound allows for.


def at_start(sweeps: Sweeps, waiting: np.ndarray) -> np.ndarray:
    """u(0, x0), from the value of deciding nothing at time 0."""
    plan, rounded = sweeps.plan, waiting.astype(sweeps.problem.x0.dtype)
    if not plan.exercise[0]:
        return np.maximum(waiting, plan.floor)
    instant = sweeps.layout.put(Instant(0.0, 0, True))
    decided = fetch(_decided(sweeps.problem, instant, rounded))
    return np.maximum(np.where(decided == rounded, waiting, decided), plan.floor)


def exercise_grid(sweeps: Sweeps, policy: Answer) -> ExerciseGrid:
    fine = sweeps.fine
    error = POLICY_SHARE_OF_GAP * fine.gap_size.mean(axis=0)
    return ExerciseGrid(
        value=policy.value + POLICY_SHARE_OF_GAP * (fine.upper - fine.lower).mean(axis=0),
        error=policy.sampling / 2 + policy.time_step / 2 + error,
        margin=fine.margin.mean(axis=0),
        margin_size=fine.margin_size.mean(axis=0),
        continuation_premium=fine.continuation_premium.mean(axis=0),
        steps=np.full_like(error, len(sweeps.plan.times) - 1),
    )


def price(sweeps: Sweeps, policy: Answer) -> Answer:
    plan, fine, own = sweeps.plan, sweeps.fine, exercise_grid(sweeps, policy)
    gap, gap_size = (fine.upper - fine.lower).mean(axis=0), fine.gap_size.mean(axis=0)
    step_noise = np.sqrt(fine.energy.mean(axis=0) / len(plan.times))
    is_noiseless = step_noise < _NOISELESS * own.continuation_premium
    date_bias, date_error = _beyond_dates(sweeps, own, is_noiseless)
    waiting = own.value + date_bias
    value = at_start(sweeps, waiting)
    # In a game the gap's terms have both signs, and what they cancel may be missed either way.
    share = np.where(is_noiseless, 1, _LIKELY_SHARE_OF_GAP) - POLICY_SHARE_OF_GAP
    loss = np.abs(at_start(sweeps, waiting + share * gap) - value)
    loss += _LIKELY_SHARE_OF_GAP * np.maximum(gap_size - np.abs(gap), 0)

    bounds, widening = None, policy.time_step + plan.profile.out_of_sight
    if not plan.profile.updates:
        dual = policy.value + gap + date_bias + _DATE_ERRORS * date_error
        ends = [at_start(sweeps, end) for end in (policy.value - widening, dual + widening)]
        ends += [limit_error(sweeps, means) for means in (fine.lower, fine.upper)]
        bounds = Bounds(*(end.item() if len(end) == 1 else end for end in ends))
    return Answer(
        value=value,
        correction=np.where(value == waiting, policy.correction + waiting - policy.value, 0),
        sampling=policy.sampling,
        regression=policy.regression + loss,
        time_step=policy.time_step + date_error,
        bounds=bounds,
    )


def _beyond_dates(sweeps: Sweeps, own: ExerciseGrid, is_noiseless: np.ndarray) -> np.ndarray:
    """What decisions between the dates add to each component, and the error of that: (2, n)."""
    found, fewer = np.zeros((2, len(own.value))), sweeps.fewer_dates
    for index, sign in enumerate(np.where(own.margin < 0, -1, 1) if sweeps.plan.american else ()):
        grids = component(own, index, sign), fewer and component(fewer, index, sign)
        is_rough = sweeps.plan.profile.lacks_smooth_pasting
        bias, error = missing_value(*grids, is_rough, bool(is_noiseless[index]))
        found[:, index] = sign * bias, error
    return found


@program
def _decided(problem: Problem, instant: Instant, y: Value) -> Value:
    return problem.decide(problem.choice(instant, problem.x0), y)
