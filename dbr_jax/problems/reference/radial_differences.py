"""Finite differences for u_t + Δu + f(u) = 0 when the terminal value depends on |x|² alone."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

Function = Callable[[np.ndarray], np.ndarray]


def radial_value(dim: int, horizon: float, terminal: Function, reaction: Function) -> np.ndarray:
    """u(0, 0), to about six digits.

    `terminal` maps a grid of |x|² to values, and `reaction` maps values to f. The grid is the
    last axis; a system has its components on the first.
    """
    coarse, fine = (_solve(dim, horizon, terminal, reaction, cells) for cells in (200, 400))
    return (4 * fine - coarse) / 3  # Both the space and the time errors are of second order.


def _solve(
    dim: int, horizon: float, terminal: Function, reaction: Function, cells: int
) -> np.ndarray:
    # |X| concentrates at √(2 T dim), with a deviation of √T whatever the dimension.
    s = np.linspace(0.0, np.log1p(2 * horizon * (np.sqrt(dim) + 7) ** 2), cells + 1)
    steps = cells
    h = horizon / steps
    diffuse = linalg.expm(h * _laplacian(dim, s)).T

    def react_half_step(u: np.ndarray) -> np.ndarray:
        return u + h / 2 * reaction(u + h / 4 * reaction(u))

    u = terminal(np.expm1(s))
    for _ in range(steps):
        u = react_half_step(react_half_step(u) @ diffuse)
    return u[..., 0]


def _laplacian(dim: int, s: np.ndarray) -> np.ndarray:
    """Δ on a uniform grid of s = ln(1 + |x|²). The far end, which no path reaches, is frozen."""
    ds = s[1]
    second = 4 * np.expm1(s) * np.exp(-2 * s)
    first = 2 * dim * np.exp(-s) - second
    matrix = np.zeros((s.size, s.size))
    i = np.arange(1, s.size - 1)
    matrix[i, i - 1] = second[i] / ds**2 - first[i] / (2 * ds)
    matrix[i, i] = -2 * second[i] / ds**2
    matrix[i, i + 1] = second[i] / ds**2 + first[i] / (2 * ds)
    # Only the outward drift is left at the origin, so it needs no boundary condition.
    matrix[0, :3] = first[0] * np.array([-3.0, 4.0, -1.0]) / (2 * ds)
    return matrix
