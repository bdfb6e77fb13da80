"""A quick look at the equation on plain paths, from which every default is chosen."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dbr_jax.errors import InputError, SolverError
from dbr_jax.planning import reading as readings
from dbr_jax.planning.breaks import distinct, find_breaks, find_hidden_jumps
from dbr_jax.planning.discontinuities import find_jumps, neighbours
from dbr_jax.planning.event_probe import EventSurvey, survey_events
from dbr_jax.planning.reading import Reader, Reading
from dbr_jax.planning.tails import Tails, measure_tails
from dbr_jax.planning.trial import Trial, run_trial
from dbr_jax.runtime.devices import local_layout
from dbr_jax.sampling.randomness import Stream, key_data
from dbr_jax.traced.problem import Problem
from dbr_jax.validation import brief

_POINTS, _FEW_POINTS = 2048, 256
_FEW_FROM = 512  # Dimensions.
_LOOSE = 160_000  # Plain paths: 1% of the spread of g. A usual pass does ten times better.
_SAME_SPREAD = 0.8  # If few points show less of it, rare paths matter.


@dataclasses.dataclass(frozen=True)
class Survey:
    """The raw readings of the probe. It uses no seed, so every seed gets the same plan."""

    problem: Problem
    trial: Trial
    y: np.ndarray  # A guess of u at each point: mostly g.
    reading: Reading  # At random times, with that y, and z from g.
    shaken: Reading  # The same with y and z disturbed, to find what that choice hides.
    terminal_kinks: bool
    terminal_jumps: np.ndarray  # Points at which g jumps.
    driver_jumps: bool
    source_kinks: bool
    breaks: np.ndarray  # Times at which f, μ, σ, the obstacle or the user's step jumps.
    hidden_jumps: np.ndarray  # Those of the step.
    pointed_obstacle: bool  # It has a jump or a concave kink, where u does not paste smoothly.
    events: EventSurvey
    tails: Tails
    start: Reading  # At x0 and t = 0, with one row.

    @property
    def x(self) -> np.ndarray:
        """(points, d), at the horizon."""
        return self.trial.x

    @property
    def chart(self) -> np.ndarray:
        return self.reading.chart.astype(float)


def plain_paths(spread: float, tolerance: float | None) -> float:
    """How many would meet the tolerance, with half of it left for other errors."""
    return (4 * spread / tolerance) ** 2 if tolerance and spread > 0 else np.inf


def is_loose(spread: float, tolerance: float | None) -> bool:
    return plain_paths(spread, tolerance) < _LOOSE


class _Look(NamedTuple):
    """The first stage of a survey."""

    random: np.random.Generator
    trial: Trial
    at_horizon: Reading

    @property
    def spread(self) -> float:
        return float((self.at_horizon.g + self.trial.paid).std(axis=0).max())


def _look(problem: Problem, placed: Problem, count: int) -> _Look:
    random = np.random.default_rng(key_data(0, Stream.PROBE)[:1])
    trial = run_trial(problem, placed, random, count)
    y = np.zeros((count, problem.outputs))
    z = np.zeros((count, problem.outputs, problem.noises))
    at_horizon = readings.read(placed, np.full(count, problem.horizon), trial.x, y, z)
    _check_terminal(problem, trial.x, at_horizon)
    return _Look(random, trial, at_horizon)


def survey(problem: Problem, tolerance: float | None = None) -> Survey:
    """Probes a problem whose arrays are on the host. A loose tolerance gets by on few points."""
    placed = local_layout().put(problem)
    look = _look(problem, placed, _POINTS if problem.dim <= _FEW_FROM else _FEW_POINTS)
    if problem.dim <= _FEW_FROM and is_loose(look.spread, tolerance):
        few = _look(problem, placed, _FEW_POINTS)
        look = few if few.spread > _SAME_SPREAD * look.spread else look
    (random, trial, at_horizon), read = look, functools.partial(readings.read, placed)
    x, count = trial.x, len(trial.x)

    t = problem.horizon * random.random(count)
    y, z = at_horizon.g, np.nan_to_num(at_horizon.g_z, posinf=0, neginf=0)
    if problem.absorbs:
        y = y + trial.paid.astype(y.dtype)
    if problem.is_stationary:
        first = read(t, x, y, z)
        damping = 1 + problem.lifetime * np.abs(first.f_y).sum(axis=2)
        y = y + np.nan_to_num(problem.lifetime * first.f / damping)
    reading = read(t, x, y, z)
    _check_finite("driver", reading.f, t=t, y=y, x=x)
    _check_finite("obstacle", reading.reward, t=t, x=x)

    size = y.std(axis=0) + 0.1 * np.abs(y).mean(axis=0) + 1e-3 * np.abs(reading.f).mean(axis=0)
    z_size = size[:, None] / np.sqrt(problem.horizon * problem.noises)
    shaken_point = (
        t,
        x,
        y + 0.5 * size * random.normal(size=y.shape),
        z + 0.5 * z_size * random.normal(size=z.shape),
    )
    start = read(np.zeros(count), np.tile(problem.x0, (count, 1)), y, z)

    def jumps(select: Callable[[Reading], np.ndarray]) -> np.ndarray:
        # Time stays fixed: a jump in t does not spoil gradients in x.
        return find_jumps(lambda *point: select(read(t, *point)), *shaken_point[1:])

    line = random.normal(size=problem.dim) * x.std(axis=0) / reading.unit.mean(axis=0)
    terminal_jumps = jumps(lambda r: r.g)
    has_source = problem.driver is not None and problem.driver.reads(1)
    fixed = (np.full(count, problem.horizon / 2), x, np.tile(y.mean(axis=0), (count, 1)), 0 * z)
    hidden_jumps = find_hidden_jumps(problem, placed, x[0])
    breaks = find_breaks(problem, read, shaken_point, reading)
    return Survey(
        problem=problem,
        trial=trial,
        y=y,
        reading=reading,
        shaken=read(*shaken_point),
        terminal_kinks=not np.isfinite([start.g_x, reading.g_x]).all()
        or not np.isfinite(start.g).all()
        or len(jumps(lambda r: r.g_x @ line)) > 0,
        terminal_jumps=terminal_jumps,
        driver_jumps=(problem.driver is not None and len(jumps(lambda r: r.f)) > 0)
        or (problem.leaps is not None and len(jumps(lambda r: r.others[:, -1:])) > 0),
        pointed_obstacle=problem.obstacle is not None
        and (len(jumps(lambda r: r.reward)) > 0 or _has_concave_kink(read, shaken_point, line)),
        breaks=distinct(np.concatenate([breaks, hidden_jumps]), float(problem.horizon)),
        hidden_jumps=hidden_jumps,
        events=survey_events(problem, placed, trial, line),
        tails=measure_tails(problem, read, trial, (t, x, y, z), reading),
        start=Reading(*(array[:1] for array in start)),
        source_kinks=has_source
        and (
            not np.isfinite([start.f_x, read(*fixed).f_x]).all()
            or len(find_jumps(lambda x: read(fixed[0], x, *fixed[2:]).f_x @ line, x)) > 0
        ),
    )


def _has_concave_kink(read: Reader, point: Any, line: np.ndarray) -> bool:
    t, x, *others = point
    t = np.full_like(t, t.max() / 2)
    kinks = find_jumps(lambda x: read(t, x, *others).reward_x @ line, x)
    if not len(kinks):
        return False
    kinks, step = np.resize(kinks, x.shape), 0.01 * (neighbours(x) - x)
    low, middle, high = (read(t, kinks + s * step, *others).reward for s in (-1, 0, 1))
    bend = low + high - 2 * middle
    return bool(np.mean(bend < -0.2 * np.abs(bend).mean()) > 0.02)


def _check_terminal(problem: Problem, x: np.ndarray, reading: Reading) -> None:
    _check_finite("terminal", reading.g, x=x)
    if problem.obstacle is None:
        return
    shortfall = (reading.reward - reading.g)[:, 0]
    if shortfall.max() > 1e-4 * np.abs([reading.reward, reading.g]).max():
        worst = shortfall.argmax()
        raise InputError(
            f"`terminal` must not be below `obstacle` at the horizon; at x = {brief(x[worst])} "
            f"found {brief(reading.g[worst])} against {brief(reading.reward[worst])}"
        )


def _check_finite(name: str, values: np.ndarray, **arguments: np.ndarray) -> None:
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if len(bad):
        where = ", ".join(f"{key} = {brief(value[bad[0]])}" for key, value in arguments.items())
        raise SolverError(
            f"before the first step, `{name}` returned the non-finite value {brief(values[bad[0]])}"
            f" at {where}. It must be finite wherever the paths go: guard logarithms, roots and "
            "divisions with `jnp.maximum`"
        )
