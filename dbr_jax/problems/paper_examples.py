"""The examples of Han, Ji and Li (arXiv 2603.14721), section 5."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import root
from dbr_jax.problems.reference.hjb_quadrature import burgers_value
from dbr_jax.processes import Brownian

_HORIZON = 1.0


def _front(t: ArrayLike, x: Array) -> Array:
    return jax.nn.sigmoid(t + jnp.mean(x))


def example1(dim: int = 100) -> Benchmark:
    """A Burgers-type front: f = (y − (d+2)/(2d)) Σz and u = sigmoid(t + mean x).

    The paper leaves σ open. Its solution solves its equation only for σ = d.
    """
    dim = validation.whole_number("dim", dim)
    level = (dim + 2) / (2 * dim)
    equation = Equation(
        process=Brownian(sigma=float(dim)),
        x0=np.zeros(dim),
        horizon=_HORIZON,
        terminal=lambda x: _front(_HORIZON, x),
        driver=lambda t, x, y, z: (y - level) * jnp.sum(z),
    )
    return Benchmark("example1", equation, "closed form", _front, compute_reference=lambda: 0.5)


def example1_authors(dim: int = 100) -> Benchmark:
    """Example 1 as the authors' code states it: σ = d/√2 and f = (y − (d+2)/(2d)) Σz / σ.

    In m = mean x this is Burgers' equation with viscosity d/4, and u(0, 0) is not 0.5.
    """
    dim = validation.whole_number("dim", dim)
    sigma, level, viscosity = dim / 2**0.5, (dim + 2) / (2 * dim), dim / 4
    # The sigmoid has unit width in m, so the nodes get denser as the noise grows.
    normal = np.linspace(-9.0, 9.0, 41 + int(24 * np.sqrt(2 * viscosity * _HORIZON)))

    def exact(t: ArrayLike, x: Array) -> Array:
        shift = root(2 * viscosity * (_HORIZON - t)) * normal
        end = _HORIZON + jnp.mean(x) + shift
        potential = jax.nn.softplus(end) - level * shift
        weights = jax.nn.softmax(potential / (2 * viscosity) - normal**2 / 2)
        return jnp.sum(weights * jax.nn.sigmoid(end))

    equation = Equation(
        process=Brownian(sigma=sigma),
        x0=np.zeros(dim),
        horizon=_HORIZON,
        terminal=lambda x: _front(_HORIZON, x),
        driver=lambda t, x, y, z: (y - level) * jnp.sum(z) / sigma,
    )
    return Benchmark(
        "example1_authors",
        equation,
        "Cole–Hopf transform and quadrature",
        exact,
        compute_reference=lambda: burgers_value(viscosity, level, _HORIZON),
    )


def example2(dim: int = 8) -> Benchmark:
    """An unbounded, oscillating solution: σ = 1/√d and f = k(t, x) − y Σz/√d − y²/2.

    u = (T − t) mean φ(xᵢ) + cos Σ i·xᵢ, where φ is the sine below zero and the identity above.
    The source k is derived here from u and f, because the printed one does not match them.
    """
    dim = validation.whole_number("dim", dim)
    frequencies = np.arange(1.0, dim + 1)
    frequency_sum = dim * (dim + 1) / 2
    decay = (dim + 1) * (2 * dim + 1) / 12  # Σ i² / (2d)

    def trend(x: Array) -> Array:
        return jnp.mean(jnp.where(x < 0, jnp.sin(x), x))

    def phase(x: Array) -> Array:
        return jnp.sum(x * frequencies)

    def exact(t: ArrayLike, x: Array) -> Array:
        return trend(x) * (_HORIZON - t) + jnp.cos(phase(x))

    def source(t: Array, x: Array) -> Array:
        left, u, negative = _HORIZON - t, exact(t, x), jnp.minimum(x, 0.0)
        gradient_sum = left * jnp.mean(jnp.cos(negative)) - frequency_sum * jnp.sin(phase(x))
        negative_part = jnp.mean(jnp.where(x < 0, jnp.sin(x), 0.0))
        diffusion = -left * negative_part / (2 * dim) - decay * jnp.cos(phase(x))
        return trend(x) - diffusion + u * gradient_sum / dim + u**2 / 2

    equation = Equation(
        process=Brownian(sigma=dim**-0.5),
        x0=np.full(dim, 0.5),
        horizon=_HORIZON,
        terminal=lambda x: jnp.cos(phase(x)),
        driver=lambda t, x, y, z: source(t, x) - y * jnp.sum(z) / dim**0.5 - y**2 / 2,
    )
    return Benchmark("example2", equation, "closed form", exact)
