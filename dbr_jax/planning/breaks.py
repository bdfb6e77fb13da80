"""Finds the times at which the equation jumps, so that the grid can straddle them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.equation import INSTANT
from dbr_jax.planning.discontinuities import find_jumps
from dbr_jax.planning.reading import Reader, Reading
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import local_layout
from dbr_jax.traced.diffusion import General
from dbr_jax.traced.problem import Problem

_HALVINGS = 18  # The segment that spans the whole horizon then ends within an instant.
_SLICES = 2048  # Of the horizon, in the search of a user's `step`.
_STANDS_OUT = 8  # Times the moves in the slices on both sides.
_MOST_HIDDEN = 256


def find_breaks(problem: Problem, read: Reader, point: Any, reading: Reading) -> np.ndarray:
    """Of any of its functions. `reading` is that at `point`."""
    _, x, y, z = point
    times, found = np.linspace(0, problem.horizon, len(x)), [np.zeros(0)]
    timed: list[Any] = [problem.driver, problem.walls and problem.walls.value]
    timed.append(problem.leaps and problem.leaps.rate_function)
    if not problem.dynamics.exact or any(function and function.reads(0) for function in timed):

        def values(t: np.ndarray) -> np.ndarray:
            reading = read(t, x, y, z)
            return np.concatenate([reading.f, reading.coefficients, reading.others], axis=1)

        found.append(find_jumps(values, times, halvings=_HALVINGS))
    if problem.obstacle is not None and problem.obstacle.reads(0):
        # At most points the reward may be zero on both sides of its jump.
        ranks = np.argsort(np.maximum(reading.reward, reading.g)[:, 0])
        places = [np.tile(x[ranks[int(q * (len(x) - 1))]], (len(x), 1)) for q in (0.5, 0.9, 1)]

        def rewards(t: np.ndarray) -> np.ndarray:
            return np.concatenate([read(t, place, y, z).reward for place in places], axis=1)

        found.append(find_jumps(rewards, times, halvings=_HALVINGS))
    return distinct(np.concatenate(found), float(problem.horizon))


def find_hidden_jumps(problem: Problem, placed: Problem, x: np.ndarray) -> np.ndarray:
    """Times across which the user's own `step` moves the point x, however short it is."""
    dynamics, horizon = problem.dynamics, float(problem.horizon)
    if not isinstance(dynamics, General) or dynamics.step_function is None:
        return np.zeros(0)
    rounding = 8 * np.finfo(problem.x0.dtype).eps * np.abs(x)

    def moves(t: np.ndarray, h: float) -> np.ndarray:
        return np.abs(jax.device_get(_drift_away(placed, *local_layout().put((t, h, x)))) - x)

    # Slices overlap, since a jump at the very end of one may be lost to rounding.
    h = horizon / _SLICES
    starts = np.arange(_SLICES) * h
    sizes = moves(starts, 1.25 * h)
    around = np.maximum(np.roll(sizes, 2, axis=0), np.roll(sizes, -2, axis=0))
    found = np.flatnonzero((sizes > _STANDS_OUT * around + rounding).any(axis=1))[:_MOST_HIDDEN]
    starts, h = np.resize(starts[found], _SLICES), 1.25 * h
    while len(found) and h > INSTANT * horizon / 4:
        h *= 0.6
        early, late = (moves(starts + shift, h).sum(axis=1) for shift in (0, 2 * h / 3))
        starts = np.where(early >= late, starts, starts + 2 * h / 3)
    return distinct(starts[: len(found)] + h / 2, horizon)


def distinct(times: np.ndarray, horizon: float) -> np.ndarray:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > 5 * INSTANT * horizon]


@kernel
def _drift_away(problem: Problem, t: jax.Array, h: Any, x: jax.Array) -> jax.Array:
    return jax.vmap(lambda t: problem.dynamics.step(t, h, x, jnp.zeros(problem.noises)))(t)
