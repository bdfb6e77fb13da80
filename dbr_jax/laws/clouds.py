"""Simulated points of the law, at the times on which a model of it is fitted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from dbr_jax.collocation.model import Clock
from dbr_jax.errors import InputError
from dbr_jax.evaluation import trajectories
from dbr_jax.laws import langevin
from dbr_jax.laws.source import Source
from dbr_jax.runtime.arrays import TINY, Batch, Scalar, State
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random
from dbr_jax.stepping.faults import unsettled_process
from dbr_jax.stepping.roles import Restraint

PATHS, TIMES = 8192, 25
_STEP = 0.05  # Of the least time in which a state crosses its spread.
_STEPS, _MOST_STEPS = 128, 8192  # Of one run, and of all.
_EARLY = 0.01  # Of the horizon or of the time to settle: from then on a point has a density.
_FORGOTTEN = 0.15  # A correlation between the ends of a run.
_START_ROUNDS = 12


class Clouds(NamedTuple):
    """Arrays have the times first, and then the paths. A stationary law's all have the time 0."""

    clock: Clock
    times: np.ndarray
    x: np.ndarray  # With any regime as the last state.
    is_alive: np.ndarray
    has_density: np.ndarray  # It is alive, and on no limit.
    settling: np.ndarray  # For each time: the longest in which a state crosses its spread.
    has_settled: bool


def simulate(source: Source, random: Random) -> Clouds:
    x = _starts(source, random)
    if source.is_stationary:
        return _settled(source, x, random)
    horizon = source.horizon
    late = _run(source, x[: langevin.CHUNK], np.array([horizon]), horizon / _STEPS, random)[0][0]
    shortest, longest = _time_scales(source, horizon, late)
    first = _EARLY * min(horizon, longest)
    clock = Clock(0.0, first, horizon)
    if source.log_start is not None:
        clock = Clock(-min(_time_scales(source, 0.0, x)[0], horizon), 0.0, horizon)
    times = clock.times(np.linspace(-1, 1, TIMES)).clip(0, horizon)
    step = np.clip(_STEP * shortest, horizon / _MOST_STEPS, horizon / _STEPS)
    x, is_alive = _run(source, x, times, step, random)
    settling = [_time_scales(source, t, own)[1] for t, own in zip(times, x, strict=True)]
    return Clouds(
        clock, times, x, is_alive, is_alive & ~_is_on_limit(source, x), np.array(settling), True
    )


def _settled(source: Source, x: np.ndarray, random: Random) -> Clouds:
    """Runs grow longer until one forgets its start, and leaves the moments as they were."""
    x0 = np.asarray(source.problem.x0, float)
    shaken = x.copy()
    shaken[:, : len(x0)] += (
        0.1 * np.where(x0 == 0, 1, x0) * random.host.uniform(-1, 1, (len(x), len(x0)))
    )
    step, spent, steps = _STEP * _time_scales(source, 0.0, shaken)[0], 0, _STEPS
    while True:
        before, x = x, _run(source, x, np.array([steps * step]), step, random)[0][0]
        if not np.isfinite(x).all():
            raise unsettled_process()
        spent, scale = spent + steps, x.std(axis=0)
        shortest, longest = _time_scales(source, 0.0, x)
        moved = np.abs([x.mean(axis=0) - before.mean(axis=0), scale - before.std(axis=0)]) / (
            scale + TINY
        )
        kept = np.mean((x - x.mean(axis=0)) * (before - before.mean(axis=0)), axis=0) / (
            scale**2 + TINY
        )
        is_steady = moved.max() < 6 / PATHS**0.5
        if (is_steady and kept.max() < _FORGOTTEN) or spent > _MOST_STEPS:
            break
        steps *= 2 if 0.7 < _STEP * shortest / step < 1.5 else 1
        step = _STEP * shortest
    if moved.max() > 0.2:
        raise unsettled_process()
    times = max(steps * step / 8, longest) * np.arange(1, 9)
    x = _run(source, x, times, step, random)[0]
    has_density, has_settled = ~_is_on_limit(source, x), is_steady and kept.max() < _FORGOTTEN
    return Clouds(
        Clock(2 * longest, 0.0, longest),
        0 * times,
        x,
        has_density | True,
        has_density,
        longest + 0 * times,
        bool(has_settled),
    )


