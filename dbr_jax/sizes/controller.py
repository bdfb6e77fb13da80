"""The one owner of sizes: which pass comes next, where its paths go, and how long to check it.

The first pass is the usual one for the equation if that is cheap beside the budget, and otherwise
a coarse one. Each later pass spends work on the largest errors that the check has measured.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import numpy as np

from dbr_jax.checking import cole_hopf, plain, rare_events, stationary, time_step
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.region import RegionCheck
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.config import Config
from dbr_jax.equation import Equation, schedule
from dbr_jax.errors import InputError
from dbr_jax.planning.discrete_states import find_modes
from dbr_jax.planning.geometry import measure_geometry
from dbr_jax.planning.noiseless_optimum import Optima, find_optima
from dbr_jax.planning.plan import Plan
from dbr_jax.planning.probe import run_probe
from dbr_jax.runtime import hosts
from dbr_jax.runtime.devices import Layout
from dbr_jax.schemes import scheme_class
from dbr_jax.schemes.base import Report
from dbr_jax.sizes import first_pass, memory, refinement, relative_iteration, rounds
from dbr_jax.sizes.budget import Budget, for_dimension
from dbr_jax.sizes.plans import Effort, Planner
from dbr_jax.sizes.without_model import WithoutModel
from dbr_jax.stepping.problem import Problem

_PROGRESS = 0.8  # A pass that does not multiply the error by less than this has stalled.
_MISLEADING = 0.5  # An error of the gradient, from which a pass guides no other.
_MOST_FAILURES = 3  # In a row, each on a finer grid. The solution itself then blows up.
_MOST_PASSES = 5  # Unless the result is poor, or there is a tolerance.
_PLAIN_SHARE = 0.25  # Of the budget, for a mean that takes the place of the check's.
_FAR_OFF = 0.03  # A relative error that no more rounds will bring near that of rare paths.
_SAFETY = 1.15  # On the work foreseen for a pass.


def _shared(find: Callable[[], Optima | None]) -> Optima | None:
    return hosts.decide(find, lambda found: list(map(np.asarray, found)), Optima._make)


class Controller:
    """Only the lead process probes and plans. Each `after_` method may return the next pass."""

    def __init__(self, equation: Equation, problem: Problem, asked: Config, started: float) -> None:
        self._equation, self._problem, self._asked = equation, problem, asked
        self.budget = Budget.of(asked, problem, started)
        self.is_cut_short = False  # Whether the budget denied a pass that was wanted.
        self._passes = self._failures = 0
        self._least_shortfall, self._surprise = np.inf, 1.0
        self._last_causes: set[str] = set()
        self._step_errors: np.ndarray | None = None
        self._sampling = 0.0
        self._is_too_short = False  # For a stationary u to settle.
        self._without_model = WithoutModel(problem, self.budget)

    @functools.cached_property
    def planner(self) -> Planner:
        dates, asked = list(schedule(self._equation)), self._asked
        probe, optima = run_probe(self._problem, dates, asked.tolerance), None
        if self._may_steer:
            optima = find_optima(probe)
        if optima is not None:
            probe = run_probe(self._problem, dates, asked.tolerance, optima.drift_at)
        return Planner(
            self._equation, probe, measure_geometry(probe, find_modes(probe, dates)), optima
        )

    @functools.cached_property
    def optima(self) -> Optima | None:
        """On all processes."""
        return _shared(lambda: self.planner.optima)

    def last_resort(self) -> Optima | None:
        """On all processes, when no pass is stable: the best path, however near it lies."""
        return self.optima or _shared(lambda: self._nearest_optima)

    @functools.cached_property
    def _nearest_optima(self) -> Optima | None:
        return find_optima(self.planner.probe, least_distance=0) if self._may_steer else None

    @property
    def _may_steer(self) -> bool:
        asked = self._asked
        return scheme_class(asked.scheme).is_general and "steered_paths" not in asked.without

    def first(self) -> Effort:
        return self.planner.first_effort(self._asked, self.budget.total)

    def plan(self, effort: Effort) -> Plan:
        return self.planner.plan(effort)

    def layout(self, plan: Plan) -> Layout:
        """On all processes."""
        return Layout.of_all_devices(
            hosts.decide(lambda: memory.takes_whole_blocks(self._problem, plan))
        )

    @property
    def seconds_left(self) -> float:
        return max(self.budget.left, 0) * self.budget.seconds_per_work

    def is_provisional(self, plan: Plan, reports: Report, was_guided: bool) -> bool:
        """Whether a pass only serves to guide the paths of the next, and is not worth checking."""
        self._surprise = float(np.sum(reports.work)) / plan.backward_work or 1.0
        shift = np.diff(plan.times) @ reports.squared_drift
        needs_guide = plan.provisional or (
            not was_guided and first_pass.needs_guide(self._asked, shift)
        )
        return bool(needs_guide and self.budget.left > self._work_of(plan))

    def can_guide(self, answer: Answer) -> bool:
        return answer.field is not None and answer.field.grad < _MISLEADING

    def check(
        self,
        sweeps: Sweeps,
        reports: Report,
        on_step: Callable[[], object],
        on_round: Callable[[Answer], object],
    ) -> Answer:
        """On all processes."""

        def is_enough(answer: Answer) -> bool:
            on_round(answer)
            if answer.is_finite:
                self._step_errors = time_step.step_errors(sweeps)
                tail = stationary.tail_error(sweeps.fine)
                self._is_too_short = 2 * tail.max() > answer.parts["time_step"]
            return hosts.decide(lambda: self._is_checked(sweeps, answer), bool)

        return rounds.check(sweeps, reports, on_step, is_enough)

    def check_region(
        self, region: RegionCheck, sweeps: Sweeps, answer: Answer, on_step: Callable[[], object]
    ) -> Answer:
        """On all processes."""
        last = self.budget.spent + _PLAIN_SHARE * self.budget.total

        def is_enough() -> bool:
            left = min(last - self.budget.spent, self.budget.left)
            if left < region.round_work or rounds.is_enough_for_region(region, sweeps.plan, found):
                return True
            return (
                region.rounds > 1
                and self._has_next_pass(sweeps.plan, found)
                and not rounds.is_noisy(found)
            )

        while True:
            # The rounds grow by a half each time, since the fit of them all is not cheap either.
            affordable = hosts.decide(
                lambda: int(min(last - self.budget.spent, self.budget.left) / region.round_work)
            )
            for _ in range(max(min(region.rounds // 2, affordable), 1)):
                region.add_round(on_step)
            found = dataclasses.replace(answer, region=region.conclude())
            if hosts.decide(is_enough, bool):
                return found

    def by_cole_hopf(self, sweeps: Sweeps, answer: Answer) -> Answer:
        """On all processes. A fair result waits for the last pass."""
        plan = sweeps.plan
        if not cole_hopf.applies(self._problem, plan) or hosts.decide(
            lambda: self._has_next_pass(plan, answer) and not refinement.is_poor(plan, answer)
        ):
            return answer
        is_fair = answer.field is not None and answer.field.grad < refinement.POOR_GRADIENT
        last = self.budget.spent + _PLAIN_SHARE * self.budget.total / (1 if is_fair else 5)

        def may_spend(work: float) -> bool:
            return hosts.decide(
                lambda: bool(work < min(last - self.budget.spent, self.budget.left))
            )

        def on_work(work: float) -> None:
            self.budget.spent += work

        better = cole_hopf.improved(sweeps, answer, may_spend, on_work)
        self._sampling *= better is answer
        return better

    def improved(self, plan: Plan, answer: Answer) -> Answer:
        """With a value from paths that read no model, where that is the better."""
        if not (plan.corrects and answer.is_finite):
            return answer
        if better := self._without_model.better(plan, answer):
            answer, self._sampling = better, 0.0
        return answer if answer.tilt is not None else answer.within(plan.profile.limits)

    def shortfall(self, plan: Plan, answer: Answer) -> float:
        return refinement.shortfall(self._asked, plan, answer)

    def after_provisional(self, plan: Plan) -> Effort | None:
        """There is no answer yet, so some pass must follow."""
        again = Effort(
            plan.config, plan.capacity, plan.small, plan.times, "paths that follow the drift"
        )
        usual = again._replace(config=self._asked, times=None)
        return plan.provisional and self._affordable([usual]) or again

    def after_failure(self, plan: Plan, may_expand: bool = False) -> Effort | None:
        """With `may_expand`, the last resort would follow, and so counts as an answer."""
        self._failures += 1
        if self._asked.steps is not None and not (self._asked.has_tolerance or plan.provisional):
            return None
        usual = Effort(self._asked, None if plan.small else plan.capacity, reason="the usual sizes")
        is_reduced = plan.small or plan.provisional or self._is_coarser(plan, usual)
        has_answer = bool(
            self._passes or self.planner.optima or (may_expand and self._nearest_optima)
        )
        if self._failures >= _MOST_FAILURES + (plan.small or plan.provisional):
            # Coarse grids show nothing of the solution, so the usual one may exceed the budget.
            is_owed = self._is_coarser(plan, usual) and not has_answer
            return self._affordable([usual], self.budget.left_by_clock) if is_owed else None
        remedies = refinement.remedies(Config(), plan, {"time_step": 2.0}, None)
        efforts = [usual] * is_reduced + [each._replace(small=plan.small) for each in remedies]
        # With no answer yet, the least of them is made even beyond the budget.
        return self._affordable(efforts) or (None if has_answer else efforts[-1])

    def after_check(self, plan: Plan, answer: Answer) -> Effort | None:
        excess = self._excess(plan, answer)
        effort = self._remedy(plan, answer, excess)
        self.is_cut_short = bool(excess) and effort is None
        self._passes, self._failures = self._passes + 1, 0
        self._least_shortfall = min(self._least_shortfall, self.shortfall(plan, answer))
        self._last_causes = set(refinement.main_causes(excess))
        return effort

    def _excess(self, plan: Plan, answer: Answer) -> refinement.Excess:
        asked = self._asked
        if self._without_model.is_final and asked.field_tolerance is None:
            return {}
        has_stalled = not self.shortfall(plan, answer) < _PROGRESS * self._least_shortfall
        excess = refinement.excess(asked, plan, answer, self._sampling)
        is_urgent = asked.has_tolerance or refinement.is_poor(plan, answer)
        if not excess or (not is_urgent and (has_stalled or self._passes + 1 >= _MOST_PASSES)):
            return {}
        is_free = not asked.has_tolerance and asked.steps is None and asked.paths is None
        has_more_capacity = "approximation" in excess and plan.model and not plan.model.deep
        if has_stalled and is_free and not has_more_capacity:
            # The last remedy did not help, so the blame was misplaced.
            others = {"time_step", "estimation", "approximation"} - self._last_causes
            return dict.fromkeys(sorted(others), 2.0) or excess
        return excess

    def _remedy(self, plan: Plan, answer: Answer, excess: refinement.Excess) -> Effort | None:
        if not excess:
            return None
        asked = self._asked
        fixed = Config() if asked.has_tolerance else asked
        efforts = [
            self._lasting_enough(plan, effort)._replace(small=plan.small)
            for effort in refinement.remedies(fixed, plan, excess, self._step_errors)
        ]
        rest = max((size for name, size in excess.items() if name != "time_step"), default=0)
        if plan.small and rest > (1 if asked.has_tolerance else excess.get("time_step", 0)):
            capacity = plan.capacity if self.can_guide(answer) else None
            efforts.insert(0, Effort(asked, capacity, reason="the usual sizes"))
        return self._affordable(efforts)

    def _is_checked(self, sweeps: Sweeps, answer: Answer) -> bool:
        """Also notes how much of the sampling error must be left to a better model."""
        plan, asked = sweeps.plan, self._asked
        if not answer.is_finite:
            return True
        if rounds.is_owed(sweeps, answer):
            return self.budget.left < 0 and not self.budget.is_counted
        is_far_off = answer.error >= _FAR_OFF * np.abs(answer.value).max()
        if is_far_off and rare_events.applies(self._problem, plan, answer):
            return True
        needed = rounds.rounds_needed(sweeps, answer)
        sampling = answer.parts["sampling"]
        is_hopeless = (
            rounds.is_too_many(sweeps, needed) or needed * sweeps.round_work > self.budget.left
        )
        self._sampling = sampling / 2 if is_hopeless else sampling / 10 * asked.has_tolerance
        if self.budget.left < sweeps.round_work:
            return True
        if asked.tolerance is not None:
            rest = answer.error - sampling
            if answer.error <= asked.tolerance or rest > max(0.8 * asked.tolerance, sampling):
                return True
            return is_hopeless and self._has_next_pass(plan, answer)
        # The next pass may be no better, so a poor y0 first gets the rounds that are cheap.
        is_cheap = 0 < needed * sweeps.round_work < _PLAIN_SHARE * self.budget.left
        if not (is_cheap and sampling > answer.error / 2) and self._has_next_pass(plan, answer):
            return True
        is_noisy = needed > 0 and sampling > answer.error / 2 and not plan.config.check_paths
        return rounds.is_usual_enough(sweeps, answer, for_dimension(self._problem)) and not (
            is_noisy
            and not (plain.applies(self._problem, plan) or cole_hopf.applies(self._problem, plan))
        )

    def _has_next_pass(self, plan: Plan, answer: Answer) -> bool:
        return self._remedy(plan, answer, self._excess(plan, answer)) is not None

    def _lasting_enough(self, plan: Plan, effort: Effort) -> Effort:
        """A stationary problem's new steps are shorter ones, or else more of the same."""
        problem, steps = self._problem, len(plan.times) - 1
        if (
            effort.times is None
            or len(effort.times) <= len(plan.times)
            or not problem.is_stationary
        ):
            return effort
        times = relative_iteration.shortened(problem, effort.times, steps)
        if self._is_too_short and plan.is_shortened:
            times = plan.lasting(min(2 * plan.times[-1], plan.horizon)).times
        config = dataclasses.replace(effort.config, steps=len(times) - 1)
        return effort._replace(config=config, times=times)

    def _work_of(self, plan: Plan) -> float:
        """As foreseen, with what the last pass showed of its fits."""
        return _SAFETY * (plan.pass_work + (self._surprise - 1) * plan.backward_work)

    def _is_coarser(self, plan: Plan, usual: Effort) -> bool:
        return len(plan.times) < len(self.plan(usual._replace(capacity=plan.capacity)).times)

    def _affordable(self, efforts: Iterable[Effort], work: float | None = None) -> Effort | None:
        """The first that fits in the memory, and in this work or else the budget."""
        for effort in efforts:
            try:
                plan = self.plan(effort)
            except InputError:
                continue
            if self._work_of(plan) <= (self.budget.left if work is None else work):
                return effort
        return None
