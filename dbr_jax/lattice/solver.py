"""One solve on a lattice, in float64: the survey, and then the climb from level to level."""

import dataclasses
import pathlib
import time
from typing import NamedTuple

import jax
import numpy as np

from dbr_jax.checking.actions import MOST_RESTARTS
from dbr_jax.config import Config
from dbr_jax.equation import Equation, is_american, schedule
from dbr_jax.lattice import jumps, unseen
from dbr_jax.lattice.backward import Setting, Unsuitable
from dbr_jax.lattice.climb import Climb, Reached
from dbr_jax.lattice.dates import calendar_of
from dbr_jax.lattice.generator import all_rivals, is_correlated, is_linear_in_slopes
from dbr_jax.lattice.reading import Reader
from dbr_jax.lattice.record import course_of, record_of, status_of
from dbr_jax.lattice.states import survey_states
from dbr_jax.lattice.survey import Survey
from dbr_jax.planning.probe import run_probe
from dbr_jax.runtime.progress import Progress
from dbr_jax.sizes.budget import Budget
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain
from dbr_jax.storage.format3 import LatticeRecord
from dbr_jax.storage.journal import Journal
from dbr_jax.tracing.traced import Role, Traced

_MOST_CONTINUOUS = 4
# Where the regression could answer instead: the most states that move continuously, and the most of
# the budget that the least work may be. Beyond either, the regression is the more accurate.
_MOST_MOVING, _MOST_OF_BUDGET = 3, 0.5
_MOST_STATES = 12  # With the flags and counters.
_MILD_GRADING = 1.25  # Where the longest step limits the speed of a policy.
_LOSS_OF_ACTIONS = 1e-4  # Of u. A smaller one only enters the bound.


class Climbed(NamedTuple):
    survey: Survey
    reached: Reached
    is_cut_short: bool
    timings: dict[str, float]


class Found(NamedTuple):
    problem: Problem  # With any better actions.
    record: LatticeRecord
    warning: str | None
    climbed: Climbed


def solve_on_lattice(
    equation: Equation,
    problem: Problem,
    config: Config,
    budget: Budget,
    is_forced: bool,
    earlier: LatticeRecord | None,
) -> Found:
    """Starts again whenever fresh actions beat those of the policy's search."""
    for restarts in range(MOST_RESTARTS + 1):
        climbed = climb(
            equation, problem, config, budget, is_forced, restarts=restarts, earlier=earlier
        )
        survey, reached, is_cut_short, timings = climbed
        with jax.enable_x64():
            loss = unseen.loss_of_actions(Reader(survey, reached.ladder, reached.solved), problem)
        goal = min(_LOSS_OF_ACTIONS * reached.size, config.tolerance or np.inf)
        counts = loss.bound > max(goal, reached.errors[:, 0].max()) / 2
        is_beaten = counts and loss.better_actions is not None
        if not is_beaten or restarts == MOST_RESTARTS or budget.allowance.left < budget.spent:
            break
        problem = problem.with_known_actions(loss.better_actions)
    lasting = reached.lasting | {"regression": reached.lasting["regression"] + loss.bound}
    reached = reached._replace(lasting=lasting)
    status, warning = status_of(config, survey, reached, is_cut_short)
    record = dataclasses.replace(
        record_of(survey, reached, config),
        status=status,
        seconds=time.perf_counter() - budget.started,
        timings=timings,
        known_actions=problem.known_actions,
        work=budget.spent,
    )
    return Found(problem, record, warning, climbed)


def climb(
    equation: Equation,
    problem: Problem,
    config: Config,
    budget: Budget,
    is_forced: bool = True,
    start: float = 0.0,
    restarts: int = 0,
    earlier: LatticeRecord | None = None,
) -> Climbed:
    """From x0 at the time `start`."""
    progress, began = Progress(config.progress, lambda: budget.seconds_left), time.perf_counter()

    def on_round(work: float) -> bool:
        budget.spend(work)
        progress.advance()
        return 2 * work < budget.allowance.left

    _check_suitable(problem)
    with jax.enable_x64(), progress.stage("finding the box and the mesh", 0, compiles=True):
        wide = in_float64(problem)
        calendar = calendar_of(equation, wide, start)
        states = survey_states(wide, calendar)
        count = len(states.continuous)
        moving = count - states.is_constant.sum()
        if not 0 < count <= _MOST_CONTINUOUS or (moving > _MOST_MOVING and not is_forced):
            raise _too_many(count)
        if states.is_suspect:
            name_any_fault(equation, problem)
        if not is_linear_in_slopes(wide) and (count > 1 or not states.is_noisy.any()):
            calendar = calendar._replace(grading=_MILD_GRADING)
        rule = jumps.quadrature(wide, count, 0)
        setting = Setting(
            wide,
            is_american(equation),
            states.is_noisy,
            rule,
            all_rivals(count),
            is_correlated(wide),
        )
        most_work = np.inf if is_forced else _MOST_OF_BUDGET * budget.total
        most_work = min(most_work, budget.work_before_result)
        survey = Survey(setting, states, calendar, on_round, most_work)
    journal, surveyed = Journal(), time.perf_counter()
    if config.checkpoint_dir is not None:
        journal = Journal.claimed(
            pathlib.Path(config.checkpoint_dir), equation, problem, course_of(survey, config)
        ).within(f"restart{restarts}" * bool(restarts))
    with jax.enable_x64():
        found = Climb(survey, config, budget, progress, journal, earlier).run()
    timings = {"probe": surveyed - began, "backward": time.perf_counter() - surveyed, "check": 0.0}
    return Climbed(survey, *found, timings)


def name_any_fault(equation: Equation, problem: Problem) -> None:
    """The regression's probe raises if the paths themselves meet one."""
    with jax.enable_x64(problem.x0.dtype == np.float64):
        run_probe(problem.completed(), list(schedule(equation)))


def in_float64(problem: Problem) -> Problem:
    """But for the user's functions, which keep the precision in which they were traced."""

    def widened(leaf: Traced | np.ndarray) -> Traced | np.ndarray:
        is_real = not isinstance(leaf, Traced) and np.asarray(leaf).dtype.kind == "f"
        return np.array(leaf, float) if is_real else leaf

    return jax.tree.map(widened, problem, is_leaf=lambda node: isinstance(node, Traced))


def _check_suitable(problem: Problem) -> None:
    if problem.dim > _MOST_STATES:
        raise _too_many(problem.dim)
    is_timed = any(f.reads("t") for f in problem.functions if f.role == Role.VOLATILITY)
    reflects = any(part.reflects for part in problem.parts_in(Domain))
    if reflects and problem.dim > 1 and (is_timed or problem.traits.reads_solution):
        raise Unsuitable(
            "it cannot reflect several states whose `sigma` depends on t, on an action or on u"
        )


def _too_many(count: int) -> Unsuitable:
    return Unsuitable(
        f"it takes 1 to {_MOST_CONTINUOUS} states that vary continuously, found {count}"
    )
