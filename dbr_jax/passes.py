"""The passes of one solve: plan, regress backwards, check, and refine if need be."""

import contextlib
import dataclasses
import functools
import pathlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from dbr_jax import hosts
from dbr_jax.backward import backward, lower_fits, untrained_field
from dbr_jax.checking import plain, refinement, rounds, verdicts
from dbr_jax.checking.audit import Audit
from dbr_jax.checking.dates import Dates
from dbr_jax.checking.estimate import Estimate, offsets, read_dates, within_limits
from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError, SolverError
from dbr_jax.field import Field
from dbr_jax.planning.geometry import Geometry, measure_geometry
from dbr_jax.planning.lifetime import with_horizon
from dbr_jax.planning.memory import check_memory, choose_layout
from dbr_jax.planning.plan import Effort, Plan, first_effort, make_plan
from dbr_jax.planning.probe import Survey, survey
from dbr_jax.planning.sizes import SECONDS_PER_WORK
from dbr_jax.runtime.compiling import compiling_meanwhile
from dbr_jax.runtime.devices import Layout
from dbr_jax.runtime.progress import progress_bar
from dbr_jax.sampling.paths import BasePaths
from dbr_jax.schemes import scheme_class
from dbr_jax.schemes.base import BaseScheme, Report
from dbr_jax.schemes.diagnosis import Unstable, not_parabolic
from dbr_jax.storage import format2
from dbr_jax.storage.checkpoint import Checkpoint
from dbr_jax.storage.record import Record
from dbr_jax.traced.problem import Problem

_LEAST_TO_THIN = 16  # Steps. A quarter of fewer would say nothing of the limit.
_THINNED_ROUNDS = 2
_BACKWARD_SHARE = 0.02  # Less may be the noise of a learned Hessian, and only widens the bound.
_PROGRESS = 0.8  # A pass that does not multiply the error by less than this is the last.


