"""From the sweeps of an audit to the best value of u(0, x0), its error and its bounds."""

import dataclasses

import jax
import numpy as np
from scipy import special

from dbr_jax.checking.audit import Audit
from dbr_jax.checking.dates import Dates, missing_value
from dbr_jax.checking.field_error import FieldError, estimate_field_error
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.compiling import kernel
from dbr_jax.schemes.base import Report
from dbr_jax.traced.problem import Problem

_POLICY_SHARE_OF_GAP = 0.2  # Most of the duality gap is the slack of the upper bound.
_LIKELY_SHARE_OF_GAP = 0.65  # The price is seldom higher in it, unless there is no noise.
# A tangent's step errs at first order, whose share is 1, and at second, whose share is a third.
# With a Hessian driver, which is the second figure, it is mostly the first.
_OF_MIXED_ORDER, _DOUBT_OF_ORDER = (2 / 3, 0.9), 0.6
_FALLS = (2**0.5, 4)  # Of a forward step's bias when h is halved, for orders from a half to two.


@dataclasses.dataclass(frozen=True)
class Bounds:
    """Monte Carlo bounds on the price of a stopping problem.

    Attributes:
        lower: The value of the learned policy on fresh paths.
        upper: The dual bound from the learned martingale. For an American option it is the
            bound for the solver's dates, plus a generous estimate of what other dates add.
        lower_se: The standard error of `lower`.
        upper_se: The standard error of `upper`.
    """

    lower: float
    upper: float
    lower_se: float
    upper_se: float


@dataclasses.dataclass(frozen=True)
class Estimate:
    """A value of u(0, x0) and the parts of its 95% error bound, all of shape (n,)."""

    value: np.ndarray
    correction: np.ndarray  # What was added to the networks' own value.
    sampling: np.ndarray
    regression: np.ndarray
    time_step: np.ndarray
    bounds: Bounds | None
    field: FieldError | None = None  # Files of format 1 have none.

    @property
    def parts(self) -> dict[str, float]:
        """The parts for the component whose bound is largest."""
        worst = (self.sampling + self.regression + self.time_step).argmax()
        names = ("sampling", "regression", "time_step")
        return {name: float(getattr(self, name)[worst]) for name in names}

    @property
    def error(self) -> float:
        return sum(self.parts.values())


def size_of_u(plan: Plan, estimate: Estimate) -> float:
    """What an error is large or small beside, also where u(0, x0) happens to be zero."""
    return max(np.abs(estimate.value).max(), 0.3 * plan.profile.spread, 1e-30)


def conclude(audit: Audit, reports: Report) -> Estimate:
    estimate = _estimate_value(audit)
    bound = estimate.sampling + estimate.regression + estimate.time_step
    # Halfway, about half of the error at x0 has arisen. `offsets` take out the corrected part.
    left = bound / 2 + (0 if audit.plan.takes_offsets else np.abs(estimate.correction))
    field = estimate_field_error(audit, reports, estimate.value, left / 2)
    return dataclasses.replace(estimate, field=field)


def offsets(audit: Audit, estimate: Estimate) -> list[np.ndarray]:
    """What to add to u, as the correction is added at x0: at each time, and midway between them.

    The second is on top of the first, and is what a straight line in t misses.
    """
    if audit.field.scheme.problem.is_stationary:
        at_times = np.tile(estimate.correction, (len(audit.plan.times), 1))
        return [at_times, 0 * at_times[1:]]
    coarse, halved = (
        np.pad(sweep.offsets.mean(axis=0), ((0, 1), (0, 0)))
        for sweep in (audit.coarse, audit.halved)
    )
    at_times, midway = halved[::2], halved[1::2]
    found = at_times + (at_times - coarse) / 3 if audit.halves_steps else coarse
    believed = np.clip(estimate.correction * found[0] / (found[0] ** 2 + 1e-100), 0, 1)
    sags = midway - (at_times[1:] + at_times[:-1]) / 2
    sags[-1] *= not audit.plan.profile.rough  # The check holds u still in that step.
    return [np.concatenate([estimate.correction[None], believed * found[1:]]), sags]


def read_dates(audit: Audit) -> Dates:
    fine, policy = audit.fine, _corrected(audit)
    gap = float((fine.upper - fine.lower).mean())
    return Dates(
        value=policy.value.item() + _POLICY_SHARE_OF_GAP * gap,
        doubt=(policy.sampling / 2 + policy.time_step / 2).item() + _POLICY_SHARE_OF_GAP * gap,
        margin=float(fine.margin.mean()),
        reluctance=float(fine.reluctance.mean()),
        steps=len(audit.plan.times) - 1,
    )


