"""What JAX's transformations see of a solution whose equation is being differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from dbr_jax.arguments import validation
from dbr_jax.errors import InputError


def is_under_way(live: list[Any]) -> bool:
    """Whether the transformation that traced these arrays has yet to return."""
    try:
        jax.lax.stop_gradient(live)
    except jax.errors.UnexpectedTracerError:
        return False
    return bool(live)


def with_slopes(value: Any, live: list[Any], find_slopes: Callable[[], list[Any]]) -> jax.Array:
    """`value`, whose derivative in each of the `live` arrays `find_slopes` gives."""

    @jax.custom_jvp
    def attach(*live: jax.Array) -> jax.Array:
        return jnp.asarray(value, float)

    @attach.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        if validation.is_traced(primals):
            raise InputError(
                "`y0` has only first derivatives in the equation's numbers. Take a difference of "
                "two gradients with one seed; `solution.hessian` gives second derivatives in x"
            )
        pairs = zip(find_slopes(), tangents, strict=True)
        terms = [jnp.tensordot(jnp.asarray(slope, a.dtype), a, a.ndim) for slope, a in pairs]
        return attach(*primals), functools.reduce(jnp.add, terms).reshape(jnp.shape(value))

    return attach(*live)


def without_slopes(name: str, value: Any, live: list[Any]) -> Any:
    """`value`, which may be read and logged, but raises if a derivative passes through it."""

    @jax.custom_vjp
    def attach(array: jax.Array, *live: jax.Array) -> jax.Array:
        return array

    refusal = InputError(
        f"`{name}` has no derivative in the equation's numbers; only `y0` has. To get one at "
        "another point, solve from there. To log it, use `jax.grad` with `has_aux`"
    )

    def refuse(_: Any, cotangent: Any) -> tuple[None, ...]:
        if isinstance(cotangent, SymbolicZero):
            return (None,) * (1 + len(live))
        raise refusal

    attach.defvjp(lambda array, *_: (array.value, None), refuse, symbolic_zeros=True)

    def guard(leaf: Any) -> Any:
        return attach(leaf, *live) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    try:
        return jax.tree.map(lambda leaf: guard(jnp.asarray(leaf)), value)
    except TypeError as error:  # Forward mode cannot wait to see whether the derivative is used.
        raise refusal from error
