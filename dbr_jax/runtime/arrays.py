"""Names for the arrays of one point, with d states, m noises and n components of u.

Inside the solver every equation is a system, so u has shape (n,) even where users see a scalar.
"""

from typing import Any, NamedTuple, TypeAlias, dataclass_transform

from flax import struct

# JAX's or NumPy's. Programs take both alike, which a union would make a type checker deny.
Array: TypeAlias = Any
Scalar: TypeAlias = Array  # ()
Flag: TypeAlias = Array  # ()
Index: TypeAlias = Array  # ()

State: TypeAlias = Array  # (d,)
Noise: TypeAlias = Array  # (m,)
Value: TypeAlias = Array  # (n,)
Gradient: TypeAlias = Array  # (n, d)
Z: TypeAlias = Array  # (n, m): σᵀ∇u.

Batch: TypeAlias = Array  # Any of these, after leading axes of points.
Tree: TypeAlias = Any  # Arrays in nested containers.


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
