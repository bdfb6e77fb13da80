"""Reads from a function's program where it may be discontinuous: at the zeros of its switches.

The switch of `a > b` is a − b, and that of `floor(a)` is the distance of a from a whole number.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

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


class Reach(NamedTuple):
    """What some arguments of a function feed."""

    listed: bool  # A switch.
    opaque: bool  # An operation that may be discontinuous, with no switch that can be read.


def switches(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """All the switches of `function(*arguments)`, as one differentiable vector."""
    closed = jax.make_jaxpr(function)(*arguments)
    return _read(closed, *jax.tree.leaves(arguments))


def switches_if(is_called: Any, function: Callable[..., Any], *arguments: Any) -> jax.Array:
    return jnp.where(is_called, switches(function, *arguments), FAR)


def reach(function: Callable[..., Any], arguments: Sequence[Any], marked: Sequence[Any]) -> Reach:
    """`marked` has the structure of `arguments`, with a boolean for each array."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    found = _follow(jaxpr, jax.tree.leaves(marked))
    return Reach("listed" in found, "opaque" in found)


def _read(closed: Any, *values: Any) -> jax.Array:
    jaxpr = closed.jaxpr
    steps = [step for step in jaxpr.eqns if _lists(step)]
    operands = jaxpr.replace(outvars=[atom for step in steps for atom in step.invars])
    given = iter(jax.core.eval_jaxpr(operands, closed.consts, *values))
    found = [jnp.zeros(0)]
    for step in steps:
        inputs = [next(given) for _ in step.invars]
        if step.primitive.name == "cond":
            found.append(_read_branches(step.params["branches"], *inputs))
        elif step.primitive.name == "jit":
            found.append(_read(step.params["jaxpr"], *inputs))
        else:
            found.append(jnp.ravel(_SWITCHES[step.primitive.name](*inputs)).astype(float))
    return jnp.concatenate(found)


def _read_branches(branches: Sequence[Any], index: Any, *values: Any) -> jax.Array:
    readers = [functools.partial(_read, branch) for branch in branches]
    size = max(jax.eval_shape(reader, *values).size for reader in readers)

    def padded(reader: Callable[..., jax.Array], *values: Any) -> jax.Array:
        found = reader(*values)
        return jnp.pad(found, (0, size - len(found)), constant_values=FAR)

    return jax.lax.switch(index, [functools.partial(padded, r) for r in readers], *values)


def _lists(step: core.JaxprEqn) -> bool:
    return _is_switch(step) or any(_lists(s) for inner in _inlined(step) for s in inner.eqns)


def _is_switch(step: core.JaxprEqn) -> bool:
    if step.primitive.name not in _SWITCHES or not _is_real(step.invars[0]):
        return False
    is_cast = step.primitive.name == "convert_element_type"
    return not is_cast or jnp.issubdtype(step.outvars[0].aval.dtype, jnp.integer)  # type: ignore[attr-defined]


def _rounds(step: core.JaxprEqn) -> bool:
    reads_real = any(map(_is_real, step.invars))
    gives_real = all(map(_is_real, step.outvars))
    return reads_real and not gives_real and not _inlined(step)


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", int), jnp.floating)


def _inlined(step: core.JaxprEqn) -> list[core.Jaxpr]:
    return (
        list(core.jaxprs_in_params(step.params)) if step.primitive.name in ("jit", "cond") else []
    )


def _follow(jaxpr: core.Jaxpr, marks: Sequence[bool]) -> set[str]:
    marked = {variable for variable, mark in zip(jaxpr.invars, marks, strict=True) if mark}
    found = set[str]()
    for step in jaxpr.eqns:
        reads = [isinstance(atom, core.Var) and atom in marked for atom in step.invars]
        if not any(reads):
            continue
        marked.update(step.outvars)
        name = step.primitive.name
        if _is_switch(step):
            found.add("listed")
        elif name in _OPAQUE or _rounds(step):
            found.add("opaque")
        for inner in core.jaxprs_in_params(step.params):
            if _inlined(step):
                found |= _follow(inner, reads[name == "cond" :])
            elif _follow(inner, [True] * len(inner.invars)):
                found.add("opaque")
    return found
