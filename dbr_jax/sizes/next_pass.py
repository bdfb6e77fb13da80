"""Which backward pass comes next: a pure function of those so far, and of the work that is left.

The first pass is the usual one for the equation if that is cheap beside the budget, and otherwise
a coarse one. Each later pass spends work on the largest errors that the check has measured.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dbr_jax.config import Config
from dbr_jax.errors import InputError
from dbr_jax.planning.plan import Plan
from dbr_jax.schemes.base import Report
from dbr_jax.sizes import first_pass, refinement, relative_iteration
from dbr_jax.sizes.budget import Allowance
from dbr_jax.sizes.history import Checked, Failed, Outcome, Provisional
from dbr_jax.sizes.plans import Effort, Planner

_PROGRESS = 0.8  # A pass that does not multiply the error by less than this has stalled.
_MOST_STALLS = 2
_MOST_FAILURES = 3  # In a row, each on a finer grid. The solution itself then blows up.
_MOST_PASSES = 5  # Unless the result is poor, or there is a tolerance.
SAFETY = 1.15  # On the work foreseen for a pass.


class Stop(NamedTuple):
    is_cut_short: bool = False  # The budget or the memory denied a pass that was wanted.


def next_pass(
    planner: Planner, asked: Config, passes: Sequence[Outcome], allowance: Allowance
) -> Effort | Stop:
    if not passes:
        return planner.first_effort(asked, allowance.total)
    last, choice = passes[-1], _Choice(planner, asked, passes, allowance)
    if isinstance(last, Provisional):
        return choice.after_provisional(last.plan)
    if isinstance(last, Failed):
        return choice.after_failure(last) or Stop()
    excess = _excess(asked, [each for each in passes if isinstance(each, Checked)])
    if not excess:
        return Stop()
    if _is_stuck(asked, passes):
        return Stop(is_cut_short=True)
    return choice.after_check(last, excess) or Stop(is_cut_short=True)


def may_go_far(passes: Sequence[Outcome]) -> bool:
    """Not once a pass has broken down whose paths did."""
    failed = (each for each in passes if isinstance(each, Failed) and not each.is_too_slow)
    return not any(each.plan.exploration.goes_far for each in failed)


def surprise(plan: Plan, reports: Report) -> float:
    """The work of a pass's fits, over what was foreseen. The paper's schemes report none."""
    return float(np.sum(reports.work)) / plan.backward_work or 1.0


def is_provisional(
    asked: Config, plan: Plan, reports: Report, was_guided: bool, allowance: Allowance
) -> bool:
    """Whether a pass only serves to guide the paths of the next, and is not worth checking."""
    shift = float(np.diff(plan.times) @ reports.squared_drift)
    needs_guide = plan.provisional or (not was_guided and first_pass.needs_guide(asked, shift))
    return bool(needs_guide and allowance.left > _foreseen_work(plan, surprise(plan, reports)))


def _foreseen_work(plan: Plan, surprise: float) -> float:
    return SAFETY * (plan.pass_work + (surprise - 1) * plan.backward_work)


def _is_stuck(asked: Config, passes: Sequence[Outcome]) -> bool:
    """Whether a remedy has gained nothing, and then the others have not either."""
    checked = [each for each in passes if isinstance(each, Checked)]
    shortfalls = [refinement.shortfall(asked, each.plan, each.answer) for each in checked]
    if asked.has_tolerance or len(checked) <= _MOST_STALLS:
        return False
    return not min(shortfalls[-_MOST_STALLS:]) < _PROGRESS * min(shortfalls[:-_MOST_STALLS])


def _excess(asked: Config, checked: Sequence[Checked]) -> refinement.Excess:
    """The errors of the last of these passes that are worth another one."""
    *earlier, last = checked
    plan, answer = last.plan, last.answer
    if last.is_final and asked.field_tolerance is None:
        return {}
    *before, now = (refinement.shortfall(asked, each.plan, each.answer) for each in checked)
    has_stalled = not now < _PROGRESS * min(before, default=np.inf)
    excess = refinement.excess(asked, plan, answer, last.noise)
    is_urgent = asked.has_tolerance or refinement.is_poor(plan, answer)
    if not excess or (not is_urgent and (has_stalled or len(checked) >= _MOST_PASSES)):
        return {}
    is_free = not asked.has_tolerance and asked.steps is None and asked.paths is None
    has_more_capacity = "approximation" in excess and plan.model and not plan.model.deep
    if has_stalled and is_free and not has_more_capacity:
        # The last remedy did not help, so the blame was misplaced.
        blamed = refinement.main_causes(_excess(asked, earlier)) if earlier else []
        others = {"time_step", "estimation", "approximation"} - set(blamed)
        return dict.fromkeys(sorted(others), 2.0) or excess
    return excess


@dataclasses.dataclass(frozen=True)
class _Choice:
    """The arguments of `next_pass`."""

    planner: Planner
    asked: Config
    passes: Sequence[Outcome]
    allowance: Allowance

    def after_provisional(self, plan: Plan) -> Effort:
        """There is no answer yet, so some pass must follow."""
        again = Effort(
            plan.config, plan.capacity, plan.small, plan.times, "paths that follow the drift"
        )
        usual = [again._replace(config=self.asked, times=None)] if plan.provisional else []
        return self._affordable(usual, self.allowance.left) or again

    def after_failure(self, last: Failed) -> Effort | None:
        asked, plan = self.asked, last.plan
        if last.is_too_slow:
            return Effort(asked, plan.capacity, small=True, reason="sizes that fit the time limit")
        if plan.exploration.goes_far:
            again = Effort(plan.config, plan.capacity, plan.small, plan.times, "nearer paths")
            is_owed = not any(isinstance(each, Checked) for each in self.passes)
            return again if is_owed else self._affordable([again], self.allowance.left)
        if asked.steps is not None and not (asked.has_tolerance or plan.provisional):
            return None
        since_check = itertools.takewhile(lambda p: not isinstance(p, Checked), self.passes[::-1])
        failures = sum(
            isinstance(each, Failed) and not each.plan.exploration.goes_far for each in since_check
        )
        has_answer = last.has_last_resort or any(isinstance(p, Checked) for p in self.passes)
        usual = Effort(asked, None if plan.small else plan.capacity, reason="the usual sizes")
        usual_times = self.planner.plan(usual._replace(capacity=plan.capacity)).times
        is_coarse, is_trial = len(plan.times) < len(usual_times), plan.small or plan.provisional
        if failures >= (_MOST_FAILURES + 1 if is_trial else _MOST_FAILURES):
            # Coarse grids show nothing of the solution, so the usual one may exceed the budget.
            is_owed = is_coarse and not has_answer
            return self._affordable([usual], self.allowance.left_by_clock) if is_owed else None
        remedies = refinement.remedies(Config(), plan, {"time_step": 2.0})
        efforts = [each._replace(small=plan.small) for each in remedies]
        if is_trial or is_coarse:
            efforts.insert(0, usual)
        # With no answer yet, the least of them is made even beyond the budget.
        fallback = None if has_answer else efforts[-1]
        return self._affordable(efforts, self.allowance.left) or fallback

    def after_check(self, last: Checked, excess: refinement.Excess) -> Effort | None:
        asked, plan, problem = self.asked, last.plan, self.planner.probe.problem
        fixed = Config() if asked.has_tolerance else asked
        efforts = []
        for effort in refinement.remedies(fixed, plan, excess):
            if effort.times is not None and len(effort.times) > len(plan.times):
                times = relative_iteration.refined(problem, plan, effort.times, last.is_too_short)
                config = dataclasses.replace(effort.config, steps=len(times) - 1)
                effort = effort._replace(config=config, times=times)
            efforts.append(effort._replace(small=plan.small))
        rest = max((size for name, size in excess.items() if name != "time_step"), default=0)
        if plan.small and rest > (1 if asked.has_tolerance else excess.get("time_step", 0)):
            capacity = plan.capacity if refinement.can_guide(last.answer) else None
            efforts.insert(0, Effort(asked, capacity, reason="the usual sizes"))
        return self._affordable(efforts, self.allowance.left)

    def _affordable(self, efforts: Iterable[Effort], work: float) -> Effort | None:
        """The first that fits in the memory and in this work."""
        fitted = [each.surprise for each in self.passes if not isinstance(each, Failed)]
        for effort in efforts:
            try:
                plan = self.planner.plan(effort)
            except InputError:
                continue
            if _foreseen_work(plan, fitted[-1] if fitted else 1.0) <= work:
                return effort
        return None
