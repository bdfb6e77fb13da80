"""Equations whose process reads the solution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Coupled


def bender_zhang(dim: int = 10) -> Benchmark:
    """σ = 0.3 u. The coupling grows with d, since u does."""

    def exact(t: Any, x: jax.Array) -> jax.Array:
        return 0.1 * jnp.exp(-0.1 * (1 - t)) * jnp.sum(jnp.sin(x))

    equation = Equation(
        process=Coupled(lambda t, x, y, z: 0.0, lambda t, x, y: 0.3 * y),
        x0=np.full(validation.whole_number("dim", dim), np.pi / 2),
        horizon=1.0,
        terminal=lambda x: exact(1.0, x),
        driver=lambda t, x, y, z: -0.1 * y + 0.045 * exact(t, x) ** 3,
    )
    return Benchmark("bender_zhang", equation, "the closed form of Bender and Zhang", exact)


def price_impact(dim: int = 20) -> Benchmark:
    """A drift that reads z and a σ that reads y, with a u that is no multiple of g."""
    position = (np.arange(validation.whole_number("dim", dim)) + 0.5) / dim
    speeds, size = 0.5 + position, 2 / dim**0.5

    def exact(t: Any, x: jax.Array) -> jax.Array:
        return 2 + size * jnp.sum(jnp.sin(x + speeds * t))

    def sigma(t: Any, x: jax.Array, y: jax.Array) -> jax.Array:
        return 0.6 + 0.25 * jnp.tanh(y / 2 - 1)

    def driver(t: Any, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        slope, noise = size * jnp.cos(x + speeds * t), sigma(t, x, exact(t, x))
        return noise * (slope @ slope) + noise**2 / 2 * (exact(t, x) - 2) - speeds @ slope

    equation = Equation(
        process=Coupled(lambda t, x, y, z: -z, sigma),
        x0=0.1 + np.cos(7 * position),
        horizon=1.0,
        terminal=lambda x: exact(1.0, x),
        driver=driver,
    )
    return Benchmark("price_impact", equation, "a manufactured solution", exact)
