"""Draws from a density that is known up to a constant, by Metropolis-adjusted Langevin steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.runtime.arrays import Array, Batch, Scalar, State
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, as_key, normals

CHUNK = 2048
_STEPS = 24
_ACCEPTED = 0.6  # The share of moves to which their length is tuned.
_LONGEST_PULL = 3.0  # In deviations of a move. A steep tail would throw a point far.

LogDensity = Callable[[State], Scalar]  # It must be a pytree, and is −∞ outside its domain.


def mixed(
    log_density: LogDensity, x: np.ndarray, root: np.ndarray, random: Random, length: float = 1.0
) -> tuple[np.ndarray, float]:
    """The points after some steps, and a better `length`. Moves are shaped by `root`, (d, d)."""
    padded = np.resize(x, (-(-len(x) // CHUNK), CHUNK, x.shape[1]))
    moved = []
    for chunk in padded:
        own, length = _mixed(*LOCAL.put((log_density, chunk, root, length)), random.key())
        moved.append(own)
    return np.concatenate(fetch(moved))[: len(x)].astype(float), float(length)


def root_of(x: np.ndarray, is_moved: np.ndarray) -> np.ndarray:
    """Of the points' covariance, with zeros for the states that stay."""
    covariance = np.atleast_2d(np.cov(x.T)) * np.outer(is_moved, is_moved)
    scales = np.sqrt(covariance.diagonal())
    units = np.where(scales > 0, scales, 1)
    return scales[:, None] * np.linalg.cholesky(
        covariance / np.outer(units, units) + 1e-6 * np.eye(len(units))
    )


@program
def _mixed(
    log_density: LogDensity, x: Batch, root: Array, length: Scalar, key: Array
) -> tuple[Batch, Scalar]:
    def read(x: Batch) -> tuple[Batch, Batch]:
        value, slope = jax.vmap(jax.value_and_grad(log_density))(x)
        return jnp.where(jnp.isnan(value), -jnp.inf, value), finite_or_zero(slope) @ root

    def step(state: tuple, draws: tuple[Batch, Batch]) -> tuple[tuple, None]:
        (x, value, slope), length = state
        noise, uniform = draws

        def pull(slope: Batch) -> Batch:
            return (length / 2 * slope).clip(-_LONGEST_PULL, _LONGEST_PULL)

        move = pull(slope) + noise
        tried = x + length * move @ root.T
        new = (tried, *read(tried))
        ratio = (
            new[1]
            - value
            + (jnp.sum(noise**2, axis=1) - jnp.sum((move + pull(new[2])) ** 2, axis=1)) / 2
        )
        takes = jnp.log(uniform) < ratio
        kept = jax.tree.map(
            lambda a, b: jnp.where(takes.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, state[0]
        )
        return (kept, length * jnp.exp(takes.mean() - _ACCEPTED)), None

    of_noise, of_uniforms = jax.random.split(as_key(key))
    draws = normals(of_noise, (_STEPS, *x.shape)), jax.random.uniform(of_uniforms, (_STEPS, len(x)))
    (x, *_), length = jax.lax.scan(step, ((x, *read(x)), length), draws)[0]
    return x, length
