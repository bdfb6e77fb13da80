"""Finite differences for the upper price of a geometric mean under uncertain volatility."""

from collections.abc import Callable

import numpy as np


def upper_price(
    dim: int, low: float, high: float, payoff: Callable[[np.ndarray], np.ndarray]
) -> float:
    """At a spot of 100 and T = 1, with no interest.

    In s = ln G, each asset adds σ² (u_ss / d − u_s) / 2d, so all take the same volatility.
    """

    def solve(half: int) -> float:
        ds = (6 * high / dim**0.5 + high**2) / half
        s = np.log(100) + ds * np.arange(-half, half + 1)
        u = payoff(np.exp(s[:, None] + ds * (np.arange(32) - 15.5) / 32)).mean(axis=1)
        steps = int(np.ceil(1.5 * high**2 / dim / ds**2))
        for _ in range(steps):
            gamma = (u[2:] - 2 * u[1:-1] + u[:-2]) / ds**2 / dim - (u[2:] - u[:-2]) / (2 * ds)
            u[1:-1] += np.where(gamma > 0, high**2, low**2) * gamma / 2 / steps
        return float(u[half])

    return (4 * solve(600) - solve(300)) / 3
