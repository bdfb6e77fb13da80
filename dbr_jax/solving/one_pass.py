"""One pass: a fit, backwards in time or on whole paths, and then its check on fresh paths."""

import contextlib
import dataclasses
import functools
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dbr_jax.checking import price, value
from dbr_jax.checking.answer import Answer, FieldError
from dbr_jax.checking.exercise_dates import ExerciseGrid
from dbr_jax.checking.paired import PairedSweeps
from dbr_jax.checking.region import RegionCheck
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.planning.noiseless_optimum import Optima
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime import hosts
from dbr_jax.runtime.devices import Layout
from dbr_jax.runtime.progress import Progress
from dbr_jax.sampling.base_paths import BasePaths, Guide
from dbr_jax.schemes.backward import backward
from dbr_jax.schemes.base import BaseScheme, Report
from dbr_jax.schemes.dbr2 import Dbr2
from dbr_jax.schemes.diagnosis import Unstable, not_parabolic
from dbr_jax.schemes.levels import Levels
from dbr_jax.schemes.single_index import SingleIndex
from dbr_jax.sizes import memory
from dbr_jax.sizes.budget import Budget
from dbr_jax.sizes.history import Checked
from dbr_jax.solving.check import Checker
from dbr_jax.solving.start import Resumption
from dbr_jax.solving.warm_up import warming_up
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.checkpoint import Checkpoint
from dbr_jax.storage.models import build_scheme
from dbr_jax.storage.record import Record
from dbr_jax.whole_paths import training
from dbr_jax.whole_paths.scheme import WholePaths

_LEAST_TO_THIN = 16  # Steps. A quarter of fewer would say nothing of the limit.
_THINNED_ROUNDS = 2
_BACKWARD_SHARE = 0.02  # Less may be the noise of a learned Hessian, and only widens the bound.


