"""Options whose volatility changes with time: for one day, or by a table."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Diffusion

TERMS = np.array([0, 1 / 12, 0.25, 0.5, 1, 2])
SPOTS = np.array([40, 60, 70, 80, 90, 95, 100, 105, 110, 120, 140, 200.0])
# Of `local_volatility`, in the entry at (term, spot) of its table, by finite differences.
VEGAS = {(0, 6): 0.840, (0, 7): 0.276, (1, 5): 0.896, (1, 6): 1.398, (2, 6): 1.436, (4, 6): 3.166}


def earnings_day(dim: int = 1, days: float = 1.0, is_smooth: int = 0) -> Benchmark:
    """A two-year call on the geometric mean of stocks, whose volatility is 150% for a short while.

    With `is_smooth` the same extra variance comes as a Gaussian bump, which has no discontinuity.
    """
    usual, high, start, length, horizon = 0.2, 1.5, 0.7, days / 365, 2.0

    def sigma(t: Array, x: Array) -> Array:
        bump = jnp.exp(-jnp.pi * ((t - start) / length) ** 2)
        share = bump if is_smooth else (t > start) & (t < start + length)
        return jnp.sqrt(usual**2 + (high**2 - usual**2) * share) * x

    equation = Equation(
        Diffusion(lambda t, x: 0.0, sigma),
        np.full(dim, 100.0),
        horizon,
        lambda x: jnp.maximum(jnp.exp(jnp.log(x).mean()) - 100, 0),
    )
    each = usual**2 * horizon + (high**2 - usual**2) * length
    deviation, log_forward = (each / dim) ** 0.5, each * (1 / dim - 1) / 2
    above = log_forward / deviation + deviation / 2
    value = 100 * (np.exp(log_forward) * special.ndtr(above) - special.ndtr(above - deviation))
    return Benchmark("earnings_day", equation, "closed form", compute_reference=lambda: value)


def skewed_table() -> np.ndarray:
    """Volatilities at the `TERMS` and the `SPOTS`."""
    moneyness = np.log(SPOTS / 100) / np.sqrt(TERMS[:, None] + 0.15)
    smile = 0.13 * (np.sqrt(moneyness**2 + 0.02) - 0.14) - 0.16 * moneyness
    return np.clip(0.19 + 0.01 * TERMS[:, None] + smile, 0.1, 0.8).round(3)


def put_on_table(table: ArrayLike) -> Equation:
    """An American put, with a bilinear local volatility and a rate that steps down."""

    def rate(t: Array) -> Array:
        return jnp.array([0.05, 0.047, 0.042, 0.036])[jnp.searchsorted(TERMS[2:-1], t)]

    def sigma(t: Array, x: Array) -> Array:
        at_terms = jax.vmap(lambda row: jnp.interp(x[0], SPOTS, row))(table)
        return jnp.interp(t, TERMS, at_terms) * x

    def payoff(x: Array) -> Array:
        return jnp.maximum(100 - x[0], 0)

    return Equation(
        Diffusion(lambda t, x: (rate(t) - 0.01) * x, sigma),
        100.0,
        TERMS[-1],
        payoff,
        lambda t, x, y, z: -rate(t) * y,
        obstacle=lambda t, x: payoff(x),
    )


def local_volatility() -> Benchmark:
    """`put_on_table` for the `skewed_table`."""
    equation = put_on_table(skewed_table())
    return Benchmark(
        "local_volatility", equation, "finite differences", compute_reference=lambda: 8.7681
    )
