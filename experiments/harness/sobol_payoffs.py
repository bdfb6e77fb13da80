"""Three linear problems, each as an equation and as a payoff on paths for plain Monte Carlo."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy import special
from scipy.stats import qmc

import dbr_jax as dbr
from dbr_jax.problems.structured_notes import worst_of_by_modes

_SPOT, _RATE = 100.0, 0.03
_BUMP = 0.01  # Of the spot, for a payoff that has no pathwise derivative.
_CHUNK = 2**14

# From prices (paths, dates, assets) to discounted payoffs and their deltas, (paths, 1 + assets).
Payoff = Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Contract:
    equation: dbr.Equation
    process: dbr.GeometricBrownian
    dates: np.ndarray
    payoff: Payoff
    price: Payoff  # Without the deltas: (paths, 1).

    @property
    def assets(self) -> int:
        return np.size(self.process.volatility)

    def by_sobol(self, paths: int, seed: int, with_deltas: bool = True) -> np.ndarray:
        """The price and the deltas, from scrambled Sobol points along the principal components."""
        volatility = np.ravel(self.process.volatility)
        correlation = self.process.correlation
        covariance = np.outer(volatility, volatility) * (1 if correlation is None else correlation)
        sizes, axes = np.linalg.eigh(np.kron(np.minimum.outer(self.dates, self.dates), covariance))
        loadings = (axes * np.sqrt(sizes)).T[::-1]
        mean = np.outer(self.dates, self.process.drift - volatility**2 / 2)
        points, total = qmc.Sobol(len(sizes), rng=seed), np.zeros(1 + self.assets * with_deltas)
        payoff = self.payoff if with_deltas else self.price
        for _ in range(max(paths // _CHUNK, 1)):
            normals = special.ndtri(points.random(min(paths, _CHUNK)).clip(1e-12))
            logarithms = mean + (normals @ loadings).reshape(-1, *mean.shape)
            total += payoff(_SPOT * np.exp(logarithms)).sum(axis=0)
        return total / paths


def _call_on_mean(prices: np.ndarray) -> np.ndarray:
    means = prices.mean(axis=1)
    gain = means.mean(axis=1, keepdims=True) - _SPOT
    return np.exp(-_RATE) * (gain > 0) * np.hstack([gain, means / (_SPOT * means.shape[1])])


def _price_on_mean(prices: np.ndarray) -> np.ndarray:
    return np.exp(-_RATE) * np.maximum(prices.mean(axis=(1, 2)) - _SPOT, 0)[:, None]


def basket(assets: int = 10) -> Contract:
    """A call on the mean of correlated assets."""
    volatility, correlation = np.linspace(0.15, 0.35, assets), 0.4 + 0.6 * np.eye(assets)
    process = dbr.GeometricBrownian(_RATE, volatility, correlation)
    equation = dbr.Equation(
        process,
        np.full(assets, _SPOT),
        1.0,
        terminal=lambda x: jnp.maximum(x.mean() - _SPOT, 0),
        driver=lambda t, x, y, z: -_RATE * y,
    )
    return Contract(equation, process, np.ones(1), _call_on_mean, _price_on_mean)


def asian() -> Contract:
    """A call on the mean of twelve monthly fixings."""
    dates, volatility = np.arange(1, 13) / 12, 0.2
    equation = dbr.Equation(
        dbr.Diffusion(
            lambda t, x: jnp.array([_RATE * x[0], 0.0]),
            lambda t, x: jnp.array([volatility * x[0], 0.0]),
        ),
        [_SPOT, 0.0],
        1.0,
        terminal=lambda x: jnp.maximum(x[1] - _SPOT, 0),
        driver=lambda t, x, y, z: -_RATE * y,
        events=[dbr.Event(date, lambda x: x.at[1].add(x[0] / 12)) for date in dates],
    )
    return Contract(
        equation, dbr.GeometricBrownian(_RATE, volatility), dates, _call_on_mean, _price_on_mean
    )


def worst_of() -> Contract:
    """The note of `problems.worst_of`. Its deltas are central differences on the same paths."""
    equation, dates = worst_of_by_modes().equation, np.arange(1, 9) / 4

    def note(prices: np.ndarray) -> np.ndarray:
        worst, alive = prices.min(axis=2), np.ones(len(prices))
        missed, total = np.zeros((2, len(prices)))
        for quarter, (date, level) in enumerate(zip(dates, worst.T, strict=True)):
            is_called = (level >= 100) & (quarter > 0)
            paid = (level >= 70) * 2.5 * (1 + missed) + 100 * is_called
            total += np.exp(-_RATE * date) * alive * paid
            alive, missed = alive * ~is_called, (level < 70) * (missed + 1)
        loss = (worst.min(axis=1) < 60) * np.maximum(100 - worst[:, -1], 0)
        return total + np.exp(-_RATE * dates[-1]) * alive * (100 - loss)

    def payoff(prices: np.ndarray) -> np.ndarray:
        bumps = _BUMP * np.eye(prices.shape[2])
        gaps = [note(prices * (1 + bump)) - note(prices * (1 - bump)) for bump in bumps]
        return np.column_stack([note(prices), *(gap / (2 * _BUMP * _SPOT) for gap in gaps)])

    assert isinstance(equation.process, dbr.GeometricBrownian)
    return Contract(equation, equation.process, dates, payoff, lambda prices: note(prices)[:, None])


CONTRACTS = {"basket": basket, "asian": asian, "worst_of": worst_of}
