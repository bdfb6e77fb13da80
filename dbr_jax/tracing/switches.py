"""Reads from a function's program where it may be discontinuous: at the zeros of its switches.

The switch of `a > b` is a − b, and that of `floor(a)` is the distance of a from a whole number.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.tracing.interpreter import Evaluation, Jaxpr, Rules, Step, inputs_of, scan_counts
from dbr_jax.tracing.traced import Traced

FAR = 1e15  # The switch of a branch that is not taken.


def _from_whole(value: jax.Array) -> jax.Array:
    return value - jnp.round(value)


_SWITCHES: dict[str, Callable[..., jax.Array]] = {
    **dict.fromkeys(("lt", "le", "gt", "ge"), jax.lax.sub),
    **dict.fromkeys(("floor", "ceil", "convert_element_type"), _from_whole),
    "sign": lambda value: value,
    "round": lambda value: _from_whole(value + 0.5),
    "atan2": lambda height, width: jnp.where(width < 0, height, FAR),
    "rem": lambda value, modulus: _from_whole(value / modulus),
}
# These may be discontinuous too, as may whatever else turns real numbers into whole ones.
_OPAQUE = ("sort", "pure_callback", "io_callback", "ffi_call")


class Reach(enum.Flag):
    """What some arguments of a function feed."""

    NOTHING = 0
    BARE = enum.auto()  # A switch.
    RULED = enum.auto()  # A switch within a function that has a custom rule for its derivative.
    LISTED = BARE | RULED
    OPAQUE = enum.auto()  # An operation that may be discontinuous, with no switch to read.


def switches(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """All the switches of `function(*arguments)`, as one differentiable vector."""
    return _switches_of(jax.make_jaxpr(function)(*arguments), *jax.tree.leaves(arguments))


def switches_if(is_called: Any, function: Callable[..., Any], *arguments: Any) -> jax.Array:
    return jnp.where(is_called, switches(function, *arguments), FAR)


def reach(function: Callable[..., Any], arguments: Sequence[Any], marked: Sequence[Any]) -> Reach:
    """`marked` has the structure of `arguments`, with a boolean for each array."""
    return _reach_of(jax.make_jaxpr(function)(*arguments), jax.tree.leaves(marked))


def may_be_discontinuous(function: Traced) -> bool:
    """In any of its arguments."""
    return bool(reach_in(function, *range(len(function.inputs))) & (Reach.BARE | Reach.OPAQUE))


def reach_in(function: Traced, *positions: int, numbers: Sequence[bool] = ()) -> Reach:
    """Of the arguments at these positions, and of the marked ones among its numbers."""
    marks = [position in positions for position in range(len(function.inputs))]
    return _reach_of(
        function.program.jaxpr, [*(numbers or [False] * len(function.numbers)), *marks]
    )


def _switches_of(program: Jaxpr, *arrays: Any) -> jax.Array:
    rules = _Switches()
    rules.read(program, arrays)
    return jnp.concatenate([jnp.zeros(0), *rules.found])


def _reach_of(program: Jaxpr, marks: Sequence[bool]) -> Reach:
    rules = _Reach()
    rules.read(program, marks)
    return rules.found


class _Switches(Evaluation):
    def __init__(self) -> None:
        self.found: list[jax.Array] = []

    def primitive(self, step: Step, inputs: list[Any]) -> list[Any]:
        if _is_switch(step):
            self.found.append(jnp.ravel(_SWITCHES[step.name](*inputs)).astype(float))
        return super().primitive(step, inputs)

    def call(self, step: Step, body: Jaxpr, inputs: list[Any]) -> list[Any]:
        """The results keep the slopes that a custom rule gives."""
        results = super().call(step, body, inputs)
        return step(*inputs) if step.has_rule else results

    def long_scan(self, step: Step, inputs: list[Any]) -> list[Any]:
        (fixed, carried), params = scan_counts(step), step.params

        def turn(carry: list[Any], own: list[Any]) -> tuple[list[Any], jax.Array]:
            rules = _Switches()
            rules.is_within_rule = self.is_within_rule
            results = rules.read(params["jaxpr"], [*inputs[:fixed], *carry, *own])
            return results[:carried], jnp.concatenate([jnp.zeros(0), *rules.found])

        first, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
        found = jax.lax.scan(turn, first, rows, params["length"], params["reverse"])[1]
        self.found.append(found.ravel())
        return step(*inputs)

    def branches(self, step: Step, inputs: list[Any]) -> list[Any]:
        """Only the branch that is taken has switches."""
        index, *arrays = inputs
        readers = [functools.partial(_switches_of, branch) for branch in step.params["branches"]]
        size = max(jax.eval_shape(reader, *arrays).size for reader in readers)

        def padded(reader: Callable[..., jax.Array], *arrays: Any) -> jax.Array:
            found = reader(*arrays)
            return jnp.pad(found, (0, size - len(found)), constant_values=FAR)

        if size:
            branches = [functools.partial(padded, reader) for reader in readers]
            self.found.append(jax.lax.switch(index, branches, *arrays))
        return step(*inputs)


class _Reach(Rules[bool]):
    """Knows whether an array depends on the marked inputs."""

    def __init__(self) -> None:
        self.found = Reach.NOTHING

    def constant(self, value: Any) -> bool:
        return False

    def step(self, step: Step, inputs: list[bool]) -> list[bool]:
        return super().step(step, inputs) if any(inputs) else [False] * len(step.outputs)

    def primitive(self, step: Step, inputs: list[bool]) -> list[bool]:
        if _is_switch(step):
            self.found |= Reach.RULED if self.is_within_rule else Reach.BARE
        elif step.name in _OPAQUE or _rounds(step):
            self.found |= Reach.OPAQUE
        return [True] * len(step.outputs)

    def long_scan(self, step: Step, inputs: list[bool]) -> list[bool]:
        fixed = scan_counts(step)[0]
        self.read(step.params["jaxpr"], inputs[:fixed] + [True] * (len(inputs) - fixed))
        return [True] * len(step.outputs)

    def repeated(self, program: Jaxpr, invariants: list[bool]) -> None:
        if _reach_of(program, [True] * len(inputs_of(program))):
            self.found |= Reach.OPAQUE


def _is_switch(step: Step) -> bool:
    if step.name not in _SWITCHES or not _is_real(step.inputs[0]):
        return False
    return step.name != "convert_element_type" or jnp.issubdtype(step.outputs[0].dtype, jnp.integer)


def _rounds(step: Step) -> bool:
    return any(map(_is_real, step.inputs)) and not all(map(_is_real, step.outputs))


def _is_real(aval: Any) -> bool:
    return jnp.issubdtype(getattr(aval, "dtype", int), jnp.floating)
