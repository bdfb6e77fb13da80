"""Random moves on a lattice: a quadrature of their law, and where each node's moves land.

Only the user's `move` knows that law. So very many draws are sorted into cells, and the most
central stands for each cell. The weights are adjusted until the first moments are those of all.
"""

import functools
import itertools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from dbr_jax.lattice.geometry import EDGE, Lattice
from dbr_jax.lattice.interpolation import LINEAR
from dbr_jax.lattice.points import held
from dbr_jax.runtime.arrays import TINY64, Array, Batch, Scalar, State
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Nonlocal

_DRAWS, _EVEN_NUMBERS = 2**18, 6  # So many of the random numbers of each are Sobol's.
_SEEDS = {1: 256, 2: 64}  # For so many continuous states, or more.
_DEVIATIONS = 4.2  # The cells are even in normal scores, up to this one.
_BESIDE_ZERO = 1e-3  # Moves are drawn at x0, where one in proportion to a state would not show.
_ROUNDING = 2e-7  # Of a state, which the user's function may have in float32.
_FLAT = 1e-6  # A spread of the moves below this share of the largest is rounding.
_MOST_DEGREE = {1: 4, 2: 2}  # Of the moments, for moves in so many directions or more.


class Quadrature(NamedTuple):
    seeds: Array
    weights: Array
    seed: int  # Of the draws.


class Landings(NamedTuple):
    """For K moves from each of N nodes."""

    rate: Array  # (N,)
    places: Array  # (K, N): the lowest corner of the cell in which each lands.
    shares: Array  # (continuous states, K, N): how far across that cell.
    weights: Array  # (K, N): zero for a move that ends the path.
    collected: Array  # (n, N): the mean of what those moves pay.
    # (d, N). Moves that end before the next node count only by these two moments, or reading
    # between nodes would add far more variance than they have (Asmussen and Rosiński 2001).
    drift: Array
    variance: Array

    def corners(self, strides: list[int]) -> list[tuple[Array, Array]]:
        """The nodes around each landing, with their weights."""
        return [
            (
                self.places + np.dot(sides, strides),
                functools.reduce(
                    operator.mul,
                    (s if side else 1 - s for s, side in zip(self.shares, sides, strict=True)),
                    self.weights,
                ),
            )
            for sides in itertools.product(range(2), repeat=len(strides))
        ]

    def term(self, lattice: Lattice, u: Array) -> Array:
        """rate · (E u(move) − u)"""
        landed = sum(u[:, place] * weight[None] for place, weight in self.corners(lattice.strides))
        return self.rate[None] * (jnp.sum(landed, axis=1) + self.collected - u)


def quadrature(problem: Problem, states: int, seed: int) -> Quadrature | None:
    """For so many continuous states. Another `seed` gives an independent one."""
    if not (parts := problem.parts_in(Nonlocal)):
        return None
    from scipy.stats import qmc  # Slow to import, and few equations need it.

    x = np.where(problem.x0 == 0, _BESIDE_ZERO, problem.x0)
    random = np.random.default_rng(seed)
    even = qmc.Sobol(_EVEN_NUMBERS, seed=random).random(_DRAWS)
    seeds = np.hstack([random.random((_DRAWS, parts[0].seed_size)), even])
    moves = fetch(_moves(problem, x, seeds)) - x
    moves = np.nan_to_num(moves - moves.mean(axis=0))
    spreads = moves.std(axis=0)
    moves /= np.where(spreads > 1e-12 * np.abs(x), spreads + TINY64, np.inf)
    variances, axes = np.linalg.eigh(moves.T @ moves / _DRAWS)
    is_spread = variances > _FLAT * variances.max()
    scores = moves @ axes[:, is_spread] / np.sqrt(variances[is_spread])
    count, rank, cells = _SEEDS[min(states, 2)], scores.shape[1], np.zeros(_DRAWS, int)
    for score in scores.T:
        bins = int(count ** (1 / rank) + 1e-9)
        reach = _DEVIATIONS * (1 - 2 / bins) / rank**0.5
        marks = np.linspace(-reach, reach, bins - 1) + random.uniform(-1, 1) * reach / bins
        edges = np.quantile(score, special.ndtr(marks))
        cells = cells * bins + np.searchsorted(edges, score)
    counts = np.bincount(cells)
    chosen = np.zeros(len(counts), int)
    centres = [np.bincount(cells, score) / np.maximum(counts, 1) for score in scores.T]
    distances = sum(
        ((a - b[cells]) ** 2 for a, b in zip(scores.T, centres, strict=True)), 0 * cells
    )
    order = np.argsort(-distances)
    chosen[cells[order]] = order
    chosen, weights = chosen[counts > 0], counts[counts > 0] / _DRAWS
    if rank:
        weights = _matching_moments(scores, chosen, weights)
    return Quadrature(
        seeds[np.resize(chosen, count)], np.pad(weights, (0, count - len(weights))), seed
    )


