"""Equations that are nonlinear in the Hessian, because a volatility is chosen."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark, ValuesAndGradients
from dbr_jax.problems.formulas import geometric_mean, random_instance
from dbr_jax.problems.reference.uncertain_differences import upper_price
from dbr_jax.processes import Brownian, GeometricBrownian

_LOW, _HIGH = 0.1, 0.2


def uncertain_volatility(dim: int = 1, reference: float = 0.15) -> Benchmark:
    """The upper price of a call spread on a geometric mean, each volatility in [0.1, 0.2]."""
    dim = validation.whole_number("dim", dim)

    def worst(t: Any, x: jax.Array, y: Any, z: Any, hessian: jax.Array) -> jax.Array:
        gamma = x**2 * jnp.diag(hessian)
        return jnp.sum((jnp.where(gamma > 0, _HIGH, _LOW) ** 2 - reference**2) * gamma) / 2

    equation = Equation(
        process=GeometricBrownian(0.0, reference),
        x0=np.full(dim, 100.0),
        horizon=1.0,
        terminal=lambda x: jnp.clip(geometric_mean(x) - 90, 0, 20),
        hessian_driver=worst,
    )
    price = functools.partial(upper_price, dim, _LOW, _HIGH, lambda mean: np.clip(mean - 90, 0, 20))
    source = "finite differences on the mean's own equation"
    return Benchmark("uncertain_volatility", equation, source, compute_reference=price)


def merton_portfolio(reference: float = 1.0) -> Benchmark:
    """Exponential utility of wealth, with a market price of risk of 0.6."""

    def best(t: Any, x: jax.Array, y: Any, z: jax.Array, hessian: jax.Array) -> jax.Array:
        curvature = hessian[0, 0]
        return -((0.6 * z[0] / reference) ** 2) / (2 * curvature) - reference**2 * curvature / 2

    def exact(t: Any, x: jax.Array) -> jax.Array:
        return -jnp.exp(-x[0] / 2 - 0.18 * (1 - t))

    equation = Equation(
        Brownian(reference), [1.0], 1.0, lambda x: exact(1.0, x), hessian_driver=best
    )
    return Benchmark("merton_portfolio", equation, "the closed form", exact)


def volatility_control(dim: int = 20, seed: int = 0) -> Benchmark:
    """dX = (A X + a) dt + ½ dW + D a dB, with the cost ∫ (|X|² / d + |a|²) dt + Xᵀ G X."""
    dim, random = random_instance(dim, seed)
    feedback, exposure, root = random.normal(size=(3, dim, dim)) / dim**0.5
    feedback = feedback / 2
    exposure = 1.5 * exposure
    final = (np.eye(dim) + root @ root.T) / 2
    identity = np.eye(dim)

    def cheapest(t: Any, x: jax.Array, y: Any, z: jax.Array, hessian: jax.Array) -> jax.Array:
        slope, cost = 2 * z, identity + exposure.T @ hessian @ exposure / 2
        return slope @ feedback @ x + x @ x / dim - slope @ jnp.linalg.solve(cost, slope) / 4

    def riccati(left: float, state: np.ndarray) -> np.ndarray:
        p = state[:-1].reshape(dim, dim)
        gain = p @ np.linalg.solve(identity + exposure.T @ p @ exposure, p)
        return np.append(feedback.T @ p + p @ feedback + identity / dim - gain, np.trace(p) / 4)

    def field(t: float, x: np.ndarray) -> ValuesAndGradients:
        path = integrate.solve_ivp(riccati, (0, 1 - t), np.append(final, 0), rtol=1e-11, atol=1e-12)
        p = path.y[:-1, -1].reshape(dim, dim)
        return np.sum(x @ p * x, axis=1) + path.y[-1, -1], 2 * x @ p

    equation = Equation(
        process=Brownian(0.5),
        x0=random.normal(size=dim) / 2,
        horizon=1.0,
        terminal=lambda x: x @ final @ x,
        hessian_driver=cheapest,
    )
    return Benchmark("volatility_control", equation, "its Riccati equation", exact_batch=field)
