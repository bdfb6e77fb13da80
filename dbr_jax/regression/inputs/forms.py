"""Weighted sums over the states: directions, baskets and squared distances."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.regression.inputs.base import Input, Point
from dbr_jax.traced.calculus import apply

_MOST_NETWORK_INPUTS = 32
_MOBILITY = 0.5  # A unit change of every weight moves a form by this share of its length.
_SMALLEST_RATIO = 1e-3  # Below this, a logarithm is that of a state that has left its domain.

# What a form sums, from the coordinates and from each state over its typical size.
LIFTS = {
    "linear": lambda coordinates, ratio: coordinates,
    "square": lambda coordinates, ratio: coordinates**2,
    "level": lambda coordinates, ratio: ratio,
    "logarithm": lambda coordinates, ratio: jnp.log(jnp.maximum(ratio, _SMALLEST_RATIO)),
}


class Forms(Input):
    """Rows of `matrix` applied to the lifted states, less `offset`."""

    matrix: Any  # (J, lifts · d)
    offset: Any  # (J,)
    typical: Any  # (d,)
    lifts: tuple[str, ...] = struct.field(pytree_node=False)
    trained: bool = struct.field(pytree_node=False)

    @property
    def feeds_network(self) -> bool:
        return self.lifts != ("linear",) and len(self.matrix) <= _MOST_NETWORK_INPUTS

    def initial(self) -> dict[str, jax.Array]:
        return {"turn": jnp.zeros_like(self.matrix)} if self.trained else {}

    def carried(self, weights: dict[str, Any], flow: Callable[[jax.Array], jax.Array]) -> Any:
        if not self.trained or self.lifts != ("linear",):
            return weights
        before = self._matrix(weights)
        after = flow(before)
        # Each keeps its length, so that its spline stays a good start.
        after *= jnp.sqrt(jnp.sum(before**2, 1) / jnp.sum(after**2, 1))[:, None]
        after = jnp.where(jnp.isfinite(after), after, before)  # An event may erase a direction.
        return {"turn": (after - self.matrix) / self._mobility}

    def __call__(self, weights: dict[str, jax.Array], point: Point) -> jax.Array:
        matrix, ratio = self._matrix(weights), point.x / self.typical
        blocks = jnp.split(matrix, np.arange(1, len(self.lifts)) * len(ratio), axis=1)
        lifted = (LIFTS[name](point.coordinates, ratio) for name in self.lifts)
        return sum(map(apply, blocks, lifted), -self.offset)

    @property
    def _mobility(self) -> jax.Array:
        return _MOBILITY * jnp.sqrt(jnp.mean(self.matrix**2, axis=1, keepdims=True))

    def _matrix(self, weights: dict[str, jax.Array]) -> jax.Array:
        return self.matrix + self._mobility * weights["turn"] if self.trained else self.matrix
