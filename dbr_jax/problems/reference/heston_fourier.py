"""European calls under Heston's model, by Lewis's Fourier integral."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_PANELS = np.concatenate([[0], np.geomspace(0.25, 4000, 60)])  # A small variance decays slowly.
_NODES = 24


class Period(NamedTuple):
    """A stretch of time with constant parameters."""

    length: float
    speed: float
    level: float
    volatility: float
    correlation: float


def heston_call(
    spot: np.ndarray, variance: np.ndarray, strike: float, rate: float, periods: Sequence[Period]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prices at some points, and their slopes in the spot and in the variance."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(_PANELS)[:, None] / 2
    k = (_PANELS[:-1, None] + halves * (1 + nodes[None])).ravel()
    power = 0.5 + 1j * k
    constant, slope = np.zeros((2, len(k)), complex)
    for length, speed, level, volatility, correlation in reversed(periods):
        pull = speed - correlation * volatility * power
        gap = np.sqrt(pull**2 + volatility**2 * power * (1 - power))
        low, high = (pull - gap) / volatility**2, (pull + gap) / volatility**2
        first = (slope - low) / (slope - high)
        last = first * np.exp(-gap * length)
        constant += (
            speed * level * (low * length - 2 / volatility**2 * np.log((1 - last) / (1 - first)))
        )
        slope = (low - high * last) / (1 - last)

    owed = strike * np.exp(-rate * sum(period.length for period in periods))
    terms = np.exp(
        np.outer(np.log(spot / owed), power) + np.outer(variance, slope) + constant[None]
    )
    terms *= (owed / np.pi * (halves * weights[None]).ravel() / (k**2 + 0.25))[None]
    return spot - terms.sum(axis=1).real, 1 - (terms @ power).real / spot, -(terms @ slope).real
