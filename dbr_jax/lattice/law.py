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
from dbr_jax.lattice.interpolation import LINEAR
from dbr_jax.lattice.jumps import Landings
from dbr_jax.lattice.stationary import FACTORISING, along_states
from dbr_jax.stepping.problem import Problem

_PARTS_OF_STEP = 2  # One implicit step alone has exponential tails.
_LEAST_RATE = 1e-12  # Of the usual one at which a path leaves a node. It ends those that never do.


def placed_at(lattice: Lattice, x: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Shares the masses at these points among the live nodes around each."""
    places, weights = lattice.nodes.stencil(x, LINEAR, np)
    shares = np.array(weights) * lattice.is_live[np.array(places)]
    shares *= masses / (shares.sum(axis=0) + 1e-300)
    return np.bincount(np.ravel(places), shares.ravel(), len(lattice.is_live))


def stepped(
    lattice: Lattice, weights: Weights, jumps: sparse.csr_array | None, h: float, law: np.ndarray
) -> np.ndarray:
    shape, h = lattice.nodes.shape, h / _PARTS_OF_STEP
    for _ in range(_PARTS_OF_STEP):
        for state, *own in zip(lattice.nodes.continuous, *weights, strict=True):
            lower, diagonal, upper, given = (
                np.moveaxis(np.asarray(array).reshape(shape), state, -1).ravel()
                for array in (*(-h * each[0] for each in own), law)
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


def occupation(
    lattice: Lattice,
    weights: Weights,
    jumps: sparse.csr_array | None,
    rate: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """The discounted time that the paths of a stationary problem spend at each node."""
    matrix = along_states(lattice.strides, weights, 1) + (0 if jumps is None else jumps)
    speeds = -matrix.diagonal()
    least = _LEAST_RATE * np.maximum(speeds, np.average(speeds, weights=start) or speeds.max() or 1)
    ending = sparse.diags_array(least - np.minimum(rate, 0))
    factors = linalg.splu(sparse.csc_array(ending - matrix), **FACTORISING)
    return factors.solve(start, "T").clip(min=0) * lattice.is_live


def of_jumps(lattice: Lattice, landings: Landings) -> sparse.csr_array:
    """Their term of the generator."""
    places, weights = np.swapaxes(landings.corners(lattice.strides), 0, 1)
    size = len(landings.rate)
    rows = np.broadcast_to(np.arange(size), places.shape)
    entries = ((weights * landings.rate).ravel(), (rows.ravel(), places.astype(int).ravel()))
    return sparse.csr_array(entries, (size, size)) - sparse.diags_array(landings.rate)
