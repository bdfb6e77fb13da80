"""Cubic splines on a device, one for each of J inputs. `knots` places them, on the host.

Knots are even in asinh((a − centre) / width), so a cell is found without a search. Beyond the
points a spline goes on as a straight line, which keeps errors of extrapolation from growing.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import Array, Batch, Tree
from dbr_jax.runtime.programs import stored


class Grid(NamedTuple):
    """Each field has one entry for each input."""

    centre: Array
    sharpness: Array  # One over the width.
    low: Array
    high: Array
    start: Array  # Of the first cell, in the inverse hyperbolic sine.
    density: Array  # Cells per unit of it.
    last: Array  # The index of the last cell.


class Place(NamedTuple):
    """Where the inputs of a point fall. Each field has shape (..., J)."""

    row: Array  # Of the polynomials, which list the cells of one input after another.
    fraction: Array
    speed: Array  # Cells per unit of the input.


def locate(grid: Grid, rows: int, inputs: Array) -> Place:
    """For the inputs of one point, which must lie within the knots. Each input has so many rows."""
    offset = (inputs - grid.centre) * grid.sharpness
    root = jnp.sqrt(1 + offset**2)
    size = jnp.log(jnp.abs(offset) + root)  # A third of the code of `jnp.arcsinh`.
    # Fused with a lookup, this would lose its vector instructions.
    position = stored((jnp.where(offset < 0, -size, size) - grid.start) * grid.density)
    cell = jnp.clip(position, 0, grid.last).astype(jnp.int32)
    row = cell + rows * np.arange(len(inputs), dtype=np.int32)
    return Place(row, position - cell, grid.density * grid.sharpness / root)


def read(polynomials: Array, place: Place) -> tuple[Array, Array]:
    """The values and slopes of splines whose cells have these `polynomials`, (J, rows, 4)."""
    p, a = _look_up(polynomials, place.row), place.fraction
    return _cubic(p, a), place.speed * (p[1] + a * (2 * p[2] + 3 * a * p[3]))


def spread(rows: int, place: Place, on_value: Batch, on_slope: Batch) -> Array:
    """The transpose of `read`, summed over the points."""
    v, s, a = on_value, on_slope * place.speed, place.fraction
    amounts = [v + 0 * a, v * a + s, a * (v * a + 2 * s), a * a * (v * a + 3 * s)]
    return _sum_by_row(rows, place, amounts)


def moments(rows: int, place: Place, on_value: Batch, on_slope: Batch) -> Array:
    """Of the fraction in each cell, (J, rows, 7 + 5), under these weights on values and slopes."""
    s = on_slope * place.speed**2
    amounts = [on_value * place.fraction**k for k in range(7)]
    return _sum_by_row(rows, place, amounts + [s * place.fraction**k for k in range(5)])


def scaled(array: Array, factors: Array | None) -> Array:
    """Multiplies the last entries, along the last axis, by `factors`."""
    if factors is None:
        return array
    first = array.shape[-1] - factors.shape[-1]
    return jnp.concatenate([array[..., :first], array[..., first:] * factors], axis=-1)


def values(polynomials: Array, grid: Grid, inputs: Array) -> Array:
    """Each spline at its own input, for one point. Only `inputs` may be differentiated."""
    return _derivatives(0, polynomials, grid, inputs)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivatives(order: int, polynomials: Array, grid: Grid, inputs: Array) -> list[Array]:
    """All up to `order`, from one lookup however often `values` is differentiated."""
    inside = jnp.clip(inputs, grid.low, grid.high)
    place = locate(grid, polynomials.shape[1], inside)
    p = _look_up(polynomials, place.row)
    offset = (inside - grid.centre) * grid.sharpness

    def derivative(order: int, *point: Array) -> Array:
        a, offset = point
        speed = grid.density * grid.sharpness * jax.lax.rsqrt(1 + offset**2)
        if order == 1:
            return speed * (p[1] + a * (2 * p[2] + 3 * a * p[3]))
        moves = (speed.astype(a.dtype), jnp.asarray(grid.sharpness, offset.dtype))
        return jax.jvp(functools.partial(derivative, order - 1), point, moves)[1]

    slope, *higher = (derivative(k, place.fraction, offset) for k in range(1, max(order, 1) + 1))
    higher = [jnp.where(inputs == inside, each, 0) for each in higher]
    return [_cubic(p, place.fraction) + (inputs - inside) * slope, slope, *higher][: order + 1]


@_derivatives.defjvp
def _derivatives_jvp(order: int, primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    found = _derivatives(order + 1, *primals)
    return found[:-1], [slope * tangents[2] for slope in found[1:]]


def _look_up(polynomials: Array, row: Array) -> list[Array]:
    found = stored(jnp.reshape(polynomials, (-1, 4)).at[row].get(mode="promise_in_bounds"))
    return [found[..., k] for k in range(4)]


def _cubic(p: list[Array], a: Array) -> Array:
    return p[0] + a * (p[1] + a * (p[2] + a * p[3]))


def _sum_by_row(rows: int, place: Place, amounts: list[Array]) -> Array:
    count = place.row.shape[-1]
    updates = stored(jnp.stack(amounts, axis=-1).reshape(-1, len(amounts)))
    sums = jnp.zeros((count * rows, len(amounts)), updates.dtype)
    sums = sums.at[place.row.reshape(-1)].add(updates, mode="promise_in_bounds")
    return sums.reshape(count, rows, len(amounts))
