"""Where each step's base points lay. Beyond them, a model only extrapolates."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.chart import Chart
from dbr_jax.numerics.calculus import finite_or_zero, over_points
from dbr_jax.runtime.arrays import Array, Batch, State
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.resident import namespace, near, resident_with_static
from dbr_jax.sampling.base_paths import Block

_MARGIN = 0.1  # In spreads.


class Extent(NamedTuple):
    """A box and a ball around the points, in the process's chart. Distances are in spreads."""

    centre: Array  # (d,)
    spread: Array  # (d,)
    reach: Array  # (): the largest distance along any one coordinate.
    radius: Array  # (): the largest root mean square of those distances.
    # Files of earlier releases have neither of these.
    sides: Array | None = None  # (2, d): the least and the largest signed distance along each.
    # (2, parameters, d): in a family, the slopes of the centre and of the spread's logarithm.
    trends: Array | None = None

    @classmethod
    def of(cls, chart: Chart, blocks: list[Block], parameters: int) -> "Extent":
        """On an accelerator it stays there."""
        charted = [_in_chart(chart, own.x) if chart.logarithmic else own.x for own in blocks]
        return _measured(charted, tuple(block.used for block in blocks), parameters)

    def contains(self, chart: Chart, x: State, counts: Array | bool = True) -> Array:
        """In the coordinates that `counts` marks."""
        offsets = chart(x) - self.centre
        if self.trends is not None:
            offsets = _without_trends(offsets, self.trends, jnp)
        distances = jnp.where(counts, offsets / self.spread, 0)
        low, high = (-self.reach, self.reach) if self.sides is None else self.sides
        in_box = (low - _MARGIN <= distances) & (distances <= high + _MARGIN)
        return in_box.all() & (jnp.sqrt(jnp.mean(distances**2)) <= self.radius + _MARGIN)


@resident_with_static(1, 2)
def _measured(blocks: list[Batch], used: tuple[int, ...], parameters: int) -> Extent:
    xp = namespace()
    points = xp.concatenate([x[:count] for x, count in zip(near(blocks), used, strict=True)])
    points = points.reshape(-1, points.shape[-1])
    centre, trends = points.mean(axis=0, dtype=float).astype(points.dtype), None
    offsets, least = points - centre, 1e-4 * xp.abs(centre) + 1e-15
    if parameters:
        trends = _trends(offsets, parameters, least)
        offsets = _without_trends(offsets, trends, xp)
    spread = xp.sqrt(xp.einsum("pd,pd->d", offsets, offsets) / len(points)) + least
    offsets /= spread
    sides = xp.stack([offsets.min(axis=0), offsets.max(axis=0)])
    radius = xp.sqrt(xp.einsum("pd,pd->p", offsets, offsets).max() / len(centre))
    return Extent(centre, spread, xp.abs(sides).max(), radius, sides, trends)


def _trends(offsets: np.ndarray, parameters: int, least: np.ndarray) -> np.ndarray:
    xp = namespace()
    given = offsets[:, -parameters:].astype(float)
    of_centre = xp.linalg.lstsq(given, offsets)[0]
    sizes = xp.log(xp.abs(offsets - given @ of_centre) + least)
    of_spread = xp.linalg.lstsq(given, sizes - sizes.mean(axis=0))[0]
    of_spread *= xp.arange(len(least)) < len(least) - parameters
    return xp.stack([of_centre, of_spread]).astype(offsets.dtype)


def _without_trends(offsets: Array, trends: Array, xp: ModuleType) -> Array:
    """The parameters themselves become zero: their box is checked as it was given."""
    given = offsets[..., -trends.shape[1] :]
    is_state = np.arange(offsets.shape[-1]) < offsets.shape[-1] - trends.shape[1]
    return xp.where(is_state, (offsets - given @ trends[0]) * xp.exp(-given @ trends[1]), 0)


@program
def _in_chart(chart: Chart, x: Batch) -> Batch:
    return finite_or_zero(over_points(chart)(x))
