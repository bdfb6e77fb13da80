"""Where the paths of the best policy go: the lattice's own weights, run forwards on the host.

Nothing stops these paths but an absorbing face, so u can be read wherever `simulate` leads.
Correlations are left out, since the mesh needs only the law of each state.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import linalg

from dbr_jax.lattice import points
from dbr_jax.lattice.generator import Weights
from dbr_jax.lattice.geometry import Lattice
from dbr_jax.lattice.impulses import Acts
from dbr_jax.lattice.interpolation import LINEAR
from dbr_jax.lattice.jumps import Landings
from dbr_jax.lattice.stationary import Settled, along_states, between_components, ordering
from dbr_jax.runtime.arrays import TINY64
from dbr_jax.runtime.devices import fetch
from dbr_jax.stepping.problem import Problem

_PARTS_OF_STEP = 2  # One implicit step alone has exponential tails.
_OF_THE_WAY = 0.1
_LEAST_RATE = 1e-12  # Of the usual one at which a path leaves a node. It ends those that never do.


def placed_at(lattice: Lattice, x: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Shares the masses at these points among the live nodes around each."""
    places, weights = lattice.nodes.stencil(x, LINEAR, np)
    shares = np.array(weights) * lattice.is_live[np.array(places)]
    shares *= masses / (shares.sum(axis=0) + TINY64)
    return np.bincount(np.ravel(places), shares.ravel(), len(lattice.is_live))


def stepped(
    lattice: Lattice, weights: Weights, jumps: sparse.csr_array | None, h: float, law: np.ndarray
) -> np.ndarray:
    shape, h = lattice.nodes.shape, h / _PARTS_OF_STEP
    for _ in range(_PARTS_OF_STEP):
        for state, *own in zip(lattice.nodes.continuous, *weights, strict=True):
            lower, diagonal, upper, given = (
                np.moveaxis(np.asarray(array).reshape(shape), state, -1).ravel()
                for array in (*(-h * each.mean(axis=0) for each in own), law)
            )
            found = lapack.dgtsv(upper[:-1], 1 + diagonal, lower[1:], given)[3]
            lines = (*shape[:state], *shape[state + 1 :], shape[state])
            law = np.moveaxis(found.reshape(lines), -1, state).ravel()
        if jumps is not None:
            law = law + (law * h / (1 - h * jumps.diagonal())) @ jumps
    return law.clip(min=0) * lattice.is_live


def crossed(problem: Problem, lattice: Lattice, t: float, date: int, law: np.ndarray) -> np.ndarray:
    x, goes_on, _ = points.moved(problem, t, date, np.asarray(lattice.x).T)
    return placed_at(lattice, x, law * goes_on)


def occupation(lattice: Lattice, settled: Settled, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The discounted time that the paths of a stationary problem spend at each node.

    It has a row for each regime that has its own policy. For a long-run average it is the law
    that they settle to, with a little of their way there, and comes with the time that this takes.
    """
    turn = settled.turn
    rows = len(turn.linearised.weights.lower[0] if turn.acts is None else settled.u)
    matrix, rate = along_states(lattice.strides, turn.linearised.weights, rows), settled.rate
    if settled.landings is not None:
        matrix += sparse.block_diag([of_jumps(lattice, fetch(settled.landings))] * rows)
    if turn.acts is not None and turn.urgency is not None:
        matrix += sparse.diags_array(np.tile(turn.urgency, rows)) @ turn.acts.matrix()
    if (rates := np.asarray(turn.linearised.coefficients.rate)).shape[1] > 1:
        rate = rates.sum(axis=1).max(axis=0)
        if rows > 1:
            switching = between_components(np.abs(rates) * lattice.is_live)
            matrix += switching - sparse.diags_array(switching.sum(axis=1))
    start, speeds = np.tile(start, rows) / rows, -matrix.diagonal()
    least = _LEAST_RATE * np.maximum(speeds, np.average(speeds, weights=start) or speeds.max() or 1)
    ending = sparse.diags_array(least - np.tile(np.minimum(rate, 0), rows))
    factors = linalg.splu(sparse.csc_array(ending - matrix), **ordering(turn.acts is not None))
    times = factors.solve(start, "T").clip(min=0) * np.tile(lattice.is_live, rows)
    if lattice.pin is None:
        return times.reshape(rows, -1), float(times.sum())
    law = times / times.sum()
    # What a law that starts elsewhere has in excess: x0's, and one tilted along each state.
    offsets = np.tile(lattice.x, rows) - np.tile(lattice.x, rows) @ law[:, None]
    tilted = [law * own / (law @ np.abs(own) + TINY64) for own in offsets]
    excess = factors.solve(np.transpose([start / start.sum() - law, *tilted]), "T").T
    excess = (excess - excess.sum(axis=1, keepdims=True) * law).clip(min=0)
    settling = max(
        2 * float(excess.sum(axis=1).max()), 1 / (law @ speeds + TINY64) * (law @ speeds > 0)
    )
    return (law + _OF_THE_WAY * excess[0] / (settling or 1)).reshape(rows, -1), settling or 1.0


def after_impulses(acts: Acts, law: np.ndarray) -> np.ndarray:
    """Each component's take an equal share of the law."""
    shares = np.tile(law, len(acts.is_acting)) / len(acts.is_acting)
    return law + (shares @ acts.matrix()).reshape(-1, len(law)).sum(axis=0)


def of_jumps(lattice: Lattice, landings: Landings) -> sparse.csr_array:
    """Their term of the generator."""
    places, weights = np.swapaxes(landings.corners(lattice.strides), 0, 1)
    size = len(landings.rate)
    rows = np.broadcast_to(np.arange(size), places.shape)
    entries = ((weights * landings.rate).ravel(), (rows.ravel(), places.astype(int).ravel()))
    return sparse.csr_array(entries, (size, size)) - sparse.diags_array(landings.rate)
