"""The passes of one solve, as `sizes.next_pass` asks for them."""

import dataclasses
import functools
import itertools
import pathlib
import time
from collections.abc import Callable

import numpy as np

from dbr_jax.checking import status
from dbr_jax.checking.actions import MOST_RESTARTS
from dbr_jax.checking.combination import combine
from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError, SolverError
from dbr_jax.evaluation.gradient_error import with_measured_gradient
from dbr_jax.planning.noiseless_optimum import Optima, find_optima
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime import hosts
from dbr_jax.runtime.progress import Progress
from dbr_jax.sampling.base_paths import Guide
from dbr_jax.schemes import scheme_class
from dbr_jax.schemes.diagnosis import LostStability, Unstable
from dbr_jax.schemes.levels import Levels
from dbr_jax.sizes import feasibility, refinement, turns
from dbr_jax.sizes.budget import Budget, Exhausted, TooSlow
from dbr_jax.sizes.history import Checked, Failed, Outcome, Provisional
from dbr_jax.sizes.memory import check_memory
from dbr_jax.sizes.next_pass import Stop, is_provisional, may_go_far, surprise
from dbr_jax.sizes.plans import Planner, may_steer
from dbr_jax.solving.check import BetterActions, Checker, all_estimates
from dbr_jax.solving.one_pass import Pass, Timings
from dbr_jax.solving.start import Resumption, Start
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import format2
from dbr_jax.storage.checkpoint import Checkpoint
from dbr_jax.storage.models import build_scheme
from dbr_jax.storage.record import Record

_RESUMED = -1  # The number of such a pass in a checkpoint.


def run_solver(
    equation: Equation,
    problem: Problem,
    config: Config,
    started: float,
    may_train: bool,
    start: Start | None = None,
) -> tuple[Problem, Record]:
    """Starts again whenever the check finds better actions than the policy's search does."""
    for restarts in itertools.count():
        solver = Solver(equation, problem, config, started, restarts, may_train, start)
        try:
            record = solver.run()
            break
        except BetterActions as found:
            problem = problem.with_known_actions(*found.args)
    return solver.problem, dataclasses.replace(
        record,
        seconds=time.perf_counter() - started,
        timings=dict(solver.timings),
        known_actions=problem.known_actions,
    )


