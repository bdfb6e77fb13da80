"""The passes of one solve, as the controller asks for them."""

import dataclasses
import functools
import pathlib
import time
from collections.abc import Callable

from dbr_jax.checking import status
from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError, SolverError
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime import hosts
from dbr_jax.runtime.progress import Progress
from dbr_jax.sampling.base_paths import Guide
from dbr_jax.schemes import scheme_class
from dbr_jax.schemes.diagnosis import LostStability, Unstable
from dbr_jax.sizes.budget import Exhausted
from dbr_jax.sizes.controller import Controller
from dbr_jax.sizes.memory import check_memory
from dbr_jax.sizes.plans import Effort
from dbr_jax.solving.one_pass import Pass, Timings
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import format2
from dbr_jax.storage.checkpoint import Checkpoint
from dbr_jax.storage.record import Record

_CLEARLY_BETTER = 0.7  # Bounds are noisy, so the least of two like ones would be too small.

Choice = Callable[[], Effort | None]  # Of the next pass. Only the lead process makes it.


class Solver:
    """All processes run the passes together."""

    def __init__(
        self, equation: Equation, problem: Problem, config: Config, started: float
    ) -> None:
        self.equation, self.asked = equation, config
        self.timings = Timings(float, probe=time.perf_counter() - started)
        self._best: Record | None = None
        self._guide: Guide | None = None
        self._reason = ""
        folder = config.checkpoint_dir
        self._checkpoint = Checkpoint(None if folder is None else pathlib.Path(folder))
        with self.timings.of("probe"):
            hosts.decide(lambda: _check_suitable(problem, config))
            self.problem = hosts.decide(
                problem.completed, lambda p: [p.horizon, p.settling], lambda t: problem.lasting(*t)
            )
            self._controller = Controller(equation, self.problem, config, started)
            self._progress = Progress(config.progress, lambda: self._controller.seconds_left)
            self._first = self._decide_plan(self._controller.first, attempt=0)
            assert self._first is not None
            status.warn_if_implicit_step_is_ill_posed(self._first)
            hosts.decide(lambda: status.warn_of_hidden_breaks(self._controller.planner.probe))

    def run(self) -> Record:
        """The best result, with its status."""
        plan, attempt, controller = self._first, 0, self._controller
        self._guide = first_guide = controller.optima.guide if controller.optima else None
        failure = SolverError("no pass was completed")
        while plan is not None:
            guide = self._guide
            try:
                choose = self._make_pass(plan, attempt)
            except Exhausted:
                controller.is_cut_short = True
                break
            except SolverError as error:
                # A small pass can stray to where the user's functions were never meant to go.
                if not (plan.small or isinstance(error, Unstable) or self._best):
                    raise
                # A guide that nothing has checked may itself be the cause.
                failure, self._guide = error, guide if self._best else first_guide
                may_expand = isinstance(error, LostStability)
                choose = functools.partial(controller.after_failure, plan, may_expand)
            attempt += 1
            plan = self._decide_plan(choose, attempt)
        is_lost = self._best is None and (first_guide or isinstance(failure, LostStability))
        if is_lost and self._first and (optima := controller.last_resort()):
            self._guide = optima.guide
            self._best = self._pass(self._first).expand(optima)
            controller.is_cut_short = True
        if (best := self._best) is None:
            raise failure
        if self.problem.traits.reads_solution and not self.asked.has_tolerance:
            status.require_convergence(best.plan, best.answer)
        is_cut_short = hosts.decide(lambda: controller.is_cut_short)
        outcome = status.status(self.asked, best.plan, best.answer, is_cut_short)
        return dataclasses.replace(best, status=outcome, work=controller.budget.spent)

    def _make_pass(self, plan: Plan, attempt: int) -> Choice:
        """Keeps the result if it is the best so far."""
        controller, best, guide = self._controller, self._best, self._guide
        this = self._pass(plan)
        task = f"solving, pass {attempt + 1} ({self._reason})" if attempt else "solving"
        levels, record = this.regress(self._checkpoint, task)
        has_drift = self.problem.reads_z or self.problem.traits.reads_solution
        if levels.scheme.is_general and has_drift and "steered_paths" not in self.asked.without:
            self._guide = this.guide = levels.guide
        if hosts.decide(lambda: controller.is_provisional(plan, record.reports, guide is not None)):
            return functools.partial(controller.after_provisional, plan)
        if not plan.corrects and not self.asked.has_tolerance:
            self._best = record
            return lambda: None
        record = this.check(levels, record)
        assert record.answer is not None
        shortfall = controller.shortfall(plan, record.answer)
        if best and best.answer and controller.shortfall(best.plan, best.answer) < shortfall:
            self._best, self._guide = _with_better_value(best, record), guide
        else:
            self._best = _with_better_value(record, best) if best else record
        if not controller.can_guide(record.answer):
            self._guide = guide
        return functools.partial(controller.after_check, plan, record.answer)

    def _pass(self, plan: Plan) -> Pass:
        given = (self._controller, self.timings, self._progress, self._guide)
        return Pass(self.problem, plan, *given, has_fallback=self._best is not None)

    def _decide_plan(self, choose_effort: Choice, attempt: int) -> Plan | None:
        def choose() -> Plan | None:
            if (effort := choose_effort()) is None:
                return None
            plan, self._reason = self._controller.plan(effort), effort.reason
            if attempt == 0:
                self._checkpoint.claim(self.equation, self.problem, plan)
            return self._checkpoint.begin_pass(self.problem, effort.config, plan, attempt)

        own_code = format2.own_code_of(self.asked)
        return hosts.decide(choose, format2.write_plan, lambda p: format2.read_plan(p, own_code))


def _with_better_value(kept: Record, dropped: Record) -> Record:
    """The pass with the worse model may still have the better y0."""
    own, other = kept.answer, dropped.answer
    if own is None or other is None or own.bounds or own.region:  # Those belong to their model.
        return kept
    is_plausible = abs(own.value - other.value).max() < 2 * (own.error + other.error)
    if is_plausible and other.error < _CLEARLY_BETTER * own.error:
        return dataclasses.replace(kept, answer=own.with_value_of(other))
    return kept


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
