"""Cubic splines, one for each input, whose knots crowd where the function bends.

Knots are even in asinh((a − centre) / width), so a cell is found without a search. Beyond the
points a spline goes on as a straight line, which keeps errors of extrapolation from growing.
A table has shape (J, size): the B-spline coefficients of each of J inputs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.compiling import stored

OVERLAP = 3  # A table has this many more coefficients than cells.
_NARROWEST = 0.02  # Of the dense middle, as a share of the range.
_USUAL_RANGE = 10  # In mean deviations. A heavy tail beyond it must not widen the middle.
# Cells that are much finer than a step's blur hold only noise, which a driver then amplifies.
_CELLS_PER_BLUR = 48  # In the whole spline; about a seventh of them lie within one width.
_NARROWINGS = 8
_FLATNESS = 0.5  # Beside the bends. One point in a cell in the middle outweighs it.
# From the four coefficients of a cell to those of its polynomial.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Knots(NamedTuple):
    """Each field has one entry for each input."""

    centre: jax.Array
    width: jax.Array
    low: jax.Array
    high: jax.Array


class Place(NamedTuple):
    """Where the inputs of a point fall. Each field has shape (..., J)."""

    cell: jax.Array  # Counted over all inputs.
    fraction: jax.Array
    speed: jax.Array  # Cells per unit of the input.


def locate(knots: Knots, size: int, inputs: jax.Array) -> Place:
    """For the inputs of one point, which must lie within the knots."""
    cells = size - OVERLAP
    start, density = _grid(knots, cells)
    offset = (inputs - knots.centre) / knots.width
    # Fused with a lookup, this would lose its vector instructions.
    position = stored((_asinh(offset) - start) * density)
    cell = jnp.clip(position.astype(jnp.int32), 0, cells - 1)
    speed = density / knots.width * jax.lax.rsqrt(1 + offset**2)
    return Place(cell + cells * np.arange(len(inputs), dtype=np.int32), position - cell, speed)


def read(table: jax.Array, place: Place) -> tuple[jax.Array, jax.Array]:
    """The values and slopes of the splines."""
    p, a = _look_up(table, place.cell), place.fraction
    return _cubic(p, a), place.speed * (p[1] + a * (2 * p[2] + 3 * a * p[3]))


def spread(size: int, place: Place, on_value: jax.Array, on_slope: jax.Array) -> jax.Array:
    """The transpose of `read`, summed over the points."""
    v, s, a = on_value, on_slope * place.speed, place.fraction
    sums = _sum_by_cell(
        size, place, [v + 0 * a, v * a + s, a * (v * a + 2 * s), a * a * (v * a + 3 * s)]
    )
    return jnp.einsum("jck,cka->ja", sums, _polynomials(size))


def gram(size: int, place: Place, on_value: jax.Array, on_slope: jax.Array) -> jax.Array:
    """Each spline's normal matrix, (J, size, size), for these weights on values and slopes."""
    s = on_slope * place.speed**2
    amounts = [on_value * place.fraction**k for k in range(7)]
    sums = _sum_by_cell(size, place, amounts + [s * place.fraction**k for k in range(5)])
    k = np.arange(4)
    degree = k[:, None] + k[None]
    moments = (
        sums[..., degree] + sums[..., 7 + np.maximum(degree - 2, 0)] * np.outer(k, k)[None, None]
    )
    return jnp.einsum("jckl,cka,clb->jab", moments, *[_polynomials(size)] * 2)


def gated(array: jax.Array, gates: jax.Array) -> jax.Array:
    """Multiplies the last entries, along the last axis, by `gates`."""
    if not gates.size:
        return array
    first = array.shape[-1] - gates.shape[-1]
    return jnp.concatenate([array[..., :first], array[..., first:] * gates], axis=-1)


