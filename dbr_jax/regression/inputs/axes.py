"""Every state on its own, at a cost that is linear in d."""

import jax

from dbr_jax.regression.inputs.base import Input, Point


class Axes(Input):
    @property
    def feeds_network(self) -> bool:
        return False

    def __call__(self, weights: dict[str, jax.Array], point: Point) -> jax.Array:
        return point.coordinates
