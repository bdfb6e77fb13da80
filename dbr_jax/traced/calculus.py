"""Small helpers over JAX's derivatives and batching."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp


def pull_rows(pullback: Callable[[Any], Any], rows: Any) -> Any:
    """Applies a pullback to each row. One row skips `vmap`, whose extra axis slows XLA down."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        return jax.tree.map(lambda a: a[None], pullback(jax.tree.map(lambda a: a[0], rows)))
    return jax.vmap(pullback)(rows)


def value_and_jacobian(function: Callable[..., Any], x: Any, has_aux: bool = False) -> Any:
    """Returns `(value, jacobian)` of a vector function, followed by its auxiliary output."""
    value, pullback, *aux = jax.vjp(function, x, has_aux=has_aux)  # type: ignore[call-overload]
    (jacobian,) = pull_rows(pullback, jnp.eye(len(value), dtype=value.dtype))
    return value, jacobian, *aux


def over_paths(function: Callable[..., Any]) -> Callable[..., Any]:
    """Maps a function of one point over arrays of shape (chunks, points, ...)."""
    return jax.vmap(jax.vmap(function))


def finite_or_zero(array: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(array), array, 0)


@jax.custom_vjp
def finite_slope(x: jax.Array, damping: Any) -> jax.Array:
    """The identity, but its slope is damped, and becomes zero where it is not finite."""
    return x


finite_slope.defvjp(
    lambda x, damping: (x, damping), lambda damping, slope: (finite_or_zero(damping * slope), None)
)


def unit(vector: jax.Array) -> jax.Array:
    """The direction of `vector`, or zero."""
    largest = jnp.abs(vector).max()
    scaled = vector / jnp.where(largest > 0, largest, 1)
    return scaled * jax.lax.rsqrt(jnp.maximum(jnp.sum(scaled**2), 1))


def apply(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """`matrix @ vector`, which under `vmap` would transpose the whole batch of vectors."""
    return vector @ matrix.T
