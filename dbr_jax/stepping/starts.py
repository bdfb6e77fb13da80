"""Where paths begin."""

import numpy as np

from dbr_jax.numerics.calculus import over_points
from dbr_jax.runtime.arrays import Batch
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Starter

_FEW_STATES = 3
_MOST_SPREADS = 3
_BEYOND = 0.05  # Of each side of a box: so many points lie on each face.


def starting_points(
    problem: Problem, random: np.random.Generator, count: int, spread: np.ndarray | None = None
) -> np.ndarray:
    """With any further `spread` of each state, (d,), in the chart."""
    x = _in_region(problem, random, count)
    if spread is None:
        return x
    moves = spread * random.normal(size=x.shape).clip(-_MOST_SPREADS, _MOST_SPREADS)
    moved = x * np.exp(moves) if problem.chart.logarithmic else x + moves
    return _placed(problem, random, moved, is_fair=False)


def _in_region(problem: Problem, random: np.random.Generator, count: int) -> np.ndarray:
    """x0, or with a region a quarter at x0 and the rest over the box and along its diagonal."""
    x0, low, high = fetch((problem.x0, problem.low, problem.high))
    if (low == x0).all() and (high == x0).all():
        return np.tile(x0, (count, 1))
    # Uniform points in many dimensions never have all their coordinates high or low together.
    together = (2 * random.random((count, 1)) - 0.7).clip(0, 1) * (np.sum(low < high) > _FEW_STATES)
    position = together * random.random((count, 1))
    position = position + (1 - together) * random.random((count, problem.dim))
    points = low + (high - low) * (1.2 * position - 0.1).clip(0, 1)
    points[::4] = x0
    return _placed(problem, random, points, is_fair=False)


def region_points(problem: Problem, random: np.random.Generator, count: int) -> np.ndarray:
    """Uniform on the region, but for a few on its faces, where a fit is weakest.

    Those outside the domain give way to points on the way to x0.
    """
    low, high = fetch((problem.low, problem.high))
    shares = random.uniform(-_BEYOND, 1 + _BEYOND, (count, len(low))).clip(0, 1)
    return _placed(problem, random, low + (high - low) * shares, is_fair=True)


def _placed(
    problem: Problem, random: np.random.Generator, x: np.ndarray, is_fair: bool
) -> np.ndarray:
    for part in problem.parts_in(Starter):
        x = part.starts(problem, random, x, is_fair)
    return (
        fetch(_brought_inside(problem.without_payoffs, x)) if problem.traits.confines_paths else x
    )


@program
def _brought_inside(problem: Problem, x: Batch) -> Batch:
    return over_points(problem.brought_inside, 1)(x)
