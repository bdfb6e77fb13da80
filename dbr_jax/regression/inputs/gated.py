"""Splines whose shapes depend on a second direction, as a price's does on its variance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.regression.inputs.base import Input, Point
from dbr_jax.regression.inputs.forms import Forms
from dbr_jax.traced.calculus import apply


class Gated(Input):
    """Each member has K splines, each multiplied by a bounded polynomial of its own gate."""

    members: Forms
    across: Any  # (J, d): the direction of each member's gate, in the coordinates.
    offset: Any  # (J,)
    reach: Any  # (J,): of the gate after its tails are drawn in.
    powers: Any  # (J, K, K + 1): the polynomials.

    @property
    def feeds_network(self) -> bool:
        return False

    def initial(self) -> dict[str, jax.Array]:
        return self.members.initial()

    def carried(self, weights: dict[str, Any], flow: Callable[[jax.Array], jax.Array]) -> Any:
        return self.members.carried(weights, flow)

    def __call__(self, weights: dict[str, jax.Array], point: Point) -> jax.Array:
        return jnp.tile(self.members(weights, point), self.powers.shape[1])

    def gates(self, weights: dict[str, Any], point: Point) -> jax.Array:
        level = apply(self.across, point.coordinates) - self.offset
        level = jnp.tanh(jnp.arcsinh(level) / self.reach)
        powers = self.powers.transpose(2, 1, 0).reshape(self.powers.shape[2], -1)
        level, total = jnp.tile(level, self.powers.shape[1]), powers[-1]
        for coefficient in powers[-2::-1]:
            total = total * level + coefficient
        return total
