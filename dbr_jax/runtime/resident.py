"""The arithmetic between programs, written once for the host and for a device.

On a CPU it runs in NumPy, which has nothing to compile. On an accelerator that would make the host
wait for every result, so the same function is compiled. Both compute in float64.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime import devices, hosts
from dbr_jax.runtime.arrays import Array, Batch, Flag, Index, Tree
from dbr_jax.runtime.devices import Layout, fetch
from dbr_jax.runtime.programs import Program

# While such a function is traced: whether the solve itself is in double precision.
_is_double: contextvars.ContextVar[bool | None] = contextvars.ContextVar("is_double", default=None)


class Resident:
    """It is compiled only if an argument is on an accelerator, and its results then stay there."""

    def __init__(self, function: Callable[..., Any], static: Sequence[int] = ()) -> None:
        functools.update_wrapper(self, function, updated=())
        self._function, self._static = function, static

        def traced(is_double: bool, fixed: tuple, others: list) -> Tree:
            for place, value in fixed:
                others[place] = value
            token = _is_double.set(is_double)
            try:
                with jax.numpy_rank_promotion("allow"):
                    return _narrowed(function(*others), is_double)
            finally:
                _is_double.reset(token)

        traced.__name__ = function.__name__
        self._program = Program(traced, ("is_double", "fixed"))

    def __call__(self, *arguments: Any) -> Any:
        if is_traced() or not is_on_accelerator(arguments):
            return self._function(*arguments)
        is_double = jax.config.read("jax_enable_x64")
        fixed = tuple((place, arguments[place]) for place in self._static)
        others = [None if place in self._static else own for place, own in enumerate(arguments)]
        others = _narrowed(others, is_double)
        with jax.enable_x64():
            return self._program(is_double, fixed, others)


def resident(function: Callable[..., Any]) -> Resident:
    return Resident(function)


def resident_with_static(*places: int) -> Callable[[Callable[..., Any]], Resident]:
    return functools.partial(Resident, static=places)


def is_on_accelerator(tree: Tree) -> bool:
    return devices.is_accelerated() and any(isinstance(a, jax.Array) for a in jax.tree.leaves(tree))


def is_traced() -> bool:
    return _is_double.get() is not None


def namespace() -> Any:
    return jnp if is_traced() else np


def near(tree: Tree) -> Tree:
    """Arrays where this function computes, in their own precision."""
    return tree if is_traced() else fetch(tree)


def read(tree: Tree) -> Tree:
    """Likewise, with real numbers in float64."""

    def widened(array: Array) -> Array:
        return namespace().asarray(array, float) if array.dtype.kind == "f" else array

    return jax.tree.map(widened, near(tree))


def run(program: Program, *arguments: Any) -> Tree:
    """In the precision of the solve. Static arguments must be plain Python values."""
    if (is_double := _is_double.get()) is None:
        return program(*arguments)
    arguments = jax.tree.map(
        lambda a: _narrowed(a, is_double) if isinstance(a, jax.Array | np.ndarray) else a, arguments
    )
    with jax.enable_x64(is_double):
        return program.function(*arguments)


def loop(goes_on: Callable[[Tree], Flag], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    if is_traced():
        return jax.lax.while_loop(goes_on, step, state)
    while hosts.decide(lambda: bool(goes_on(state))):  # noqa: B023
        state = step(state)
    return state


def agreed(tree: Tree) -> Tree:
    """The same on all hosts and devices, which may each round in their own way."""
    return tree if is_traced() else hosts.decide(lambda: tree)


def with_row(rows: Array, index: Index, row: Array) -> Array:
    """On the host it changes `rows` itself."""
    if is_traced():
        return jnp.asarray(rows).at[index].set(row)
    rows[index] = row
    return rows


def first_rows(rows: Array, count: Index) -> Array:
    """A device has no such slice, so the others must be zero."""
    return rows if is_traced() else rows[:count]


class Blocks(NamedTuple):
    """Trees of one shape: a list for the host, and stacked for a device, which loops over them."""

    trees: Tree

    @classmethod
    def of(cls, trees: list[Tree]) -> Self:
        return cls(jax.tree.map(lambda *each: jnp.stack(each), *trees) if is_traced() else trees)

    @classmethod
    def split(cls, layout: Layout, array: Array, count: int) -> Self:
        rows = array.reshape(count, -1)
        return cls(rows if is_traced() else layout.put(list(rows)))

    def map(self, function: Callable[..., Tree], *others: Self) -> "Blocks":
        given = [each.trees for each in (self, *others)]
        if is_traced():
            return Blocks(jax.lax.map(lambda own: function(*own), given))
        return Blocks(list(map(function, *given)))

    def pick(self, select: Callable[[Tree], Tree]) -> "Blocks":
        """`select` must only take fields."""
        return Blocks(select(self.trees) if is_traced() else list(map(select, self.trees)))

    def stacked(self) -> Batch:
        """Where this function computes."""
        if is_traced():
            return self.trees
        return jax.tree.map(lambda *each: np.stack(each), *fetch(self.trees))


def _narrowed(tree: Tree, is_double: bool) -> Tree:
    def narrowed(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if is_double or array.dtype.itemsize < 8:
            return array
        return array.astype(f"{array.dtype.kind}4")

    return jax.tree.map(narrowed, tree)
