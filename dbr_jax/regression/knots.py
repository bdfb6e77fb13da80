"""Where the knots of the splines lie, and their B-spline coefficients.

A table has shape (..., J, size): the coefficients of each of J inputs. All of this is small beside
the points, and is written for `runtime.resident`.
"""

import functools
from typing import NamedTuple

import numpy as np

from dbr_jax.regression.splines import Grid
from dbr_jax.runtime.arrays import TINY64
from dbr_jax.runtime.resident import namespace

OVERLAP = 3  # A table has this many more coefficients than cells.
_LEAST_ROWS = 64  # A device holds so many cells for each spline, so that fewer compile nothing new.
_NARROWEST = 0.02  # Of the dense middle, as a share of the range.
_USUAL_RANGE = 10  # In mean deviations. A heavy tail beyond it must not widen the middle.
# Cells that are much finer than a step's blur hold only noise, which a driver then amplifies.
_CELLS_PER_BLUR = 48  # In the whole spline; about a seventh of them lie within one width.
_NARROWINGS = 8
_FLATNESS = 0.5  # Beside the curvature. One point in a cell in the middle outweighs it.
_LEVELLING = 0.01  # The weight of a slope's first differences beside its second.
# From the four coefficients of a cell to those of its polynomial.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Knots(NamedTuple):
    """Each field has one entry for each input."""

    centre: np.ndarray
    width: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def grid(self, cells: int) -> Grid:
        xp = namespace()
        start, end = (
            xp.arcsinh((edge - self.centre) / self.width) for edge in (self.low, self.high)
        )
        last = xp.full_like(start, cells - 1)
        return Grid(
            self.centre, 1 / self.width, self.low, self.high, start, cells / (end - start), last
        )

    def at(self, size: int, positions: np.ndarray) -> np.ndarray:
        """The inputs, of shape (J, len(positions)), at these positions on the grid of cells."""
        xp = namespace()
        grid = self.grid(size - OVERLAP)
        angles = grid.start[:, None] + positions[None] / grid.density[:, None]
        return self.centre[:, None] + self.width[:, None] * xp.sinh(angles)

    def gaps(self, size: int) -> np.ndarray:
        """Between the places of neighbouring coefficients."""
        xp = namespace()
        return xp.diff(self.at(size, xp.arange(size) - 1.0))


def rows_of(cells: int) -> int:
    return max(cells, _LEAST_ROWS)


