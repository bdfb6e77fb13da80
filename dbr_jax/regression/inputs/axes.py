"""Every state on its own, at a cost that is linear in d."""

from dbr_jax.regression.inputs.base import Input, Point, Weights
from dbr_jax.runtime.arrays import Array
from dbr_jax.stepping.problem import Problem


class Axes(Input):
    @property
    def feeds_network(self) -> bool:
        return False

    def size(self, problem: Problem) -> int:
        return problem.dim

    def __call__(self, weights: Weights, point: Point) -> Array:
        return point.coordinates
