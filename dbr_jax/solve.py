"""The entry point: probe the equation, regress backwards, check, and refine if need be."""

import contextlib
import dataclasses
import functools
import itertools
import math
import pathlib
import time
import warnings
from collections import Counter
from collections.abc import Iterator

import jax
import numpy as np

from dbr_jax import hosts
from dbr_jax.backward import backward, untrained_field
from dbr_jax.checking import refinement
from dbr_jax.checking.audit import Audit
from dbr_jax.checking.estimate import Estimate
from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.errors import AccuracyWarning, InputError
from dbr_jax.field import Field
from dbr_jax.planning.memory import check_memory, choose_layout
from dbr_jax.planning.plan import Plan, make_plan
from dbr_jax.planning.probe import Survey, survey
from dbr_jax.runtime.compiling import compiling_meanwhile
from dbr_jax.runtime.devices import Layout, full_precision
from dbr_jax.runtime.progress import progress_bar
from dbr_jax.sampling.paths import BasePaths, TerminalGuess
from dbr_jax.schemes import scheme_class
from dbr_jax.schemes.base import Report
from dbr_jax.schemes.diagnosis import Unstable
from dbr_jax.solution import Solution
from dbr_jax.storage import format2
from dbr_jax.storage.checkpoint import Checkpoint
from dbr_jax.storage.record import Record
from dbr_jax.traced.problem import Problem, bind


def solve(equation: Equation, config: Config | None = None) -> Solution:
    """Solves an equation.

    Args:
        equation: The PDE, BSDE or stopping problem.
        config: The settings. Whatever is unset is chosen from the equation.

    Returns:
        The solution, with `y0` = u(0, x0), a bound on its error, and u and its gradient at any
        time.

    Raises:
        InputError: An argument is wrong, or the sizes cannot fit in memory.
        SolverError: A function returned a NaN, or the solution blew up.

    Example:
        >>> equation = Equation(Brownian(1.0), [0.0, 0.0], 1.0, terminal=lambda x: x @ x)
        >>> round(solve(equation).y0, 2)
        2.0
    """
    config = Config() if config is None else config
    if not isinstance(config, Config):
        raise InputError(f"`config` must be a Config, found {config!r}")
    with full_precision():
        solver = _Solver(equation, config)
        record = solver.run()
    record = dataclasses.replace(
        record,
        status=_status(config, record.plan, record.estimate),
        seconds=time.perf_counter() - solver.deadline.start,
        timings=dict(solver.timings),
    )
    return Solution(equation, solver.problem, record)