class Solver:
    """All processes run the passes together. The lead alone probes, plans and decides."""

    def __init__(
        self, equation: Equation, problem: Problem, config: Config, started: float
    ) -> None:
        self.equation, self.problem, self.asked = equation, problem, config
        self.deadline = rounds.Deadline(started, config.time_limit)
        self.timings: dict[str, float] = defaultdict(float, probe=time.perf_counter() - started)
        self.fewer_dates: dict[int, Record] = {}  # By the `id` of the plan that was thinned.
        self.best: Record | None = None
        self.guide: Field | None = None  # The last solution, whose drift steers the paths.
        folder = config.checkpoint_dir
        self.checkpoint = Checkpoint(None if folder is None else pathlib.Path(folder))
        with self._timed("probe"), jax.transfer_guard("allow"):
            hosts.decide(lambda: verdicts.check_fit(self.problem, config))
            if problem.is_stationary:
                self.problem = hosts.decide(
                    lambda: with_horizon(problem),
                    lambda found: [float(found.horizon), float(found.lifetime)],
                    lambda times: problem.lasting(*times),
                )
            self.plan = self._decide_plan(
                lambda: first_effort(equation, *self._probed, config), attempt=0
            )
            assert self.plan is not None
            verdicts.warn_if_implicit_step_is_ill_posed(self.plan)
            hosts.decide(lambda: verdicts.warn_of_hidden_jumps(self._probed[0]))

    def run(self) -> Record:
        plan, attempt, full_passes = self.plan, 0, 0
        while plan is not None:
            started = time.perf_counter()
            try:
                choose = self._make_pass(plan, attempt)
            except rounds.OutOfTime:
                break
            except SolverError as error:
                # A small pass can stray to where the user's functions were never meant to go.
                if not (plan.small or isinstance(error, Unstable)):
                    raise
                failure, self.guide = error, None if plan.small else self.guide
                choose = functools.partial(refinement.after_blow_up, self.asked, plan, full_passes)
            if self.best is not None:
                choose = functools.partial(self._if_affordable, choose, plan, started)
            attempt, full_passes = attempt + 1, full_passes + (not plan.small)
            plan = self._decide_plan(choose, attempt)
        if self.best is None:
            raise failure
        return self.best

    def _make_pass(self, plan: Plan, attempt: int) -> Callable[[], Effort | None]:
        """Keeps the result if it is the best so far. Returns what chooses the next pass."""
        task = "solving" if self.best is None else f"refining, pass {attempt + 1}"
        field, reports = self._regress(plan, self.checkpoint, task)
        was_steered = self.guide is not None
        is_steered = self.problem.reads_z or self.problem.coupling is not None
        if plan.model and is_steered and "steered_paths" not in self.asked.without:
            self.guide = field
        if hosts.decide(lambda: refinement.is_provisional(self.asked, plan, reports, was_steered)):
            return lambda: refinement.after_provisional(self.asked, plan)
        record = Record(plan, field.levels.params, reports, field.extents)
        if not plan.corrects and plan.config.tolerance is None:
            self.best = record
            return lambda: None
        choose = functools.partial(refinement.after_check, self.asked, plan, attempt=attempt)
        record = self._check(field, record, choose)
        earlier, self.best = self.best, min(record, self.best or record, key=self._shortfall)
        has_stalled = earlier and not self._shortfall(record) < _PROGRESS * self._shortfall(earlier)
        if has_stalled and self.asked.tolerance is None:
            return lambda: None  # The last remedy did not help.
        assert record.estimate is not None
        if plan.small and not refinement.can_steer(record.estimate):
            self.guide = None
        return functools.partial(choose, record.estimate)

    @functools.cached_property
    def _probed(self) -> tuple[Survey, Geometry]:
        readings = survey(self.problem, self.asked.tolerance)
        return readings, measure_geometry(readings)

    def _decide_plan(self, choose_effort: Callable[[], Effort | None], attempt: int) -> Plan | None:
        def choose() -> Plan | None:
            if (effort := choose_effort()) is None:
                return None
            plan = make_plan(self.equation, *self._probed, effort)
            if attempt == 0:
                self.checkpoint.claim(self.equation, self.problem, plan)
            return self.checkpoint.begin_pass(self.problem, effort.config, plan, attempt)

        own_code = format2.own_code_of(self.asked)
        return hosts.decide(choose, format2.write_plan, lambda p: format2.read_plan(p, own_code))

    def _if_affordable(
        self, choose: Callable[[], Effort | None], last: Plan, started: float
    ) -> Effort | None:
        """With a result to fall back on, another pass must fit in the memory and in the time."""
        if (wanted := choose()) is None:
            return None
        for effort in (wanted, refinement.halfway(last)) if last.small else (wanted,):
            try:
                check_memory(self.problem, effort.config)
            except InputError:
                continue
            if self.asked.tolerance is None:
                return effort
            work = make_plan(self.equation, *self._probed, effort).pass_work
            if self.deadline.allows(max(time.perf_counter() - started, work * SECONDS_PER_WORK)):
                return effort
        return None

    def _stepper(self, bar: Any, can_stop: Callable[[], bool] = lambda: True) -> Callable[[], None]:
        """What follows each step. At the time limit, an earlier result ends the pass."""

        def on_step() -> None:
            bar.update()
            if self.best is not None and self.asked.tolerance is not None and can_stop():
                self.deadline.enforce()

        return on_step

    def _shortfall(self, record: Record) -> float:
        assert record.estimate is not None
        return refinement.shortfall(self.asked, record.plan, record.estimate)

    def _regress(self, plan: Plan, checkpoint: Checkpoint, task: str) -> tuple[Field, Report]:
        problem, config = self.problem, plan.config
        layout = hosts.decide(
            lambda: choose_layout(problem, config, chunks=plan.paths_shape[0]),
            write=lambda layout: layout.chunks_at_once,
            read=lambda chunks_at_once: Layout(tuple(jax.devices()), chunks_at_once),
        )
        scheme = layout.put(scheme_class(config.scheme).build(problem, layout, plan))
        steer = None if self.guide is None else self.guide.leaving
        paths = BasePaths(
            scheme.problem,
            layout,
            plan.times,
            plan.dates,
            plan.settling,
            plan.paths_shape,
            config.seed,
            scheme.widens_paths,
            steer,
            plan.cloud.most_variance(problem.horizon),
        )
        with self._timed("backward"), progress_bar(config, task, len(plan.times) - 1) as bar:
            if self.best is not None and self.best.estimate is not None:
                _show(bar, self.best.estimate)
            inputs = (scheme, plan.paths_shape, plan.check, config.check_paths)
            with compiling_meanwhile(_large_kernels(scheme, plan), inputs):
                return backward(scheme, plan, paths, checkpoint, self._stepper(bar))

    def _check(self, field: Field, record: Record, choose_next: Callable[..., Any]) -> Record:
        plan = record.plan

        def is_superseded(estimate: Estimate) -> bool:
            return self.asked.tolerance is None and choose_next(estimate) is not None

        audit = Audit(field, plan, self._with_fewer_dates(plan))
        with self._timed("check"), progress_bar(self.asked, "checking", audit.steps) as bar:
            show = functools.partial(_show, bar)
            on_step = self._stepper(bar, can_stop=lambda: not audit.rounds)
            own = rounds.check(audit, record.reports, self.deadline, on_step, is_superseded, show)
            conclude = functools.partial(_conclude, self.problem, plan, own)
            estimate = hosts.decide(conclude, format2.write_estimate, format2.read_estimate)
        if not np.isfinite([*estimate.value, estimate.error]).all():
            raise Unstable(
                "the check on fresh paths met a non-finite value: `driver`, `terminal` or `sigma` "
                "is not finite far from x0, or the solution blows up before time 0. Guard "
                "logarithms and roots with `jnp.maximum`, or shorten the `horizon`"
            )
        if (share := audit.fine.backward_share.mean()) > _BACKWARD_SHARE:
            raise not_parabolic(f"{share:.0%} of the paths' time")
        if not plan.takes_offsets:
            return dataclasses.replace(record, estimate=estimate)
        at_times, sags = hosts.decide(lambda: offsets(audit, estimate))
        params = field.scheme.shifted(record.params, at_times)
        estimate = dataclasses.replace(estimate, correction=0 * estimate.correction)
        return dataclasses.replace(record, params=params, sags=sags, estimate=estimate)

    def _with_fewer_dates(self, plan: Plan) -> Dates | None:
        """Solves an American problem again on a quarter of its steps, with the compiled code."""
        if not (plan.american and plan.corrects) or len(plan.times) <= _LEAST_TO_THIN:
            return None
        thinned = plan.thinned()
        if 2 * len(thinned.times) > len(plan.times):  # Events take most of its times.
            return None
        try:
            field, reports = self._regress(thinned, Checkpoint(None), "solving on fewer dates")
        except Unstable:
            return None
        with self._timed("check"):
            audit = Audit(field, thinned)
            for _ in range(_THINNED_ROUNDS):
                audit.add_round(lambda: None)
            dates = read_dates(audit)
        if not np.isfinite(dates).all():
            return None
        self.fewer_dates[id(plan)] = Record(thinned, field.levels.params, reports, field.extents)
        return dates

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.timings[phase] += time.perf_counter() - started


def _large_kernels(scheme: BaseScheme, plan: Plan) -> Iterator[jax.stages.Lowered]:
    if plan.corrects and len(scheme.layout.devices) == 1:
        yield from lower_fits(scheme, plan)
        yield from Audit(untrained_field(scheme, plan), plan).lower()


def _show(bar: Any, estimate: Estimate) -> None:
    bar.set_postfix_str(f"y0 = {estimate.value[0]:.6g} ± {estimate.error:.2g}")


def _conclude(problem: Problem, plan: Plan, estimate: Estimate) -> Estimate:
    if not (plan.corrects and np.isfinite([*estimate.value, estimate.error]).all()):
        return estimate
    return within_limits(plan, plain.improve(problem, plan, estimate))
