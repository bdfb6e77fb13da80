"""European claims with nonlinear pricing rules, on independent geometric Brownian motions."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import UNKNOWN, Benchmark
from dbr_jax.problems.reference.one_asset_differences import one_asset_value
from dbr_jax.processes import GeometricBrownian

_VOLATILITY = 0.2


def default_risk(dim: int = 100) -> Benchmark:
    """A claim on the cheapest asset, whose issuer defaults more often when it is worth less.

    The intensity falls linearly from 0.2 at y = 50 to 0.02 at y = 70, and a default loses a
    third of the value. The reference is known for d = 100 only.
    """
    dim = validation.whole_number("dim", dim)

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        intensity = jnp.clip(0.2 - 0.009 * (y - 50), 0.02, 0.2)
        return -(intensity / 3 + 0.02) * y

    equation = Equation(
        process=GeometricBrownian(drift=0.02, volatility=_VOLATILITY),
        x0=np.full(dim, 100.0),
        horizon=1.0,
        terminal=lambda x: jnp.min(x),
        driver=driver,
    )
    if dim != 100:
        return Benchmark("default_risk", equation, UNKNOWN)
    source = "Han, Jentzen and E 2018, multilevel Picard, no error bar"
    return Benchmark("default_risk", equation, source, compute_reference=lambda: 57.300)


def short_default_risk(dim: int = 100) -> Benchmark:
    """The same claim over four months, as Neufeld, Schmocker and Wu (arXiv 2405.05192) set it.

    The intensity falls from 0.2 at y = 25 to 0.02 at y = 50.
    """
    dim = validation.whole_number("dim", dim)
    spot, drift, volatility, horizon = 30.0, 0.00125, 0.15, 1 / 3

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        intensity = jnp.clip(0.2 - 0.0072 * (y - 25), 0.02, 0.2)
        return -(intensity / 3 + 0.02) * y

    def reference() -> float:
        draws, width = np.linspace(-10, 10, 20_001, retstep=True)
        density = np.exp(-(draws**2) / 2) / np.sqrt(2 * np.pi)
        of_least = dim * density * special.ndtr(-draws) ** (dim - 1)
        growth = (drift - volatility**2 / 2 - 0.2 / 3 - 0.02) * horizon
        return width * of_least @ (spot * np.exp(growth + volatility * horizon**0.5 * draws))

    process = GeometricBrownian(drift, volatility)
    equation = Equation(process, np.full(dim, spot), horizon, lambda x: jnp.min(x), driver)
    if dim < 100:  # u is then often above 25.
        return Benchmark("short_default_risk", equation, UNKNOWN)
    source = "quadrature at the highest intensity, which u seldom leaves; about 0.001% low"
    return Benchmark("short_default_risk", equation, source, compute_reference=reference)


def two_rates(dim: int = 100) -> Benchmark:
    """Calls on the dearest asset, long one at 120 and short two at 150.

    The hedger lends at 4% and borrows at 6%. The reference is known for d = 100 only. It is
    the published 21.299, which is about 0.5% too high: judge a solution by `reference_range`.
    """
    dim = validation.whole_number("dim", dim)
    equation = _call_spread(dim, 0.5, drift=0.06, lending=0.04, borrowing=0.06, strikes=(120, 150))
    if dim != 100:
        return Benchmark("two_rates", equation, UNKNOWN)
    return Benchmark(
        "two_rates",
        equation,
        "E, Han and Jentzen 2017, multilevel Picard, no error bar; that figure lies above "
        "`reference_range`, our own lower and upper bounds, each with a standard error of 0.0007",
        # Stored, because it takes half a minute. With CallSpread from reference/two_rates.py:
        # CallSpread(dim=100, spot=100.0, volatility=0.2, horizon=0.5, lending=0.04,
        #            borrowing=0.06, strikes=(120, 150)).bracket(paths=10_000, steps=64, seed=0)
        reference_range=(21.1694, 21.1994),
        compute_reference=lambda: 21.299,
    )


def two_rates_one_asset() -> Benchmark:
    """Long one call at 95 and short two at 105, when lending earns 1% and borrowing costs 6%."""
    return Benchmark(
        "two_rates_one_asset",
        _call_spread(1, 0.25, drift=0.05, lending=0.01, borrowing=0.06, strikes=(95, 105)),
        "finite differences",
        compute_reference=lambda: _one_asset_reference()[0],
        compute_z0=lambda: _one_asset_reference()[1],
    )


def _call_spread(
    dim: int,
    horizon: float,
    *,
    drift: float,
    lending: float,
    borrowing: float,
    strikes: tuple[float, float],
) -> Equation:
    def terminal(x: Array) -> Array:
        best = jnp.max(x)
        return jnp.maximum(best - strikes[0], 0.0) - 2 * jnp.maximum(best - strikes[1], 0.0)

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        invested = jnp.sum(z) / _VOLATILITY
        loan = jnp.maximum(invested - y, 0.0)
        return -lending * y - (drift - lending) * invested + (borrowing - lending) * loan

    return Equation(
        process=GeometricBrownian(drift=drift, volatility=_VOLATILITY),
        x0=np.full(dim, 100.0),
        horizon=horizon,
        terminal=terminal,
        driver=driver,
    )


@functools.cache
def _one_asset_reference() -> tuple[float, float]:
    return one_asset_value(
        spot=100.0,
        drift=0.05,
        volatility=_VOLATILITY,
        horizon=0.25,
        terminal=lambda x: np.maximum(x - 95, 0) - 2 * np.maximum(x - 105, 0),
        driver=lambda y, z: -0.01 * y - 0.2 * z + 0.05 * np.maximum(z / _VOLATILITY - y, 0),
    )
