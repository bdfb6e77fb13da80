"""One solve on a lattice, from the equation to what a file holds. It computes in float64."""

import dataclasses
import time
import warnings

import jax
import numpy as np

from dbr_jax.checking.answer import Answer, Bounds, RegionError
from dbr_jax.config import Config
from dbr_jax.equation import Equation, exercise_dates, horizon_of, is_american, schedule
from dbr_jax.errors import AccuracyWarning, InputError, SolverError
from dbr_jax.lattice import jumps
from dbr_jax.lattice.backward import Setting, Unstable
from dbr_jax.lattice.climb import Climb, Reached
from dbr_jax.lattice.states import survey_states
from dbr_jax.lattice.survey import PILOT_CELLS, Survey
from dbr_jax.lattice.times import Calendar
from dbr_jax.planning.breaks import find_breaks
from dbr_jax.planning.plan import Course
from dbr_jax.planning.samples import CoefficientSamples
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.progress import Progress
from dbr_jax.sizes.budget import Budget
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain
from dbr_jax.storage.format3 import LatticeRecord
from dbr_jax.tracing.traced import Role, Traced

_MOST_STATES = 12  # With the flags and counters.
_OF_REGRESSION = (
    *("steps", "paths", "inner_samples", "iterations", "batch_size", "learning_rate", "width"),
    *("depth", "network", "optimizer", "warm_start", "check_paths", "without", "checkpoint_dir"),
)
_SCANNED_POINTS, _SCANNED_STEPS, _MOST_CHANGES = 2048, 32, 1024
_UNRELIABLE, _LOOSE = 5e-2, 2e-2  # Of the answer; the second if a finer level was wanted.
_LIFETIMES, _STATIONARY_STEPS = 8, 128  # For the paths of a stationary problem.


def _check_suitable(problem: Problem, config: Config) -> None:
    usual = Config()
    for name in _OF_REGRESSION:
        if getattr(config, name) != getattr(usual, name):
            raise InputError(
                f"the `scheme` 'lattice' has no `{name}`. Leave it unset, or use 'dbr2'"
            )
    if problem.dim > _MOST_STATES:
        raise _too_many(problem.dim)
    if problem.traits.parameters:
        raise InputError("the `scheme` 'lattice' cannot solve a family; use 'dbr2'")
    is_timed = any(f.reads("t") for f in problem.functions if f.role == Role.VOLATILITY)
    reflects = any(part.reflects for part in problem.parts_in(Domain))
    if reflects and problem.dim > 1 and (is_timed or problem.traits.reads_solution):
        raise InputError(
            "the `scheme` 'lattice' cannot reflect several states whose `sigma` depends on t, on "
            "an action or on u; use 'dbr2'"
        )


def _in_float64(problem: Problem) -> Problem:
    """But for the user's functions, which keep the precision in which they were traced."""

    def widened(leaf: Traced | np.ndarray) -> Traced | np.ndarray:
        is_real = not isinstance(leaf, Traced) and np.asarray(leaf).dtype.kind == "f"
        return np.array(leaf, float) if is_real else leaf

    return jax.tree.map(widened, problem, is_leaf=lambda node: isinstance(node, Traced))


def solve_on_lattice(
    equation: Equation, problem: Problem, config: Config, started: float
) -> LatticeRecord:
    _check_suitable(problem, config)
    budget = Budget.of(config, problem, started)
    survey, reached, is_cut_short, timings = climb(equation, problem, config, budget)
    ladder, solved, n = reached.ladder, reached.solved, problem.outputs
    value, errors = reached.values[:, 0], reached.errors[:, 0]
    region = None
    if reached.region_error is not None:
        others = float((reached.of_box + reached.of_jumps)[:, 0].max())
        region = RegionError(reached.region_error, others, reached.size, None)
    ends = (value - errors, value + errors, 0 * value, 0 * value)
    bounds = Bounds(*(end.item() if n == 1 else end for end in ends))
    parts = (reached.of_jumps[:, 0], reached.of_box[:, 0], reached.of_mesh[:, 0])
    answer = Answer(value, 0 * value, *parts, bounds, reached.field, region=region)
    course = _course(survey, reached, config)
    places = 0 if survey.times is None else np.searchsorted(survey.times.times, course.times[1:])
    ranges = survey.ranges[
        np.broadcast_to(places, len(course.times) - 1).clip(max=len(survey.ranges) - 1)
    ]
    dtype, tables = jax.dtypes.canonicalize_dtype(float), solved.tables
    return LatticeRecord(
        course=course,
        nodes=[axis.refined(solved.kept) for axis in ladder.mesh],
        continuous=tuple(survey.continuous),
        tables=tables.reshape(len(tables), n, -1).astype(dtype),
        ranges=ranges,
        growth=np.resize(solved.growth, len(course.times) - 1),
        finest=ladder.nodes(reached.level).shape,
        answer=answer,
        status=_status(config, answer, reached, is_cut_short, survey.is_settled),
        seconds=time.perf_counter() - started,
        timings=timings,
        work=budget.spent,
    )


