"""Splines whose shapes depend on a second direction, as a price's does on its variance."""

import jax.numpy as jnp

from dbr_jax.numerics.calculus import apply
from dbr_jax.regression.inputs.base import Flow, Input, Point, Weights
from dbr_jax.regression.inputs.ridges import Ridges
from dbr_jax.runtime.arrays import Array
from dbr_jax.stepping.problem import Problem


class TensorProduct(Input):
    """Each member has K splines, each multiplied by a bounded polynomial of a second direction."""

    members: Ridges
    across: Array  # (J, d): those directions, in the coordinates.
    offset: Array  # (J,)
    reach: Array  # (J,): along them, after their tails are drawn in.
    powers: Array  # (J, K, K + 1): the polynomials.

    @property
    def feeds_network(self) -> bool:
        return False

    def size(self, problem: Problem) -> int:
        return self.powers.shape[0] * self.powers.shape[1]

    def initial(self) -> Weights:
        return self.members.initial()

    def carried(self, weights: Weights, flow: Flow) -> Weights:
        return self.members.carried(weights, flow)

    def __call__(self, weights: Weights, point: Point) -> Array:
        return jnp.tile(self.members(weights, point), self.powers.shape[1])

    def factors(self, weights: Weights, point: Point) -> Array:
        level = apply(self.across, point.coordinates) - self.offset
        level = jnp.tanh(jnp.arcsinh(level) / self.reach)
        powers = jnp.transpose(self.powers, (2, 1, 0)).reshape(self.powers.shape[2], -1)
        level, total = jnp.tile(level, self.powers.shape[1]), powers[-1]
        for coefficient in powers[-2::-1]:
            total = total * level + coefficient
        return total
