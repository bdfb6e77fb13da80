"""Finite differences for a semilinear equation on one geometric Brownian motion."""

from collections.abc import Callable

import numpy as np


def one_asset_value(
    *,
    spot: float,
    drift: float,
    volatility: float,
    horizon: float,
    terminal: Callable[[np.ndarray], np.ndarray],
    driver: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[float, float]:
    """u and Z at (0, spot), by explicit steps in ln x. `driver` takes grids of y and z."""

    def solve(half: int) -> np.ndarray:
        ds = 6 * volatility * np.sqrt(horizon) / half
        s = np.log(spot) + ds * np.arange(-half, half + 1)
        # Cell averages keep the second order wherever a kink falls between the nodes.
        offsets = ds * (np.arange(32) - 15.5) / 32
        u = terminal(np.exp(s[:, None] + offsets)).mean(axis=1)
        steps = int(np.ceil(1.5 * horizon * (volatility / ds) ** 2))  # Stable above 1.
        for _ in range(steps):
            slope = (u[2:] - u[:-2]) / (2 * ds)
            curvature = (u[2:] - 2 * u[1:-1] + u[:-2]) / ds**2
            generator = drift * slope + volatility**2 / 2 * (curvature - slope)
            u[1:-1] += horizon / steps * (generator + driver(u[1:-1], volatility * slope))
        return np.array([u[half], volatility * (u[half + 1] - u[half - 1]) / (2 * ds)])

    value, z = (4 * solve(400) - solve(200)) / 3  # The error is of second order in ds.
    return float(value), float(z)
