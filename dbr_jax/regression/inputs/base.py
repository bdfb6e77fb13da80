"""What the default model asks of an input."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dbr_jax.runtime.arrays import Array, Node, Scalar, State
from dbr_jax.stepping.problem import Problem

Weights = dict[str, Any]  # Arrays, or the weights of an input within this one.
Flow = Callable[[np.ndarray], np.ndarray]  # Takes rows of directions one step back in time.


class Point(NamedTuple):
    x: State
    coordinates: State  # x in the process's chart, centred and scaled.
    columns: dict[str, Array]  # The user's functions there, which another program evaluates.
    inverse_time: Scalar  # One over the time to the horizon.


class Input(Node):
    """A few smooth functions of the state. A kink in one would stay in u for ever."""

    # With a spline each, for values of order one; otherwise with a single weight each.
    splined: ClassVar[bool] = True
    column: ClassVar[str | None] = None  # The name of the one that it reads, if any.

    @property
    def feeds_network(self) -> bool:
        """Whether the network needs them. It always has the leading directions."""
        return True

    def size(self, problem: Problem) -> int:
        """The number of its values."""
        raise NotImplementedError

    def initial(self) -> Weights:
        """The weights that the optimiser trains. A change of 1 in all of them is a large one."""
        return {}

    def carried(self, weights: Weights, flow: Flow) -> Weights:
        """The weights one step earlier, on the host."""
        return weights

    def read(self, problem: Problem, t: Scalar, x: State) -> Array:
        """Its `column`."""
        raise NotImplementedError

    def __call__(self, weights: Weights, point: Point) -> Array:
        """The values, as a vector."""
        raise NotImplementedError

    def factors(self, weights: Weights, point: Point) -> Array | None:
        """One for the spline of each value. Inputs that have them come last."""
        return None
