"""A basket of unlike, correlated assets, whose geometric mean is itself lognormal."""

from typing import NamedTuple

import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.processes import GeometricBrownian


class Basket(NamedTuple):
    """The assets, and the spot, drift and volatility of their geometric mean."""

    process: GeometricBrownian
    x0: np.ndarray
    spot: float
    drift: float
    volatility: float


def unlike_basket(dim: int, rate: float) -> Basket:
    """Assets that differ in spot, dividend and volatility. Neighbours are the most correlated."""
    dim = validation.whole_number("dim", dim)
    position = (np.arange(dim) + 0.5) / dim
    x0 = 100 * np.exp(0.2 * np.cos(np.pi * position))
    drift = rate - 0.03 * position
    volatility = 0.15 + 0.25 * position
    correlation = 0.25 + 0.75 * 0.5 ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    variance = volatility @ correlation @ volatility / dim**2
    return Basket(
        GeometricBrownian(drift=drift, volatility=volatility, correlation=correlation),
        x0,
        spot=float(np.exp(np.mean(np.log(x0)))),
        drift=float(np.mean(drift - volatility**2 / 2) + variance / 2),
        volatility=float(np.sqrt(variance)),
    )