class Timings(defaultdict[str, float]):
    @contextlib.contextmanager
    def of(self, phase: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self[phase] += time.perf_counter() - started


@dataclasses.dataclass
class Pass:
    """All processes run it together.

    Attributes:
        guide: An estimate of u, whose drift the base paths follow.
        is_focused: Whether they all do, since the best path lies far from the plain ones.
        has_fallback: Whether there is an earlier answer, so that the budget may end this pass.
        must_fit_time: Whether it ends at once if it turns out too slow for the time limit.
        resumed: What it takes over from a nearby solution.
    """

    problem: Problem
    plan: Plan
    budget: Budget
    timings: Timings
    progress: Progress
    guide: Guide | None
    is_focused: bool
    has_fallback: bool
    must_fit_time: bool = False
    resumed: Resumption | None = None

    def regress(
        self, checkpoint: Checkpoint, task: str, imitated: Guide | None = None
    ) -> tuple[Levels, Record]:
        plan, scheme, line = self.plan, self._scheme, self._single_index
        layout = scheme.layout
        paths = BasePaths(
            scheme.problem,
            layout,
            layout.put(plan.cloud),
            plan.times,
            plan.dates,
            plan.settling,
            plan.block_shape,
            plan.batches,
            plan.config.seed,
            widened=scheme.is_general,
            guide=self.guide,
            is_focused=self.is_focused,
            exploration=plan.exploration,
        )

        def on_step(report: Report) -> None:
            self._spend_on_fit(float(report.work) or plan.backward_work / (len(plan.times) - 1))

        with (
            self.timings.of("backward"),
            warming_up(line.scheme, line.plan) if line else warming_up(scheme, plan) as compiles,
            self.progress.stage(task, len(plan.times) - 1, compiles),
        ):
            fit = (line or scheme).fit
            if imitated is not None:
                assert isinstance(scheme, Dbr2)
                fit = functools.partial(scheme.imitate, imitated)
            earlier = None if line or not self._weights else self._weights.at
            fitted = backward(scheme, fit, plan, paths, checkpoint, on_step, earlier)
        return Levels(scheme, plan, fitted.params), Record(plan, *fitted)

    def train(
        self, checkpoint: Checkpoint, task: str, anchor: Optima | None
    ) -> tuple[Levels, Record]:
        plan, scheme, rounds = self.plan, self._scheme, self.plan.model.rounds
        assert isinstance(scheme, WholePaths)
        on_round = functools.partial(self._spend_on_fit, plan.training_work / rounds)
        with self.timings.of("backward"), self.progress.stage(task, rounds, compiles=True):
            earlier = self._weights.record.params if self._weights else None
            plan, fitted = training.train(scheme, plan, anchor, checkpoint, on_round, earlier)
        return Levels(scheme, plan, fitted.params), Record(plan, *fitted)

    def as_fitted(self) -> tuple[Levels, Record]:
        """The earlier solution's own fit, for a new check."""
        assert self.resumed is not None
        old = self.resumed.record
        plan = dataclasses.replace(self.plan, policy_loss=old.plan.policy_loss)
        return Levels(self._scheme, plan, old.params), Record(
            plan, old.params, old.reports, old.extents
        )

    def expand(self, optima: Optima) -> Record:
        """The last resort, which cannot be unstable: u to second order about the best path.

        Nothing checks it, so its bound is all that the noise adds, and its field's error is one.
        If it ignores other parts of the equation, or if the noise matters as much as the control,
        the bound has all of its value too.
        """
        record = self.regress(Checkpoint(None), "expanding about the best path", optima.guide)[1]
        value, bound = optima.value[0, :1], np.abs(optima.cost_of_noise[0, :1])
        is_rough = not self.problem.is_diffusion or not self.is_focused
        bound = bound + np.abs(value) if is_rough else bound
        causes = {"time_step": 0.0, "approximation": 1.0, "estimation": 0.0}
        answer = Answer(
            value, 0 * value, 0 * value, bound, 0 * value, None, FieldError(1, 1, causes)
        )
        return dataclasses.replace(record, answer=answer)

    def check(self, levels: Levels, record: Record, checker: Checker) -> tuple[Checked, Record]:
        plan, (grid, fewer_dates) = levels.plan, self._with_fewer_dates()
        if plan.is_shortened:
            levels, record = self._with_constant(levels, record)
        sweeps = self._paired(levels, grid) or self._sweeps(levels, grid)

        def on_step() -> None:
            self._spend(sweeps.step_work, can_stop=not sweeps.rounds)

        def show(answer: Answer) -> None:
            self.progress.show(answer.value[0], answer.error)

        with self.timings.of("check"), self.progress.stage("checking", sweeps.steps):
            outcome = checker.at_x0(sweeps, record.reports, on_step, show)
            show(answer := outcome.answer)
        if not answer.is_finite:
            raise Unstable(
                "the check on fresh paths met a non-finite value: `driver`, `terminal` or `sigma` "
                "is not finite far from x0, or the solution blows up before time 0. Guard "
                "logarithms and roots with `jnp.maximum`, or shorten the `horizon`"
            )
        if (share := sweeps.fine.backward_share.mean()) > _BACKWARD_SHARE:
            raise not_parabolic(f"{share:.0%} of the paths' time")
        record = dataclasses.replace(record, fewer_dates=fewer_dates)
        if plan.takes_offsets:
            at_times, at_midpoints = hosts.decide(lambda: value.offsets(sweeps, answer))
            params = levels.scheme.shifted(record.params, at_times)
            record = dataclasses.replace(record, params=params, midpoint_corrections=at_midpoints)
            answer = dataclasses.replace(answer, correction=0 * answer.correction)
        outcome = dataclasses.replace(outcome, answer=answer)
        if self.problem.has_region:
            region = RegionCheck(Levels(levels.scheme, plan, record.params), sweeps, answer)
            spend = functools.partial(self._spend, sweeps.step_work, can_stop=False)
            with self.timings.of("check"), self.progress.stage("checking the region", sweeps.steps):
                outcome = checker.on_region(region, outcome, spend)
        return outcome, dataclasses.replace(record, answer=outcome.answer)

    @functools.cached_property
    def layout(self) -> Layout:
        whole_blocks = hosts.decide(lambda: memory.takes_whole_blocks(self.problem, self.plan))
        return Layout.of_all_devices(whole_blocks)

    @functools.cached_property
    def _scheme(self) -> BaseScheme:
        return build_scheme(self.problem, self.layout, self.plan)

    @functools.cached_property
    def _single_index(self) -> SingleIndex | None:
        return SingleIndex.of(self._scheme, self.plan)

    def _sweeps(self, levels: Levels, fewer_dates: ExerciseGrid | None = None) -> Sweeps:
        if line := self._single_index:
            levels = Levels(line.scheme, line.plan, line.restricted(levels.params))
        return Sweeps(levels, fewer_dates)

    @functools.cached_property
    def _weights(self) -> Resumption | None:
        resumed = self.resumed
        return resumed if resumed and resumed.holds_weights_for(self.plan) else None

    def _paired(self, levels: Levels, fewer_dates: ExerciseGrid | None) -> Sweeps | None:
        """Only paths that meet decisions keep their places, and so can share their noise."""
        if not self._weights or self._single_index or self.plan.exploration.rare:
            return None
        start, old, plan = self._weights.start, self._weights.record, self.plan
        anchor = old.answer and old.answer.anchor
        shapes = [(len(each.times), each.check, each.config.seed) for each in (plan, old.plan)]
        if not (anchor and self.problem.traits.decides) or shapes[0] != shapes[1]:
            return None
        if (anchor.drift > anchor.noise).any():  # A long chain of changes gets a new beginning.
            return None
        scheme = build_scheme(start.earlier, self.layout, old.plan)
        return PairedSweeps(levels, fewer_dates, Levels(scheme, old.plan, old.params), anchor)

    def _with_constant(self, levels: Levels, record: Record) -> tuple[Levels, Record]:
        """Adds to a stationary u the constant that a short pass leaves out."""
        sweeps = Sweeps(levels)
        times = self.plan.times
        zeros = np.zeros(self.problem.outputs)
        on_step = functools.partial(self._spend, sweeps.step_work, can_stop=True)
        with self.timings.of("check"), self.progress.stage("settling", len(times) - 1):
            means = sweeps.sweep(times, (0, 2), on_step, zeros, zeros)
        offset = hosts.decide(lambda: (means.lower - means.learned).mean(axis=0))
        params = levels.scheme.shifted(record.params, np.tile(offset, (len(times), 1)))
        return Levels(levels.scheme, self.plan, params), dataclasses.replace(record, params=params)

    def _with_fewer_dates(self) -> tuple[ExerciseGrid | None, Record | None]:
        """Solves an American problem again on a quarter of its steps, unless events take most."""
        plan, thinned = self.plan, self.plan.thinned()
        if not (plan.american and plan.corrects) or len(plan.times) <= max(
            _LEAST_TO_THIN, 2 * len(thinned.times) - 1
        ):
            return None, None
        other = dataclasses.replace(self, plan=thinned, must_fit_time=False)
        try:
            levels, record = other.regress(Checkpoint(None), "solving on fewer dates")
        except Unstable:
            return None, None
        with self.timings.of("check"):
            sweeps = other._sweeps(levels)
            for _ in range(_THINNED_ROUNDS):
                sweeps.add_round()
            self.budget.spend(_THINNED_ROUNDS * sweeps.round_work)
            grid = price.exercise_grid(sweeps, value.corrected(sweeps))
        return (grid, record) if np.isfinite(grid).all() else (None, None)

    def _spend_on_fit(self, work: float) -> None:
        self._spend(work, can_stop=True)
        if self.must_fit_time:
            self.budget.enforce_before_result()

    def _spend(self, work: float, can_stop: bool) -> None:
        self.budget.spend(work)
        self.progress.advance()
        if self.has_fallback and can_stop:
            self.budget.enforce()
