"""Merton's model, in which a price now and then loses most of its value."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation, Jumps
from dbr_jax.problems.benchmark import UNKNOWN, Benchmark
from dbr_jax.problems.formulas import geometric_mean, lognormal_call
from dbr_jax.problems.lognormal_basket import unlike_basket
from dbr_jax.processes import GeometricBrownian

_STRIKE, _RATE, _VOLATILITY, _HORIZON = 100.0, 0.05, 0.15, 0.25
_CRASHES = (0.1, -0.9, 0.45)  # Their rate, and the mean and deviation of a logarithm's jump.
_AMERICAN_PUTS = {90.0: 10.00382, 100.0: 3.24125, 110.0: 1.41980}
_COUNTS = np.arange(12)
_SERIES = "Merton's series over the number of jumps"


def merton_call() -> Benchmark:
    """A European call at the money."""
    equation = _merton(100.0, lambda x: jnp.maximum(x[0] - _STRIKE, 0.0), None)
    drift = _RATE - _compensation(*_CRASHES)

    def exact(t: Any, x: jax.Array) -> jax.Array:
        return merton_price(_HORIZON - t, x[0], drift, _VOLATILITY, *_CRASHES)

    return Benchmark("merton_call", equation, _SERIES, exact)


def merton_put(spot: float = 100.0) -> Benchmark:
    """An American put."""

    def payoff(x: jax.Array) -> jax.Array:
        return jnp.maximum(_STRIKE - x[0], 0.0)

    equation = _merton(validation.positive_number("spot", spot), payoff, lambda t, x: payoff(x))
    if spot not in _AMERICAN_PUTS:
        return Benchmark("merton_put", equation, UNKNOWN)
    source = "finite differences of d'Halluin, Forsyth and Vetzal, as quoted by others"
    return Benchmark("merton_put", equation, source, compute_reference=lambda: _AMERICAN_PUTS[spot])


def jump_basket(dim: int = 100) -> Benchmark:
    """A call on the geometric mean of unlike, correlated assets that all jump together."""
    jumps = (0.5, -0.2, 0.15)
    basket = unlike_basket(dim, _RATE - _compensation(*jumps))
    equation = Equation(
        process=basket.process,
        x0=basket.x0,
        horizon=1.0,
        terminal=lambda x: jnp.maximum(geometric_mean(x) - _STRIKE, 0.0),
        driver=lambda t, x, y, z: -_RATE * y,
        jumps=_lognormal_jumps(*jumps),
    )

    def exact(t: Any, x: jax.Array) -> jax.Array:
        return merton_price(1.0 - t, geometric_mean(x), basket.drift, basket.volatility, *jumps)

    return Benchmark("jump_basket", equation, _SERIES, exact)


def merton_price(
    left: Any, spot: Any, drift: Any, volatility: Any, rate: Any, mean: Any, deviation: Any
) -> jax.Array:
    """Of a call at 100, discounted at 5%. `drift` is that of the price between its jumps."""
    factorials = np.array([math.factorial(count) for count in _COUNTS], float)
    expected = jnp.maximum(rate * left, 1e-30)
    chances = jnp.exp(_COUNTS * jnp.log(expected) - expected) / factorials
    forwards = spot * jnp.exp(drift * left + _COUNTS * (mean + deviation**2 / 2))
    calls = lognormal_call(forwards, _STRIKE, volatility**2 * left + _COUNTS * deviation**2)
    return jnp.exp(-_RATE * left) * (chances @ calls)


def _merton(spot: float, terminal: Any, obstacle: Any) -> Equation:
    return Equation(
        process=GeometricBrownian(_RATE - _compensation(*_CRASHES), _VOLATILITY),
        x0=[spot],
        horizon=_HORIZON,
        terminal=terminal,
        driver=lambda t, x, y, z: -_RATE * y,
        obstacle=obstacle,
        jumps=_lognormal_jumps(*_CRASHES),
    )


def _lognormal_jumps(rate: float, mean: float, deviation: float) -> Jumps:
    return Jumps(rate, lambda key, t, x: x * jnp.exp(mean + deviation * jax.random.normal(key)))


def _compensation(rate: float, mean: float, deviation: float) -> float:
    return rate * math.expm1(mean + deviation**2 / 2)
