"""Names for the arrays of one point, with d states, m noises and n components of u.

Inside the solver every equation is a system, so u has shape (n,) even where users see a scalar.
"""

from typing import Any, NamedTuple, TypeAlias, dataclass_transform

import jax
import numpy as np
from flax import struct
from jaxtyping import Bool, Float, Int, PyTree, Shaped

Array: TypeAlias = jax.Array | np.ndarray  # Programs take both alike.
Scalar: TypeAlias = Float[Array, ""] | float
Flag: TypeAlias = Bool[Array, ""] | bool
Index: TypeAlias = Int[Array, ""] | int

State: TypeAlias = Float[Array, " d"]
Noise: TypeAlias = Float[Array, " m"]
Value: TypeAlias = Float[Array, " n"]
Gradient: TypeAlias = Float[Array, "n d"]
Z: TypeAlias = Float[Array, "n m"]  # σᵀ∇u.

Tree: TypeAlias = PyTree  # Arrays in nested containers.
Batch: TypeAlias = PyTree[Shaped[Array, "..."]]  # Any of the above, after leading axes of points.

ABSENT: Any = None  # In place of an array that nothing reads, so that no program passes it on.

# Keep a divisor, or the argument of a logarithm, from zero. One over them is still finite, in
# float32 and in float64.
TINY, TINY64 = 1e-30, 1e-300
ROUNDING = 1e-5  # A relative error that the float32 operations of a user's function may add up to.


class Jet(NamedTuple):
    """A function's expansion to first order, at one point or at a batch."""

    value: Value
    gradient: Gradient


def static(**options: Any) -> Any:
    """A field of a pytree that is part of its programs, and not an argument of them."""
    return struct.field(pytree_node=False, **options)


@dataclass_transform(field_specifiers=(static, struct.field))
class Node(struct.PyTreeNode):
    """A pytree for families of classes.

    JAX finds two dataclasses with the same fields equal, and may then swap their compiled code.
    """

    kind: type | None = struct.field(pytree_node=False, default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", type(self))
