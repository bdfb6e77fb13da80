"""What a user must be told about a result, and its status."""

import math
import warnings

import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.config import Config
from dbr_jax.errors import AccuracyWarning, SolverError
from dbr_jax.planning.plan import Plan
from dbr_jax.planning.probe import Probe

_UNRELIABLE = 5e-2  # Of the answer, or of `Profile.magnitude` for an answer near zero.
_POOR_GRADIENT = 0.1
_STIFFEST = 4  # A step times the equation's rate, beyond which two grids say nothing of the error.
_LEAST_ROUGH_STEPS = 4  # With fewer, errors of different orders can make the two grids agree.


def about_the_bound(plan: Plan, answer: Answer) -> str | None:
    """Why the error bound itself may not hold, if there is a reason."""
    steps, profile = len(plan.times) - 1, plan.profile
    rate = profile.remainder_rate if plan.model is not None else profile.rate
    size = max(np.abs(answer.value).max(), profile.magnitude)
    if profile.unseen > _UNRELIABLE * size / 2 + 1e-30:
        return "much of the answer comes from paths that are too rare to be sampled"
    if answer.error > _UNRELIABLE * size + 1e-30:
        return f"the error bound {answer.error:.3g} is large beside u, so it is itself uncertain"
    if plan.implicit_stiffness >= 1:
        return f"the implicit step is ill-posed, with h·L_y = {plan.implicit_stiffness:.3g}"
    if rate * np.diff(plan.times).max() > _STIFFEST:
        return f"the equation needs about {math.ceil(rate * plan.times[-1])} steps, and had {steps}"
    if profile.rough and not profile.only_discounts and steps < _LEAST_ROUGH_STEPS:
        return f"a kink or jump in g needs at least {_LEAST_ROUGH_STEPS} steps, and had {steps}"
    return None


def about_the_gradient(answer: Answer) -> str | None:
    if answer.field is None or not answer.field.grad > _POOR_GRADIENT:
        return None
    return (
        f"the gradient is about {answer.field.grad:.0%} off along the paths; `error` covers "
        "`y0` alone. Raise the sizes, or lower the `tolerance`"
    )


def require_convergence(plan: Plan, answer: Answer | None) -> None:
    """Paths that follow a wrong solution check another equation, so a large bound says nothing."""
    if answer and (reason := about_the_bound(plan, answer)):
        raise SolverError(
            "the passes did not converge to a solution that agrees with its own process: "
            f"{reason}. Raise `steps` and `paths`, or shorten the `horizon`; a solution may not "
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


def status(config: Config, plan: Plan, answer: Answer | None) -> str:
    if answer is None:
        return "ok"
    status, message = "ok" if config.tolerance is None else "tolerance_met", None
    if config.tolerance is not None and answer.error > config.tolerance:
        status = "tolerance_not_met"
        message = (
            f"the error bound {answer.error:.3g} is above the tolerance {config.tolerance:.3g}, "
            f"and the time limit of {config.time_limit:g} s or the memory allows no more refinement"
        )
    elif reason := about_the_bound(plan, answer):
        status, message = "unreliable", f"{reason}. Raise the sizes, or set a `tolerance`"
    if message := message or about_the_gradient(answer):
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return status
