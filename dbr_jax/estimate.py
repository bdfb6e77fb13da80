"""From the sweeps of an audit to the best value of u(0, x0), its error and its bounds."""

import dataclasses

import jax
import numpy as np
from scipy import special

from dbr_jax.audit import Audit
from dbr_jax.compiling import light_kernel
from dbr_jax.problem import Problem

# With dates h apart, waiting at the boundary costs k h per step. Dates lose k h / 4 against
# continuous exercise, and the path overshoots so that stopping then wins by k h / 2 on average.
_DATE_BIAS_PER_MARGIN = 0.5
_POLICY_SHARE_OF_GAP = 0.2  # Most of the duality gap is the slack of the upper bound.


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

    @property
    def parts(self) -> dict[str, float]:
        """The parts for the component whose bound is largest."""
        worst = (self.sampling + self.regression + self.time_step).argmax()
        names = ("sampling", "regression", "time_step")
        return {name: float(getattr(self, name)[worst]) for name in names}

    @property
    def error(self) -> float:
        return sum(self.parts.values())


def conclude(audit: Audit) -> Estimate:
    plan, problem = audit.surface.plan, audit.surface.scheme.problem
    coarse, fine = audit.coarse, audit.fine
    learned = fine.learned.mean(axis=0)
    shift, time_step = _extrapolate(audit)
    lower = fine.lower.mean(axis=0) + shift
    lower_se = _combined_error(audit, coarse.lower, fine.lower)
    sampling = special.stdtrit(len(fine.lower) - 1, 0.975) * lower_se
    # The correction is right to first order, and its weights Γ are themselves approximate.
    regression = fine.curvature.mean(axis=0) + audit.halves_steps * 0.05 * np.abs(lower - learned)
    regression += 4 * np.finfo(problem.x0.dtype).eps * np.abs(lower)

    if problem.obstacle is None:
        # A correction that is lost in its own uncertainty would only add that uncertainty.
        doubt = np.hypot(2 * lower_se, fine.curvature.mean(axis=0)) + 1e-70
        value = lower - (lower - learned) / (1 + ((lower - learned) / doubt) ** 4)
        estimate = Estimate(
            value, value - learned, np.hypot(sampling, value - lower), regression, time_step, None
        )
        return estimate if plan.corrects else _uncorrected(estimate, learned, coarse.lower)

    gap = (fine.upper - fine.lower).mean(axis=0)
    date_bias = plan.american * _DATE_BIAS_PER_MARGIN * fine.margin.mean(axis=0)
    # Without smooth pasting the dates lose O(√h), which is several times the formula's figure.
    date_error = date_bias * (4.0 if plan.profile.pointed_obstacle else 0.15)
    time_step += date_error
    least = max(_immediate_reward(audit), 0.0 if plan.profile.nonnegative else -np.inf)
    value = np.maximum(lower + _POLICY_SHARE_OF_GAP * gap + date_bias, least)
    slack = time_step - date_error
    bounds = Bounds(
        lower=max((lower - slack).item(), least),
        upper=max((lower + gap + date_bias + 3 * date_error + slack).item(), least),
        lower_se=lower_se.item(),
        upper_se=_combined_error(audit, coarse.lower, fine.upper).item(),
    )
    regression += np.maximum(np.maximum(lower + gap + date_bias, least) - value, 0)
    estimate = Estimate(
        value,
        value - learned if value > least else np.minimum(value - learned, 0),
        sampling,
        regression,
        time_step,
        bounds,
    )
    if plan.corrects:
        return estimate
    return _uncorrected(estimate, np.maximum(learned, least), coarse.lower)


def _extrapolate(audit: Audit) -> tuple[np.ndarray, np.ndarray]:
    """Richardson's shift of the fine sweep, and a bound on the time-step error that is left."""
    plan, coarse, fine = audit.surface.plan, audit.coarse.lower, audit.fine.lower
    shift = (fine.mean(axis=0) - coarse.mean(axis=0)) / 3
    if not audit.halves_steps:
        discounting = np.sum((plan.profile.y_lipschitz * np.diff(plan.times)) ** 3) / 12
        return shift, 1.5 * discounting * np.abs(fine.mean(axis=0))
    noise = np.hypot(_standard_error(fine), _standard_error(coarse)) / 3
    signal = np.sqrt(np.maximum(shift**2 - noise**2, 0))
    # Extrapolation removes most of the error only where that error is of second order.
    smooth = not (plan.profile.rough or plan.profile.driver_jumps)
    stiffness = plan.profile.rate * np.diff(plan.times).max()
    return shift, signal * min((0.3 if smooth else 1.0) + stiffness**2 / 2, 3.0)


def _uncorrected(best: Estimate, learned: np.ndarray, on_grid: np.ndarray) -> Estimate:
    """The error of the networks' own value: its distance from the best value, and that one's."""
    distance = np.abs(learned - best.value)
    from_grid = np.minimum(np.abs(best.value - on_grid.mean(axis=0)), distance)
    return dataclasses.replace(
        best,
        value=learned,
        correction=0 * learned,
        regression=best.regression + distance - from_grid,
        time_step=best.time_step + from_grid,
    )


def _immediate_reward(audit: Audit) -> float:
    if not audit.surface.plan.exercise[0]:
        return -np.inf
    problem = audit.surface.scheme.problem
    return float(jax.device_get(_reward_at_start(problem))[0])


@light_kernel
def _reward_at_start(problem: Problem) -> jax.Array:
    return problem.reward(0.0, problem.x0)


def _combined_error(audit: Audit, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    if not audit.halves_steps:
        return _standard_error(fine)
    return np.hypot(4 * _standard_error(fine), _standard_error(coarse)) / 3


def _standard_error(groups: np.ndarray) -> np.ndarray:
    return groups.std(axis=0, ddof=1) / np.sqrt(len(groups))
