"""Finds the states that cannot go below zero, from how μ and σ behave as each one nears it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.dynamics.base import Dynamics, variances
from dbr_jax.runtime.arrays import Array, Batch
from dbr_jax.runtime.devices import at_once
from dbr_jax.runtime.programs import program_with_static

_POINTS = 4
_SHRINKS = (1.0, 1e-3, 1e-6, 1e-12)
_VANISHED = 1e-2  # Of σ's usual size. It admits a guard such as sqrt(maximum(v, 1e-8)).
_PROPORTIONAL = 0.75  # A power of the state. Below one, it admits factors such as log x.
_PERIODS = (61, 59)  # States this far apart shrink together, and a finding must hold for both.
_SAME_DIRECTION = 1e-4


class PositiveStates(NamedTuple):
    """A mask is `None` where it would hold no state, so that its code is never compiled."""

    prices: Array | None  # (d,): μ and σ vanish in proportion to the state.
    square_roots: Array | None  # (d,): σ vanishes more slowly, or the drift pushes it off zero.
    # (d, m): the roots' noises as unit rows, and the dual rows. Only for a matrix σ whose roots
    # keep their noises everywhere.
    noises: Array | None = None
    duals: Array | None = None


def find_positive_states(
    dynamics: Dynamics, low: np.ndarray, x0: np.ndarray, horizon: float
) -> PositiveStates | None:
    """Returns `None` if every state may take either sign."""
    eligible = np.minimum(low, x0) >= 0
    if not eligible.any():
        return None
    dim, random = len(x0), np.random.default_rng(0)
    x = np.where(x0 == 0, 1, x0) * np.exp(random.normal(size=(_POINTS, dim)) / 2)
    x[0], t = np.where(x0 == 0, 1, x0), horizon * (np.arange(_POINTS) + 0.5) / _POINTS
    vanishes, proportional = eligible.copy(), eligible.copy()
    plain = validation.primal("process", dynamics)
    for period in (dim,) if dim <= max(_PERIODS) else _PERIODS:
        with at_once():
            found = _shrink(plain, t, x, period)
            sigma, (drift, size) = jax.tree.map(lambda a: np.asarray(a, float), found)
        usual = size[0] > 0
        falls = (size[3] <= _VANISHED * size[0]) & (drift[3] >= -1e-6 * np.abs(drift[0]))
        vanishes &= usual.any(axis=0) & (falls | ~usual).all(axis=0)
        for term in (size, np.abs(drift)):
            limit = term[1] * (_SHRINKS[2] / _SHRINKS[1]) ** _PROPORTIONAL
            proportional &= ((term[2] <= limit) | ~usual).all(axis=0)
    prices, roots = vanishes & proportional, vanishes & ~proportional
    if not vanishes.any():
        return None
    states = PositiveStates(prices if prices.any() else None, roots if roots.any() else None)
    if not roots.any() or sigma.ndim < 3 or (points := _steady_points(roots, sigma)) is None:
        return states
    xp: Any = np
    if validation.is_traced(dynamics):  # The roots' noises turn with a correlation.
        xp, sigma = jnp, jax.vmap(dynamics.sigma)(t, jnp.asarray(x))
    rows = xp.where(roots[:, None], sigma[points, np.arange(dim)], 0)
    squares = xp.sum(rows**2, axis=1, keepdims=True)
    noises = rows / xp.sqrt(xp.where(squares > 0, squares, 1))
    return states._replace(noises=noises, duals=xp.linalg.pinv(noises, rtol=_SAME_DIRECTION).T)


def _steady_points(roots: np.ndarray, sigma: np.ndarray) -> np.ndarray | None:
    """For each state, the point where its noise is largest; `None` if a root's noise turns."""
    sigma = np.nan_to_num(sigma) * roots[:, None]
    lengths = np.linalg.norm(sigma, axis=2, keepdims=True)
    units = sigma / np.where(lengths > 0, lengths, 1)
    points = lengths[..., 0].argmax(axis=0)
    turns = (units - units[points, np.arange(sigma.shape[1])]) * (lengths > 0)
    return None if np.abs(turns).max() > _SAME_DIRECTION else points


@program_with_static("period")
def _shrink(dynamics: Dynamics, t: Batch, x: Batch, period: int) -> tuple[Batch, tuple[Batch, ...]]:
    """σ at the points; and each state's drift and deviation as it shrinks, (shrinks, points, d)."""
    dim = x.shape[1]

    def add(turn: Array, found: Array) -> Array:
        chosen = jnp.arange(dim) % period == turn

        def read(shrink: Array, t: Array, x: Array) -> Array:
            x = jnp.where(chosen, shrink * x, x)
            size = jnp.sqrt(variances(dynamics.sigma(t, x), dim))
            return jnp.where(chosen[None], jnp.stack([dynamics.drift(t, x), size]), 0)

        each = jax.vmap(jax.vmap(read, (None, 0, 0), 1), (0, None, None), 1)
        return found + each(jnp.asarray(_SHRINKS, x.dtype), t, x)

    found = jax.lax.fori_loop(0, period, add, jnp.zeros((2, len(_SHRINKS), *x.shape), x.dtype))
    return jax.vmap(dynamics.sigma)(t, x), tuple(found)
