"""Weighted sums over the states: directions, baskets and squared distances."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.regression.inputs.base import Input, Point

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

    def __call__(self, weights: dict[str, jax.Array], point: Point) -> jax.Array:
        matrix, ratio = self.matrix, point.x / self.typical
        if self.trained:
            size = jnp.sqrt(jnp.mean(matrix**2, axis=1, keepdims=True))
            matrix = matrix + _MOBILITY * size * weights["turn"]
        blocks = jnp.split(matrix, np.arange(1, len(self.lifts)) * len(ratio), axis=1)
        lifted = (LIFTS[name](point.coordinates, ratio) for name in self.lifts)
        return sum((block @ v for block, v in zip(blocks, lifted, strict=True)), -self.offset)
