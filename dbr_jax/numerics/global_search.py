"""The least of a function of a few numbers that may have kinks, jumps and several minima.

It reads only values, and takes its lengths from the points that it is given, so it has no unit.
Like those of `minimisation`, it does a fixed amount of work at each point of a batch.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.minimisation import Objective, SearchBox, best_of
from dbr_jax.runtime.arrays import Array, Index

_NODES = 24  # Along one coordinate. Of their local minima, the best few are refined.
_BASINS = 2
_HALVINGS = 14  # Of a cell. Float32 values do not place a smooth minimum more finely.
_BEYOND = 4  # Times the size of the given points: how far an open side is searched.
_OPEN = 1e3  # A box that is so many times wider than that counts as open.
_SPREAD_POINTS = 8  # And two more for each coordinate.
_GENERATIONS, _MOST_GENERATIONS = 12, 60  # The first is for each coordinate.
# The factors of differential evolution. The usual 0.5 and 0.7 end ten times farther along a kink.
_TO_BEST, _ACROSS = 0.9, 0.6


def evaluations(size: int, starts: int) -> int:
    """Of the objective, for so many coordinates."""
    along_each = _NODES + starts + 2 * _HALVINGS * (1 + _BASINS)
    return starts + size * along_each + (starts + _spread_count(size)) * _generations(size)


def search(objective: Objective, box: SearchBox, starts: Array) -> Array:
    """The result is no worse than any of `starts`, (count, k). The first is this point's own."""
    starts = jnp.where(jnp.isfinite(starts), starts, box.inner[None])
    starts = jnp.clip(starts, box.low[None], box.high[None])
    point = best_of(objective, starts)
    sizes = jnp.stack([point, starts[0], jnp.median(jnp.abs(starts), axis=0)])
    radius = _BEYOND * jnp.abs(sizes).max(axis=0)
    is_open = jnp.isinf(box.high - box.low) | (box.high - box.low > _OPEN * radius) & (radius > 0)
    low = jnp.where(is_open, jnp.maximum(box.low, -radius), box.low)
    high = jnp.where(is_open, jnp.minimum(box.high, radius), box.high)
    if len(point) > 1:
        point = _evolved(objective, low, high, starts)

    def along(index: Index, point: Array) -> Array:
        is_own = jnp.arange(len(point)) == index
        tried = jnp.append(starts[:, index], jnp.stack([point[index], 0]))
        found = _on_line(
            lambda a: objective(jnp.where(is_own, a, point)), low[index], high[index], tried
        )
        return jnp.where(is_own, found, point)

    found = jax.lax.fori_loop(0, len(point), along, point) if len(point) > 1 else along(0, point)
    return best_of(objective, jnp.stack([found, point]))


def _on_line(objective: Objective, low: Array, high: Array, tried: Array) -> Array:
    """A grid, and then a pattern search from its best basins and from the best of `tried`."""

    def values(points: Array) -> Array:
        found = jax.vmap(objective)(points)
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    cell = (high - low) / (_NODES - 1)
    nodes = jnp.append(low + cell * np.arange(_NODES - 1), high)
    on_grid = values(nodes)
    padded = jnp.pad(on_grid, 1, constant_values=jnp.inf)
    basins = jnp.where((on_grid <= padded[:-2]) & (on_grid < padded[2:]), on_grid, jnp.inf)
    tracks = [best_of(objective, jnp.clip(tried, low, high))]
    for _ in range(_BASINS):
        is_least = jnp.arange(_NODES) == jnp.argmin(basins)
        tracks.append(jnp.where(is_least, nodes, 0).sum())
        basins = jnp.where(is_least, jnp.inf, basins)

    def narrow(_: Index, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centres, least, width = state
        points = centres
        for side in (-width, width):
            moved = jnp.clip(centres + side, low, high)
            found = values(moved)
            points, least = jnp.where(found < least, moved, points), jnp.minimum(found, least)
        return points, least, width / 2

    start = jnp.stack(tracks)
    points, least, _ = jax.lax.fori_loop(0, _HALVINGS, narrow, (start, values(start), cell / 2))
    return points[jnp.argmin(least)]


def _evolved(objective: Objective, low: Array, high: Array, starts: Array) -> Array:
    """Differential evolution (Storn and Price 1997), with no crossover.

    Its moves are differences of good points, and so follow a kink or a wall in any direction.
    """
    random, size = np.random.default_rng(0), len(low)
    shares = random.random((_spread_count(size), size))
    points = jnp.concatenate([starts, low[None] + (high - low)[None] * shares])
    orders = np.array([random.permutation(len(points)) for _ in range(_generations(size))])

    def generation(state: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        points, least = state
        best, others = points[jnp.argmin(least)], points[order]
        moves = _TO_BEST * (best[None] - points) + _ACROSS * (others - jnp.roll(others, 1, axis=0))
        moved = jnp.clip(points + moves, low[None], high[None])
        found = jax.vmap(objective)(moved)
        gains = found < least
        return (jnp.where(gains[:, None], moved, points), jnp.where(gains, found, least)), None

    values = jax.vmap(objective)(points)
    state: tuple[Array, Array] = (points, jnp.where(jnp.isnan(values), jnp.inf, values))
    evolved, least = jax.lax.scan(generation, state, orders)[0]
    return evolved[jnp.argmin(least)]


def _spread_count(size: int) -> int:
    return _SPREAD_POINTS + 2 * size


def _generations(size: int) -> int:
    return min(_GENERATIONS * size, _MOST_GENERATIONS) if size > 1 else 0
