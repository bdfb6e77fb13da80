"""The numbers in the user's g that a model may train.

They are known by their values, and not by their places in a trace, which a new JAX may change.
Equal numbers are one constant, so a strike that is written twice moves as one.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import Array
from dbr_jax.tracing.traced import Traced

_MOST_ENTRIES = 2**15  # With more, the optimiser would cost more than the model.
_SAME = 1e-6  # A few roundings of float32.

Places = tuple[int | None, ...]  # For each number of a trace, the constant that it is.


def find_constants(g: Traced) -> list[np.ndarray]:
    """The smallest arrays first. Zeros and infinities are structure, and stay as they are."""
    found: list[np.ndarray] = []
    for number in sorted(map(np.asarray, g.numbers), key=np.size):
        is_free = number.dtype.kind == "f" and number.any() and np.isfinite(number).all()
        has_room = number.size + sum(each.size for each in found) <= _MOST_ENTRIES
        if is_free and has_room and _place(number, found) is None:
            found.append(number)
    return found


def places_in(g: Traced, constants: Sequence[np.ndarray]) -> Places:
    return tuple(_place(np.asarray(number), constants) for number in g.numbers)


def with_changes(g: Traced, places: Places, changes: Sequence[Array]) -> Traced:
    """`changes` has a relative one for each constant."""
    numbers = [
        number if place is None else _changed(number, changes[place])
        for number, place in zip(g.numbers, places, strict=True)
    ]
    return g.replace(numbers=numbers)


def _changed(number: Array, change: Array) -> Array:
    """An array of one sign keeps it, so that variances stay positive and g stays defined."""
    has_one_sign = (number >= 0).all() | (number <= 0).all()
    typical = jnp.sqrt(jnp.mean(number**2))
    moved = jnp.where(has_one_sign, number * jnp.exp(change), number + typical * change)
    return moved.astype(number.dtype)


def _place(number: np.ndarray, constants: Sequence[np.ndarray]) -> int | None:
    if number.dtype.kind != "f":
        return None
    for place, constant in enumerate(constants):
        if number.shape == constant.shape and np.allclose(number, constant, _SAME, 0):
            return place
    return None
