"""Ridge functions: weighted sums over the states, such as directions, baskets and distances."""

import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import apply
from dbr_jax.regression.inputs.base import Flow, Input, Point, Weights
from dbr_jax.runtime.arrays import Array, static
from dbr_jax.stepping.problem import Problem

_MOST_NETWORK_INPUTS = 32
_MOBILITY = 0.5  # A unit change of every weight moves a row by this share of its length.
_SMALLEST_RATIO = 1e-3  # Below this, a logarithm is that of a state that has left its domain.

# What a ridge sums, from the coordinates and from each state over its typical size.
LIFTS = {
    "linear": lambda coordinates, ratio: coordinates,
    "square": lambda coordinates, ratio: coordinates**2,
    "level": lambda coordinates, ratio: ratio,
    "logarithm": lambda coordinates, ratio: jnp.log(jnp.maximum(ratio, _SMALLEST_RATIO)),
}


class Ridges(Input):
    """Rows of `matrix` applied to the lifted states, less `offset`."""

    matrix: Array  # (J, lifts · d)
    offset: Array  # (J,)
    typical: Array  # (d,)
    lifts: tuple[str, ...] = static()
    trained: bool = static()

    @property
    def feeds_network(self) -> bool:
        return self.lifts != ("linear",) and len(self.matrix) <= _MOST_NETWORK_INPUTS

    def size(self, problem: Problem) -> int:
        return len(self.matrix)

    def initial(self) -> Weights:
        return {"turn": np.zeros(self.matrix.shape)} if self.trained else {}

    def carried(self, weights: Weights, flow: Flow) -> Weights:
        if not self.trained or self.lifts != ("linear",):
            return weights
        before = np.asarray(self._matrix(weights))
        after = flow(before)
        # Each keeps its length, so that its spline stays a good start.
        after = after * np.sqrt(np.sum(before**2, 1) / np.sum(after**2, 1))[:, None]
        after = np.where(np.isfinite(after), after, before)  # An event may erase a direction.
        return {"turn": (after - self.matrix) / self._mobility}

    def __call__(self, weights: Weights, point: Point) -> Array:
        matrix, ratio = self._matrix(weights), point.x / self.typical
        blocks = jnp.split(matrix, np.arange(1, len(self.lifts)) * len(ratio), axis=1)
        lifted = (LIFTS[name](point.coordinates, ratio) for name in self.lifts)
        return sum(map(apply, blocks, lifted), -jnp.asarray(self.offset))

    @property
    def _mobility(self) -> Array:
        return _MOBILITY * (self.matrix**2).mean(axis=1, keepdims=True) ** 0.5

    def _matrix(self, weights: Weights) -> Array:
        return self.matrix + self._mobility * weights["turn"] if self.trained else self.matrix
