"""Splines that fade towards an absorbing edge, as u does beside what it is on the edge."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.regression.inputs.base import Input, Point

_LAYER = 1.2  # tanh(a / 1.2) is close to the chance that a path from a does not reach zero.


class Walled(Input):
    """The members' splines, times a factor for each face. A box needs their product."""

    members: Input
    depth: Any  # (K,): the largest level of each face on the paths.
    slope: Any  # (K,): of each level, in the noise.

    @property
    def feeds_network(self) -> bool:
        return False

    def initial(self) -> dict[str, Any]:
        return {"members": self.members.initial(), "width": jnp.zeros(2)}

    def carried(self, weights: dict[str, Any], flow: Callable[[jax.Array], jax.Array]) -> Any:
        return weights | {"members": self.members.carried(weights.get("members", {}), flow)}

    def __call__(self, weights: dict[str, Any], point: Point) -> jax.Array:
        return self.members(weights.get("members", {}), point)

    def gates(self, weights: dict[str, Any], point: Point) -> jax.Array:
        problem, (deep, young) = point.problem, jnp.exp(weights["width"])
        assert problem.walls is not None
        sharpness = 1 / (deep * self.depth) ** 2
        if not problem.is_stationary:
            left = jnp.maximum(problem.horizon - point.t, 1e-4 * problem.horizon)
            sharpness += 1 / ((young * _LAYER * self.slope) ** 2 * left)
        sharpness = jnp.sqrt(sharpness)
        factors = jnp.tanh(sharpness * jnp.maximum(problem.walls.levels(point.x), 0))
        # In logarithms, whose slopes are far cheaper than those of a product.
        shares = jnp.log(jnp.maximum(factors / jnp.tanh(sharpness * self.depth / 2), 1e-6))
        return jnp.full_like(self(weights, point), jnp.exp(shares.sum()))