class Solver:
    """All processes run the passes together. Only the lead one probes and plans."""

    def __init__(
        self,
        equation: Equation,
        problem: Problem,
        config: Config,
        started: float,
        restarts: int,
        may_train: bool,
        start: Start | None,
    ) -> None:
        self._resumed = None
        if start is not None and isinstance(start.record, Record):
            self._resumed = Resumption(start, start.record)
        self._may_train = may_train
        self.equation, self.asked, self._restarts = equation, config, restarts
        self.timings = Timings(float, probe=time.perf_counter() - started)
        self._passes: list[Outcome] = []
        self._best: tuple[Checked, Record] | None = None
        self._reason = ""
        folder = None if config.checkpoint_dir is None else pathlib.Path(config.checkpoint_dir)
        self._checkpoint = Checkpoint(
            folder / f"restart{restarts}" if folder and restarts else folder
        )
        with self.timings.of("probe"):
            hosts.decide(lambda: _check_suitable(problem, config))
            self.problem = hosts.decide(
                problem.completed, lambda p: [p.horizon, p.settling], lambda t: problem.lasting(*t)
            )
            self._budget = Budget.of(config, self.problem, started)
            self._progress = Progress(config.progress, lambda: self._budget.seconds_left)
            first = self._resumed_plan() or self._next_plan()
            assert isinstance(first, Plan)
            feasibility.check_plan(first)
            self._first, self._optima = first, _shared(lambda: self._planner.optima)
            self._guide: Guide | None = self._optima.guide if self._optima else None
            status.warn_if_implicit_step_is_ill_posed(first)
            hosts.decide(lambda: status.warn_of_hidden_breaks(self._planner.probe))

    def run(self) -> Record:
        """The best result, with its status."""
        record, stop = self._make_passes()
        if self.problem.traits.reads_solution and not self.asked.has_tolerance:
            status.require_convergence(record.plan, record.answer)
        record = self._with_all_estimates(record)
        outcome = status.status(self.asked, record.plan, record.answer, stop.is_cut_short)
        methods = tuple(dict.fromkeys(each.method for each in all_estimates(self._passes)))
        return dataclasses.replace(record, status=outcome, work=self._budget.spent, methods=methods)

    def _make_passes(self) -> tuple[Record, Stop]:
        plan: Plan | Stop = self._first
        first_guide, failure = self._guide, SolverError("no pass was completed")
        self._guide = self._earlier_policy() or first_guide
        while isinstance(plan, Plan):
            guide = self._guide
            try:
                outcome = self._make_pass(plan)
            except Exhausted:
                plan = Stop(is_cut_short=True)
                break
            except TooSlow as slow:
                is_asked = self.asked.paths or self.asked.steps or self.asked.scheme != "dbr2"
                if plan.small or is_asked:
                    raise feasibility.too_slow(plan, *slow.args) from None
                outcome = Failed(plan, has_last_resort=False, is_too_slow=True)
            except SolverError as error:
                # A pass can stray to where the user's functions were never meant to go.
                may_stray = plan.small or plan.exploration.goes_far or self._resumed
                if not (may_stray or isinstance(error, Unstable) or self._best):
                    raise
                # A guide that nothing has checked may itself be the cause.
                failure, self._guide = error, guide if self._best else first_guide
                has_last_resort = self._best is None and self._last_resort(error) is not None
                is_lost = isinstance(error, LostStability)
                outcome = Failed(plan, has_last_resort, lost_stability=is_lost)
            if isinstance(outcome, Record):
                return outcome, Stop()
            resumed, self._resumed = self._resumed, None
            if resumed and hosts.decide(functools.partial(resumed.has_misled, outcome), bool):
                self._best, self._guide = None, first_guide
                self._budget.spent = 0.0  # So that the solve is as good as one from nothing.
            else:
                self._passes.append(outcome)
            plan = self._next_plan()
        if self._best is not None:
            return self._best[1], plan
        plans = [self._first, *(each.plan for each in self._passes)]
        backward = [each for each in plans if not each.training_work]
        if not backward or (optima := self._last_resort(failure)) is None:
            raise failure
        self._guide = optima.guide
        return self._pass(backward[0]).expand(optima), Stop(is_cut_short=True)

    def _make_pass(self, plan: Plan) -> Outcome | Record:
        """Keeps the result if it is the best so far. One that needs no check ends the solve."""
        asked, guide, this = self.asked, self._guide, self._pass(plan)
        this.must_fit_time = self._best is None
        is_checked = plan.corrects or asked.has_tolerance
        self._budget.promise(plan.pass_work if is_checked else plan.backward_work)
        count = len(self._passes) + 1
        task = f"solving, pass {count} ({self._reason})" if self._passes else "solving"
        if self._resumed and self._resumed.is_fitted(plan):
            levels, record = this.as_fitted()
        elif plan.training_work:
            levels, record = this.train(self._checkpoint, task, self._optima)
        else:
            levels, record = this.regress(self._checkpoint, task)
        if may_steer(asked) and (self.problem.reads_z or self.problem.traits.reads_solution):
            self._guide = this.guide = levels.guide
        given = (asked, plan, record.reports, guide is not None)
        if hosts.decide(lambda: is_provisional(*given, self._budget.allowance)):
            return Provisional(plan, surprise(plan, record.reports))
        if not is_checked:
            return record
        may_restart = self._restarts < MOST_RESTARTS
        checker = Checker(
            self.problem, asked, self._budget, lambda: self._planner, self._passes, may_restart
        )
        outcome, record = this.check(levels, record, checker)
        if plan.training_work and turns.costs_more(outcome, self._passes):
            raise Unstable("the policy of whole paths costs more than that of an earlier pass")
        outcome, record = self._with_measured_gradient(outcome, record)
        is_best = self._best is None or turns.is_better(asked, outcome, self._best[0])
        if is_best:
            self._best = outcome, record
        if not (is_best and refinement.can_guide(outcome.answer)):
            self._guide = guide
        return outcome

    def _with_measured_gradient(self, outcome: Checked, record: Record) -> tuple[Checked, Record]:
        """The check's own estimate is not enough to say that a `field_tolerance` is met."""
        field, tolerance = outcome.answer.field, self.asked.field_tolerance
        if field is None or tolerance is None or field.grad > tolerance:
            return outcome, record
        problem = self.problem.lasting(record.plan.times[-1], record.plan.settling)
        with self.timings.of("check"):
            answer = hosts.decide(
                lambda: with_measured_gradient(problem, record).answer,
                format2.write_answer,
                format2.read_answer,
            )
        assert answer is not None
        answer = dataclasses.replace(outcome.answer, field=answer.field)
        return dataclasses.replace(outcome, answer=answer), dataclasses.replace(
            record, answer=answer
        )

    def _with_all_estimates(self, record: Record) -> Record:
        """A pass with a worse model may still have the better y0, or contradict this one's."""
        if self._best is None or record is not self._best[1]:
            return record
        best = self._best[0]
        answer, own = best.answer, list(best.estimates)
        others = [each for each in all_estimates(self._passes) if each not in own]
        if not best.plan.corrects:  # Then y0 is the model's own.
            answer = combine(answer, own, witnesses=others)
        elif answer.bounds or answer.region:  # Those belong to their model.
            answer = combine(answer, own, others, best.plan.profile.limits)
        else:
            answer = combine(answer, own + others, limits=best.plan.profile.limits)
        return dataclasses.replace(record, answer=answer)

    def _pass(self, plan: Plan) -> Pass:
        given = (self._budget, self.timings, self._progress, self._guide, self._optima is not None)
        return Pass(
            self.problem, plan, *given, has_fallback=self._best is not None, resumed=self._resumed
        )

    @functools.cached_property
    def _planner(self) -> Planner:
        return Planner.of(self.equation, self.problem, self.asked, self._may_train)

    def _last_resort(self, failure: SolverError) -> Optima | None:
        """For when no pass is stable: the best path, however near the plain ones it lies."""
        if self._optima is None and isinstance(failure, LostStability) and may_steer(self.asked):
            return self._nearest_optima
        return self._optima

    @functools.cached_property
    def _nearest_optima(self) -> Optima | None:
        return _shared(lambda: find_optima(self._planner.probe, least_distance=0))

    def _resumed_plan(self) -> Plan | None:
        """Without one, nothing else is taken over either."""

        def choose() -> Plan | None:
            assert self._resumed is not None
            if plan := self._resumed.plan(self._planner, self.asked, self._budget.allowance):
                self._checkpoint.claim(self.equation, self.problem, plan)
                return self._checkpoint.begin_pass(self.problem, plan.config, plan, _RESUMED)
            return None

        if self._resumed is None:
            return None
        read = functools.partial(format2.read_plan, own_code=format2.own_code_of(self.asked))
        plan = hosts.decide(choose, format2.write_plan, read)
        self._resumed = self._resumed if plan else None
        return plan

    def _earlier_policy(self) -> Guide | None:
        is_steered = self.problem.reads_z or self.problem.traits.reads_solution
        if not (
            self._resumed and self._resumed.start.is_near and is_steered and may_steer(self.asked)
        ):
            return None
        old, layout = self._resumed.record, self._pass(self._first).layout
        scheme = build_scheme(self._resumed.start.earlier, layout, old.plan)
        guide, speed = (
            Levels(scheme, old.plan, old.params).guide,
            old.plan.times[-1] / self._first.times[-1],
        )
        return lambda t, h: guide(speed * t, speed * h)

    def _next_plan(self) -> Plan | Stop:
        def choose() -> Plan | Stop:
            effort = turns.next_turn(
                self._planner, self.asked, self._passes, self._budget.allowance
            )
            if isinstance(effort, Stop):
                return effort
            plan, self._reason = self._planner.plan(effort), effort.reason
            if effort.whole_paths is None:
                plan = self._planner.explorer.explored(plan, may_go_far(self._passes))
            if not self._passes:
                self._checkpoint.claim(self.equation, self.problem, plan)
            return self._checkpoint.begin_pass(self.problem, effort.config, plan, len(self._passes))

        def write(choice: Plan | Stop) -> format2.Content | bool:
            return format2.write_plan(choice) if isinstance(choice, Plan) else choice.is_cut_short

        def read(sent: format2.Content | bool) -> Plan | Stop:
            own_code = format2.own_code_of(self.asked)
            return Stop(sent) if isinstance(sent, bool) else format2.read_plan(sent, own_code)

        return hosts.decide(choose, write, read)


def _shared(find: Callable[[], Optima | None]) -> Optima | None:
    return hosts.decide(find, lambda found: list(map(np.asarray, found)), Optima._make)


def _check_suitable(problem: Problem, config: Config) -> None:
    scheme = scheme_class(config.scheme)
    if problem.traits.decides and not scheme.reflects:
        decision = "an `update` or a `constraint`" if problem.traits.updates else "an `obstacle`"
        raise InputError(
            f"the `scheme` {config.scheme!r} cannot handle {decision}; use 'rdbr' or 'dbr2'"
        )
    if problem.extensions and not scheme.is_general:
        part = problem.extensions[0].description
        raise InputError(f"the `scheme` {config.scheme!r} cannot handle {part}; use 'dbr2'")
    if problem.dynamics.real_noises is not None and not scheme.is_general:
        raise InputError(
            f"the `scheme` {config.scheme!r} cannot handle a Controlled `process` whose action "
            "moves states that its noise does not; use 'dbr2'"
        )
    check_memory(problem, config)