def bends(table: jax.Array, knots: Knots, gated_count: int) -> jax.Array:
    """What a penalty squares: the second differences of each slope, and a trace of the first.

    The trace keeps slopes level where there are no points. The last splines have gates, which few
    points far out cannot fix, so their slopes are drawn to zero too, most in the widest cells.
    """
    gaps = _gaps(knots, table.shape[1])
    slopes, reach = jnp.diff(table) / gaps, gaps / gaps.min(axis=1, keepdims=True)
    once, is_gated = jnp.diff(slopes), np.arange(len(table)) >= len(table) - gated_count
    flat = [_FLATNESS * is_gated[:, None] * reach * slopes] if gated_count else []
    return jnp.concatenate([jnp.diff(once), 0.01 * once, *flat], axis=1)


def values(table: jax.Array, knots: Knots, inputs: jax.Array) -> jax.Array:
    """Each spline at its own input, for one point. Only `inputs` may be differentiated."""
    return _derivatives(0, table, knots, inputs)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _derivatives(order: int, table: jax.Array, knots: Knots, inputs: jax.Array) -> list[jax.Array]:
    """All up to `order`, from one lookup however often `values` is differentiated."""
    inside = jnp.clip(inputs, knots.low, knots.high)
    place = locate(knots, table.shape[1], inside)
    p, offset = _look_up(table, place.cell), (inside - knots.centre) / knots.width
    rate = _grid(knots, table.shape[1] - OVERLAP)[1] / knots.width

    def derivative(order: int, *point: jax.Array) -> jax.Array:
        if not order:
            return _cubic(p, point[0])
        moves: Any = rate * jax.lax.rsqrt(1 + point[1] ** 2), 1 / knots.width
        moves = tuple(move.astype(at.dtype) for move, at in zip(moves, point, strict=True))
        return jax.jvp(functools.partial(derivative, order - 1), point, moves)[1]

    value, slope, *higher = (
        derivative(k, place.fraction, offset) for k in range(max(order, 1) + 1)
    )
    higher = [jnp.where(inputs == inside, bend, 0) for bend in higher]
    return [value + (inputs - inside) * slope, slope, *higher][: order + 1]


