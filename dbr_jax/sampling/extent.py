"""Where each step's base points lay, so that extrapolation can be recognised."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import Layout
from dbr_jax.traced.calculus import finite_or_zero, over_paths
from dbr_jax.traced.dynamics import Dynamics

_MARGIN = 1.25


class Extent(NamedTuple):
    """A box and a ball around the points, in the process's chart."""

    centre: Any  # (d,)
    spread: Any  # (d,)
    reach: Any  # The largest distance along any one coordinate, in spreads.
    radius: Any  # The largest root mean square of those distances.

    def contains(self, dynamics: Dynamics, x: jax.Array) -> jax.Array:
        distances = jnp.abs(dynamics.chart(x) - self.centre) / self.spread
        in_box = distances.max() <= _MARGIN * self.reach + 1
        return in_box & (jnp.sqrt(jnp.mean(distances**2)) <= _MARGIN * self.radius + 0.1)


@functools.partial(kernel, static_argnums=0)
def measure(layout: Layout, dynamics: Dynamics, x: jax.Array) -> Extent:
    points = finite_or_zero(over_paths(dynamics.chart)(x))
    centre = points.mean((0, 1), keepdims=True)
    spread = points.std((0, 1), keepdims=True) + 1e-4 * jnp.abs(centre) + 1e-15
    squares = ((points - centre) / spread) ** 2
    reach, radius = jnp.sqrt(squares.max()), jnp.sqrt(squares.mean(axis=2).max())
    return layout.share(Extent(centre[0, 0], spread[0, 0], reach, radius))
