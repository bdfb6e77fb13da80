"""Pieces of formulas that several problems share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dbr_jax import validation


def random_instance(dim: int, seed: int, least: int = 1) -> tuple[int, np.random.Generator]:
    """The checked dimension of a random problem, and the source of its numbers."""
    seed = validation.whole_number("seed", seed, least=0)
    return validation.whole_number("dim", dim, least), np.random.default_rng(seed)


def ridge(x: jax.Array) -> jax.Array:
    """The coordinate along the diagonal: a standard Brownian motion if x is one."""
    return jnp.sum(x) / x.size**0.5


def root(variance: ArrayLike) -> jax.Array:
    """A square root kept above zero, so that formulas can divide by it at the horizon."""
    return jnp.sqrt(jnp.maximum(variance, 1e-20))


def safe_log(x: jax.Array) -> jax.Array:
    """A logarithm that stays finite where a positive quantity has been rounded to zero."""
    return jnp.log(jnp.maximum(x, 1e-12))


def geometric_mean(x: jax.Array) -> jax.Array:
    """The geometric mean, through logarithms because the product overflows float32."""
    return jnp.exp(jnp.mean(safe_log(x)))


def lognormal_call(forward: jax.Array, strike: ArrayLike, variance: ArrayLike) -> jax.Array:
    """E (S − strike)⁺ for a lognormal S with mean `forward` and this variance of ln S."""
    deviation = root(variance)
    upper = jnp.log(forward / strike) / deviation + deviation / 2
    cdf = jax.scipy.special.ndtr
    return forward * cdf(upper) - strike * cdf(upper - deviation)
