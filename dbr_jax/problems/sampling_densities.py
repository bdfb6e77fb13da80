"""Sampling a density ρ by steering a Brownian motion from the origin until T = 1.

With g = ln(N(0, I) / ρ) and f = −|z|²/2, optimal paths end in draws of ρ, and u(0, 0) = −ln ∫ρ.
Given their ends they are Brownian bridges.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark, SampleStates, ValuesAndGradients
from dbr_jax.problems.formulas import brownian_bridge, random_instance
from dbr_jax.processes import Brownian

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
# Equally spaced values of a standard normal. They reach far, because exp(−g) moves the peak.
_NORMALS = np.linspace(-16.0, 16.0, 321)
_LOG_WEIGHTS = special.log_softmax(-(_NORMALS**2) / 2)


def many_well(dim: int = 32) -> Benchmark:
    """Tilted double wells alternate with Gaussians, which gives ρ 2^(d/2) modes.

    From Sendera et al., arXiv 2402.05098.
    """
    dim = validation.whole_number("dim", dim)
    log_well = np.polynomial.Polynomial([0.0, 0.5, 6.0, 0.0, -1.0])
    log_ratio = log_well + np.polynomial.Polynomial([0.0, 0.0, 0.5])  # To a Gaussian.

    def log_density(x: Array) -> Array:
        wells, others = x[::2], x[1::2]
        return jnp.sum(-(wells**4) + 6 * wells**2 + wells / 2) - others @ others / 2

    def sum_of_wells(t: float, x: np.ndarray) -> ValuesAndGradients:
        values, gradients = np.full(len(x), -dim * _LOG_ROOT_TWO_PI), np.zeros_like(x)
        for well in range(0, dim, 2):
            ends = x[:, well, None] + np.sqrt(1 - t) * _NORMALS
            log_mean, slope = _log_mean(log_ratio(ends), log_ratio.deriv()(ends))
            values, gradients[:, well] = values - log_mean, -slope
        return values, gradients

    def draw(random: np.random.Generator, count: int) -> np.ndarray:
        x, grid = random.normal(size=(count, dim)), np.linspace(-4.0, 4.0, 8001)
        x[:, ::2] = random.choice(grid, x[:, ::2].shape, p=special.softmax(log_well(grid)))
        return x

    return Benchmark(
        "many_well",
        _sampler(log_density, dim),
        "Cole–Hopf transform and quadrature in each well",
        exact_batch=sum_of_wells,
        sample_states=_bridges_to(draw),
    )


def funnel(dim: int = 10, variance: float = 9.0) -> Benchmark:
    """Neal's funnel: x₁ has this `variance`, and the others have exp(x₁). u(0, 0) = 0.

    Its tails are so heavy that u(0, x) is −∞ off the first axis. From Sendera et al., arXiv
    2402.05098.
    """
    dim = validation.whole_number("dim", dim, least=2)
    deviation = validation.positive_number("variance", variance) ** 0.5

    def log_density(x: Array) -> Array:
        first = (x[0] / deviation) ** 2 / 2 + np.log(deviation)
        others = (jnp.exp(-x[0]) * (x[1:] @ x[1:]) + (dim - 1) * x[0]) / 2
        return -first - others - dim * _LOG_ROOT_TWO_PI

    def given_the_first(t: float, x: np.ndarray) -> ValuesAndGradients:
        """Given the end v of the first state, the integrals over the others are Gaussian."""
        left = 1 - t
        first = x[:, 0]
        squares = np.sum(x[:, 1:] ** 2, axis=1, keepdims=True)
        excess = deviation**-2 - 1  # Of the precision of v, over that of N(0, 1).
        widening = 1 + left * excess
        v = first[:, None] / widening + np.sqrt(left / widening) * _NORMALS
        precision = np.exp(-v)
        others_widening = t + left * precision
        curvature = (precision - 1) / others_widening
        logs = -((dim - 1) * (v + np.log(others_widening)) + curvature * squares) / 2
        in_v = (squares * precision / others_widening - (dim - 1) * t) / (2 * others_widening)
        log_mean, slope = _log_mean(logs, in_v)
        own = excess * first**2 / (2 * widening) + np.log(deviation * np.sqrt(widening))
        gradients = x * _log_mean(logs, curvature)[1][:, None]
        gradients[:, 0] = (excess * first - slope) / widening
        return own - log_mean, gradients

    def draw(random: np.random.Generator, count: int) -> np.ndarray:
        first = deviation * random.normal(size=(count, 1))
        return np.hstack([first, np.exp(first / 2) * random.normal(size=(count, dim - 1))])

    return Benchmark(
        "funnel",
        _sampler(log_density, dim),
        "the density integrates to one; quadrature over the first state elsewhere",
        compute_reference=lambda: 0.0,
        exact_batch=given_the_first,
        sample_states=_bridges_to(draw),
    )


def clusters(dim: int = 16, modes: int = 6, seed: int = 2) -> Benchmark:
    """A mixture of Gaussians, each stretched along axes of its own. u(0, 0) = 0."""
    dim, random = random_instance(dim, seed)
    modes = validation.whole_number("modes", modes)
    centres = 0.6 * random.normal(size=(modes, dim))
    axes, _ = np.linalg.qr(random.normal(size=(modes, dim, dim)))
    variances = np.exp(random.uniform(np.log(0.15), np.log(1.5), (modes, dim)))

    def log_density(x: Array) -> Array:
        offsets = jnp.einsum("kd,kde->ke", x[None] - centres, axes)
        energies = jnp.sum(offsets**2 / variances + np.log(variances), axis=1) / 2
        return jax.nn.logsumexp(-energies) - np.log(modes) - dim * _LOG_ROOT_TWO_PI

    def sum_of_gaussians(t: float, x: np.ndarray) -> ValuesAndGradients:
        """Along a mode's axis, its ratio to N(0, 1) is a multiple of exp(b w − a w²/2)."""
        left, w = 1 - t, np.einsum("pd,kde->pke", x, axes)
        a, b = 1 / variances - 1, np.einsum("kd,kde->ke", centres, axes) / variances
        widening = 1 + left * a
        exponents = (2 * b * w - a * w**2 + left * b**2) / widening - b**2 * variances
        logs = np.sum(exponents - np.log(widening * variances), axis=2) / 2
        shares = special.softmax(logs, axis=1)[:, :, None]
        gradients = np.einsum("pke,kde->pd", shares * (a * w - b) / widening, axes)
        return np.log(modes) - special.logsumexp(logs, axis=1), gradients

    def draw(random: np.random.Generator, count: int) -> np.ndarray:
        mode = random.integers(modes, size=count)
        offsets = np.sqrt(variances[mode]) * random.normal(size=(count, dim))
        return centres[mode] + np.einsum("pde,pe->pd", axes[mode], offsets)

    return Benchmark(
        "clusters",
        _sampler(log_density, dim),
        "closed form",
        compute_reference=lambda: 0.0,
        exact_batch=sum_of_gaussians,
        sample_states=_bridges_to(draw),
    )


def _sampler(log_density: Callable[[Array], Array], dim: int) -> Equation:
    return Equation(
        process=Brownian(1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: -x @ x / 2 - dim * _LOG_ROOT_TWO_PI - log_density(x),
        driver=lambda t, x, y, z: -z @ z / 2,
    )


def _bridges_to(draw: Callable[[np.random.Generator, int], np.ndarray]) -> SampleStates:
    return lambda t, random, count: brownian_bridge(t, draw(random, count), random)


def _log_mean(logs: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ln E exp(logs), and the mean of `values` under that tilt. Each row is over `_NORMALS`."""
    terms = logs + _LOG_WEIGHTS
    return special.logsumexp(terms, axis=1), np.sum(special.softmax(terms, axis=1) * values, axis=1)
