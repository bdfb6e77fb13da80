"""Names for the arrays of one point, with d states, m noises and n components of u.

Inside the solver every equation is a system, so u has shape (n,) even where users see a scalar.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from flax import struct

Array: TypeAlias = jax.Array | np.ndarray  # On a device, or on the host.
Scalar: TypeAlias = Array | float  # ()
Flag: TypeAlias = Array | bool  # ()
Index: TypeAlias = Array | int  # ()

State: TypeAlias = jax.Array  # (d,)
Noise: TypeAlias = jax.Array  # (m,)
Value: TypeAlias = jax.Array  # (n,)
Gradient: TypeAlias = jax.Array  # (n, d)
Z: TypeAlias = jax.Array  # (n, m): σᵀ∇u.

Batch: TypeAlias = jax.Array  # Any of these, after leading axes of points.
Tree: TypeAlias = Any  # Arrays in nested containers.


class Jet(NamedTuple):
    """A function's expansion to first order, at one point or at a batch."""

    value: Value
    gradient: Gradient


class Node(struct.PyTreeNode):
    """A pytree for families of classes.

    JAX finds two dataclasses with the same fields equal, and may then swap their compiled code.
    """

    kind: type | None = struct.field(pytree_node=False, default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", type(self))


def static(**options: Any) -> Any:
    """A field of a pytree that is part of its programs, and not an argument of them."""
    return struct.field(pytree_node=False, **options)
