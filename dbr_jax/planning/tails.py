"""What lies beyond the probe's paths: how large u(0, x0) can be, and what no path will see."""

from typing import Any, NamedTuple

import jax
import numpy as np

from dbr_jax.planning.reading import Reader, Reading
from dbr_jax.planning.trial import Trial, step_all
from dbr_jax.runtime.devices import local_layout
from dbr_jax.traced.diffusion import General
from dbr_jax.traced.problem import Problem

_STRETCHES = (2, 4)  # Of the paths about their centre.
# In deviations. A model is fitted up to the first and goes on as a line; the check's paths correct
# that up to the second, and inner samples reach the third. Float32 ends near the last.
_FITTED, _CHECKED, _REACHED, _END = 3.5, 4, 5, 14
_RARE_EXITS, _UNSEEN_EXITS = 1e-3, 1e-5  # Below the first share, the second may be missed.
_GROWTH_ROOM = 2  # Times what the driver adds over the horizon.


class Tails(NamedTuple):
    limits: tuple[float, float]  # On u(0, x0), from the comparison principle.
    payoff: float  # A typical size of g where it is not zero.
    unseen: float  # The part of the mean of |g| that lies beyond every path.


def measure_tails(problem: Problem, read: Reader, trial: Trial, point: Any, near: Reading) -> Tails:
    """`near` is the reading at `point`, whose states are those of the trial."""
    t, x, y, z = point
    clouds = [x, *(_stretched(problem, x, x, factor - 1) for factor in _STRETCHES)]
    readings = [near, *(read(t, cloud, y, z) for cloud in clouds[1:])]
    sizes = [np.nan_to_num(np.abs(reading.g).max(axis=1), posinf=0) for reading in readings]
    first = next((index for index, size in enumerate(sizes) if size.any()), None)
    payoff = unseen = 0.0
    if first is not None:
        payoff = float(np.median(sizes[first][sizes[first] > 0]))
        steepest = readings[first].g_z[sizes[first].argmax()]
        unseen = _unseen(problem, read, point, steepest[np.abs(steepest).max(axis=1).argmax()])
    if problem.absorbs:
        assert trial.edge is not None
        size = max(np.abs(trial.edge.values))
        payoff = max(payoff, size)
        unseen += _UNSEEN_EXITS * size * (trial.edge.absorbed < _RARE_EXITS)
    limits = (-np.inf, np.inf)
    # A driver that reads z may steer the paths anywhere, and a system has no such principle.
    if problem.outputs == 1 and not (problem.reads_z or problem.coupling):
        early = _stretched(problem, trial.midway, x, _STRETCHES[0])
        limits = _limits(problem, read, trial, (t, early, y, z), readings)
    if problem.absorbs or problem.leaps or problem.is_stationary:
        # They reach values that the probe has not seen. Only a sign is likely to hold.
        is_positive = limits[0] >= 0 and (trial.edge is None or trial.edge.values[0] >= 0)
        limits = (0.0 if is_positive else -np.inf, np.inf)
    return Tails(limits, payoff, unseen)


def _stretched(problem: Problem, base: np.ndarray, x: np.ndarray, factor: float) -> np.ndarray:
    """Adds to `base` a multiple of how far each of `x` is from their centre."""
    if problem.dynamics.logarithmic and (x > 0).all() and (base > 0).all():
        chart = np.log(x, dtype=float)
        return np.exp(np.clip(np.log(base) + factor * (chart - chart.mean(axis=0)), -60, 60))
    wide = base + factor * (x - x.mean(axis=0))
    has_floor = problem.dynamics.logarithmic or getattr(problem.dynamics, "floors", None)
    return np.maximum(wide, np.where((x >= 0).all(axis=0), 0, -np.inf)) if has_floor else wide


def _limits(
    problem: Problem, read: Reader, trial: Trial, wide: Any, readings: list[Reading]
) -> tuple[float, float]:
    """Straight lines in t that lie above and below u, where the driver allows them."""
    t, x, y, z = wide
    g = np.concatenate([reading.g for reading in readings])
    rewards = np.concatenate([reading.reward.ravel() for reading in [*readings, read(*wide)]])
    ends = np.nanmin(g), np.nanmax(np.append(g, rewards))

    def limit(way: int, end: float) -> float:
        def push(level: float) -> float:
            f = [read(t, cloud, np.full_like(y, level), z).f for cloud in (x, trial.x)]
            return max(float(np.nanmax(way * np.array(f))), 0.0)

        if problem.driver is None or not (speed := _GROWTH_ROOM * push(end)):
            return end
        far = end + way * speed * float(problem.horizon)
        return far if max(push(far), push((end + far) / 2)) <= speed else way * np.inf

    with np.errstate(all="ignore"):
        paid = (_GROWTH_ROOM * trial.payment_range).tolist()
        low, high = (limit(w, float(e) + p) for w, e, p in zip((-1, 1), ends, paid, strict=True))
    return (low, high) if low <= high else (-np.inf, np.inf)


def _unseen(problem: Problem, read: Reader, point: Any, direction: np.ndarray) -> float:
    """Integrates g along the noise in which it is steepest, where one step reaches the horizon."""
    dynamics, (t, x, y, z) = problem.dynamics, point
    is_lognormal = isinstance(dynamics, General) and dynamics.floors and not dynamics.has_kick
    direction = np.nan_to_num(direction.astype(float), posinf=0, neginf=0)
    if problem.noises == 1:
        direction = np.ones(1)
    is_confined = problem.walls or problem.is_stationary or problem.coupling
    if not (dynamics.exact or is_lognormal) or not direction.any() or is_confined:
        return 0.0
    along, width = np.linspace(_FITTED, _END, len(x) // 2, retstep=True)
    distances = np.concatenate([along, -along])
    dw = np.outer(distances, direction / np.linalg.norm(direction)) * np.sqrt(problem.horizon)
    start = (problem, 0.0, problem.horizon, np.tile(problem.x0, (len(x), 1)), dw)
    far = jax.device_get(step_all(*local_layout().put(start)))
    sizes = np.nan_to_num(np.abs(read(t, far, y, z).g).max(axis=1), posinf=0)
    sizes = sizes.astype(float).reshape(2, -1)
    line = sizes[:, :1] + (sizes[:, 1:2] - sizes[:, :1]) * np.arange(len(along))[None]
    missed = np.where(along > _REACHED, sizes, np.maximum(sizes - line, 0) * (along > _CHECKED) / 2)
    return float(width / np.sqrt(2 * np.pi) * missed.sum(axis=0) @ np.exp(-(along**2) / 2))
