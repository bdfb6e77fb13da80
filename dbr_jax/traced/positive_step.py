"""A step that keeps prices and square-root states above zero.

Euler's step overshoots the zero of a root, and its bias then falls more slowly than h. This is
Andersen's quadratic-exponential step (2008), written for any μ and σ: a root moves by a law on
[0, ∞) with the right mean and variance, and the other states then take the same skewed noise and
read their coefficients halfway along the root's move. Prices move by their logarithms.
"""

from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.runtime.compiling import stored
from dbr_jax.traced.calculus import finite_slope
from dbr_jax.traced.dynamics import SMALLEST_PRICE, Dynamics
from dbr_jax.traced.floors import Floors, variances

_SWITCH = 1.5**0.5  # Andersen's: the deviation over the mean from which a law has mass at zero.
_MOST_SKEWED = 1e3  # That ratio, beyond which no draw leaves zero.


def positive_step(
    dynamics: Dynamics, floors: Floors, t: Any, h: Any, x: jax.Array, dw: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The next state, and the part of the move whose mean is zero."""
    halfway = t + h / 2
    if floors.roots is None:
        sigma = dynamics.sigma(halfway, finite_slope(x, 1.0))
        drift, kick = dynamics.drift(halfway, finite_slope(x, 1.0)), _times(sigma, dw)
        return _move(floors, h, x, drift, sigma, kick), kick

    first_drift = dynamics.drift(t, finite_slope(x, 1.0))
    mean = x + h * first_drift
    is_root = floors.roots & (x >= 0) & (mean >= 0)  # An event may have moved it out.
    sigma = dynamics.sigma(halfway, finite_slope(jnp.where(is_root, (x + mean) / 2, x), 1.0))
    variance, kick = h * variances(sigma, len(x)), _times(sigma, dw)
    moves = is_root & (variance > SMALLEST_PRICE) & (mean > SMALLEST_PRICE)
    deviation = jnp.sqrt(jnp.where(moves, variance, 1))
    normal = jnp.where(moves, kick / deviation, 0)
    ratio = jnp.where(moves, deviation / finite_slope(jnp.where(moves, mean, 1), 1.0), 0)
    skewed = stored(_skewed(ratio, normal))
    root_kick = deviation * skewed

    # A root that starts and ends at zero still averages a sixth of its drift's push in between.
    push = jnp.where(
        moves, jnp.maximum(mean - x, 0) / finite_slope(jnp.where(moves, x + mean, 1), 1.0), 0
    )
    middle = (x + mean + (1 - push / 3) * root_kick) / 2
    middle = finite_slope(jnp.where(is_root, jnp.abs(middle), x), 1.0)
    drift = dynamics.drift(halfway, middle)
    if sigma.ndim < 2:
        sigma = dynamics.sigma(halfway, middle)
        kick = _times(sigma, dw)
    elif floors.duals is not None:
        shared = (floors.noises @ dw) @ floors.duals
        kick = _times(sigma, shared + jnp.sqrt(h) * (skewed - normal) @ floors.duals)
        # Only the noise that the roots do not share is independent of where they end.
        sigma = dynamics.sigma(halfway, middle)
        kick += _times(sigma, dw - shared)
    kick = jnp.where(is_root, root_kick, kick)
    moved = _move(floors, h, x, drift, sigma, kick)
    return jnp.where(is_root & (moved < 0), 0, moved), kick


def _move(floors: Floors, h: Any, x: Any, drift: Any, sigma: Any, kick: Any) -> jax.Array:
    euler = x + h * drift + kick
    if floors.prices is None:
        return euler
    is_price = floors.prices & (x > 0)
    share = 1 / finite_slope(jnp.where(is_price, x, 1), 1.0)
    variance = variances(sigma * (share[:, None] if sigma.ndim == 2 else share), len(x))
    growth = jnp.where(is_price, (h * drift + kick) * share - h * variance / 2, 0)
    return jnp.where(is_price, jnp.maximum(x * jnp.exp(growth), SMALLEST_PRICE), euler)


def _skewed(ratio: jax.Array, normal: jax.Array) -> jax.Array:
    """A draw of mean 0 and variance 1 that is never below −1 / ratio."""
    low = jnp.minimum(ratio, _SWITCH)
    gain = jax.lax.rsqrt(2 - low**2 + jnp.sqrt(4 - 2 * low**2))
    bend = low * gain
    quadratic = gain * (2 * normal + bend * (normal**2 - 1)) / (1 + bend**2)

    high = jnp.clip(ratio, _SWITCH, _MOST_SKEWED)
    leaving = 2 / (1 + high**2)  # The chance of ending above zero.
    tail = jax.lax.erfc(jnp.minimum(normal, 8) / 2**0.5) / 2
    size = jnp.maximum(jnp.log(leaving / tail), 0) / leaving
    return jnp.where(ratio < _SWITCH, quadratic, (size - 1) / jnp.maximum(ratio, _SWITCH))


def _times(sigma: jax.Array, dw: jax.Array) -> jax.Array:
    # σ differs from sample to sample, and a CPU is slow at many small matrix products.
    return jnp.sum(sigma * dw[None], axis=1) if sigma.ndim == 2 else sigma * dw
