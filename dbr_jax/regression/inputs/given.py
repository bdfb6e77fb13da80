"""The user's own functions, which carry whatever structure no other input can see."""

from typing import ClassVar

import jax.numpy as jnp

from dbr_jax.regression.inputs.base import Input, Point, Weights
from dbr_jax.runtime.arrays import Array, Scalar, State
from dbr_jax.stepping.problem import Problem


class _Given(Input):
    splined: ClassVar[bool] = False
    column: ClassVar[str]

    def size(self, problem: Problem) -> int:
        return problem.outputs

    def __call__(self, weights: Weights, point: Point) -> Array:
        return point.columns[self.column]


class TerminalValue(_Given):
    """g itself."""

    column: ClassVar[str] = "terminal"

    def read(self, problem: Problem, t: Scalar, x: State) -> Array:
        return problem.g(x)


class SourceTerm(_Given):
    """The driver at a typical y, with z = 0."""

    y: Array  # (n,)
    column: ClassVar[str] = "source"

    def read(self, problem: Problem, t: Scalar, x: State) -> Array:
        return problem.f(t, x, jnp.asarray(self.y), jnp.zeros((problem.outputs, problem.noises)))
