"""Closed-form problems, one for each kind of terminal value. All have T = 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import geometric_mean, lognormal_call, ridge, root
from dbr_jax.problems.lognormal_basket import unlike_basket
from dbr_jax.processes import Brownian


def heat(dim: int = 10) -> Benchmark:
    """No driver, a diagonal σ, and a smooth g: an off-centre, anisotropic bump plus a wave."""
    dim = validation.whole_number("dim", dim)
    sigma = np.linspace(0.5, 1.2, dim)
    sharpness = np.linspace(1.8, 0.2, dim) / dim
    centre = 0.5 * np.cos(np.arange(dim))

    def exact(t: ArrayLike, x: Array) -> Array:
        variance = jnp.subtract(1.0, t) * sigma**2
        widening = 1 + 2 * sharpness * variance
        exponent = jnp.sum(sharpness * (x - centre) ** 2 / widening + jnp.log(widening) / 2)
        return 2 * jnp.exp(-exponent) + jnp.exp(-jnp.mean(variance) / 2) * jnp.sin(ridge(x) + 1) / 2

    def terminal(x: Array) -> Array:
        return 2 * jnp.exp(-jnp.sum((x - centre) ** 2 * sharpness)) + jnp.sin(ridge(x) + 1) / 2

    equation = Equation(
        process=Brownian(sigma=sigma), x0=np.zeros(dim), horizon=1.0, terminal=terminal
    )
    return Benchmark("heat", equation, "closed form", exact)


def kinked_terminal(dim: int = 10) -> Benchmark:
    """A European call on the geometric mean of unlike, correlated assets."""
    rate, strike = 0.05, 100.0
    basket = unlike_basket(dim, rate)

    def exact(t: ArrayLike, x: Array) -> Array:
        left = 1 - t
        forward = geometric_mean(x) * jnp.exp(basket.drift * left)
        return jnp.exp(-rate * left) * lognormal_call(forward, strike, basket.volatility**2 * left)

    equation = Equation(
        process=basket.process,
        x0=basket.x0,
        horizon=1.0,
        terminal=lambda x: jnp.maximum(geometric_mean(x) - strike, 0.0),
        driver=lambda t, x, y, z: -rate * y,
    )
    return Benchmark("kinked_terminal", equation, "closed form", exact)


def digital(dim: int = 10) -> Benchmark:
    """g is the indicator of a half-space, and f is linear in y and z.

    The pathwise derivative of g is zero, so a scheme that relies on it loses the z term.
    """
    dim = validation.whole_number("dim", dim)
    rate, push, threshold = 0.1, 0.5, 0.2

    def exact(t: ArrayLike, x: Array) -> Array:
        left = 1 - t
        distance = ridge(x) + push * left - threshold
        return jnp.exp(-rate * left) * jax.scipy.special.ndtr(distance / root(left))

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jnp.where(ridge(x) > threshold, 1.0, 0.0),
        driver=lambda t, x, y, z: push * ridge(z) - rate * y,
    )
    return Benchmark("digital", equation, "closed form", exact)


def constant_terminal(dim: int = 10) -> Benchmark:
    """g = 1, so all the structure comes from the source k in f = sin y − |z|²/2 + k(t, x)."""
    dim = validation.whole_number("dim", dim)

    def shape(x: Array) -> Array:  # Its Laplacian is its negative.
        return jnp.sin(ridge(x) + 1) + jnp.mean(jnp.cos(x))

    def exact(t: ArrayLike, x: Array) -> Array:
        return 1 + (1 - t) * shape(x)

    def nonlinearity(y: Array, z: Array) -> Array:
        return jnp.sin(y) - jnp.sum(z**2) / 2

    def source(t: Array, x: Array) -> Array:
        gradient = (1 - t) * (jnp.cos(ridge(x) + 1) / dim**0.5 - jnp.sin(x) / dim)
        return (1 + (1 - t) / 2) * shape(x) - nonlinearity(exact(t, x), gradient)

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jnp.ones((), x.dtype),
        driver=lambda t, x, y, z: nonlinearity(y, z) + source(t, x),
    )
    return Benchmark("constant_terminal", equation, "closed form", exact)
