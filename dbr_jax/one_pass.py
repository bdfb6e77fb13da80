"""One pass: the regression backwards in time, and then its check on fresh paths."""

import contextlib
import dataclasses
import functools
import time
from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np
from tqdm import tqdm

from dbr_jax.backward import backward
from dbr_jax.checking import price, value
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.exercise_dates import ExerciseGrid
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.levels import Levels
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime import hosts
from dbr_jax.runtime.progress import progress_bar
from dbr_jax.sampling.base_paths import BasePaths
from dbr_jax.schemes import scheme_class
from dbr_jax.schemes.diagnosis import Unstable, not_parabolic
from dbr_jax.sizes.controller import Controller
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import format2
from dbr_jax.storage.checkpoint import Checkpoint
from dbr_jax.storage.record import Record
from dbr_jax.warm_up import warming_up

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
        guide: An earlier solution, whose drift the base paths follow.
        fallback: An earlier answer. With one, the time limit may end this pass.
    """

    problem: Problem
    plan: Plan
    controller: Controller
    timings: Timings
    guide: Levels | None
    fallback: Answer | None

    def regress(self, checkpoint: Checkpoint, task: str) -> tuple[Levels, Record]:
        plan, layout = self.plan, self.controller.layout(self.plan)
        scheme = scheme_class(plan.config.scheme).build(self.problem, layout, plan)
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
            guide=None if self.guide is None else self.guide.guide,
        )
        with (
            self.timings.of("backward"),
            progress_bar(plan.config, task, len(plan.times) - 1) as bar,
        ):
            if self.fallback is not None:
                _show(bar, self.fallback)
            with warming_up(scheme, plan):
                fitted = backward(scheme, plan, paths, checkpoint, self._stepper(bar))
        return Levels(scheme, plan, fitted.params), Record(plan, *fitted)

    def check(self, levels: Levels, record: Record) -> Record:
        plan, (grid, fewer_dates) = self.plan, self._with_fewer_dates()
        sweeps = Sweeps(levels, grid)
        with self.timings.of("check"), progress_bar(plan.config, "checking", sweeps.steps) as bar:
            on_step = self._stepper(bar, can_stop=lambda: not sweeps.rounds)
            own = self.controller.check(
                sweeps, record.reports, on_step, functools.partial(_show, bar)
            )
            answer = hosts.decide(
                lambda: self.controller.improved(plan, own),
                format2.write_answer,
                format2.read_answer,
            )
        if not answer.is_finite:
            raise Unstable(
                "the check on fresh paths met a non-finite value: `driver`, `terminal` or `sigma` "
                "is not finite far from x0, or the solution blows up before time 0. Guard "
                "logarithms and roots with `jnp.maximum`, or shorten the `horizon`"
            )
        if (share := sweeps.fine.backward_share.mean()) > _BACKWARD_SHARE:
            raise not_parabolic(f"{share:.0%} of the paths' time")
        if not plan.takes_offsets:
            return dataclasses.replace(record, answer=answer, fewer_dates=fewer_dates)
        at_times, at_midpoints = hosts.decide(lambda: value.offsets(sweeps, answer))
        return dataclasses.replace(
            record,
            params=levels.scheme.shifted(record.params, at_times),
            midpoint_corrections=at_midpoints,
            answer=dataclasses.replace(answer, correction=0 * answer.correction),
        )

    def _with_fewer_dates(self) -> tuple[ExerciseGrid | None, Record | None]:
        """Solves an American problem again on a quarter of its steps, unless events take most."""
        plan, thinned = self.plan, self.plan.thinned()
        if not (plan.american and plan.corrects) or len(plan.times) <= max(
            _LEAST_TO_THIN, 2 * len(thinned.times) - 1
        ):
            return None, None
        try:
            levels, record = dataclasses.replace(self, plan=thinned).regress(
                Checkpoint(None), "solving on fewer dates"
            )
        except Unstable:
            return None, None
        with self.timings.of("check"):
            sweeps = Sweeps(levels)
            for _ in range(_THINNED_ROUNDS):
                sweeps.add_round()
            grid = price.exercise_grid(sweeps, value.corrected(sweeps))
        return (grid, record) if np.isfinite(grid).all() else (None, None)

    def _stepper(
        self, bar: tqdm, can_stop: Callable[[], bool] = lambda: True
    ) -> Callable[[], None]:
        def on_step() -> None:
            bar.update()
            if self.fallback is not None and self.plan.config.tolerance is not None and can_stop():
                self.controller.deadline.enforce()

        return on_step


def _show(bar: tqdm, answer: Answer) -> None:
    bar.set_postfix_str(f"y0 = {answer.value[0]:.6g} ± {answer.error:.2g}")