def _matching_moments(scores: np.ndarray, chosen: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The nearest weights that do so, for the highest degree that leaves them all positive."""
    rank = scores.shape[1]
    for degree in range(_MOST_DEGREE[min(rank, 2)], 0, -1):
        powers = itertools.combinations_with_replacement([np.ones(_DRAWS), *scores.T], degree)
        moments = (functools.reduce(operator.mul, factors) for factors in powers)
        own, wanted = map(np.array, zip(*((m[chosen], m.mean()) for m in moments), strict=True))
        tilt = np.linalg.lstsq(own @ (weights * own).T, wanted - own @ weights)[0] @ own
        if tilt.min() > -1:
            return weights * (1 + tilt)
    return weights


@program
def _moves(problem: Problem, x: State, seeds: Batch) -> Batch:
    (part,) = problem.parts_in(Nonlocal)
    return jax.vmap(lambda seed: part.even_move(seed, problem.horizon / 2, x))(seeds)


@program
def landed(problem: Problem, t: Scalar, x: Batch, seeds: Batch) -> tuple[Batch, ...]:
    """One move from each point, the rate there, and whether either is not allowed."""
    (part,) = problem.parts_in(Nonlocal)

    def at(x: State, seed: Array) -> tuple[Array, ...]:
        target, rate = part.move(seed, t, x), part.rate(t, x)
        landing = problem.land(t, target, x)
        is_faulty = ~(jnp.isfinite(rate) & (rate >= 0)) | (held(target, landing) & (rate > 0))
        return jnp.where(jnp.isfinite(landing.x), landing.x, x), rate, is_faulty

    return jax.vmap(at)(x, seeds)


@program
def land(problem: Problem, lattice: Lattice, rule: Quadrature, t: Scalar) -> Landings:
    (part,), x = problem.parts_in(Nonlocal), lattice.x.T

    def from_all(seed: Array) -> Batch:
        return jax.vmap(lambda x: problem.land(t, part.even_move(seed, t, x), x))(x)

    landings = jax.vmap(from_all)(rule.seeds)
    rates = jnp.maximum(jax.vmap(functools.partial(part.rate, t))(x), 0) * lattice.is_live
    # Paths that leave the box on the whole stay at its edge, or they would all come back.
    drift = jax.vmap(functools.partial(problem.dynamics.drift, t))(x)
    drift += rates[:, None] * jnp.tensordot(rule.weights, landings.x - x[None], 1)
    has_left = jnp.asarray(lattice.outwards.T * drift > 0)
    is_lost = landings.is_lost & ~has_left.any(axis=1)[None]
    moves = jnp.where(has_left[None], 0, landings.x - x[None])
    moves *= jnp.abs(moves) > _ROUNDING * jnp.abs(x)[None]
    is_short = _are_short(lattice, moves) & ~is_lost
    short, long = (rule.weights[:, None] * kind for kind in (is_short, ~is_short))
    share = long.sum(axis=0)
    long /= jnp.where(share > 0, share, 1)[None]
    places, weights = lattice.nodes.stencil(x[None] + moves, LINEAR)
    sides = np.array(list(itertools.product(range(2), repeat=len(lattice.strides))))
    shares = [sum(w for w, side in zip(weights, own, strict=True) if side) for own in sides.T]
    return Landings(
        rate=rates * share,
        places=places[0],
        shares=jnp.stack(shares),
        weights=long * ~is_lost,
        collected=jnp.einsum("kp,kpn->np", long * is_lost, landings.exit_value),
        drift=jnp.einsum("p,kp,kpd->dp", rates, short, moves),
        variance=jnp.einsum("p,kp,kpd->dp", rates, short, moves**2),
    )


def _are_short(lattice: Lattice, moves: Array) -> Array:
    """Whether each of the moves, (K, N, d), stays on a link of its node."""
    arms = jnp.zeros((moves.shape[2], 2, moves.shape[1])).at[np.array(lattice.nodes.continuous)]
    down, up = arms.set(lattice.arms * (lattice.links != EDGE)).transpose(1, 2, 0)[:, None]
    return ((-down <= moves) & (moves <= up)).all(axis=2) & ((moves != 0).sum(axis=2) <= 1)
