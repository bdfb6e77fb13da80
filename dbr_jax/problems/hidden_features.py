"""Equations whose answer rests on something that points near x0 do not show."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from dbr_jax.boundaries import Reflecting
from dbr_jax.equation import Equation, Event
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Brownian, GeometricBrownian

_JACKPOT, _VOLATILITY = 1e6, 0.2
_CALL = 100 * (2 * special.ndtr(_VOLATILITY / 2) - 1)  # For a year, at the money.


def gated_chain(dim: int = 6) -> Benchmark:
    """Three modes, of which only the last pays. A step up costs 3, and is closed near x0."""
    fee, sigma = 3.0, 10.0

    def level(x: Array) -> Array:
        return x.sum() / dim**0.5

    def climb(t: Array, x: Array, y: Array) -> Array:
        return jnp.where(level(x) > fee, jnp.maximum(y, jnp.append(y[1:], y[-1]) - fee), y)

    equation = Equation(
        Brownian(sigma),
        np.zeros(dim),
        1.0,
        lambda x: jnp.array([0, 0, level(x)]),
        constraint=climb,
        exercise_times=[0.5],
    )
    deviation = sigma * 0.5**0.5
    strikes = np.array([2 * fee, fee]) / deviation
    calls = np.exp(-(strikes**2) / 2) / np.sqrt(2 * np.pi) - strikes * special.ndtr(-strikes)
    value = np.append(deviation * calls, 0)
    return Benchmark("gated_chain", equation, "closed form", compute_reference=lambda: value)


def rare_nonlinear(dim: int = 6) -> Benchmark:
    """A call, and a million if the price falls below 40. Only a positive value is discounted."""
    process, price = _stocks(dim)
    equation = Equation(
        process,
        np.full(dim, 100.0),
        1.0,
        lambda x: jnp.maximum(price(x) - 100, 0) + jnp.where(price(x) < 40, _JACKPOT, 0),
        lambda t, x, y, z: -0.05 * jnp.maximum(y, 0),
    )
    value = np.exp(-0.05) * (_CALL + _JACKPOT * _chance_below(40, 1.0))
    return Benchmark("rare_nonlinear", equation, "closed form", compute_reference=lambda: value)


def rare_update(dim: int = 6) -> Benchmark:
    """A call, which a million replaces if the price is below 52 after half a year."""
    process, price = _stocks(dim)
    equation = Equation(
        process,
        np.full(dim, 100.0),
        1.0,
        lambda x: jnp.maximum(price(x) - 100, 0),
        events=[Event(0.5, update=lambda x, y: jnp.where(price(x) < 52, _JACKPOT, y))],
    )
    value = _CALL + _JACKPOT * _chance_below(52, 0.5)
    return Benchmark("rare_update", equation, "closed form", compute_reference=lambda: value)


def quiet_state(dim: int = 6, noise: float = 1e-3) -> Benchmark:
    """The last state has hardly any noise, and yet most of the gradient."""

    def exact(t: ArrayLike, x: Array) -> Array:
        phase, left = x[:-1].sum() / (dim - 1) ** 0.5, 1 - t
        return jnp.cos(phase) * jnp.exp(-left / 2) + 5 * x[-1] * jnp.sin(2 * phase) * jnp.exp(
            -2 * left
        )

    process = Brownian(np.append(np.ones(dim - 1), noise))
    equation = Equation(process, np.zeros(dim), 1.0, lambda x: exact(1.0, x))
    return Benchmark("quiet_state", equation, "closed form", exact)


def stiff_robin(dim: int = 6, stiffness: float = 30.0) -> Benchmark:
    """The chance to outlive a face that absorbs nearly every path that touches it."""
    start, normal = 0.3, np.full(dim, dim**-0.5)
    face = Reflecting(lambda x: normal @ x, lambda t, x, y: -stiffness * y)
    equation = Equation(Brownian(1.0), start * normal, 1.0, lambda x: jnp.ones(()), boundary=face)
    depth = start / 2**0.5
    value = special.erf(depth) + np.exp(-(depth**2)) * special.erfcx(depth + stiffness / 2**0.5)
    return Benchmark("stiff_robin", equation, "closed form", compute_reference=lambda: value)


def _stocks(dim: int) -> tuple[GeometricBrownian, Callable[[Array], Array]]:
    """Whose geometric mean has no drift, and the volatility `_VOLATILITY`."""
    process = GeometricBrownian(_VOLATILITY**2 * (dim - 1) / 2, _VOLATILITY * dim**0.5)
    return process, lambda x: jnp.exp(jnp.log(x).mean())


def _chance_below(level: float, t: float) -> float:
    deviation = _VOLATILITY * t**0.5
    return special.ndtr(np.log(level / 100) / deviation + deviation / 2)
