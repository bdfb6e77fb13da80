"""The user's own functions, which carry whatever structure no other input can see."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from dbr_jax.regression.inputs.base import Input, Point


class Terminal(Input):
    """g itself."""

    splined: ClassVar[bool] = False

    def __call__(self, weights: dict[str, jax.Array], point: Point) -> jax.Array:
        return point.problem.g(point.x)


class Source(Input):
    """The driver at a typical y, with z = 0."""

    y: Any
    splined: ClassVar[bool] = False

    def __call__(self, weights: dict[str, jax.Array], point: Point) -> jax.Array:
        problem = point.problem
        return problem.f(point.t, point.x, self.y, jnp.zeros((problem.outputs, problem.noises)))
