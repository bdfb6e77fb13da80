"""What a user must be told about a result, and its status."""

import math
import warnings

import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.config import Config
from dbr_jax.errors import AccuracyWarning, SolverError
from dbr_jax.planning.plan import Plan
from dbr_jax.planning.probe import Probe
from dbr_jax.runtime.arrays import TINY

UNRELIABLE = 5e-2  # Of the answer, or of `Profile.magnitude` if terms may cancel in it.
LOOSE = 2e-2  # Likewise, for a solve that would have gone on.
_POOR_GRADIENT = 0.1
_CAUSES = {
    "sampling": "the check's paths (`check_paths`)",
    "regression": "the model and its fit (`paths`, `width`, `iterations`)",
    "time_step": "the grid (`steps`)",
}
_STIFFEST = 4  # A step times the equation's rate, beyond which two grids say nothing of the error.
_LEAST_ROUGH_STEPS = 4  # With fewer, errors of different orders can make the two grids agree.


def about_the_bound(plan: Plan, answer: Answer) -> str | None:
    """Why the error bound itself may not hold, if there is a reason."""
    steps, profile = len(plan.times) - 1, plan.profile
    size = max(np.abs(answer.value).max(), profile.magnitude * (not profile.has_one_sign))
    if not (profile.share_of_paths or answer.value.any()):
        return "no path found anything to collect: u(0, x0) is zero, or comes from too rare paths"
    if answer.tilt is None and profile.unseen > UNRELIABLE * size / 2 + TINY:
        return "much of the answer comes from paths that are too rare to be sampled"
    if answer.error > UNRELIABLE * size + TINY:
        return f"the error bound {answer.error:.3g} is large beside u, so it is itself uncertain"
    if answer.region and answer.region.error > UNRELIABLE * max(answer.region.size, size):
        return f"the bound {answer.region.error:.3g} on the error in the `region` is large beside u"
    if plan.implicit_stiffness >= 1:
        return f"the implicit step is ill-posed, with h·L_y = {plan.implicit_stiffness:.3g}"
    if plan.stiffness > _STIFFEST:
        return (
            f"the equation needs about {math.ceil(plan.stiffness * steps)} steps, and had {steps}"
        )
    if profile.rough and not profile.only_discounts and steps < _LEAST_ROUGH_STEPS:
        return f"a kink or jump in g needs at least {_LEAST_ROUGH_STEPS} steps, and had {steps}"
    return None


def about_the_gradient(answer: Answer) -> str | None:
    if answer.field is None or not answer.field.grad > _POOR_GRADIENT:
        return None
    return (
        f"the gradient is about {answer.field.grad:.0%} off along the paths; `error` covers "
        "`y0` alone. Set a `field_tolerance`"
    )


def require_convergence(plan: Plan, answer: Answer | None) -> None:
    """Paths that follow a wrong solution check another equation, so a large bound says nothing."""
    if answer and (reason := about_the_bound(plan, answer)):
        raise SolverError(
            "the passes did not converge to a solution that agrees with its own process: "
            f"{reason}. Set a `tolerance`, or shorten the `horizon`; a solution may not "
            "exist"
        )


def warn_of_hidden_breaks(probe: Probe) -> None:
    if len(probe.hidden_breaks):
        warnings.warn(
            f"`step` jumps at t = {probe.hidden_breaks[0]:.5g}, which `drift` and `sigma` do not "
            "describe, so `error` may not hold. Write the jump as an `Event`",
            AccuracyWarning,
            stacklevel=7,
        )


def warn_if_implicit_step_is_ill_posed(plan: Plan) -> None:
    if (product := plan.implicit_stiffness) >= 1:
        needed = math.floor(plan.profile.y_lipschitz * plan.times[-1]) + 1
        warnings.warn(
            f"the implicit step needs h·L_y < 1, and the probe measured {product:.3g}: "
            f"use at least {needed} steps",
            AccuracyWarning,
            stacklevel=5,
        )


def missed_tolerance(config: Config, answer: Answer) -> str | None:
    assert answer.field is not None
    if answer.error > (tolerance := config.tolerance or np.inf):
        return f"the error bound {answer.error:.3g} is above the tolerance {tolerance:.3g}"
    if answer.worst_error > tolerance:
        return f"the bound {answer.worst_error:.3g} in the `region` is above the tolerance"
    if answer.field.grad > (config.field_tolerance or np.inf):
        return f"the gradient's error {answer.field.grad:.3g} is above the `field_tolerance`"
    return None


def status(config: Config, plan: Plan, answer: Answer | None, is_cut_short: bool) -> str:
    """`is_cut_short` says that the budget or the memory denied a pass that was wanted."""
    if answer is None or answer.field is None:
        return "ok"
    status, message = "tolerance_met" if config.has_tolerance else "ok", None
    limit = f"the time limit of {config.time_limit:g} s or the memory allows no more refinement"
    advice = f"Most of it is from {_CAUSES[max(answer.parts, key=answer.parts.__getitem__)]}"
    if missed := missed_tolerance(config, answer):
        status, message = "tolerance_not_met", f"{missed}, and {limit}"
    elif answer.is_contradicted:
        status = "unreliable"
        message = (
            "two estimates of `y0` contradict each other, so the error bound was widened to "
            f"{answer.error:.3g} to cover both. Raise the sizes, or set a `tolerance`"
        )
    elif reason := about_the_bound(plan, answer):
        status, message = "unreliable", f"{reason}. Raise the sizes, or set a `tolerance`"
    elif is_cut_short and answer.error > LOOSE * answer.size(plan):
        status = "unreliable"
        message = (
            f"the budget ended with an error bound of {answer.error:.3g}. {advice}. Set a "
            "`tolerance`, and a `time_limit` that you can wait for"
        )
    elif is_cut_short and answer.region and answer.region.relative > LOOSE:
        status = "unreliable"
        message = (
            f"the budget ended with a bound of {answer.region.error:.3g} in the `region`. "
            "Set a `tolerance`"
        )
    elif is_cut_short and (reason := about_the_gradient(answer)):
        status, message = "unreliable", f"the budget ended, and {reason}"
    if message := message or (None if config.field_tolerance else about_the_gradient(answer)):
        warnings.warn(message, AccuracyWarning, stacklevel=5)
    return status
