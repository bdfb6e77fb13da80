"""Bounds on a spread of calls on the dearest asset, when borrowing costs more than lending earns.

The price is the largest linear price over all rates r(t) between the two. Let v be the linear
price at the middle rate m, and D = x·∇v - v the loan that its hedge needs. By Itô's formula

    u(0, x0) = v(0, x0) + sup over r of E ∫ exp(-m t - a) (r - m) D(t, exp(a) X) dt,

where X grows at the rate m and a = ∫ (r - m) dt. Any one rule for r gives a lower bound. The
largest value of the integrand over every r and a within reach gives an upper bound.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

_BATCH = 500  # Paths at a time, so that memory does not grow with their number.


class Bracket(NamedTuple):
    """Monte Carlo means of a lower and an upper bound, and their standard errors."""

    lower: float
    upper: float
    lower_error: float
    upper_error: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class CallSpread:
    """Long one call at the first strike and short two at the second, on independent assets."""

    dim: int
    spot: float
    volatility: float
    horizon: float
    lending: float
    borrowing: float
    strikes: tuple[float, float]

    def linear_price(self, rate: float) -> float:
        """The price when lending and borrowing are both at `rate`."""
        centre = np.log(self.spot) + (rate - self.volatility**2 / 2) * self.horizon
        width = self.volatility * self.horizon**0.5

        def survival(level: float) -> float:
            return -np.expm1(self.dim * special.log_ndtr((np.log(level) - centre) / width))

        long, short = (integrate.quad(survival, strike, np.inf)[0] for strike in self.strikes)
        return float(np.exp(-rate * self.horizon) * (long - 2 * short))

    def bracket(self, *, paths: int, steps: int, seed: int = 0) -> Bracket:
        """Both bounds hold for any number of steps; more steps raise the lower one."""
        rng = np.random.default_rng(seed)
        sizes = [min(_BATCH, paths - done) for done in range(0, paths, _BATCH)]
        gains = np.concatenate([self._gains(size, steps, rng) for size in sizes], axis=1)
        means = self.linear_price(self._middle) + gains.mean(axis=1)
        errors = gains.std(axis=1, ddof=1) / paths**0.5
        return Bracket(*means.tolist(), *errors.tolist())

    @property
    def _middle(self) -> float:
        return (self.lending + self.borrowing) / 2

    def _gains(self, paths: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """The integrals of the lower and of the upper bound along each path."""
        reach = self.borrowing - self._middle
        log_x = np.full((paths, self.dim), np.log(self.spot))
        shift, lower, upper = np.zeros((3, paths, 1))
        # D turns into a step function at the horizon, so the rate is revised more often there.
        grid = self.horizon * (1 - np.linspace(1, 0, steps + 1) ** 1.5)
        for start, end in itertools.pairwise(grid):
            long, short = self._loans(start, log_x + shift)
            excess = reach * np.sign(long - short)

            # One uniform time in each step integrates without bias, however rough D is.
            t = rng.uniform(start, end, (paths, 1))
            log_x = self._advance(log_x, t - start, rng)
            weight = (end - start) * np.exp(-self._middle * t)

            a = shift + excess * (t - start)
            long, short = self._loans(t, log_x + a)
            lower += weight * np.exp(-a) * excess * (long - short)

            # Each leg increases with a, so its two ends bound |D| without a search.
            long_low, short_low = self._loans(t, log_x - reach * t)
            long_high, short_high = self._loans(t, log_x + reach * t)
            largest = np.maximum(long_high - short_low, short_high - long_low)
            upper += weight * np.exp(reach * t) * reach * largest

            log_x = self._advance(log_x, end - t, rng)
            shift += excess * (end - start)
        return np.stack([lower[:, 0], upper[:, 0]])

    def _advance(self, log_x: np.ndarray, dt: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = self.volatility * np.sqrt(dt) * rng.standard_normal(log_x.shape)
        return log_x + (self._middle - self.volatility**2 / 2) * dt + noise

    def _loans(self, t: float | np.ndarray, log_x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """D of the long and of the short leg.

        A call's price is homogeneous in the assets and the strike together, so its D is the
        discounted strike times the probability of exercise.
        """
        left = self.horizon - t
        centre = log_x + (self._middle - self.volatility**2 / 2) * left
        width = self.volatility * np.sqrt(left)

        def loan(strike: float) -> np.ndarray:
            below = special.ndtr((np.log(strike) - centre) / width).prod(axis=1, keepdims=True)
            return strike * np.exp(-self._middle * left) * (1 - below)

        return loan(self.strikes[0]), 2 * loan(self.strikes[1])
