"""Both modes of differentiation for a program that JAX can differentiate in only one.

A `custom_vjp` has no forward mode, and a `while_loop` has no reverse mode. The derivative is taken
in the mode that exists, and given back to JAX as a linear rule, which serves both. That derivative
is a program too, so the same treatment gives the next order.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import partial_eval

from dbr_jax.errors import InputError
from dbr_jax.runtime.arrays import Array
from dbr_jax.tracing.identity import identify
from dbr_jax.tracing.interpreter import CUSTOM_VJP

Function = Callable[..., jax.Array]
_WHILE = "while"


def in_both_modes(
    name: str,
    evaluate: Function,
    inputs: Sequence[Any],
    primitives: frozenset[str],
    arguments: Sequence[int],
    orders: int = 2,
) -> Function:
    """`evaluate`, differentiable in both modes.

    Args:
        name: what the user calls the function.
        evaluate: a function from arrays to one array.
        inputs: the shape and type of each of those arrays.
        primitives: the names of those that its derivatives pass through.
        arguments: the places of the inputs that the solver differentiates by.
        orders: how many orders of those derivatives are traced at once. JAX calls a backward rule
            only when it is needed, by when a variable that it reads may have changed.
    """
    if not primitives & {CUSTOM_VJP, _WHILE}:
        return evaluate

    @functools.cache
    def push_along(place: int) -> Function:
        """A function from one input's tangent, and all the inputs, to the output's tangent."""
        if push := _transposed_pullback(evaluate, inputs, place):
            return push
        jacobian = _jacobian(name, evaluate, inputs, place)
        inside = identify(jacobian).differentiated
        matrix = in_both_modes(name, _as_function(jacobian), inputs, inside, arguments, orders - 1)
        return lambda tangent, *values: jnp.tensordot(matrix(*values), tangent, tangent.ndim)

    @jax.custom_jvp
    def with_rule(*values: jax.Array) -> jax.Array:
        return evaluate(*values)

    def rule(values: Sequence[jax.Array], tangents: Sequence[Any]) -> tuple[jax.Array, jax.Array]:
        value = with_rule(*values)
        terms = [
            push_along(place)(tangent, *values)
            for place, tangent in enumerate(tangents)
            if not isinstance(tangent, SymbolicZero)
        ]
        return value, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(value)

    with_rule.defjvp(rule, symbolic_zeros=True)
    if orders > 0 and CUSTOM_VJP in primitives:
        for place in arguments:
            with contextlib.suppress(InputError):  # Raised again if this derivative is needed.
                push_along(place)
    return with_rule


def _transposed_pullback(evaluate: Function, inputs: Sequence[Any], place: int) -> Function | None:
    """Forward mode at the cost of reverse mode, if the result can be differentiated as it is."""

    def push(tangent: jax.Array, *values: jax.Array) -> jax.Array:
        value, pullback = jax.vjp(_of_one_input(evaluate, values, place), values[place])
        return jax.linear_transpose(pullback, value)((tangent,))[0]

    def next_order(tangent: jax.Array, *values: jax.Array) -> Any:
        slope = _of_one_input(functools.partial(_as_function(program), tangent), values, place)
        value, pullback = jax.vjp(slope, values[place])
        return pullback(value)

    try:
        program = _live_program(push, [inputs[place], *inputs])
        primitives = identify(program).differentiated
        if _WHILE in primitives:  # Harmless if it does not depend on this input.
            jax.eval_shape(next_order, inputs[place], *inputs)
    except Exception:  # A loop, or a backward rule that is not linear.
        return None
    return None if CUSTOM_VJP in primitives else _as_function(program)


def _jacobian(name: str, evaluate: Function, inputs: Sequence[Any], place: int) -> Any:
    def in_mode(mode: Callable[..., Function]) -> Any:
        return _live_program(lambda *v: mode(_of_one_input(evaluate, v, place))(v[place]), inputs)

    try:
        return in_mode(jax.jacrev)
    except Exception as backward:
        try:
            return in_mode(jax.jacfwd)
        except Exception as forward:
            raise InputError(
                f"`{name}` cannot be differentiated. A `while_loop` allows only forward mode and a "
                "`custom_vjp` only reverse mode: give the function a `jax.custom_jvp` rule. "
                f"In reverse mode: {first_line(backward)} In forward mode: {first_line(forward)}"
            ) from forward


def without_unused_steps(function: Callable[..., Array]) -> Function:
    """So that its program reads only the arguments that matter."""
    return lambda *values: _as_function(_live_program(function, values))(*values)


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


def _of_one_input(function: Function, values: Sequence[jax.Array], place: int) -> Function:
    return lambda value: function(*values[:place], value, *values[place + 1 :])


def _live_program(function: Callable[..., Array], inputs: Sequence[Any]) -> Any:
    """The program without its unused steps, which often hold the only call that lacks a mode."""
    closed = jax.make_jaxpr(function)(*inputs)
    live, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True], instantiate=True)
    return core.ClosedJaxpr(live, closed.consts)


def _as_function(program: Any) -> Function:
    return lambda *values: core.jaxpr_as_fun(program)(*values)[0]
