"""From the value of the learned stopping policy to a price and its bounds."""

import numpy as np

from dbr_jax.checking.answer import Answer, Bounds
from dbr_jax.checking.exercise_dates import ExerciseGrid, missing_value
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.checking.time_step import limit_error
from dbr_jax.runtime.devices import fetch
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.transition import cross_paths

_POLICY_SHARE_OF_GAP = 0.2  # Most of the duality gap is the slack of the upper bound.
_LIKELY_SHARE_OF_GAP = 0.65  # The price is seldom higher in it, unless there is no noise.
_NOISELESS = 0.25  # One step's noise, beside what one step changes in the choice to stop.
_DATE_ERRORS = 3  # That the upper bound allows for.


def least_price(sweeps: Sweeps) -> float:
    """The reward for stopping at once, or a value that u is known not to fall below."""
    instant = sweeps.layout.put(Instant(0.0, 0, bool(sweeps.plan.exercise[0])))
    offer = fetch(cross_paths(sweeps.problem, instant, sweeps.start.x).offer).max()
    return max(float(offer), 0.0 if sweeps.plan.profile.nonnegative else -np.inf)


def exercise_grid(sweeps: Sweeps, policy: Answer) -> ExerciseGrid:
    fine = sweeps.fine
    share = _POLICY_SHARE_OF_GAP * float((fine.upper - fine.lower).mean())
    return ExerciseGrid(
        value=policy.value.item() + share,
        error=(policy.sampling / 2 + policy.time_step / 2).item() + share,
        margin=float(fine.margin.mean()),
        continuation_premium=float(fine.continuation_premium.mean()),
        steps=len(sweeps.plan.times) - 1,
    )


def price(sweeps: Sweeps, policy: Answer, least: float) -> Answer:
    plan, fine, own = sweeps.plan, sweeps.fine, exercise_grid(sweeps, policy)
    gap = (fine.upper - fine.lower).mean(axis=0)
    is_noiseless = bool(
        (fine.energy.mean() / len(plan.times)) ** 0.5 < _NOISELESS * own.continuation_premium
    )
    date_bias = date_error = 0.0
    if plan.american:
        date_bias, date_error = missing_value(
            own, sweeps.fewer_dates, plan.profile.lacks_smooth_pasting, is_noiseless
        )
    dual = policy.value + gap + date_bias
    waiting = policy.value + _POLICY_SHARE_OF_GAP * gap + date_bias
    value, widening = np.maximum(waiting, least), policy.time_step + plan.profile.rounding
    likely = dual if is_noiseless else policy.value + _LIKELY_SHARE_OF_GAP * gap + date_bias
    return Answer(
        value=value,
        correction=np.where(waiting > least, policy.correction + waiting - policy.value, 0),
        sampling=policy.sampling,
        regression=policy.regression + np.maximum(likely, least) - value,
        time_step=policy.time_step + date_error,
        bounds=Bounds(
            lower=max((policy.value - widening).item(), least),
            upper=max((dual + _DATE_ERRORS * date_error + widening).item(), least),
            lower_se=limit_error(sweeps, fine.lower).item(),
            upper_se=limit_error(sweeps, fine.upper).item(),
        ),
    )