def to_polynomials(table: np.ndarray) -> np.ndarray:
    """With shape (..., J, rows, 4)."""
    matrix = _polynomials(table.shape[-1])
    return (table @ matrix).reshape(*table.shape[:-1], matrix.shape[1] // 4, 4)


def from_polynomials(sums: np.ndarray, size: int) -> np.ndarray:
    """The transpose of `to_polynomials`."""
    matrix = _polynomials(size)
    return sums.reshape(*sums.shape[:-2], matrix.shape[1]) @ matrix.T


def gram(moments: np.ndarray, size: int) -> np.ndarray:
    """Each spline's normal matrix, (J, size, size), from `splines.moments`."""
    xp = namespace()
    cells, count = size - OVERLAP, len(moments)
    local = (moments[:, :cells] @ _local_gram()).reshape(count, cells, 4, 4)
    bands = [
        sum(
            xp.pad(local[:, :, row, row + offset], ((0, 0), (row, OVERLAP - row)))
            for row in range(4 - offset)
        )
        for offset in range(4)
    ]
    return xp.concatenate([*bands, xp.zeros((count, 1))], axis=1)[:, _in_bands(size)]


def roughness(knots: Knots, size: int, scaled_count: int) -> np.ndarray:
    """The matrices, (J, size, size), of a penalty on the second differences of each slope.

    A trace of the first differences keeps slopes level where there are no points. The last splines
    have factors, which few points far out cannot fix, so their slopes are drawn to zero too, most
    in the widest cells.
    """
    xp = namespace()
    gaps = knots.gaps(size)
    on_rises = _slope_penalty(size - 1) / (gaps[:, :, None] * gaps[:, None])
    is_scaled = xp.arange(len(gaps)) >= len(gaps) - scaled_count
    on_rises += xp.eye(size - 1) * (is_scaled * _FLATNESS / gaps.min(axis=1))[:, None, None] ** 2
    padded = xp.pad(on_rises, ((0, 0), (1, 1), (1, 1)))
    return xp.diff(xp.diff(padded, axis=1), axis=2)


def move(
    tables: np.ndarray,
    knots: Knots,
    inputs: np.ndarray,
    ends: np.ndarray,
    blur: float,
    has_outliers: bool,
) -> tuple[np.ndarray, Knots]:
    """New knots for points of shape (J, M), and the same splines, (n, J, size), on them.

    `blur` is the distance over which one step smooths. The knots need not be dense at outliers,
    and reach from the first to the second of `ends`, (2, J).
    """
    xp = namespace()
    size, mean = tables.shape[-1], inputs.mean(axis=1, dtype=float)
    margin = 1e-3 * (1 + xp.abs(mean))
    offsets = xp.abs(inputs - mean[:, None].astype(inputs.dtype))
    low = xp.minimum(inputs.min(axis=1), mean - margin)
    high = xp.maximum(inputs.max(axis=1), mean + margin)
    deviation = xp.sqrt(xp.einsum("jp,jp->j", offsets, offsets) / inputs.shape[1]) + margin
    if has_outliers:
        mean, bulk = _bulk(inputs, mean, deviation, margin)
        blur = blur * bulk / deviation
        deviation = bulk
        offsets = xp.abs(inputs - mean[:, None])

    # The knots gather about the curvature of the old splines, where the new points lie.
    at = knots.at(size, xp.arange(size - 2.0))
    turns = xp.abs(xp.diff(xp.diff(tables) / knots.gaps(size))).sum(axis=0)
    turns *= xp.exp(-(((at - mean[:, None]) / deviation[:, None]) ** 2) / 4)
    total = turns.sum(axis=1)
    shares = turns / xp.where(total > 0, total, 1)[:, None]
    centre = xp.where(total > 0, xp.sum(shares * at, axis=1), mean).clip(low, high)
    width = 2 * xp.sum(shares * xp.abs(at - centre[:, None]), axis=1)
    width = xp.where(total > 0, width, deviation)
    span = xp.minimum(high - low, _USUAL_RANGE * (offsets.mean(axis=1) + margin))
    least = xp.maximum(_NARROWEST * span, blur * (size - OVERLAP) / _CELLS_PER_BLUR)
    placed = Knots(
        centre, xp.maximum(width, least), xp.minimum(low, ends[0]), xp.maximum(high, ends[1])
    )

    # Quasi-interpolation, which is exact for cubics.
    old = evaluate(tables, knots, placed.at(size, xp.arange(size + 2) - 2.0))
    return (8 * old[..., 1:-1] - old[..., 2:] - old[..., :-2]) / 6, placed


def evaluate(tables: np.ndarray, knots: Knots, inputs: np.ndarray) -> np.ndarray:
    """As `splines.values`, at inputs of shape (J, count)."""
    xp = namespace()
    grid = Grid(*(field[:, None] for field in knots.grid(tables.shape[-1] - OVERLAP)))
    inside = inputs.clip(grid.low, grid.high)
    offset = (inside - grid.centre) * grid.sharpness
    position = (xp.arcsinh(offset) - grid.start) * grid.density
    cell = xp.nan_to_num(position).clip(0, grid.last).astype(int)
    p = xp.moveaxis(to_polynomials(tables)[:, xp.arange(len(inputs))[:, None], cell], -1, 0)
    a, speed = position - cell, grid.density * grid.sharpness / xp.hypot(1, offset)
    slope = speed * (p[1] + a * (2 * p[2] + 3 * a * p[3]))
    return p[0] + a * (p[1] + a * (p[2] + a * p[3])) + (inputs - inside) * slope


def _bulk(
    inputs: np.ndarray, mean: np.ndarray, deviation: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and deviation of the densest cluster, by weights that leave a Gaussian's alone."""
    xp = namespace()
    for _ in range(_NARROWINGS):
        offsets = inputs - mean[:, None]
        weights = xp.exp(-((offsets / deviation[:, None]) ** 2) / 2) + TINY64
        weights /= weights.sum(axis=1, keepdims=True)
        shift = xp.sum(weights * offsets, axis=1)
        variance = xp.sum(weights * (offsets - shift[:, None]) ** 2, axis=1)
        mean, deviation = mean + shift, xp.sqrt(2 * variance) + least
    return mean, deviation


@functools.cache
def _polynomials(size: int) -> np.ndarray:
    """From a row of a table to the polynomials of its cells, side by side: (size, 4 · rows)."""
    cells = [_POWERS @ np.eye(4, size, cell) for cell in range(size - OVERLAP)]
    return np.pad(np.concatenate(cells).T, ((0, 0), (0, 4 * (rows_of(len(cells)) - len(cells)))))


@functools.cache
def _in_bands(size: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its place in four bands and a zero, side by side."""
    row, column = np.indices((size, size))
    return np.minimum(np.abs(row - column) * size + np.minimum(row, column), 4 * size)


@functools.cache
def _local_gram() -> np.ndarray:
    """From the twelve moments of a cell to the normal matrix of its four coefficients."""
    products = np.zeros((12, 4, 4))
    for i, j in np.ndindex(4, 4):
        products[i + j, i, j] = 1
        products[7 + max(i + j - 2, 0), i, j] += i * j
    return (_POWERS.T @ products @ _POWERS).reshape(12, 16)


@functools.cache
def _slope_penalty(count: int) -> np.ndarray:
    first, second = (np.diff(np.eye(count), order, axis=0) for order in (1, 2))
    return second.T @ second + _LEVELLING**2 * first.T @ first
