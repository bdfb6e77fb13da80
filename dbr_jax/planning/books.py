"""Finds the ridge of each component of a book, such as the basket of each option.

If each is a function of one ridge, it needs only its own spline. Splines for all the ridges in
every component would make the work grow as the square of their number.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.planning.geometry import Geometry
from dbr_jax.planning.probe import Probe
from dbr_jax.planning.structure import Ridge
from dbr_jax.runtime.arrays import Array, Batch, State
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem

_POINTS = 1024
_MOST_AXES = 512
_LEAST_SHARED = 64  # Splines times components. Fewer cost little, and hold more.
_MOST_SHARED = 4096  # More cannot be afforded, so each component takes its best ridge.
_SMOOTH = 2e-3  # A roughness: that of a payoff along a ridge that has nothing to do with it is one.
_JUMPS = 4  # So many of the largest steps along a ridge may be the payoff's own.


def own_ridges(probe: Probe, geometry: Geometry, shared: int) -> list[Ridge] | None:
    """One for each component, if they should take the place of so many `shared` splines."""
    problem, structure, dim = probe.problem, geometry.structure, probe.problem.dim
    # Only then does u vary along the same ridge as its payoff.
    is_plain = problem.dynamics.is_constant and not (problem.extensions or geometry.moves_state)
    if not (problem.is_book and is_plain and shared * problem.outputs > _LEAST_SHARED):
        return None
    axes = [Ridge({"linear": axis}) for axis in np.eye(min(dim, _MOST_AXES), dim)]
    ridges = [*axes, *(ridge for ridge in structure.ridges if not ridge.minor), *structure.hidden]
    points = geometry.points.at(slice(_POINTS))
    dates = np.arange(1 + len(probe.dates))
    payoffs = np.nan_to_num(fetch(_payoffs(LOCAL.put(problem), dates, probe.x[:_POINTS])))
    # Ranks keep a few large payoffs from deciding.
    ranks = np.transpose([np.searchsorted(np.sort(own), own) for own in payoffs.T]).astype("f")
    spread = 2 * len(ranks) * ranks.var(axis=0) + 1

    def roughness(ridge: Ridge) -> tuple[np.ndarray, np.ndarray]:
        steps = np.diff(ranks[np.argsort(ridge.values(points))], axis=0) ** 2
        return steps.sum(axis=0), steps.max(axis=0)

    sums, largest = np.transpose([roughness(ridge) for ridge in ridges], (1, 0, 2))
    best, each = sums.argmin(axis=0), np.arange(problem.outputs)
    all_fit = ((sums - _JUMPS * largest)[best, each] < _SMOOTH * spread).all()
    if shared == 1 or not (all_fit or shared * problem.outputs > _MOST_SHARED):
        return None
    return [ridges[index] for index in best]


@program
def _payoffs(problem: Problem, dates: Array, x: Batch) -> Batch:
    """A mixture of all that each component may be paid at a point."""

    def at(x: State) -> Array:
        t, y = problem.horizon / 2, jnp.zeros(problem.outputs)
        paid = jax.lax.map(lambda date: problem.cross(Instant(t, date), x).paid, dates).sum(axis=0)
        source = problem.f(t, x, y, jnp.zeros((problem.outputs, problem.noises)))
        return problem.g(x) + paid + t * source + jnp.maximum(problem.reward(t, x), 0) / 2

    return jax.vmap(at)(x)
