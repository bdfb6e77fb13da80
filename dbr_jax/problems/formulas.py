"""Pieces of formulas that several problems share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from dbr_jax.arguments import validation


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


def normal_call(mean: jax.Array, variance: ArrayLike) -> jax.Array:
    """E X⁺ for a normal X."""
    deviation = root(variance)
    score = mean / deviation
    return mean * jax.scipy.special.ndtr(score) + deviation * jax.scipy.stats.norm.pdf(score)


def brownian_bridge(
    t: float, ends: np.ndarray, random: np.random.Generator, sigma: float = 1.0
) -> np.ndarray:
    """States at time t of Brownian paths from the origin, given their `ends` at time 1."""
    return random.normal(t * ends, sigma * np.sqrt(t * (1 - t)))
