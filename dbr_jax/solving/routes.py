"""Chooses between the lattice and the two kinds of regression."""

import dataclasses
import warnings

import jax

from dbr_jax.collocation import solver as collocation
from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.errors import AccuracyWarning, InputError, SolverError
from dbr_jax.lattice.backward import Unstable, Unsuitable
from dbr_jax.lattice.solver import Found, name_any_fault, solve_on_lattice
from dbr_jax.runtime import hosts
from dbr_jax.sizes.budget import Budget
from dbr_jax.solving.passes import run_solver
from dbr_jax.solving.results import Collocated, Regressed, Result, Tabulated, in_plain_words
from dbr_jax.solving.start import Start
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import format3
from dbr_jax.storage.checkpoint import holds_passes
from dbr_jax.storage.format3 import CollocatedRecord, LatticeRecord
from dbr_jax.tracing.traced import Role

_OF_REGRESSION = (
    *("steps", "paths", "inner_samples", "iterations", "batch_size", "learning_rate", "decay"),
    *("standardize", "width", "depth", "network", "optimizer", "warm_start", "check_paths"),
    "without",
)
_FAILED = ("unreliable", "tolerance_not_met")


def solve_by_route(
    equation: Equation, problem: Problem, config: Config, started: float, start: Start | None
) -> Result:
    """A lattice that the solver chose gives way if it fails, and if the regression does better."""
    earlier = None
    if start is not None and start.is_near:
        problem = start.with_known_actions
        earlier = start.record if isinstance(start.record, LatticeRecord) else None
    budget, own_sizes = Budget.of(config, problem, started), _sizes_of_regression(config)
    if config.scheme == "lattice":
        with in_plain_words():
            if own_sizes:
                raise Unsuitable(f"it has no `{own_sizes[0]}`")
            try:
                found = solve_on_lattice(equation, problem, config, budget, True, earlier)
            except Unstable:
                name_any_fault(equation, problem)
                raise
        return _tabulated(equation, found)
    if config.scheme != "auto":
        return _regressed(equation, problem, config, started, start)
    if own_sizes:
        return _regressed(
            equation, problem, dataclasses.replace(config, scheme="dbr2"), started, start
        )
    try:
        if not _suits_lattice(problem, config):
            raise Unsuitable
        found = solve_on_lattice(equation, problem, config, budget, False, earlier)
    except (Unsuitable, Unstable):
        pass
    else:
        if found.record.status not in _FAILED or budget.allowance.left_by_clock < budget.spent:
            return _tabulated(equation, found)
        return _better(equation, found, config, started, start)
    return _regressed(equation, problem, config, started, start, budget.spent)


def _regressed(
    equation: Equation,
    problem: Problem,
    config: Config,
    started: float,
    start: Start | None,
    work_so_far: float = 0.0,
) -> Result:
    is_asked = config.scheme == collocation.NAME
    if is_asked or (problem.traits.needs_collocation and config.scheme in ("auto", "dbr2")):
        return _collocated(equation, problem, config, started, start, work_so_far)
    for part in problem.parts:
        if part.traits(problem).needs_collocation:
            raise InputError(
                f"the `scheme` {config.scheme!r} cannot handle {part.description}; use 'auto'"
            )
    may_train = config.scheme == "auto"
    if may_train:
        config = dataclasses.replace(config, scheme="dbr2")
    problem, record = run_solver(equation, problem, config, started, may_train, start)
    return Regressed(problem, dataclasses.replace(record, work=record.work + work_so_far))


def _collocated(
    equation: Equation,
    problem: Problem,
    config: Config,
    started: float,
    start: Start | None,
    work_so_far: float,
) -> Collocated:
    """On the lead process."""
    earlier = start.record if start is not None and start.is_near else None
    budget = Budget.of(config, problem, started)
    given = (
        equation,
        problem,
        config,
        budget,
        earlier if isinstance(earlier, CollocatedRecord) else None,
    )
    record = hosts.decide(
        lambda: collocation.solve_by_collocation(*given),
        format3.write_collocated,
        format3.read_collocated,
    )
    if (warning := collocation.status_of(config, record)[1]) is not None:
        warnings.warn(warning, AccuracyWarning, stacklevel=6)
    return Collocated(problem, dataclasses.replace(record, work=record.work + work_so_far))


def _sizes_of_regression(config: Config) -> list[str]:
    usual = Config()
    return [name for name in _OF_REGRESSION if getattr(config, name) != getattr(usual, name)]


def _suits_lattice(problem: Problem, config: Config) -> bool:
    """It reads no `step` of the user's, and would leave other processes idle."""
    has_own_step = any(function.role == Role.STEP for function in problem.functions)
    return not (has_own_step or jax.process_count() > 1 or holds_passes(config.checkpoint_dir))


def _better(
    equation: Equation, found: Found, config: Config, started: float, start: Start | None
) -> Result:
    """The regression's result counts only if it stands by itself."""
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            other = _regressed(equation, found.problem, config, started, start, found.record.work)
    except (InputError, SolverError):
        return _tabulated(equation, found)
    if other.record.status not in _FAILED:
        return other
    record = dataclasses.replace(found.record, seconds=other.record.seconds)
    return _tabulated(equation, found._replace(record=record))


def _tabulated(equation: Equation, found: Found) -> Tabulated:
    if found.warning is not None:
        warnings.warn(found.warning, AccuracyWarning, stacklevel=5)
    return Tabulated(equation, found.problem, found.record, found.climbed)
