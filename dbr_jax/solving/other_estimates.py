"""Runs the estimators of u(0, x0) other than the check, where they may do better than it has."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from dbr_jax.checking import annealing, cole_hopf, plain, rare_events
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.combination import ValueEstimate
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime import hosts
from dbr_jax.sizes.budget import SIDE_SHARE, Budget
from dbr_jax.sizes.check_sizes import USUAL_WORK
from dbr_jax.sizes.refinement import POOR_GRADIENT, is_poor
from dbr_jax.stepping.problem import Problem

# Of the budget. The last is for particles that a poor model guides.
_PLAIN_SHARE, _RARE_SHARE, _MISGUIDED_SHARE = 0.125, 0.35, 0.05
_GAIN_OF_PASSES = 3  # The factor by which further ones can be expected to cut the check's error.


def guided(
    sweeps: Sweeps, answer: Answer, budget: Budget, has_next_pass: Callable[[], bool]
) -> ValueEstimate | None:
    """By the Cole–Hopf transform, on all processes. A fair result waits for the last pass."""
    plan = sweeps.plan
    if not (cole_hopf.applies(sweeps.problem, plan) and cole_hopf.is_worth_trying(plan, answer)):
        return None
    if hosts.decide(lambda: has_next_pass() and not is_poor(plan, answer)):
        return None
    share = budget.share(_MISGUIDED_SHARE if _has_poor_gradient(answer) else SIDE_SHARE)

    def may_spend(work: float) -> bool:
        return hosts.decide(lambda: bool(work < share()))

    return cole_hopf.solve(sweeps, answer, may_spend, budget.spend)


def without_model(
    problem: Problem, plan: Plan, answer: Answer, earlier: Sequence[ValueEstimate], budget: Budget
) -> ValueEstimate | None:
    """On the lead process. A later pass would only repeat one, unless its grid is what counts."""
    done = {each.method for each in earlier if each.time_step.max() <= each.sampling.max()}
    if rare_events.applies(problem, plan, answer):
        if rare_events.METHOD in done:
            return None
        share = budget.share(_RARE_SHARE)

        def spend(work: float) -> bool:
            budget.spend(work)
            return share() > 0

        if found := rare_events.solve(problem, plan, spend):
            return found
    found, work = None, 0.0
    if cole_hopf.applies(problem, plan):
        is_wanted = _has_poor_gradient(answer) and cole_hopf.is_worth_trying(plan, answer)
        # Whole paths that miss a mode show no sign of it.
        is_wanted |= bool(plan.training_work)
        if is_wanted and annealing.METHOD not in done:
            found, work = annealing.solve(problem, plan, budget.share(SIDE_SHARE)())
    elif plain.METHOD not in done:
        allowed = min(USUAL_WORK, _PLAIN_SHARE * budget.total)
        found, work = plain.solve(problem, plan, answer, allowed)
        if found and rare_events.is_rare(plan, found.value):
            found = dataclasses.replace(found, is_doubtful=True)
    budget.spend(work)
    return found


def is_final(problem: Problem, plan: Plan, checked: Answer, combined: Answer) -> bool:
    """Whether the search for a rare payoff has done all that further passes could."""
    if not (plan.corrects and rare_events.applies(problem, plan, checked)):
        return False
    if combined.tilt is None:
        return not combined.value.any()
    agrees = np.abs(combined.value - checked.value).max() < checked.error + combined.error
    may_catch_up = agrees and checked.error < _GAIN_OF_PASSES * combined.error
    return combined.parts["time_step"] < combined.error / 2 and not may_catch_up


def _has_poor_gradient(answer: Answer) -> bool:
    return answer.field is not None and answer.field.grad > POOR_GRADIENT
