"""Decides when paths that read no model give a better y0 than the check does."""

import dataclasses

import numpy as np

from dbr_jax.checking import annealing, cole_hopf, plain, rare_events
from dbr_jax.checking.answer import Answer
from dbr_jax.planning.plan import Plan
from dbr_jax.sizes.budget import Budget
from dbr_jax.sizes.check_sizes import USUAL_WORK
from dbr_jax.sizes.refinement import POOR_GRADIENT
from dbr_jax.stepping.problem import Problem

_PLAIN_SHARE, _RARE_SHARE, _ANNEALING_SHARE = 0.125, 0.35, 0.25  # Of the budget.
_GAIN_OF_PASSES = 3  # The factor by which further ones can be expected to cut the check's error.


class WithoutModel:
    """Keeps its best mean, which later passes would only repeat."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget = problem, budget
        self._mean: Answer | None = None
        self.is_final = False  # Whether no further pass could improve y0.

    def better(self, plan: Plan, answer: Answer) -> Answer | None:
        if rare_events.applies(self._problem, plan, answer) and (rare := self._rare(plan, answer)):
            return rare
        mean, total = self._mean, self._budget.total
        found, work = None, 0.0
        if cole_hopf.applies(self._problem, plan):
            is_poor = answer.field is not None and answer.field.grad > POOR_GRADIENT
            if mean is None and is_poor and cole_hopf.is_worth_trying(plan, answer):
                allowed = min(_ANNEALING_SHARE * total, self._budget.left)
                found, work = annealing.solve(self._problem, plan, answer, allowed)
        elif mean is None or mean.parts["time_step"] > mean.parts["sampling"]:
            allowed = min(USUAL_WORK, _PLAIN_SHARE * total)
            found, work = plain.solve(self._problem, plan, answer, allowed)
        self._mean = mean = found or mean
        self._budget.spent += work
        return None if mean is None or mean.error >= answer.error else answer.with_value_of(mean)

    def _rare(self, plan: Plan, answer: Answer) -> Answer | None:
        budget = self._budget
        last = budget.spent + _RARE_SHARE * budget.total

        def spend(work: float) -> bool:
            budget.spent += work
            return budget.spent < last and budget.left > 0

        found = rare_events.solve(self._problem, plan, answer, spend)
        self.is_final = found is None and not answer.value.any()
        if found is None or not found.is_finite or answer.field is None:
            return None
        # Where the check has missed the payoff, its small error says nothing.
        gap = np.abs(found.value - answer.value).max()
        agrees = gap < answer.error + found.error
        if agrees and answer.error < found.error:
            return None
        may_catch_up = agrees and answer.error < _GAIN_OF_PASSES * found.error
        self.is_final = found.parts["time_step"] < found.error / 2 and not may_catch_up
        # Least squares do not resolve a u that is tiny beside its values elsewhere.
        miss = min(np.abs(found.correction).max() / (np.abs(found.value).max() + 1e-300), 1)
        field = dataclasses.replace(answer.field, grad=max(answer.field.grad, miss))
        return dataclasses.replace(found, field=field)
