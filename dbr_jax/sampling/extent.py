"""Where each step's base points lay, so that extrapolation can be recognised."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.chart import Chart
from dbr_jax.numerics.calculus import finite_or_zero, over_points
from dbr_jax.runtime.arrays import Array, Batch, State
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.sampling.base_paths import Block

_MARGIN = 1.25


class Extent(NamedTuple):
    """A box and a ball around the points, in the process's chart."""

    centre: Array  # (d,)
    spread: Array  # (d,)
    reach: Array  # (): the largest distance along any one coordinate, in spreads.
    radius: Array  # (): the largest root mean square of those distances.

    @classmethod
    def of(cls, chart: Chart, blocks: list[Block]) -> "Extent":
        charted = [
            fetch(_in_chart(chart, x) if chart.logarithmic else x)[:used] for x, used in blocks
        ]
        points = np.concatenate(charted).reshape(-1, charted[0].shape[-1])
        centre = points.mean(axis=0, dtype=float).astype(points.dtype)
        squares = np.square(points - centre, out=points)
        spread = np.sqrt(squares.mean(axis=0)) + 1e-4 * np.abs(centre) + 1e-15
        reach = (squares.max(axis=0) / spread**2).max()
        radius = (squares @ spread**-2).max() / len(centre)
        return cls(centre, spread, np.sqrt(reach), np.sqrt(radius))

    def contains(self, chart: Chart, x: State) -> Array:
        distances = jnp.abs(chart(x) - self.centre) / self.spread
        in_box = distances.max() <= _MARGIN * self.reach + 1
        return in_box & (jnp.sqrt(jnp.mean(distances**2)) <= _MARGIN * self.radius + 0.1)


@program
def _in_chart(chart: Chart, x: Batch) -> Batch:
    return finite_or_zero(over_points(chart)(x))
