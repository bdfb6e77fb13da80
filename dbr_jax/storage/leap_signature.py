"""Recognises where an equation's jumps lead.

A key gives other draws in another precision, and may in another release of JAX. Moves are then
compared in law, which shows a change of about a twentieth of their spread.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.compiling import kernel
from dbr_jax.traced.leaps import SEED, key_from
from dbr_jax.traced.problem import Problem

_POINTS, _DRAWS, _STATES = 4, 2**14, 16
_SHARES = np.array([0.02, 0.15, 0.5, 0.85, 0.98])
_CHANCE = 5  # Standard errors.
_ROUNDING = 1e-5  # Of a state.


def sign(problem: Problem, t: np.ndarray, x: np.ndarray) -> dict[str, Any] | None:
    if problem.leaps is None:
        return None
    points = {"t": t[:_POINTS], "x": x[:_POINTS]}
    moves, witness = _draw(problem, points)
    quantiles = np.quantile(moves, _SHARES, axis=1, method="nearest")
    return points | {"witness": witness, "first": moves[:, :_STATES], "quantiles": quantiles}


def agree(saved: dict[str, Any] | None, problem: Problem) -> bool:
    """For a problem that has jumps if the saved one has."""
    if saved is None:
        return True
    moves, witness = _draw(problem, saved)
    slack = _ROUNDING * np.abs(saved["quantiles"]).max(axis=0)
    if np.allclose(witness, saved["witness"], rtol=0, atol=1e-5):
        first = np.abs(moves[:, :_STATES] - saved["first"])
        if (first > slack[:, None] + _ROUNDING * np.abs(saved["first"])).any():
            return False
    noise = _CHANCE * np.sqrt(2 * _SHARES * (1 - _SHARES) / _DRAWS)
    low, high = (np.quantile(moves, _SHARES + way * noise, axis=1) for way in (-1, 1))
    return not ((saved["quantiles"] < low - slack) | (saved["quantiles"] > high + slack)).any()


def _draw(problem: Problem, points: dict[str, Any]) -> Any:
    seeds = np.random.default_rng(0).integers(2**23, size=(_DRAWS, SEED)) / 2**23
    given = (array.astype(problem.x0.dtype) for array in (points["t"], points["x"], seeds))
    return jax.tree.map(lambda a: np.array(a, float), _moves(problem, *given))


@kernel
def _moves(problem: Problem, t: jax.Array, x: jax.Array, seeds: jax.Array) -> Any:
    """Some states after each move and a mixture of all, (points, draws, values); and a witness."""
    kept = np.unique(np.linspace(0, problem.dim - 1, _STATES).astype(int))
    mixture = (1.5 + np.cos(np.arange(problem.dim))) / problem.dim

    def move(point: Any, seed: jax.Array) -> jax.Array:
        assert problem.leaps is not None
        moved = problem.leaps.move(seed, *point)
        return jnp.append(moved[kept], moved @ mixture)

    moves = jax.lax.map(lambda p: jax.lax.map(lambda s: move(p, s), seeds, batch_size=256), (t, x))
    return moves, jax.random.normal(jax.random.split(key_from(seeds[0]))[1], (4,))
