"""An American call whose stock pays 40 a day before expiry, in two models of the dividend.

With no interest, the holder stops just before the dividend or not at all.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from dbr_jax.equation import Equation, Event
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import GeometricBrownian

_STRIKE, _DIVIDEND, _VOLATILITY = 2800.0, 40.0, 0.2
_DATE, _HORIZON = 27 / 365, 28 / 365
_SOURCE = "quadrature over the price on the dividend's date"


def cash_dividend() -> Benchmark:
    """The stock, which starts at 2,900, drops by the dividend."""
    equation = Equation(
        process=GeometricBrownian(0.0, _VOLATILITY),
        x0=[2900.0],
        horizon=_HORIZON,
        terminal=_call,
        obstacle=lambda t, x: _call(x),
        events=[Event(_DATE, move=lambda x: x - _DIVIDEND)],
    )
    return Benchmark("cash_dividend", equation, _SOURCE, compute_reference=lambda: _price(2900, 1))


def escrowed_dividend() -> Benchmark:
    """The state is the stock less the dividend to come, so the obstacle jumps in t."""
    equation = Equation(
        process=GeometricBrownian(0.0, _VOLATILITY),
        x0=[2860.0],
        horizon=_HORIZON,
        terminal=_call,
        obstacle=lambda t, x: _call(x + _DIVIDEND * (t <= _DATE)),
    )
    return Benchmark(
        "escrowed_dividend", equation, _SOURCE, compute_reference=lambda: _price(2860, 0)
    )


def _call(x: Array) -> Array:
    return jnp.maximum(x[0] - _STRIKE, 0.0)


def _price(start: float, drop: float) -> float:
    noise, width = np.linspace(-9, 9, 20001, retstep=True)
    early, late = (_VOLATILITY * time**0.5 for time in (_DATE, _HORIZON - _DATE))
    after = start * np.exp(early * noise - early**2 / 2) - drop * _DIVIDEND
    upper = np.log(after / _STRIKE) / late + late / 2
    holding = after * special.ndtr(upper) - _STRIKE * special.ndtr(upper - late)
    best = np.maximum(holding, after + _DIVIDEND - _STRIKE)
    return float(best @ np.exp(-(noise**2) / 2) * width / np.sqrt(2 * np.pi))