class _Solver:
    """All processes run the passes together. The lead alone probes, plans and decides."""

    def __init__(self, equation: Equation, config: Config) -> None:
        self.equation, self.asked = equation, config
        self.deadline = refinement.Deadline(time.perf_counter(), config.time_limit)
        self.timings: Counter[str] = Counter()
        folder = config.checkpoint_dir
        self.checkpoint = Checkpoint(None if folder is None else pathlib.Path(folder))
        # Tracing reads whatever arrays the user's functions close over.
        with self._timed("probe"), jax.transfer_guard("allow"):
            self.problem = bind(equation)
            hosts.decide(lambda: _check_fit(self.problem, config))
            self.plan = self._decide_plan(config, attempt=0)
            _warn_if_implicit_step_is_ill_posed(self.plan)

    def run(self) -> Record:
        plan, best, guide, least_error = self.plan, None, None, math.inf
        for attempt in itertools.count():
            started, estimate = time.perf_counter(), None
            try:
                field, reports = self._regress(plan, guide)
                record = Record(plan, field.levels.params, reports, field.extents)
                if not plan.corrects and plan.config.tolerance is None:
                    return record
                estimate = self._check(field, plan)
            except Unstable as error:
                failure = error
            if estimate is not None and estimate.error < least_error:
                best = dataclasses.replace(record, estimate=estimate)
                guide, least_error = field, estimate.error
            sizes = self._decide_sizes(plan, estimate, attempt, started if best else None)
            if sizes is None:
                if best is None:
                    raise failure
                return best
            plan = self._decide_plan(sizes, attempt + 1)
        raise AssertionError("unreachable")

    @functools.cached_property
    def _survey(self) -> Survey:
        return survey(self.problem)

    def _decide_plan(self, sizes: Config, attempt: int) -> Plan:
        def choose() -> Plan:
            plan = make_plan(self.equation, self._survey, sizes)
            if attempt == 0:
                self.checkpoint.claim(self.equation, self.problem, plan)
            return self.checkpoint.begin_pass(self.problem, sizes, plan, attempt)

        own_code = format2.own_code_of(sizes)
        return hosts.decide(choose, format2.write_plan, lambda p: format2.read_plan(p, own_code))

    def _decide_sizes(
        self, plan: Plan, estimate: Estimate | None, attempt: int, started: float | None
    ) -> Config | None:
        """The sizes of another pass, if there is to be one.

        `estimate` is `None` after a blow-up. `started` is when the last pass began, or `None`
        while there is no result to fall back on, whatever another pass costs.
        """

        def choose() -> Config | None:
            if estimate is None:
                sizes = refinement.more_steps(self.asked, plan, attempt)
            else:
                sizes = refinement.larger_sizes(self.asked, plan, estimate, attempt)
            if started is None or self._can_afford(sizes, time.perf_counter() - started):
                return sizes
            return None

        own_code = format2.own_code_of(plan.config)
        return hosts.decide(
            choose, format2.write_config, lambda saved: format2.read_config(saved, own_code)
        )

    def _regress(self, plan: Plan, guide: Field | None) -> tuple[Field, Report]:
        problem, config = self.problem, plan.config
        layout = hosts.decide(
            lambda: choose_layout(problem, config, chunks=plan.paths_shape[0]),
            write=lambda layout: layout.chunks_at_once,
            read=lambda chunks_at_once: Layout(tuple(jax.devices()), chunks_at_once),
        )
        scheme = layout.put(scheme_class(config.scheme).build(problem, layout, plan))
        paths = BasePaths(
            scheme.problem, layout, plan.times, plan.paths_shape, config.seed, scheme.widens_paths
        )
        if scheme.widens_paths and problem.reads_z and "steered_paths" not in config.without:
            guess = TerminalGuess(1 / max(plan.profile.process_rate, 1 / plan.times[-1]))
            steer = guide.leaving if guide else lambda t: guess
            # In many directions, g's slope at the end of a path understates the true drift.
            most = 1.2 if guide or plan.frame.is_ridge else 2.5
            paths = dataclasses.replace(paths, guide=steer, most_steering=most)
        with self._timed("backward"), progress_bar(config, "solving", len(plan.times) - 1) as bar:
            ahead = plan.corrects and len(layout.devices) == 1
            kernels = Audit(untrained_field(scheme, plan), plan).lower() if ahead else []
            with compiling_meanwhile(kernels):
                return backward(scheme, plan, paths, self.checkpoint, bar.update)

    def _check(self, field: Field, plan: Plan) -> Estimate:
        audit = Audit(field, plan)
        with self._timed("check"), progress_bar(self.asked, "checking", audit.steps) as bar:
            own = refinement.check(audit, self.deadline, bar.update)
        estimate = hosts.decide(lambda: own, format2.write_estimate, format2.read_estimate)
        if not np.isfinite([*estimate.value, estimate.error]).all():
            raise Unstable(
                "the check on fresh paths met a non-finite value: `driver`, `terminal` or `sigma` "
                "is not finite far from x0, or the solution blows up before time 0. Guard "
                "logarithms and roots with `jnp.maximum`, or shorten the `horizon`"
            )
        return estimate

    def _can_afford(self, sizes: Config | None, last_seconds: float) -> bool:
        if sizes is None:
            return False
        try:
            check_memory(self.problem, sizes)
        except InputError:
            return False
        return self.asked.tolerance is None or self.deadline.allows(1.5 * last_seconds)

    @contextlib.contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        finally:
            self.timings[phase] += time.perf_counter() - started  # type: ignore[assignment]


def _check_fit(problem: Problem, config: Config) -> None:
    if problem.obstacle is not None and not scheme_class(config.scheme).reflects:
        raise InputError(
            f"the `scheme` {config.scheme!r} cannot handle an `obstacle`; use 'rdbr' or 'dbr2'"
        )
    check_memory(problem, config)


def _warn_if_implicit_step_is_ill_posed(plan: Plan) -> None:
    if (product := plan.implicit_stiffness) >= 1:
        needed = math.floor(plan.profile.y_lipschitz * plan.times[-1]) + 1
        warnings.warn(
            f"the implicit step needs h·L_y < 1, and the probe measured {product:.3g}: "
            f"use at least {needed} steps",
            AccuracyWarning,
            stacklevel=4,
        )


def _status(config: Config, plan: Plan, estimate: Estimate | None) -> str:
    if estimate is None:
        return "ok"
    status, message = "ok" if config.tolerance is None else "tolerance_met", None
    if config.tolerance is not None and estimate.error > config.tolerance:
        status = "tolerance_not_met"
        message = (
            f"the error bound {estimate.error:.3g} is above the tolerance {config.tolerance:.3g}, "
            f"and the time limit of {config.time_limit:g} s or the memory allows no more refinement"
        )
    elif doubt := refinement.doubts(plan, estimate):
        status, message = "unreliable", f"{doubt}. Raise the sizes, or set a `tolerance`"
    if message:
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return status
