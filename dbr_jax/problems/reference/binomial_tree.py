"""A binomial tree for American and Bermudan puts on one asset."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special


class Greeks(NamedTuple):
    """A price, and its first two derivatives in the spot."""

    price: float
    delta: float
    gamma: float


def tree_put(
    *,
    spot: float,
    strike: float,
    rate: float,
    drift: float,
    volatility: float,
    horizon: float,
    exercise_times: Sequence[float] | None = None,
    steps: int = 10_000,
) -> Greeks:
    """Price a put on dS = drift·S dt + volatility·S dW, discounted at `rate`.

    The put is American if `exercise_times` is None. Otherwise each date moves to the nearest of
    the `steps` levels, and the horizon always counts as a date.
    """
    h = horizon / steps
    jump = volatility * np.sqrt(h)
    up = (np.exp(drift * h) - np.exp(-jump)) / (2 * np.sinh(jump))
    discount = np.exp(-rate * h)
    allowed = range(steps) if exercise_times is None else {round(t / h) for t in exercise_times}

    # Two spare nodes a level leave three at time zero, which give delta and gamma.
    log_moneyness = np.log(spot / strike) + jump * np.arange(-steps - 1, steps + 2)
    prices = strike * np.exp(np.clip(log_moneyness, -200.0, 200.0))
    payoff = np.maximum(strike - prices, 0.0)

    # The last step is in closed form: otherwise the error oscillates with the strike's position.
    upper = (log_moneyness[::2] + drift * h) / jump + jump / 2
    forward = prices[::2] * np.exp(drift * h)
    value = discount * (strike * special.ndtr(jump - upper) - forward * special.ndtr(-upper))
    for level in reversed(range(steps)):
        nodes = slice(steps - 1 - level, steps + 4 + level, 2)
        if level in allowed:
            value = np.maximum(value, payoff[nodes])
        if level > 0:
            value = discount * up * value[1:] + discount * (1 - up) * value[:-1]

    gamma, delta, _ = np.polyfit(prices[nodes] - spot, value, 2) * [2, 1, 1]
    return Greeks(float(value[1]), float(delta), float(gamma))
