"""What a solve refuses, warns of, and calls its result."""

import math
import warnings

from dbr_jax.checking import doubts
from dbr_jax.checking.estimate import Estimate
from dbr_jax.config import Config
from dbr_jax.errors import AccuracyWarning, InputError, SolverError
from dbr_jax.planning.memory import check_memory
from dbr_jax.planning.plan import Plan
from dbr_jax.planning.probe import Survey
from dbr_jax.schemes import scheme_class
from dbr_jax.traced.problem import Problem


def require_convergence(plan: Plan, estimate: Estimate | None) -> None:
    """Paths that follow a wrong solution check another equation, so a large bound says nothing."""
    if estimate and (doubt := doubts.about_the_bound(plan, estimate)):
        raise SolverError(
            f"the passes did not converge to a solution that agrees with its own process: {doubt}. "
            "Raise `steps` and `paths`, or shorten the `horizon`; a solution may not exist"
        )


def warn_of_hidden_jumps(survey: Survey) -> None:
    if len(survey.hidden_jumps):
        warnings.warn(
            f"`step` jumps at t = {survey.hidden_jumps[0]:.5g}, which `drift` and `sigma` do not "
            "describe, so `error` may not hold. Write the jump as an `Event`",
            AccuracyWarning,
            stacklevel=7,
        )


def check_fit(problem: Problem, config: Config) -> None:
    if problem.obstacle is not None and not scheme_class(config.scheme).reflects:
        raise InputError(
            f"the `scheme` {config.scheme!r} cannot handle an `obstacle`; use 'rdbr' or 'dbr2'"
        )
    if problem.extensions and config.scheme != "dbr2":
        part = problem.extensions[0]
        kind = {"horizon": "an infinite ", "process": "a Coupled "}.get(part, "")
        raise InputError(f"the `scheme` {config.scheme!r} cannot handle {kind}`{part}`; use 'dbr2'")
    check_memory(problem, config)


def warn_if_implicit_step_is_ill_posed(plan: Plan) -> None:
    if (product := plan.implicit_stiffness) >= 1:
        needed = math.floor(plan.profile.y_lipschitz * plan.times[-1]) + 1
        warnings.warn(
            f"the implicit step needs h·L_y < 1, and the probe measured {product:.3g}: "
            f"use at least {needed} steps",
            AccuracyWarning,
            stacklevel=5,
        )


def status(config: Config, plan: Plan, estimate: Estimate | None) -> str:
    if estimate is None:
        return "ok"
    status, message = "ok" if config.tolerance is None else "tolerance_met", None
    if config.tolerance is not None and estimate.error > config.tolerance:
        status = "tolerance_not_met"
        message = (
            f"the error bound {estimate.error:.3g} is above the tolerance {config.tolerance:.3g}, "
            f"and the time limit of {config.time_limit:g} s or the memory allows no more refinement"
        )
    elif doubt := doubts.about_the_bound(plan, estimate):
        status, message = "unreliable", f"{doubt}. Raise the sizes, or set a `tolerance`"
    if message := message or doubts.about_the_gradient(estimate):
        warnings.warn(message, AccuracyWarning, stacklevel=4)
    return status
