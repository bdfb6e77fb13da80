"""Splines that fade towards an absorbing boundary, as u less its value there does."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from dbr_jax.regression.inputs.base import Flow, Input, Point, Weights
from dbr_jax.runtime.arrays import Array, Scalar, State
from dbr_jax.stepping.problem import Problem

_LAYER = 1.2  # tanh(a / 1.2) is close to the chance that a path from a does not reach zero.


class BoundaryLayer(Input):
    """The members' splines, times a factor for each face. A box needs their product."""

    members: Input
    depth: Array  # (K,): the level of each face at which the layer ends.
    slope: Array  # (K,): of each level, in the noise.
    column: ClassVar[str] = "levels"

    @property
    def feeds_network(self) -> bool:
        return False

    def size(self, problem: Problem) -> int:
        return self.members.size(problem)

    def initial(self) -> Weights:
        return {"members": self.members.initial(), "width": np.zeros(2)}

    def carried(self, weights: Weights, flow: Flow) -> Weights:
        return weights | {"members": self.members.carried(weights.get("members", {}), flow)}

    def read(self, problem: Problem, t: Scalar, x: State) -> Array:
        return problem.levels(x)[-len(self.depth) :]  # Those of a reflecting edge come first.

    def __call__(self, weights: Weights, point: Point) -> Array:
        return self.members(weights.get("members", {}), point)

    def factors(self, weights: Weights, point: Point) -> Array:
        deep, young = jnp.exp(weights["width"])
        sharpness = jnp.sqrt(
            1 / (deep * self.depth) ** 2 + point.inverse_time / (young * _LAYER * self.slope) ** 2
        )
        factors = jnp.tanh(sharpness * jnp.maximum(point.columns[self.column], 0))
        # In logarithms, whose slopes are far cheaper than those of a product.
        shares = jnp.log(jnp.maximum(factors / jnp.tanh(sharpness * self.depth / 2), 1e-6))
        return jnp.full_like(self(weights, point), jnp.exp(shares.sum()))
