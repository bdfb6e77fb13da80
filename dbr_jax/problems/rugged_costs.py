"""Control at a quadratic cost, with a terminal cost that ripples or couples all the states.

With f = −|z|²/2, exp(−u) is the mean of exp(−g).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import random_instance
from dbr_jax.processes import Brownian

_NORMALS = np.linspace(-7, 7, 281)
_LOG_STEP = 0.25  # Of the trapezoid rule in ln s.
_RATES = np.exp(np.arange(-25, 4, _LOG_STEP))


def oscillating(dim: int = 100) -> Benchmark:
    """g is a mean of ripples, one in each state. HJB-3a of Cai et al., arXiv 2408.14395."""
    dim, sigma = validation.whole_number("dim", dim), 0.2 * 2**0.5
    masses = special.softmax(-(_NORMALS**2) / 2)

    def ripple(offset: Array) -> Array:
        return jnp.sin(1 / (0.3 / np.pi + offset**2)) - jnp.cos(offset)

    def exact(t: ArrayLike, x: Array) -> Array:
        offsets = (x - t)[:, None] + sigma * jnp.sqrt(1 - t) * _NORMALS[None]
        return -jnp.sum(jnp.log1p(jnp.expm1(-ripple(offsets) / dim) @ masses))

    equation = Equation(
        process=Brownian(sigma, drift=1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jnp.mean(ripple(x - 1)),
        driver=lambda t, x, y, z: -z @ z / 2,
    )
    return Benchmark("oscillating", equation, "Cole–Hopf transform and quadrature", exact)


def rosenbrock(dim: int = 100, seed: int = 0) -> Benchmark:
    """g = ln((1 + q)/2), for the energy q of a chain of random springs. After SCaSML.

    1/(1 + q) is the integral of exp(−s − s q) over s > 0, whose Gaussian mean is known.
    """
    dim, random = random_instance(dim, seed, least=2)
    links, anchors = random.uniform(0.5, 1.5, (2, dim - 1))
    differences = np.diff(np.eye(dim), axis=0)
    stiffness = differences.T @ (links[:, None] * differences) + np.diag(np.append(0, anchors))
    eigenvalues, modes = np.linalg.eigh(stiffness)
    curvatures = np.outer(_RATES, eigenvalues)

    def exact(t: ArrayLike, x: Array) -> Array:
        widening = 4 * (1 - t) * curvatures
        each_mode = jnp.log1p(widening) / 2 + curvatures * (x @ modes)[None] ** 2 / (1 + widening)
        return -jax.nn.logsumexp(np.log(2 * _LOG_STEP * _RATES) - _RATES - each_mode.sum(axis=1))

    equation = Equation(
        process=Brownian(2**0.5),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jnp.log((1 + links @ jnp.diff(x) ** 2 + anchors @ x[1:] ** 2) / 2),
        driver=lambda t, x, y, z: -z @ z / 2,
    )
    return Benchmark("rosenbrock", equation, "Cole–Hopf transform and quadrature", exact)
