"""The one interface to the rules for sizes: which pass comes next, and how long to check it."""

import functools
import time
from collections.abc import Callable

from dbr_jax.checking import plain
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.config import Config
from dbr_jax.equation import Equation, schedule
from dbr_jax.errors import InputError
from dbr_jax.planning.geometry import Geometry, measure_geometry
from dbr_jax.planning.plan import Plan
from dbr_jax.planning.probe import Probe, run_probe
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.runtime import hosts
from dbr_jax.runtime.devices import Layout
from dbr_jax.schemes.base import Report
from dbr_jax.sizes import memory, refinement, rounds
from dbr_jax.sizes.check_sizes import BUDGET
from dbr_jax.sizes.plans import Effort, first_effort, make_plan
from dbr_jax.stepping.problem import Problem

_PROGRESS = 0.8  # A pass that does not multiply the error by less than this is the last.


class Controller:
    """Only the lead process probes and plans. Each `after_` method may return the next pass."""

    def __init__(self, equation: Equation, problem: Problem, asked: Config, started: float) -> None:
        self._equation, self._problem, self._asked = equation, problem, asked
        self.deadline = rounds.Deadline(started, asked.time_limit)
        self._attempts = self._full_passes = 0
        self._pass_started, self._least_shortfall = started, float("inf")

    @functools.cached_property
    def probe(self) -> Probe:
        return run_probe(self._problem, list(schedule(self._equation)), self._asked.tolerance)

    def first(self) -> Effort:
        return first_effort(self._equation, self.probe, self._geometry, self._asked)

    def plan(self, effort: Effort) -> Plan:
        return make_plan(self._equation, self.probe, self._geometry, effort)

    def layout(self, plan: Plan) -> Layout:
        """On all processes."""
        return Layout.of_all_devices(
            hosts.decide(lambda: memory.takes_whole_blocks(self._problem, plan))
        )

    def begin_pass(self, last: Plan | None) -> None:
        self._pass_started = time.perf_counter()
        if last is not None:
            self._attempts, self._full_passes = (
                self._attempts + 1,
                self._full_passes + (not last.small),
            )

    def is_provisional(self, plan: Plan, reports: Report, was_guided: bool) -> bool:
        return refinement.is_provisional(self._asked, plan, reports, was_guided)

    def can_guide(self, plan: Plan, answer: Answer) -> bool:
        return not plan.small or refinement.can_guide(answer)

    def check(
        self,
        sweeps: Sweeps,
        reports: Report,
        on_step: Callable[[], object],
        on_round: Callable[[Answer], object],
    ) -> Answer:
        """On all processes."""

        def is_superseded(answer: Answer) -> bool:
            return self._asked.tolerance is None and self._wanted(sweeps.plan, answer) is not None

        return rounds.check(sweeps, reports, self.deadline, on_step, is_superseded, on_round)

    def improved(self, plan: Plan, answer: Answer) -> Answer:
        if not (plan.corrects and answer.is_finite):
            return answer
        return plain.improve(self._problem, plan, answer, BUDGET).within(plan.profile.limits)

    def shortfall(self, plan: Plan, answer: Answer) -> float:
        """By which to choose among passes."""
        return refinement.shortfall(self._asked, plan, answer)

    def after_provisional(self, plan: Plan) -> Effort | None:
        return self._if_affordable(refinement.after_provisional(self._asked, plan), plan)

    def after_failure(self, plan: Plan) -> Effort | None:
        return self._if_affordable(
            refinement.after_blow_up(self._asked, plan, self._full_passes), plan
        )

    def after_check(self, plan: Plan, answer: Answer) -> Effort | None:
        earlier, shortfall = self._least_shortfall, self.shortfall(plan, answer)
        self._least_shortfall = min(earlier, shortfall)
        if self._asked.tolerance is None and not shortfall < _PROGRESS * earlier:
            return None
        return self._if_affordable(self._wanted(plan, answer), plan)

    @functools.cached_property
    def _geometry(self) -> Geometry:
        return measure_geometry(self.probe)

    def _wanted(self, plan: Plan, answer: Answer) -> Effort | None:
        return refinement.after_check(self._asked, plan, answer, self._attempts)

    def _if_affordable(self, wanted: Effort | None, last: Plan) -> Effort | None:
        """With a result to fall back on, another pass must fit in the memory and in the time."""
        if wanted is None or self._least_shortfall == float("inf"):
            return wanted
        for effort in (wanted, refinement.halfway(last)) if last.small else (wanted,):
            try:
                memory.check_memory(self._problem, effort.config)
            except InputError:
                continue
            if self._asked.tolerance is None:
                return effort
            expected = self.plan(effort).pass_work * SECONDS_PER_WORK
            if self.deadline.allows(max(time.perf_counter() - self._pass_started, expected)):
                return effort
        return None
