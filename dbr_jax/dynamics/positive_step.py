"""A step that keeps prices and square-root states above zero.

Euler's step overshoots the zero of a root, and its bias then falls more slowly than h. This is
Andersen's quadratic-exponential step (2008), written for any μ and σ: a root moves by a law on
[0, ∞) with the right mean and variance, and the other states then take the same skewed noise and
read their coefficients halfway along the root's move. Prices move by their logarithms.
"""

import jax
import jax.numpy as jnp

from dbr_jax.dynamics.base import SMALLEST_PRICE, Dynamics, variances
from dbr_jax.dynamics.positive_states import PositiveStates
from dbr_jax.numerics.calculus import finite_slope
from dbr_jax.runtime.arrays import Array, Noise, Scalar, State
from dbr_jax.runtime.programs import stored

_SWITCH = 1.5**0.5  # Andersen's: the deviation over the mean from which a law has mass at zero.
_MOST_SKEWED = 1e3  # That ratio, beyond which no draw leaves zero.


def positive_step(
    dynamics: Dynamics, states: PositiveStates, t: Scalar, h: Scalar, x: State, dw: Noise
) -> tuple[State, State]:
    """The next state, and the martingale increment: the part of the move whose mean is zero."""
    halfway = t + h / 2
    if states.square_roots is None:
        sigma = dynamics.sigma(halfway, finite_slope(x))
        drift, martingale = dynamics.drift(halfway, finite_slope(x)), _times(sigma, dw)
        free = dynamics.displaced(halfway, h, x, h * drift, martingale)
        return _with_prices(states, h, x, drift, sigma, martingale, free), martingale

    first_drift = dynamics.drift(t, finite_slope(x))
    mean = x + h * first_drift
    is_root = states.square_roots & (x >= 0) & (mean >= 0)  # An event may have moved it out.
    sigma = dynamics.sigma(halfway, finite_slope(jnp.where(is_root, (x + mean) / 2, x)))
    variance, martingale = h * variances(sigma, len(x)), _times(sigma, dw)
    moves = is_root & (variance > SMALLEST_PRICE) & (mean > SMALLEST_PRICE)
    deviation = jnp.sqrt(jnp.where(moves, variance, 1))
    normal = jnp.where(moves, martingale / deviation, 0)
    ratio = jnp.where(moves, deviation / finite_slope(jnp.where(moves, mean, 1)), 0)
    skewed = stored(_skewed(ratio, normal))
    root_martingale = deviation * skewed

    # A root that starts and ends at zero still averages a sixth of its drift's push in between.
    push = jnp.where(
        moves, jnp.maximum(mean - x, 0) / finite_slope(jnp.where(moves, x + mean, 1)), 0
    )
    middle = (x + mean + (1 - push / 3) * root_martingale) / 2
    middle = finite_slope(jnp.where(is_root, jnp.abs(middle), x))
    drift = dynamics.drift(halfway, middle)
    if sigma.ndim < 2:
        sigma = dynamics.sigma(halfway, middle)
        martingale = _times(sigma, dw)
    elif states.duals is not None and states.noises is not None:
        shared = (states.noises @ dw) @ states.duals
        martingale = _times(sigma, shared + jnp.sqrt(h) * (skewed - normal) @ states.duals)
        # Only the noise that the roots do not share is independent of where they end.
        sigma = dynamics.sigma(halfway, middle)
        martingale += _times(sigma, dw - shared)
    martingale = jnp.where(is_root, root_martingale, martingale)
    moved = _with_prices(states, h, x, drift, sigma, martingale, x + h * drift + martingale)
    return jnp.where(is_root & (moved < 0), 0, moved), martingale


def _with_prices(
    states: PositiveStates,
    h: Scalar,
    x: State,
    drift: State,
    sigma: Array,
    martingale: State,
    others: State,
) -> State:
    """`others` is where the states that are no prices end."""
    if states.prices is None:
        return others
    is_price = states.prices & (x > 0)
    share = 1 / finite_slope(jnp.where(is_price, x, 1))
    variance = variances(sigma * (share[:, None] if sigma.ndim == 2 else share), len(x))
    growth = jnp.where(is_price, (h * drift + martingale) * share - h * variance / 2, 0)
    return jnp.where(is_price, jnp.maximum(x * jnp.exp(growth), SMALLEST_PRICE), others)


def _skewed(ratio: Array, normal: Array) -> Array:
    """A draw of mean 0 and variance 1 that is never below −1 / ratio."""
    low = jnp.minimum(ratio, _SWITCH)
    gain = jax.lax.rsqrt(2 - low**2 + jnp.sqrt(4 - 2 * low**2))
    curvature = low * gain
    quadratic = gain * (2 * normal + curvature * (normal**2 - 1)) / (1 + curvature**2)

    high = jnp.clip(ratio, _SWITCH, _MOST_SKEWED)
    leaving = 2 / (1 + high**2)  # The chance of ending above zero.
    tail = jax.lax.erfc(jnp.minimum(normal, 8) / 2**0.5) / 2
    size = jnp.maximum(jnp.log(leaving / tail), 0) / leaving
    return jnp.where(ratio < _SWITCH, quadratic, (size - 1) / jnp.maximum(ratio, _SWITCH))


def _times(sigma: Array, dw: Array) -> Array:
    # σ differs from sample to sample, and a CPU is slow at many small matrix products.
    return jnp.sum(sigma * dw[None], axis=1) if sigma.ndim == 2 else sigma * dw