def _starts(source: Source, random: Random) -> np.ndarray:
    x = np.tile(np.asarray(source.problem.x0, float), (PATHS, 1))
    if source.log_start is not None:
        log_density, length = Partial(_log_start, source), 1.0
        root = np.diag(0.1 * np.where(x[0] == 0, 1, np.abs(x[0])))
        for _ in range(_START_ROUNDS):
            x, length = langevin.mixed(log_density, x, root, random, length)
            if x.std(axis=0).all():
                root, length = langevin.root_of(x, x[0] == x[0]), min(length, 1.0)
        if not (
            x.std(axis=0).all() and np.abs(x).max() < 1e6 * (1 + np.abs(source.problem.x0).max())
        ):
            raise InputError("`log_start` must be finite about `x0`, and fall away from there")
    return np.pad(x, [(0, 0), (0, source.regimes > 1)])


def _run(
    source: Source, x: np.ndarray, times: np.ndarray, step: float, random: Random
) -> tuple[np.ndarray, np.ndarray]:
    problem, field = source.problem, source.field
    grid = trajectories.merged(np.zeros(1), times, round(times[-1] / step))
    u = None if field is None else Partial(type(field).u, field)
    simulation = trajectories.Simulation(
        problem,
        grid,
        np.zeros(len(grid), int),
        u,
        starts=x[:, : problem.dim],
        impulse=field if problem.traits.intervenes else None,
    )
    if source.regimes > 1:
        simulation = simulation._replace(regime=x[:, -1].astype(np.int32))
    seen = simulation.at(times, len(x), int(random.host.integers(2**31)))[0]
    x = np.dstack([seen.path.x, *[seen.regime] * (source.regimes > 1)]).astype(float)
    return x.swapaxes(0, 1), np.asarray(seen.is_alive).T


def _time_scales(source: Source, t: float, x: np.ndarray) -> tuple[float, float]:
    """The least and the longest in which a state crosses its spread."""
    dim = source.problem.dim
    drift, variance, events = fetch(_speeds(*LOCAL.put((source, t, x[: langevin.CHUNK, :dim]))))
    scale = x[:, :dim].std(axis=0) + TINY
    rates = np.nanmean(variance, axis=0) / scale**2 + np.nanstd(drift, axis=0) / scale
    rates = np.append(rates[(rates > 0) & (scale > 1e-29)], [events.mean()] * bool(events.any()))
    return (1 / rates.max(), 1 / rates.min()) if len(rates) else (1.0, 1.0)


def _is_on_limit(source: Source, x: np.ndarray) -> np.ndarray:
    if not source.problem.parts_in(Restraint):
        return np.zeros(x.shape[:2], bool)
    return np.array(
        fetch([_touches(*LOCAL.put((source, own[:, : source.problem.dim]))) for own in x])
    )


def _log_start(source: Source, x: State) -> Scalar:
    assert source.log_start is not None
    problem = source.problem
    is_inside = problem.contains(x) & ((x > 0) | ~jnp.asarray(problem.dynamics.positive)).all()
    return jnp.where(is_inside, source.log_start(x).reshape(()), -jnp.inf)


@program
def _touches(source: Source, x: Batch) -> Batch:
    (part,) = source.problem.parts_in(Restraint)
    return jax.vmap(lambda x: part.touched(x).any())(x)


@program
def _speeds(source: Source, t: Scalar, x: Batch) -> tuple[Batch, ...]:
    def at(x: State) -> tuple:
        own = source.coefficients(t, x, 0)
        return (
            own.drift,
            jnp.diag(own.diffusion),
            own.switching.sum() + source.problem.random_move_rate(t, x),
        )

    return jax.vmap(at)(x)
