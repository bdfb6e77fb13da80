"""The check of one pass, for as long as `sizes.rounds` asks, and the estimates beside it."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from dbr_jax.checking import rare_events, stationary, status, value
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.combination import ValueEstimate, combine
from dbr_jax.checking.region import RegionCheck
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.config import Config
from dbr_jax.runtime import hosts
from dbr_jax.schemes.base import Report
from dbr_jax.sizes import refinement, rounds
from dbr_jax.sizes.budget import SIDE_SHARE, Budget
from dbr_jax.sizes.history import Checked, Outcome
from dbr_jax.sizes.next_pass import Stop, surprise
from dbr_jax.sizes.plans import Effort, Planner
from dbr_jax.sizes.turns import next_turn
from dbr_jax.solving import other_estimates
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import format2

_METHOD = "check"
_LOSS_OF_ACTIONS = 4e-3  # Of u. A smaller one only enters the bound.


class BetterActions(Exception):
    """The check has beaten the policy's search. Its argument holds the actions that won."""


@dataclasses.dataclass(frozen=True)
class Checker:
    """All processes run it together. Only the lead one has a `planner`."""

    problem: Problem
    asked: Config
    budget: Budget
    planner: Callable[[], Planner]
    earlier: Sequence[Outcome]
    may_restart: bool

    def at_x0(
        self,
        sweeps: Sweeps,
        reports: Report,
        on_step: Callable[[], object],
        on_round: Callable[[Answer], object],
    ) -> Checked:
        while True:
            sweeps.add_round(on_step)
            on_round(answer := value.conclude(sweeps, reports))
            if not answer.is_finite:
                return Checked(sweeps.plan, answer)
            if self.may_restart and sweeps.rounds == 1:
                self._restart_if_beaten(sweeps, answer)
            outcome = self._outcome(sweeps, reports, answer)
            if self._is_enough(sweeps, outcome):
                return self._with_other_estimates(sweeps, outcome)

    def on_region(
        self, region: RegionCheck, outcome: Checked, on_step: Callable[[], object]
    ) -> Checked:
        share = self.budget.share(SIDE_SHARE)

        def is_enough() -> bool:
            answer = outcome.answer
            if share() < region.round_work or rounds.is_enough_for_region(
                region, outcome.plan, answer
            ):
                return True
            is_settled = region.rounds > 1 and not rounds.is_noisy(answer)
            return is_settled and self._has_next_pass(outcome)

        while True:
            # The rounds grow by a half each time, since the fit of them all is not cheap either.
            affordable = hosts.decide(lambda: int(share() / region.round_work))
            for _ in range(max(min(region.rounds // 2, affordable), 1)):
                region.add_round(on_step)
            answer = dataclasses.replace(outcome.answer, region=region.conclude())
            outcome = dataclasses.replace(outcome, answer=answer)
            if hosts.decide(is_enough, bool):
                return outcome

    def _restart_if_beaten(self, sweeps: Sweeps, answer: Answer) -> None:
        def choose() -> np.ndarray | None:
            loss = sweeps.loss_of_actions
            goal = min(_LOSS_OF_ACTIONS * answer.size(sweeps.plan), self.asked.tolerance or np.inf)
            has_time = self.budget.allowance.left_by_clock > sweeps.plan.pass_work
            return loss.better_actions if loss.bound > goal / 2 and has_time else None

        if (better := hosts.decide(choose)) is not None:
            raise BetterActions(better)

    def _outcome(self, sweeps: Sweeps, reports: Report, answer: Answer) -> Checked:
        return Checked(
            sweeps.plan,
            answer,
            surprise(sweeps.plan, reports),
            noise=rounds.lasting_noise(
                sweeps, answer.on_own_scales(sweeps.plan), self.budget.allowance
            ),
            is_too_short=2 * stationary.tail_error(sweeps.fine).max() > answer.parts["time_step"],
        )

    def _is_enough(self, sweeps: Sweeps, outcome: Checked) -> bool:
        def choose() -> bool:
            answer = outcome.answer.on_own_scales(outcome.plan)
            given = (self.problem, sweeps, answer, self.budget.allowance)
            return rounds.is_enough(*given, lambda: self._has_next_pass(outcome))

        return hosts.decide(choose, bool)

    def _has_next_pass(self, outcome: Checked) -> bool:
        return not isinstance(self._next_pass(outcome), Stop)

    def _has_whole_paths_next(self, outcome: Checked) -> bool:
        choice = self._next_pass(outcome)
        return isinstance(choice, Effort) and choice.whole_paths is not None

    def _next_pass(self, outcome: Checked) -> Effort | Stop:
        passes = [*self.earlier, outcome]
        return next_turn(self.planner(), self.asked, passes, self.budget.allowance)

    def _with_other_estimates(self, sweeps: Sweeps, outcome: Checked) -> Checked:
        problem, plan, checked = self.problem, outcome.plan, outcome.answer
        checked = hosts.decide(lambda: checked, format2.write_answer, format2.read_answer)
        is_doubtful = (
            status.about_the_bound(plan, checked) is not None
            or rare_events.applies(problem, plan, checked)
            or not refinement.can_guide(checked)
        )
        parts = (checked.value, checked.sampling, checked.regression, checked.time_step)
        estimates = [ValueEstimate(_METHOD, *parts, is_doubtful, attempt=len(self.earlier))]
        answer = checked
        # A better model may leave the other estimates nothing to add.
        if plan.corrects and not hosts.decide(lambda: self._has_whole_paths_next(outcome), bool):
            estimates += [each for each in all_estimates(self.earlier) if each.method != _METHOD]
            guided = other_estimates.guided(
                sweeps, checked, self.budget, lambda: self._has_next_pass(outcome)
            )
            estimates += self._shared(lambda: guided)
            so_far = checked if guided is None else combine(checked, estimates)
            given = (problem, plan, so_far, estimates, self.budget)
            estimates += self._shared(lambda: other_estimates.without_model(*given))
            answer = combine(checked, estimates, limits=plan.profile.limits)
        is_own = (answer.sampling == checked.sampling).all()
        return dataclasses.replace(
            outcome,
            answer=answer,
            noise=outcome.noise if is_own else 0.0,
            is_final=other_estimates.is_final(problem, plan, checked, answer),
            estimates=tuple(estimates),
        )

    def _shared(self, find: Callable[[], ValueEstimate | None]) -> list[ValueEstimate]:
        """What the lead process finds, if it is of any use."""
        estimate = hosts.decide(find, vars, lambda fields: ValueEstimate(**fields))
        if estimate is None or not estimate.is_finite:
            return []
        return [dataclasses.replace(estimate, attempt=len(self.earlier))]


def all_estimates(passes: Sequence[Outcome]) -> list[ValueEstimate]:
    checked = (each for each in passes if isinstance(each, Checked))
    return list(dict.fromkeys(estimate for each in checked for estimate in each.estimates))
