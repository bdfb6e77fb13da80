"""Finds the times at which the equation is discontinuous, so that the grid can straddle them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.equation import INSTANT
from dbr_jax.numerics.discontinuities import find_discontinuities
from dbr_jax.planning.samples import CoefficientSamples
from dbr_jax.planning.time_scan import TimeScan
from dbr_jax.runtime.arrays import Batch, Scalar, State
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import Role

_HALVINGS = 18  # The segment that spans the whole horizon then ends within an instant.
_HALVINGS_OF_CELL = 8  # Of the scan, which then ends within the rounding of t.
_SLICES = 2048  # Of the horizon, in the search of a user's `step`.
_STANDS_OUT = 8  # Times the moves in the slices on both sides.
_MOST_HIDDEN = 256


def find_breaks(
    problem: Problem, samples: CoefficientSamples
) -> tuple[np.ndarray, TimeScan | None]:
    """Of any of its functions. Also returns the scan of those that a step integrates."""
    x, timed = samples.x, {f.role for f in problem.functions if f.reads("t")}
    horizon, count = float(problem.horizon), len(x)
    found, scan = [np.zeros(0)], None

    def scanned(function: Callable[[np.ndarray], np.ndarray]) -> TimeScan:
        scan = TimeScan.of(function, horizon, count)
        starts, ends = scan.steepest_cells(count)
        found.append(find_discontinuities(function, starts, halvings=_HALVINGS_OF_CELL, ends=ends))
        return scan

    def held(row: int, **changed: np.ndarray) -> CoefficientSamples:
        """Every point is that of one row."""
        return samples.at(**{n: getattr(samples, n)[np.full(count, row)] for n in "xyz"} | changed)

    if timed - {Role.PAYOFF, Role.RANDOM_MOVE}:

        def values(t: np.ndarray, points: CoefficientSamples = samples) -> np.ndarray:
            then = points.at(t=t)
            return np.hstack([then.driver.value, then.process.mixture, then.others.value])

        # The scan has two points, on either side of x0. A break elsewhere shows on the others.
        mirrored = held(0), held(1)
        scan = scanned(lambda t: np.hstack([values(t, points) for points in mirrored]))
        times = np.linspace(0, horizon, count)
        found.append(find_discontinuities(values, times, halvings=_HALVINGS))
    if Role.PAYOFF in timed:
        # At most points the reward may be zero on both sides of its discontinuity.
        sizes = np.hstack([samples.reward.value, samples.terminal.value])
        ranks = np.argsort(sizes.max(axis=1))
        # A constraint shows only where it binds, as a floor or as a cap.
        far = np.full_like(samples.y, 3 * np.abs(sizes).max() + 1)
        tried = [
            held(ranks[int(share * (count - 1))], y=y)
            for share in (0.5, 0.9, 1)
            for y in [-far, far][: 1 + problem.traits.constrains]
        ]
        scanned(lambda t: np.hstack([points.at(t=t).reward.value for points in tried]))
    return distinct(np.concatenate(found), horizon), scan


def find_hidden_breaks(problem: Problem, placed: Problem, x: np.ndarray) -> np.ndarray:
    """Times across which the user's own `step` moves the point x, however short it is."""
    horizon = float(problem.horizon)
    if all(function.role != Role.STEP for function in problem.functions):
        return np.zeros(0)
    rounding = 8 * np.finfo(problem.x0.dtype).eps * np.abs(x)

    def moves(t: np.ndarray, h: float) -> np.ndarray:
        return np.abs(fetch(_drift_away(placed.diffusion_alone, *LOCAL.put((t, h, x)))) - x)

    # Slices overlap, since a move at the very end of one may be lost to rounding.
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


@program
def _drift_away(problem: Problem, t: Batch, h: Scalar, x: State) -> Batch:
    return jax.vmap(lambda t: problem.dynamics.step(t, h, x, jnp.zeros(problem.noises)))(t)