def within_limits(plan: Plan, estimate: Estimate) -> Estimate:
    """Moves the value into the range that the comparison principle allows."""
    shift = np.clip(estimate.value, *plan.profile.limits) - estimate.value
    if not shift.any():
        return estimate
    # Having strayed by more than its bound, the estimate says no more than that it is far off.
    return dataclasses.replace(
        estimate,
        value=estimate.value + shift,
        correction=estimate.correction + shift,
        regression=estimate.regression + np.abs(shift) * (np.abs(shift) > estimate.error),
    )


def _corrected(audit: Audit) -> Estimate:
    plan, problem, fine = audit.plan, audit.field.scheme.problem, audit.fine
    learned = fine.learned.mean(axis=0)
    shift, time_step = _extrapolate(audit)
    value = fine.lower.mean(axis=0) + shift
    standard_error = _combined_error(audit, fine.lower)
    sampling = special.stdtrit(len(fine.lower) - 1, 0.975) * standard_error
    # The correction is right to first order, and its weights Γ are themselves approximate.
    from_grid, from_fit = _causes(learned, value, audit.coarse.lower)
    doubt = 0.05 * audit.halves_steps
    time_step = time_step + doubt * from_grid
    regression = fine.curvature.mean(axis=0) + doubt * from_fit
    regression += 4 * np.finfo(problem.x0.dtype).eps * np.abs(value)
    regression += plan.profile.unseen + plan.profile.rounding
    regression += fine.improper_share.mean() * max(
        plan.profile.spread, np.abs(value - learned).max()
    )
    if problem.is_stationary:  # The paths that outlive the sweep meet the same error again.
        left = min(fine.lingering.mean(), 0.99)
        regression += left / (1 - left) * (np.abs(value - learned) + left * np.abs(value))
    return Estimate(value, value - learned, sampling, regression, time_step, None)


def _estimate_value(audit: Audit) -> Estimate:
    plan, fine, estimate = audit.plan, audit.fine, _corrected(audit)
    learned = fine.learned.mean(axis=0)
    if audit.field.scheme.problem.obstacle is None:
        noise = 3 * _combined_error(audit, fine.lower)
        estimate = _damp(estimate, np.hypot(noise, fine.curvature.mean(axis=0)))
    else:
        least = max(_immediate_reward(audit), 0.0 if plan.profile.nonnegative else -np.inf)
        estimate, learned = _price(audit, estimate, least), np.maximum(learned, least)
    return estimate if plan.corrects else _uncorrected(estimate, learned, audit.coarse.lower)


def _damp(estimate: Estimate, doubt: np.ndarray) -> Estimate:
    """A correction that is lost in its own uncertainty would only add that uncertainty."""
    withheld = estimate.correction / (1 + (estimate.correction / (doubt + 1e-70)) ** 4)
    return dataclasses.replace(
        estimate,
        value=estimate.value - withheld,
        correction=estimate.correction - withheld,
        sampling=np.hypot(estimate.sampling, withheld),
    )


def _price(audit: Audit, policy: Estimate, least: float) -> Estimate:
    """From the value of the learned policy to a price and its bounds, none below `least`."""
    plan, fine = audit.plan, audit.fine
    gap = (fine.upper - fine.lower).mean(axis=0)
    # One step's noise is then small beside what one step changes in the choice to stop.
    is_noiseless = (fine.energy.mean() / len(plan.times)) ** 0.5 < fine.reluctance.mean() / 4
    date_bias = date_error = 0.0
    if plan.american:
        date_bias, date_error = missing_value(
            read_dates(audit), audit.fewer_dates, plan.profile.pointed_obstacle, bool(is_noiseless)
        )
    dual = policy.value + gap + date_bias
    waiting = policy.value + _POLICY_SHARE_OF_GAP * gap + date_bias
    value, widening = np.maximum(waiting, least), policy.time_step + plan.profile.rounding
    likely = dual if is_noiseless else policy.value + _LIKELY_SHARE_OF_GAP * gap + date_bias
    return Estimate(
        value=value,
        correction=np.where(waiting > least, policy.correction + waiting - policy.value, 0),
        sampling=policy.sampling,
        regression=policy.regression + np.maximum(likely, least) - value,
        time_step=policy.time_step + date_error,
        bounds=Bounds(
            lower=max((policy.value - widening).item(), least),
            upper=max((dual + 3 * date_error + widening).item(), least),
            lower_se=_combined_error(audit, fine.lower).item(),
            upper_se=_combined_error(audit, fine.upper).item(),
        ),
    )


