"""Trains a small network by Levenberg–Marquardt steps.

Where u is a smooth function of a few inputs that all interact, a few such steps reach errors that
thousands of first-order ones do not. Each costs the square of the number of weights.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import linalg

from dbr_jax.numerics.calculus import finite_or_zero, hashed_signs
from dbr_jax.regression.training import Batches
from dbr_jax.runtime import hosts
from dbr_jax.runtime.arrays import Array, Index, Tree
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program_with_static

# Of the weights, a context and one point: the errors of the values, (n,), and gradients, (n, d).
Errors = Callable[[Tree, Tree, Tree], tuple[Array, Array]]

MOST_WEIGHTS = 1600
PROJECTIONS = 2  # Of a gradient's error, with random signs. More points would tell more than these.
ITERATIONS_PER_STEP = 25  # Of a first-order optimiser, for which one step stands.
# The least, the first and the most, over the mean curvature. Float32 sets the least.
_DAMPINGS = (1e-7, 1e-3, 1e3)
_FACTORS = (0.1, 1, 10, 300)


def train(
    errors: Errors, steps: int, weights: Tree, context: Tree, data: Sequence[Batches]
) -> Tree:
    leaves, structure = jax.tree.flatten(weights)
    ends, damping = np.cumsum([leaf.size for leaf in leaves])[:-1], _DAMPINGS[1]

    def moved(move: np.ndarray) -> Tree:
        pairs = zip(jax.tree.leaves(weights), np.split(move, ends), strict=True)
        sums = [(a + b.reshape(a.shape)).astype(a.dtype) for a, b in pairs]
        return jax.tree.unflatten(structure, sums)

    def summed(weights: Tree, with_slopes: bool) -> list[np.ndarray]:
        each = fetch([fit_sums(errors, with_slopes, weights, context, *part) for part in data])
        return [np.sum(arrays, axis=0, dtype=float) for arrays in zip(*each, strict=True)]

    weights = fetch(weights)
    for _ in range(steps):
        loss, slope, curvature = summed(weights, with_slopes=True)
        tried = [(float(loss), _FACTORS[-1] * damping, weights)]
        for own in np.unique(np.clip(damping * np.array(_FACTORS), _DAMPINGS[0], _DAMPINGS[2])):
            damped = curvature + own * curvature.diagonal().mean() * np.eye(len(slope))
            candidate = moved(hosts.decide(functools.partial(_newton_move, damped, slope)))
            tried.append((float(summed(candidate, with_slopes=False)[0]), own, candidate))
        best = hosts.decide(functools.partial(np.nanargmin, [entry[0] for entry in tried]))
        _, damping, weights = tried[int(best)]
    return weights


def _newton_move(curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    try:
        return -linalg.cho_solve(linalg.cho_factor(curvature), slope)
    except (linalg.LinAlgError, ValueError):
        return np.zeros_like(slope)


@program_with_static("errors", "with_slopes")
def fit_sums(
    errors: Errors,
    with_slopes: bool,
    weights: Tree,
    context: Tree,
    block: Tree,
    first: Index,
    used: Index,
) -> list[Array]:
    """Over some batches of a block: |r|², and with slopes Jᵀr and JᵀJ too."""
    flat, restore = ravel_pytree(weights)

    def rows(flat: jax.Array, point: Tree, seed: Array) -> Array:
        of_values, of_gradients = errors(restore(flat), context, point)
        if (dim := of_gradients.shape[1]) > PROJECTIONS:
            places = np.arange(dim * PROJECTIONS, dtype=np.uint32).reshape(dim, -1)
            signs = hashed_signs(seed + places * np.uint32(0x85EBCA6B), flat.dtype)
            of_gradients = of_gradients @ signs / PROJECTIONS**0.5
        return jnp.append(of_values, of_gradients)

    def add(index: Index, sums: list[Array]) -> list[Array]:
        batch = jax.tree.map(lambda array: array[first + index], block)
        count = len(jax.tree.leaves(batch)[0])
        seeds = (index * count + jnp.arange(count)).astype(jnp.uint32) * np.uint32(0x9E3779B1)
        r = jax.vmap(rows, (None, 0, 0))(flat, batch, seeds).ravel()
        if not with_slopes:
            return [sums[0] + r @ r]
        slopes = jax.vmap(jax.jacrev(rows), (None, 0, 0))(flat, batch, seeds)
        slopes = finite_or_zero(slopes.reshape(len(r), -1))
        return [sums[0] + r @ r, sums[1] + r @ slopes, sums[2] + slopes.T @ slopes]

    shapes = [(), flat.shape, flat.shape * 2][: 3 if with_slopes else 1]
    return jax.lax.fori_loop(0, used, add, [jnp.zeros(shape, flat.dtype) for shape in shapes])
