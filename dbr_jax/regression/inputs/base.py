"""What the default model asks of an input."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from flax import struct

from dbr_jax.traced.problem import Problem


class Point(NamedTuple):
    problem: Problem
    t: Any
    x: jax.Array
    coordinates: jax.Array  # x in the process's chart, centred and scaled.


class Input(struct.PyTreeNode):
    """A few smooth functions of the state. A kink in one would stay in u for ever."""

    # JAX finds two dataclasses with the same fields equal, and may then swap their compiled code.
    kind: type | None = struct.field(pytree_node=False, default=None, kw_only=True)

    # With a spline each, for values of order one; otherwise with a single weight each.
    splined: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", type(self))

    @property
    def feeds_network(self) -> bool:
        """Whether the network needs them. It always has the leading directions."""
        return True

    def initial(self) -> dict[str, jax.Array]:
        """The weights that the optimiser trains. A change of 1 in all of them is a large one."""
        return {}

    def carried(self, weights: dict[str, Any], flow: Callable[[jax.Array], jax.Array]) -> Any:
        """The weights one step earlier. `flow` takes rows of directions back along the drift."""
        return weights

    def __call__(self, weights: dict[str, jax.Array], point: Point) -> jax.Array:
        """The values, as a vector."""
        raise NotImplementedError

    def gates(self, weights: dict[str, Any], point: Point) -> jax.Array:
        """A factor on the spline of each value, or none. Inputs that have them come last."""
        return point.x[:0]
