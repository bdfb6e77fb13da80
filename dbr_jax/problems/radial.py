"""The standard radial benchmarks: σ = √2, x0 = 0, and g a function of |x|²."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark, Exact
from dbr_jax.problems.reference.hjb_quadrature import hjb_value
from dbr_jax.problems.reference.radial_differences import radial_value
from dbr_jax.processes import Brownian

_SOURCE = "radial finite differences"


def _bump(x: Array) -> Array:
    return 1 / (2 + 0.4 * jnp.sum(x**2))


def _well(x: Array) -> Array:
    return jnp.log((1 + jnp.sum(x**2)) / 2)


def _radial_bump(square: np.ndarray) -> np.ndarray:
    return 1 / (2 + 0.4 * square)


def _equation(
    dim: int, horizon: float, terminal: Callable[[Array], Array], driver: Callable[..., Array]
) -> Equation:
    dim = validation.whole_number("dim", dim)
    return Equation(
        process=Brownian(sigma=2**0.5),
        x0=np.zeros(dim),
        horizon=horizon,
        terminal=terminal,
        driver=driver,
    )


def hjb(dim: int = 100, strength: float = 1.0) -> Benchmark:
    """A control problem: T = 1, f = −λ|z|²/2 with λ = `strength`, and g = ln((1 + |x|²)/2).

    At d = 100 and λ = 1 the value is within 0.25% of E g. A larger λ tests the driver.
    """
    strength = validation.positive_number("strength", strength)
    horizon = 1.0
    return Benchmark(
        "hjb",
        _equation(dim, horizon, _well, lambda t, x, y, z: -strength * jnp.sum(z**2) / 2),
        "Cole–Hopf transform and quadrature",
        _hjb_solution(dim, strength, horizon),
        compute_reference=lambda: hjb_value(dim, strength, horizon),
    )


def _hjb_solution(dim: int, strength: float, horizon: float) -> Exact:
    """u = −ln E[((1 + |X|²)/2)^−λ] / λ as one integral.

    a^−λ is proportional to ∫ s^(λ−1) exp(−s a) ds, and E exp(−s|X|²) is known for a Gaussian X.
    The nodes are uniform in v, where s = λ exp(v) / E(1 + |X|²) keeps the peak near v = 0.
    """
    low = -25 / strength - 7 / strength**0.5
    high = np.log((1 + 2 * horizon * (dim + 50 * strength)) * (2 + 30 / strength))
    v = np.arange(low, high, min(0.3, 0.5 / strength**0.5))
    gamma_total = np.logaddexp.reduce(strength * (v - np.exp(v)))

    def exact(t: ArrayLike, x: Array) -> Array:
        variance, square = 2 * jnp.subtract(horizon, t), jnp.sum(x**2)
        mean = 1 + square + dim * variance
        s = strength * np.exp(v) / mean
        spread = 2 * variance * s
        log_transform = -s - dim / 2 * jnp.log1p(spread) - s * square / (1 + spread)
        total = jax.nn.logsumexp(strength * v - gamma_total + log_transform)
        return jnp.log(mean / 2) - total / strength

    return exact


def allen_cahn(dim: int = 100) -> Benchmark:
    """The Allen–Cahn equation: T = 0.3, f = y − y³ and g = 1/(2 + 0.4|x|²)."""
    return Benchmark(
        "allen_cahn",
        _equation(dim, 0.3, _bump, lambda t, x, y, z: y - y**3),
        _SOURCE,
        compute_reference=lambda: radial_value(dim, 0.3, _radial_bump, lambda u: u - u**3),
    )


def sine_gordon(dim: int = 100) -> Benchmark:
    """A sine-Gordon type equation: T = 0.3, f = sin y and g = 1/(2 + 0.4|x|²)."""
    return Benchmark(
        "sine_gordon",
        _equation(dim, 0.3, _bump, lambda t, x, y, z: jnp.sin(y)),
        _SOURCE,
        compute_reference=lambda: radial_value(dim, 0.3, _radial_bump, np.sin),
    )


def system(dim: int = 100) -> Benchmark:
    """Two coupled equations: T = 1 and f = (y₂/(1 + y₂²), 2y₁/3).

    The terminal values are those of `allen_cahn` and `hjb`, in that order.
    """
    equation = _equation(
        dim,
        1.0,
        lambda x: jnp.stack([_bump(x), _well(x)]),
        lambda t, x, y, z: jnp.stack([y[1] / (1 + y[1] ** 2), 2 * y[0] / 3]),
    )

    def reference() -> np.ndarray:
        return radial_value(
            dim,
            1.0,
            lambda square: np.stack([_radial_bump(square), np.log((1 + square) / 2)]),
            lambda u: np.stack([u[1] / (1 + u[1] ** 2), 2 * u[0] / 3]),
        )

    return Benchmark("system", equation, _SOURCE, compute_reference=reference)
