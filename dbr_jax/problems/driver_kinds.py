"""Closed-form problems, one for each kind of driver. T = 1 unless it is a parameter."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import stats

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import ridge, root
from dbr_jax.processes import Brownian


def kinked_driver(dim: int = 10) -> Benchmark:
    """f = |z|/2, the best case under an uncertain drift, with a monotone ridge for g.

    Any error of z across the ridge lengthens z, and so biases u upwards.
    """
    dim = validation.whole_number("dim", dim)

    def exact(t: ArrayLike, x: Array) -> Array:
        return jax.scipy.special.ndtr((ridge(x) + (1 - t) / 2) / jnp.sqrt(2 - t))

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jax.scipy.special.ndtr(ridge(x)),
        driver=lambda t, x, y, z: root(jnp.sum(z**2)) / 2,
    )
    return Benchmark("kinked_driver", equation, "closed form", exact)


def discontinuous_driver(dim: int = 10) -> Benchmark:
    """f pays one unit on one side of a moving plane, and has a term that is linear in z.

    The pathwise derivative of the payment is zero, but it does contribute to z.
    """
    dim = validation.whole_number("dim", dim)
    push = 0.5

    def distance(t: ArrayLike, x: Array) -> Array:
        return ridge(x) + push * (1 - t) - 0.3

    def exact(t: ArrayLike, x: Array) -> Array:
        left, w = 1 - t, distance(t, x)
        # The expected time across the plane, taken from the small tail to avoid cancellation.
        a = jnp.where(w > 0, -w, w) / root(left)
        a = jnp.maximum(a, -30.0)
        normal = jax.scipy.stats.norm
        across = left * ((1 + a**2) * normal.cdf(a) + a * normal.pdf(a))
        return jnp.where(w > 0, left - across, across) + jnp.exp(-left / 2) * jnp.cos(w) / 2

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jnp.cos(distance(1.0, x)) / 2,
        driver=lambda t, x, y, z: push * ridge(z) + jnp.where(distance(t, x) > 0, 1.0, 0.0),
    )
    return Benchmark("discontinuous_driver", equation, "closed form", exact)


def time_dependent_driver(dim: int = 10) -> Benchmark:
    """A linear f whose discount rate, drift and source all vary with t, none symmetrically."""
    dim = validation.whole_number("dim", dim)

    def discount(t: ArrayLike) -> Array:  # exp(−∫ sin 4s ds) over [t, 1]
        return jnp.exp((jnp.cos(4.0) - jnp.cos(4 * t)) / 4)

    def exact(t: ArrayLike, x: Array) -> Array:
        wave = jnp.exp((t - 1) / 2) * jnp.cos(ridge(x) + 1 - t**3)
        return discount(t) * (wave + 1 - t**2)

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        return -jnp.sin(4 * t) * y + 3 * t**2 * ridge(z) + 2 * t * discount(t)

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jnp.cos(ridge(x)),
        driver=driver,
    )
    return Benchmark("time_dependent_driver", equation, "closed form", exact)


def long_horizon(dim: int = 10, horizon: float = 10.0) -> Benchmark:
    """A travelling wave of the bistable reaction f = y (1 − y)(y − 0.4).

    Nothing pulls a displaced wave back, so errors in its speed add up over the whole horizon.
    """
    dim = validation.whole_number("dim", dim)
    horizon = validation.positive_number("horizon", horizon)
    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.zeros(dim),
        horizon=horizon,
        terminal=lambda x: jax.nn.sigmoid(ridge(x)),
        driver=lambda t, x, y, z: y * (1 - y) * (y - 0.4),
    )

    def exact(t: ArrayLike, x: Array) -> Array:
        return jax.nn.sigmoid(ridge(x) + 0.1 * (horizon - t))

    return Benchmark("long_horizon", equation, "closed form", exact)


def linear_quadratic(dim: int = 10) -> Benchmark:
    """Control of dX = a dt + σ dW at the cost ½∫(|a|² + Σqᵢxᵢ²) dt + ½Σpᵢxᵢ².

    σ, q and p differ by coordinate. The best control is a = −∇u.
    """
    dim = validation.whole_number("dim", dim)
    sigma = np.linspace(0.5, 1.0, dim)
    running = np.geomspace(2.0, 0.2, dim)
    final = 0.6 + 0.4 * np.cos(np.arange(dim))
    speed = np.sqrt(running)

    def exact(t: ArrayLike, x: Array) -> Array:
        # The Riccati equation P' = P² − q is linear in w, where P = −w'/w.
        angle = jnp.subtract(1.0, t) * speed
        w = jnp.cosh(angle) + jnp.sinh(angle) * final / speed
        riccati = (jnp.sinh(angle) * speed + jnp.cosh(angle) * final) / w
        return jnp.sum(riccati * x**2 + jnp.log(w) * sigma**2) / 2

    equation = Equation(
        process=Brownian(sigma=sigma),
        x0=np.full(dim, 0.5),
        horizon=1.0,
        terminal=lambda x: jnp.sum(x**2 * final) / 2,
        driver=lambda t, x, y, z: jnp.sum(x**2 * running - (z / sigma) ** 2) / 2,
    )
    return Benchmark("linear_quadratic", equation, "closed form (Riccati equation)", exact)


def rippled_cost() -> Benchmark:
    """A discounted running cost in which six states all interact, and little noise smooths it."""
    mixing, x0, sigma = np.random.default_rng(0).normal(size=(6, 6)) / 2, np.full(6, 0.3), 0.2

    def cost(x: Array) -> Array:
        return jnp.log(1 + jnp.sum(jnp.tanh(mixing @ x) ** 2) * jnp.sum(jnp.cos(x) ** 2))

    def reference() -> float:
        points = stats.qmc.Sobol(7, seed=0).random(2**18)
        t, noise = points[:, 0], stats.norm.ppf(points[:, 1:])
        costs = np.asarray(jax.vmap(cost)(x0 + sigma * np.sqrt(t)[:, None] * noise), float)
        return float(np.mean(np.exp(-t) * costs))

    equation = Equation(
        Brownian(sigma), x0, 1.0, lambda x: jnp.zeros(()), lambda t, x, y, z: cost(x) - y
    )
    return Benchmark("rippled_cost", equation, "Sobol quadrature", compute_reference=reference)
