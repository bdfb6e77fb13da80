"""From the last level to what a file holds."""

import dataclasses

import jax
import numpy as np

from dbr_jax.checking.answer import Answer, Bounds, RegionError
from dbr_jax.checking.status import LOOSE, UNRELIABLE, missed_tolerance
from dbr_jax.config import Config
from dbr_jax.lattice.climb import PARTS, Reached
from dbr_jax.lattice.first_levels import ORDERED
from dbr_jax.lattice.survey import Survey
from dbr_jax.planning.plan import Course
from dbr_jax.runtime.arrays import TINY
from dbr_jax.runtime.devices import fetch
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.storage.format3 import LatticeRecord

_DEVIATIONS_OF_RANGE = 13
_LIFETIMES, _STATIONARY_STEPS = 8, 128  # For the paths of a stationary problem.


def record_of(survey: Survey, reached: Reached, config: Config) -> LatticeRecord:
    """Without its status and times."""
    ladder, solved, course = reached.ladder, reached.solved, course_of(survey, config, reached)
    steps = len(course.times) - 1
    places = 0 if survey.times is None else np.searchsorted(survey.times.times, course.times[1:])
    tables = solved.tables.reshape(*solved.tables.shape[:2], -1)
    return LatticeRecord(
        course=course,
        nodes=[axis.refined(solved.kept) for axis in ladder.mesh],
        continuous=tuple(survey.continuous),
        tables=tables.astype(jax.dtypes.canonicalize_dtype(float)),
        ranges=survey.ranges[np.broadcast_to(places, steps).clip(max=len(survey.ranges) - 1)],
        growth=np.resize(solved.growth, steps),
        finest=ladder.nodes(reached.level).shape,
        answer=_answer(reached),
        acting=solved.acting.reshape(tables.shape) if solved.acting.size else None,
    )


def status_of(
    config: Config, survey: Survey, reached: Reached, is_cut_short: bool
) -> tuple[str, str | None]:
    """With any warning."""
    status = "tolerance_met" if config.has_tolerance else "ok"
    error = (answer := _answer(reached)).worst_error
    if message := missed_tolerance(config, answer):
        status = "tolerance_not_met"
    elif not survey.is_settled:
        status, message = "unreliable", "no box was found that holds the paths"
    elif reached.level < ORDERED or error > (LOOSE if is_cut_short else UNRELIABLE) * reached.size:
        status = "unreliable"
        message = (
            f"the values on the lattice have not settled, so the bound {error:.3g} is uncertain"
        )
    advice = "The time limit or the memory allows no finer lattice"
    if not is_cut_short:
        advice = "A finer lattice would not help"
    return status, message and f"{message}. {advice}"


def _answer(reached: Reached) -> Answer:
    value, errors, region = reached.values[:, 0], reached.errors[:, 0], None
    if reached.region_error is not None:
        lasting = float((errors - reached.of_mesh[:, 0]).max())
        region = RegionError(reached.region_error, lasting, reached.size, None)
    ends = (value - errors, value + errors, 0 * value, 0 * value)
    bounds = Bounds(*(end.item() if len(value) == 1 else end for end in ends))
    sampling, of_box, of_steps = (reached.lasting[part][:, 0] for part in PARTS)
    parts = sampling, of_box, of_steps + reached.of_mesh[:, 0]
    return Answer(value, 0 * value, *parts, bounds, reached.field, region=region)


def course_of(survey: Survey, config: Config, reached: Reached | None = None) -> Course:
    """That of the last level, or else of the pilot."""
    problem, is_american = survey.setting.problem, survey.setting.is_american
    grid = survey.times if reached is None else reached.ladder.times(reached.solved.timed)
    horizon = float(problem.horizon)
    if grid is None:
        horizon = _LIFETIMES * float(survey.pilot.laws[0] @ survey.is_readable(0))
        if problem.timeline.is_average:
            horizon = _LIFETIMES * survey.pilot.settling
        grid = survey.calendar._replace(horizon=horizon, grading=1).grid(_STATIONARY_STEPS, 0)
        grid = grid._replace(times=np.linspace(0, horizon, len(grid.times)))
    with jax.enable_x64():
        ends = survey.ranges[-1].clip(*survey.box)
        low, high = np.nan_to_num(fetch(jax.vmap(problem.chart)(ends)))
    value = survey.pilot.value if reached is None else reached.values[:, 0]
    spread = np.full(problem.outputs, max(survey.pilot.size, np.abs(value).max(), TINY))
    deviations = (high - low) / _DEVIATIONS_OF_RANGE + TINY
    return Course(
        config=dataclasses.replace(config, scheme="lattice"),
        cloud=Cloud((low + high) / 2, deviations, np.eye(problem.dim)[0], np.ones(())),
        scales={"y_centre": value, "y_scale": spread, "z_scale": spread / horizon**0.5},
        times=grid.times,
        exercise=grid.exercise | is_american,
        dates=grid.dates,
        american=is_american,
        settling=horizon if problem.timeline.has_terminal else horizon / _LIFETIMES,
        horizon=horizon,
    )