@_derivatives.defjvp
def _derivatives_jvp(order: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    found = _derivatives(order + 1, *primals)
    return found[:-1], [slope * tangents[2] for slope in found[1:]]


def move(
    tables: jax.Array, knots: Knots, inputs: jax.Array, blur: Any, has_strays: bool
) -> tuple[jax.Array, Knots]:
    """New knots for points of shape (M, J), and the same splines, (n, J, size), on them.

    `blur` is the distance over which one step smooths. Strays are points far from the bulk, where
    the knots need not be as dense.
    """
    size = tables.shape[-1]
    low, high, mean = inputs.min(axis=0), inputs.max(axis=0), inputs.mean(axis=0)
    margin = 1e-3 * (1 + jnp.abs(mean))
    low, high = jnp.minimum(low, mean - margin), jnp.maximum(high, mean + margin)
    deviation = jnp.sqrt(jnp.mean((inputs - mean[None]) ** 2, axis=0)) + margin
    if has_strays:
        mean, bulk = _bulk(inputs, mean, deviation, margin)
        blur, deviation = blur * bulk / deviation, bulk

    # The knots gather about the bends of the old splines, where the new points lie.
    rise = jnp.diff(tables, axis=-1) / _gaps(knots, size)[None]
    at = _nodes(knots, size, np.arange(size - 2.0))
    turns = jnp.abs(jnp.diff(rise, axis=-1)).sum(axis=0)
    turns *= jnp.exp(-(((at - mean[:, None]) / deviation[:, None]) ** 2) / 4)
    total = turns.sum(axis=1)
    shares = turns / jnp.where(total > 0, total, 1)[:, None]
    centre = jnp.where(total > 0, jnp.sum(shares * at, axis=1), mean).clip(low, high)
    width = 2 * jnp.sum(shares * jnp.abs(at - centre[:, None]), axis=1)
    width = jnp.where(total > 0, width, deviation)
    span = jnp.minimum(high - low, _USUAL_RANGE * (jnp.abs(inputs - mean[None]).mean(0) + margin))
    least = jnp.maximum(_NARROWEST * span, blur * (size - OVERLAP) / _CELLS_PER_BLUR)
    placed = Knots(centre, jnp.maximum(width, least), low, high)

    at = _nodes(placed, size, np.arange(size + 2) - 2.0)
    old = jax.vmap(lambda table: jax.vmap(values, (None, None, 1), 1)(table, knots, at))(tables)
    return (8 * old[..., 1:-1] - old[..., 2:] - old[..., :-2]) / 6, placed


def _bulk(inputs: jax.Array, mean: Any, deviation: Any, least: Any) -> tuple[Any, Any]:
    """The mean and deviation of the densest cluster, by weights that leave a Gaussian's alone."""

    def narrow(_: Any, state: Any) -> Any:
        offsets = inputs - state[0][None]
        weights = jax.nn.softmax(-((offsets / state[1][None]) ** 2) / 2, axis=0)
        shift = jnp.sum(weights * offsets, axis=0)
        variance = jnp.sum(weights * (offsets - shift[None]) ** 2, axis=0)
        return state[0] + shift, jnp.sqrt(2 * variance) + least

    return jax.lax.fori_loop(0, _NARROWINGS, narrow, (mean, deviation))


def _polynomials(size: int) -> np.ndarray:
    """From a row of a table to the polynomial of each cell: (cells, 4, size)."""
    return np.stack([_POWERS @ np.eye(4, size, cell) for cell in range(size - OVERLAP)])


def _look_up(table: jax.Array, cell: jax.Array) -> list[jax.Array]:
    c = [table[:, k : table.shape[1] - OVERLAP + k] for k in range(4)]
    # Differences first, so that a spline far from zero keeps the digits of its slope.
    rise = [later - earlier for earlier, later in zip(c, c[1:], strict=False)]
    bend, next_bend = rise[1] - rise[0], rise[2] - rise[1]
    powers = [c[1] + bend / 6, (rise[0] + rise[1]) / 2, bend / 2, (next_bend - bend) / 6]
    rows = stored(jnp.stack(powers, axis=-1).reshape(-1, 4))
    found = stored(rows.at[cell].get(mode="promise_in_bounds"))
    return [found[..., k] for k in range(4)]


def _cubic(p: list[jax.Array], a: jax.Array) -> jax.Array:
    return p[0] + a * (p[1] + a * (p[2] + a * p[3]))


def _sum_by_cell(size: int, place: Place, amounts: list[jax.Array]) -> jax.Array:
    count, cells = place.cell.shape[-1], size - OVERLAP
    updates = stored(jnp.stack(amounts, axis=-1).reshape(-1, len(amounts)))
    sums = jnp.zeros((count * cells, len(amounts)), updates.dtype)
    sums = sums.at[place.cell.reshape(-1)].add(updates, mode="promise_in_bounds")
    return sums.reshape(count, cells, len(amounts))


def _gaps(knots: Knots, size: int) -> jax.Array:
    return jnp.diff(_nodes(knots, size, np.arange(size) - 1.0))


def _nodes(knots: Knots, size: int, positions: np.ndarray) -> jax.Array:
    """The inputs, of shape (J, len(positions)), at these positions on the grid of cells."""
    start, density = _grid(knots, size - OVERLAP)
    growth = jnp.exp(start[:, None] + positions[None] / density[:, None])
    return knots.centre[:, None] + knots.width[:, None] * (growth - 1 / growth) / 2


def _grid(knots: Knots, cells: int) -> tuple[jax.Array, jax.Array]:
    start, end = (_asinh((edge - knots.centre) / knots.width) for edge in (knots.low, knots.high))
    return start, cells / (end - start)


def _asinh(value: jax.Array) -> jax.Array:
    """A third of the code of `jnp.arcsinh`, at the price of relative accuracy near zero."""
    size = jnp.log(jnp.abs(value) + jnp.sqrt(1 + value**2))
    return jnp.where(value < 0, -size, size)