def _extrapolate(audit: Audit) -> tuple[np.ndarray, np.ndarray]:
    """Richardson's shift of the fine sweep, and a bound on the time-step error that is left."""
    plan, coarse, fine = audit.plan, audit.coarse.lower, audit.fine.lower
    fall = fine.mean(axis=0) - coarse.mean(axis=0)
    shift = _share_of_fall(audit) * fall
    if audit.field.scheme.problem.coupling is not None:
        return shift, _DOUBT_OF_ORDER * np.abs(fall)
    if not audit.halves_steps:
        discounting = np.sum((plan.profile.y_lipschitz * np.diff(plan.times)) ** 3) / 12
        return shift, 1.5 * (not audit.discounts_exactly) * discounting * np.abs(fine.mean(axis=0))
    noise = np.hypot(_standard_error(fine), _standard_error(coarse)) / 3
    signal = np.sqrt(np.maximum(shift**2 - noise**2, 0))
    # Extrapolation removes most of the error only where that error is of second order.
    smooth = not (plan.profile.rough or plan.profile.driver_jumps or plan.profile.rough_events)
    # A step that is not extrapolated may be of first order, which leaves twice the shift.
    slow = 2 * np.sqrt(np.maximum(shift**2 - (2 * noise) ** 2, 0))
    problem = audit.field.scheme.problem
    if not problem.dynamics.has_kick:
        slow = _slow_bias(audit) + slow * (problem.walls is not None)
    stiffness = plan.profile.framed_rate * np.diff(plan.times).max()
    return shift, signal * min((0.3 if smooth else 1.0) + stiffness**2 / 2, 3.0) + slow


def _slow_bias(audit: Audit) -> np.ndarray:
    """What both extrapolations leave of a forward step's bias that is not of first order.

    Halving the step changes the value by D(h). A bias of order p has D(h) = 2ᵖ D(h/2).
    """
    coarse, fine = audit.coarse.step_change, audit.fine.step_change
    noise = np.hypot(_standard_error(coarse), 2 * _standard_error(fine))
    coarse, fine = coarse.mean(axis=0), fine.mean(axis=0)
    left = np.sqrt(np.maximum((2 * fine - coarse) ** 2 - noise**2, 0))
    fall = np.clip(np.abs(coarse) / (np.abs(fine) + 1e-100), *_FALLS)
    return left * (1 / (fall - 1) - 1 / 3)


def _uncorrected(best: Estimate, learned: np.ndarray, on_grid: np.ndarray) -> Estimate:
    """The error of the networks' own value: its distance from the best value, and that one's."""
    from_grid, from_fit = _causes(learned, best.value, on_grid)
    return dataclasses.replace(
        best,
        value=learned,
        correction=0 * learned,
        regression=best.regression + from_fit,
        time_step=best.time_step + from_grid,
    )


def _causes(
    learned: np.ndarray, best: np.ndarray, on_grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Splits the networks' distance from the best value between the grid and the fit."""
    distance = np.abs(learned - best)
    from_grid = np.minimum(np.abs(best - on_grid.mean(axis=0)), distance)
    return from_grid, distance - from_grid


def _immediate_reward(audit: Audit) -> float:
    if not audit.plan.exercise[0]:
        return -np.inf
    problem = audit.field.scheme.problem
    return float(jax.device_get(_reward_at_start(problem))[0])


@kernel
def _reward_at_start(problem: Problem) -> jax.Array:
    return problem.reward(0.0, problem.x0)


def _combined_error(audit: Audit, fine: np.ndarray) -> np.ndarray:
    if not audit.halves_steps:
        return _standard_error(fine)
    share = _share_of_fall(audit)
    return np.hypot(
        (1 + share) * _standard_error(fine), share * _standard_error(audit.coarse.lower)
    )


def _share_of_fall(audit: Audit) -> float:
    """What halving the step for ever would add, beside what halving it once did."""
    if (coupling := audit.field.scheme.problem.coupling) is None:
        return 1 / 3
    return _OF_MIXED_ORDER[coupling.hessian_driver is not None]


def _standard_error(groups: np.ndarray) -> np.ndarray:
    return groups.std(axis=0, ddof=1) / np.sqrt(len(groups))
