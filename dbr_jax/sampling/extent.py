"""Where each step's base points lay. Beyond them, a model only extrapolates."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.chart import Chart
from dbr_jax.numerics.calculus import finite_or_zero, over_points
from dbr_jax.runtime.arrays import Array, Batch, State
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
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
        charted = [
            fetch(_in_chart(chart, block.x) if chart.logarithmic else block.x)[: block.used]
            for block in blocks
        ]
        points = np.concatenate(charted).reshape(-1, charted[0].shape[-1])
        centre, trends = points.mean(axis=0, dtype=float).astype(points.dtype), None
        offsets, least = points - centre, 1e-4 * np.abs(centre) + 1e-15
        if parameters:
            trends = _trends(offsets, parameters, least)
            offsets = _without_trends(offsets, trends, np)
        spread = np.sqrt(np.einsum("pd,pd->d", offsets, offsets) / len(points)) + least
        distances = np.divide(offsets, spread, out=offsets)
        sides = np.stack([distances.min(axis=0), distances.max(axis=0)])
        radius = np.sqrt(np.einsum("pd,pd->p", distances, distances).max() / len(centre))
        return cls(centre, spread, np.abs(sides).max(), radius, sides, trends)

    def contains(self, chart: Chart, x: State, counts: Array | bool = True) -> Array:
        """In the coordinates that `counts` marks."""
        offsets = chart(x) - self.centre
        if self.trends is not None:
            offsets = _without_trends(offsets, self.trends, jnp)
        distances = jnp.where(counts, offsets / self.spread, 0)
        low, high = (-self.reach, self.reach) if self.sides is None else self.sides
        in_box = (low - _MARGIN <= distances) & (distances <= high + _MARGIN)
        return in_box.all() & (jnp.sqrt(jnp.mean(distances**2)) <= self.radius + _MARGIN)


def _trends(offsets: np.ndarray, parameters: int, least: np.ndarray) -> np.ndarray:
    given = offsets[:, -parameters:].astype(float)
    of_centre = np.linalg.lstsq(given, offsets)[0]
    sizes = np.log(np.abs(offsets - given @ of_centre) + least)
    of_spread = np.linalg.lstsq(given, sizes - sizes.mean(axis=0))[0]
    of_spread[:, -parameters:] = 0
    return np.stack([of_centre, of_spread]).astype(offsets.dtype)


def _without_trends(offsets: Array, trends: Array, xp: ModuleType) -> Array:
    """The parameters themselves become zero: their box is checked as it was given."""
    given = offsets[..., -trends.shape[1] :]
    is_state = np.arange(offsets.shape[-1]) < offsets.shape[-1] - trends.shape[1]
    return xp.where(is_state, (offsets - given @ trends[0]) * xp.exp(-given @ trends[1]), 0)


@program
def _in_chart(chart: Chart, x: Batch) -> Batch:
    return finite_or_zero(over_points(chart)(x))
