"""What a user must be told about a result."""

import math

import numpy as np

from dbr_jax.checking.estimate import Estimate
from dbr_jax.planning.plan import Plan

_UNRELIABLE = 5e-2  # Of the answer, or of `Profile.magnitude` for an answer near zero.
_POOR_GRADIENT = 0.1
_STIFFEST = 4  # A step times the equation's rate, beyond which two grids say nothing of the error.
_LEAST_ROUGH_STEPS = 4  # With fewer, errors of different orders can make the two grids agree.


def about_the_bound(plan: Plan, estimate: Estimate) -> str | None:
    """Why the error bound itself may not hold, if there is a reason."""
    steps, profile = len(plan.times) - 1, plan.profile
    rate = profile.framed_rate if plan.config.scheme == "dbr2" else profile.rate
    size = max(np.abs(estimate.value).max(), profile.magnitude)
    if profile.unseen > _UNRELIABLE * size / 2 + 1e-30:
        return "much of the answer comes from paths that are too rare to be sampled"
    if estimate.error > _UNRELIABLE * size + 1e-30:
        return f"the error bound {estimate.error:.3g} is large beside u, so it is itself uncertain"
    if plan.implicit_stiffness >= 1:
        return f"the implicit step is ill-posed, with h·L_y = {plan.implicit_stiffness:.3g}"
    if rate * np.diff(plan.times).max() > _STIFFEST:
        return f"the equation needs about {math.ceil(rate * plan.times[-1])} steps, and had {steps}"
    if profile.rough and not profile.only_discounts and steps < _LEAST_ROUGH_STEPS:
        return f"a kink or jump in g needs at least {_LEAST_ROUGH_STEPS} steps, and had {steps}"
    return None


def about_the_gradient(estimate: Estimate) -> str | None:
    if estimate.field is None or not estimate.field.grad > _POOR_GRADIENT:
        return None
    return (
        f"the gradient is about {estimate.field.grad:.0%} off along the paths; `error` covers "
        "`y0` alone. Raise the sizes, or lower the `tolerance`"
    )