def climb(
    equation: Equation, problem: Problem, config: Config, budget: Budget, start: float = 0.0
) -> tuple[Survey, Reached, bool, dict[str, float]]:
    """From x0 at the time `start`."""
    progress, began = Progress(config.progress, lambda: budget.seconds_left), time.perf_counter()
    try:
        with jax.enable_x64():
            problem = _in_float64(problem)
            with progress.stage("finding the box and the mesh", 0, compiles=True):
                calendar = _calendar(equation, problem, start)
                states = survey_states(problem, calendar)
                count = sum(not axis.is_discrete for axis in states.axes)
                if count not in PILOT_CELLS:
                    raise _too_many(count)
                rule = jumps.quadrature(problem, count, 0)
                setting = Setting(problem, is_american(equation), states.is_noisy, rule)
                survey = Survey(setting, states, calendar, progress.advance)
            surveyed = time.perf_counter()
            found = Climb(survey, calendar, config, budget, progress).run()
    except Unstable:
        raise SolverError(
            "the values on the lattice did not stay finite. The solution may blow up, or be "
            "unbounded, or one of the equation's functions may not be finite far from x0: guard "
            "logarithms and roots with `jnp.maximum`"
        ) from None
    timings = {"probe": surveyed - began, "backward": time.perf_counter() - surveyed, "check": 0.0}
    return survey, *found, timings


def _too_many(count: int) -> InputError:
    return InputError(
        f"the `scheme` 'lattice' takes 1 to {max(PILOT_CELLS)} states that vary continuously, "
        f"found {count}; use 'dbr2'"
    )


def _calendar(equation: Equation, problem: Problem, start: float) -> Calendar:
    horizon, dates, changes = horizon_of(equation), exercise_dates(equation), np.zeros(0)
    if any(function.reads("t") for function in problem.functions):
        random = np.random.default_rng(0)
        x = np.asarray(problem.x0) * np.exp(
            0.2 * random.normal(size=(_SCANNED_POINTS, problem.dim))
        )
        x += (problem.x0 == 0) * random.normal(size=x.shape)
        y = random.random((_SCANNED_POINTS, problem.outputs))
        z = random.normal(size=(*y.shape, problem.noises))
        breaks, scan = find_breaks(
            problem, CoefficientSamples(LOCAL.put(problem), y[:, 0], x, y, z)
        )
        changes = breaks[:_MOST_CHANGES]
        if scan is not None:
            even = np.union1d(np.linspace(0, horizon, _SCANNED_STEPS + 1), changes)
            halves = np.setdiff1d(scan.resolving(even, _MOST_CHANGES), even)
            around = np.searchsorted(even, halves)
            changes = np.concatenate([changes, halves, even[around - 1], even[around]])
    events = np.array(list(schedule(equation)))
    return Calendar(start, horizon, events, np.zeros(0) if dates is None else dates, changes)


def _course(survey: Survey, reached: Reached, config: Config) -> Course:
    problem, is_american = survey.setting.problem, survey.setting.is_american
    grid, horizon = reached.ladder.times(reached.solved.kept), float(problem.horizon)
    if grid is None:
        horizon = _LIFETIMES * float(survey.pilot.laws[0] @ survey.is_readable(0))
        grid = reached.ladder.calendar._replace(horizon=horizon).grid(_STATIONARY_STEPS, 0)
        grid = grid._replace(times=np.linspace(0, horizon, len(grid.times)))
    with jax.enable_x64():
        ends = survey.ranges[-1].clip(*survey.box)
        low, high = np.nan_to_num(fetch(jax.vmap(problem.chart)(ends)))
    spread = np.full(problem.outputs, max(survey.pilot.size, reached.size))
    return Course(
        config=dataclasses.replace(config, scheme="lattice"),
        cloud=Cloud(
            (low + high) / 2, (high - low) / 13 + 1e-30, np.eye(problem.dim)[0], np.ones(())
        ),
        scales={
            "y_centre": reached.values[:, 0],
            "y_scale": spread,
            "z_scale": spread / horizon**0.5,
        },
        times=grid.times,
        exercise=grid.exercise | is_american,
        dates=grid.dates,
        american=is_american,
        settling=horizon if problem.timeline.has_terminal else horizon / _LIFETIMES,
        horizon=horizon,
    )


def _status(
    config: Config, answer: Answer, reached: Reached, is_cut_short: bool, has_box: bool
) -> str:
    status, message = "tolerance_met" if config.has_tolerance else "ok", None
    error, relative = answer.worst_error, answer.worst_error / reached.size
    if error > (config.tolerance or np.inf):
        status, message = "tolerance_not_met", f"the error bound {error:.3g} is above the tolerance"
    elif reached.field.grad > (config.field_tolerance or np.inf):
        status = "tolerance_not_met"
        message = f"the gradient's error {reached.field.grad:.3g} is above the `field_tolerance`"
    elif not has_box:
        status, message = "unreliable", "no box was found that holds the paths"
    elif reached.level < 2 or relative > (_LOOSE if is_cut_short else _UNRELIABLE):
        status = "unreliable"
        message = (
            f"the values on the lattice have not settled, so the bound {error:.3g} is uncertain"
        )
    if message is not None:
        advice = "The time limit or the memory allows no finer lattice"
        if not is_cut_short:
            advice = "A finer lattice would not help, and the `scheme` 'dbr2' may"
        warnings.warn(f"{message}. {advice}", AccuracyWarning, stacklevel=6)
    return status
