"""Heston's model as users write it: a plain `Diffusion` of prices and variances."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import UNKNOWN, Benchmark, ValuesAndGradients
from dbr_jax.problems.reference.heston_fourier import Period, heston_call
from dbr_jax.processes import Diffusion

_FOURIER = "Fourier integral"
# Ikonen and Toivanen, "Efficient numerical methods for pricing American options under stochastic
# volatility" (2008): spot → price.
HESTON_PUTS = {8: 2.0, 9: 1.10763, 10: 0.520038, 11: 0.213681, 12: 0.082046}


def sticky_variance() -> Benchmark:
    """A call whose variance is nearly always near zero, and whose price has a heavy tail."""
    process = _process(0.0, 0.5, 0.04, (1.0, 1.1), 0.1)

    def periods(t: float) -> list[list[Period]]:
        lengths = ((max(0.5 - t, 0), 1.0), (min(1 - t, 0.5), 1.1))
        return [[Period(length, 0.5, 0.04, volatility, 0.1) for length, volatility in lengths]]

    return _calls("sticky_variance", process, np.e, np.array([np.e]), 0.0, 1.0, periods)


def ten_years() -> Benchmark:
    """Case I of Andersen (2008): a long call with a strong skew, far from Feller's condition."""
    process = _process(0.0, 0.5, 0.04, (1.0, 1.0), -0.9)

    def periods(t: float) -> list[list[Period]]:
        return [[Period(10 - t, 0.5, 0.04, 1.0, -0.9)]]

    return _calls("ten_years", process, 100.0, np.array([100.0]), 0.0, 10.0, periods)


def heston_book(assets: int = 10) -> Benchmark:
    """The sum of calls on independent assets, each with its own volatility of variance."""
    index = np.arange(validation.whole_number("assets", assets))
    volatility = 0.3 + 0.07 * index
    process = _process(0.03, 1.5, 0.04, (volatility, volatility), -0.7)

    def periods(t: float) -> list[list[Period]]:
        return [[Period(1 - t, 1.5, 0.04, each, -0.7)] for each in volatility]

    return _calls("heston_book", process, 100.0, 90.0 + 2 * index, 0.03, 1.0, periods)


def heston_put(spot: float = 10.0) -> Benchmark:
    """An American put with strike 10, wanted for all spots from 8 to 12."""
    spot = validation.positive_number("spot", spot)
    equation = Equation(
        process=_process(0.1, 5.0, 0.16, (0.9, 0.9), 0.1),
        x0=[spot, 0.0625],
        horizon=0.25,
        terminal=lambda x: jnp.maximum(10 - x[0], 0.0),
        driver=lambda t, x, y, z: -0.1 * y,
        region=([8, 0.0625], [12, 0.0625]),
        obstacle=lambda t, x: jnp.maximum(10 - x[0], 0.0),
    )
    if spot not in HESTON_PUTS:
        return Benchmark("heston_put", equation, UNKNOWN)
    source = "Ikonen and Toivanen (2008)"
    return Benchmark(
        "heston_put", equation, source, compute_reference=lambda: HESTON_PUTS[int(spot)]
    )


def sabr() -> Benchmark:
    """A ten-year call at the money under SABR with β = ½, where most forwards end at zero."""
    strike, volatility_of_volatility, correlation = 0.07, 0.8, -0.6
    loadings = volatility_of_volatility * np.array([correlation, np.sqrt(1 - correlation**2)])

    def sigma(t: Array, x: Array) -> Array:
        forward, volatility = x
        return volatility * jnp.array([[jnp.sqrt(jnp.maximum(forward, 0.0)), 0.0], loadings])

    equation = Equation(
        process=Diffusion(lambda t, x: jnp.zeros(2), sigma),
        x0=[strike, 0.4],
        horizon=10.0,
        terminal=lambda x: jnp.maximum(x[0] - strike, 0.0),
    )
    source = "published in QuantLib's tests, and good to about 5e-5"
    return Benchmark("sabr", equation, source, compute_reference=lambda: 0.046586)


def rough_put() -> Benchmark:
    """A monthly Bermudan put under rough Bergomi with H = 0.1, whose kernel is three exponentials.

    The states are the price and a factor for each. The fastest reverts 265 times a year.
    """
    rates, weights = np.array([0.734, 14.062, 264.842]), np.array([0.8657, 1.407, 7.7375])
    interest, strike, volatility_of_variance, correlation = 0.05, 1.05, 1.9, -0.9
    pairs = np.add.outer(rates, rates)

    def sigma(t: Array, x: Array) -> Array:
        exponent = volatility_of_variance * (weights @ x[1:])
        variance = volatility_of_variance**2 * weights @ (-jnp.expm1(-pairs * t) / pairs) @ weights
        volatility = 0.3 * jnp.exp(exponent / 2 - variance / 4)
        of_price = x[0] * volatility * np.array([correlation, np.sqrt(1 - correlation**2)])
        return jnp.vstack([of_price, np.tile([1.0, 0.0], (len(rates), 1))])

    def payoff(x: Array) -> Array:
        return jnp.maximum(strike - x[0], 0.0)

    equation = Equation(
        process=Diffusion(lambda t, x: np.append(interest, -rates) * x, sigma),
        x0=[1.0, 0.0, 0.0, 0.0],
        horizon=1.0,
        terminal=payoff,
        driver=lambda t, x, y, z: -interest * y,
        obstacle=lambda t, x: payoff(x),
        exercise_times=np.arange(1, 13) / 12,
    )
    return Benchmark("rough_put", equation, "no value is known; one policy earns 0.1025 ± 0.0001")


def _process(
    rate: float, speed: float, level: float, volatility: tuple[Any, Any], correlation: float
) -> Diffusion:
    """The volatility of the variance is given before and after t = ½."""

    def drift(t: Array, x: Array) -> Array:
        prices, variances = jnp.split(x, 2)
        return jnp.concatenate([rate * prices, speed * (level - variances)])

    def sigma(t: Array, x: Array) -> Array:
        prices, variances = jnp.split(x, 2)
        root = jnp.sqrt(jnp.maximum(variances, 0))
        first = jnp.diag(root * prices)
        second = jnp.diag(root * jnp.where(t < 0.5, *volatility))
        own = (1 - correlation**2) ** 0.5
        return jnp.block([[first, jnp.zeros_like(first)], [correlation * second, own * second]])

    return Diffusion(drift, sigma)


def _calls(
    name: str,
    process: Diffusion,
    spot: float,
    strikes: np.ndarray,
    rate: float,
    horizon: float,
    periods: Callable[[float], list[list[Period]]],
) -> Benchmark:
    count = len(strikes)

    def exact(t: float, x: np.ndarray) -> ValuesAndGradients:
        each = [
            heston_call(x[:, i], x[:, count + i], strikes[i], rate, rest)
            for i, rest in enumerate(periods(t))
        ]
        prices, *slopes = np.transpose(each, (1, 2, 0))
        return prices.sum(axis=1), np.concatenate(slopes, axis=1)

    equation = Equation(
        process=process,
        x0=np.repeat([spot, 0.04], count),
        horizon=horizon,
        terminal=lambda x: jnp.sum(jnp.maximum(x[:count] - strikes, 0.0)),
        driver=(lambda t, x, y, z: -rate * y) if rate else None,
    )
    return Benchmark(name, equation, _FOURIER, exact_batch=exact)
