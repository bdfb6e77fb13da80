"""Five more kinds of structure in many directions, each in closed form, with T = 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import lognormal_call, random_instance, root
from dbr_jax.processes import Brownian, Diffusion, GeometricBrownian


def exchanges(dim: int = 20, seed: int = 0) -> Benchmark:
    """Options to exchange each asset for the next, which vary along ratios of prices."""
    dim, random = random_instance(dim, seed, least=2)
    rate, correlation = 0.03, 0.4
    spots, volatility = random.uniform(85, 115, dim), random.uniform(0.15, 0.4, dim)
    positions = random.choice([-1, 1, 1], dim - 1) * random.uniform(0.5, 1.5, dim - 1)
    first, second = volatility[:-1], volatility[1:]
    variances = first**2 + second**2 - 2 * correlation * first * second

    def margrabe(t: ArrayLike, x: Array) -> Array:
        return lognormal_call(x[:-1], x[1:], variances * jnp.subtract(1.0, t)) @ positions

    equation = Equation(
        process=GeometricBrownian(rate, volatility, correlation + (1 - correlation) * np.eye(dim)),
        x0=spots,
        horizon=1.0,
        terminal=lambda x: jnp.maximum(x[:-1] - x[1:], 0.0) @ positions,
        driver=lambda t, x, y, z: -rate * y,
    )
    return Benchmark("exchanges", equation, "Margrabe's formula", margrabe)


def swirl(dim: int = 16, seed: int = 0) -> Benchmark:
    """Up to ten waves in random directions, which a rotating drift keeps turning."""
    dim, random = random_instance(dim, seed, least=2)
    waves, damping = min(dim - 1, 10), 0.3
    directions = 1.3 * random.normal(size=(waves, dim)) / dim**0.5
    phases = random.uniform(0, 2 * np.pi, waves)
    heights = random.uniform(0.5, 1.5, waves)
    spin = random.normal(size=(dim, dim)) / (2 * dim) ** 0.5
    drift = spin - spin.T - damping * np.eye(dim)

    def exact(t: ArrayLike, x: Array) -> Array:
        left = jnp.subtract(1.0, t)
        variances = -jnp.expm1(-2 * damping * left) / (2 * damping) * np.sum(directions**2, axis=1)
        mean = jax.scipy.linalg.expm(left * drift) @ x
        return (jnp.exp(-variances / 2) * jnp.cos(directions @ mean + phases)) @ heights

    equation = Equation(
        process=Diffusion(lambda t, x: jnp.matmul(drift, x), lambda t, x: 1.0),
        x0=0.5 * random.normal(size=dim),
        horizon=1.0,
        terminal=lambda x: jnp.cos(jnp.matmul(directions, x) + phases) @ heights,
    )
    return Benchmark("swirl", equation, "closed form", exact)


def bumps(dim: int = 10, seed: int = 0) -> Benchmark:
    """The logarithm of one plus six Gaussian bumps of unlike widths, with f = |z|²/2."""
    dim, random = random_instance(dim, seed, least=2)
    count = 6
    centres = 0.8 * random.normal(size=(count, dim))
    widths = random.uniform(0.15, 0.6, (count, dim)) * dim
    heights = random.uniform(2, 6, count)

    def blurred(left: ArrayLike, x: Array) -> Array:
        exponents = (x[None] - centres) ** 2 / (widths + left) + jnp.log1p(left / widths)
        return jnp.log(1 + jnp.exp(-jnp.sum(exponents, axis=1) / 2) @ heights)

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=0.5 * random.normal(size=dim),
        horizon=1.0,
        terminal=lambda x: blurred(0.0, x),
        driver=lambda t, x, y, z: z @ z / 2,
    )
    source = "Cole–Hopf transform"
    return Benchmark("bumps", equation, source, lambda t, x: blurred(jnp.subtract(1.0, t), x))


def products(dim: int = 30, seed: int = 0) -> Benchmark:
    """Products of neighbours, g = Σ cᵢ sin(xᵢ) xᵢ₊₁², discounted at the rate ½."""
    dim, random = random_instance(dim, seed, least=2)
    weights = random.normal(size=dim - 1)

    def exact(t: ArrayLike, x: Array) -> Array:
        left = jnp.subtract(1.0, t)
        return jnp.exp(-left) * (jnp.sin(x[:-1]) * (x[1:] ** 2 + left)) @ weights

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=0.5 * random.normal(size=dim),
        horizon=1.0,
        terminal=lambda x: (jnp.sin(x[:-1]) * x[1:] ** 2) @ weights,
        driver=lambda t, x, y, z: -y / 2,
    )
    return Benchmark("products", equation, "closed form", exact)


def creases(dim: int = 25, seed: int = 0) -> Benchmark:
    """Forty kinks in random directions, and a driver with |∂f/∂z|² near d."""
    dim, random = random_instance(dim, seed, least=2)
    count = 40
    directions = random.normal(size=(count, dim)) / dim**0.5
    places, weights = random.normal(size=count), random.uniform(-0.5, 1.5, count)
    push = random.normal(size=dim)

    def exact(t: ArrayLike, x: Array) -> Array:
        left, normal = jnp.subtract(1.0, t), jax.scipy.stats.norm
        deviations = root(left * np.sum(directions**2, axis=1))
        distances = (directions @ (x + left * push) - places) / deviations
        folded = distances * (2 * normal.cdf(distances) - 1) + 2 * normal.pdf(distances)
        return (deviations * folded) @ weights

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jnp.abs(jnp.matmul(directions, x) - places) @ weights,
        driver=lambda t, x, y, z: z @ push,
    )
    return Benchmark("creases", equation, "closed form", exact)
