"""Small helpers over JAX's derivatives and batching."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from dbr_jax.runtime.arrays import Array, Jet, Tree, Value
from dbr_jax.runtime.programs import stored

_SERIES_REACH, _SERIES_TERMS = 0.25, 7  # Beyond it, the closed forms lose only a few digits.


def pull_rows(pullback: Callable[[Tree], Tree], rows: Tree) -> Tree:
    """Applies a pullback to each row. One row skips `vmap`, whose extra axis slows XLA down."""
    if len(jax.tree.leaves(rows)[0]) == 1:
        return jax.tree.map(lambda a: a[None], pullback(jax.tree.map(lambda a: a[0], rows)))
    return jax.vmap(pullback)(rows)


def value_and_jacobian(function: Callable[[Tree], Value], x: Tree) -> Jet:
    value, pullback = jax.vjp(function, x)
    return Jet(value, jacobians(pullback, value, (x,))[0])


def jacobians(pullback: Callable[[Tree], Tree], value: Array, inputs: Tree) -> Tree:
    """Of `value`, (..., n), in each input, at independent points along the leading axes.

    Many components of few inputs are taken by columns. The pullback is linear, so its own pullback
    is the push forward, also where a rule allows only reverse mode.
    """
    *points, n = value.shape
    leaves, structure = jax.tree.flatten(inputs)
    are_vectors = all(jnp.ndim(leaf) == value.ndim for leaf in leaves)
    sizes = [leaf.shape[-1] for leaf in leaves] if are_vectors else [n]

    def units(count: int) -> Array:
        identity = jnp.eye(count, dtype=value.dtype).reshape(count, *[1] * len(points), count)
        return jnp.broadcast_to(identity, (count, *points, count))

    if n <= 2 * sum(sizes):
        rows = pull_rows(pullback, units(n))
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, len(points)), rows)
    ends = np.cumsum(sizes)[:-1]
    moves = jax.tree.unflatten(structure, jnp.split(units(sum(sizes)), ends, axis=-1))
    (columns,) = pull_rows(jax.vjp(pullback, jnp.zeros_like(value))[1], moves)
    return jax.tree.unflatten(structure, jnp.split(jnp.moveaxis(columns, 0, -1), ends, axis=-1))


@jax.custom_jvp
def affine(jet: Jet, x: Tree) -> Value:
    """Stands in for a function that another program has expanded at x.

    It has the jet's value and gradient, so the chain rule passes through it.
    """
    return jet.value


@affine.defjvp
def _affine_jvp(primals: Tree, tangents: Tree) -> tuple[Value, Value]:
    jet, move = primals[0], tangents[1]
    terms = jax.tree.map(lambda rows, a: jnp.sum(rows * a[None], axis=1), jet.gradient, move)
    return affine(*primals), functools.reduce(operator.add, jax.tree.leaves(terms))


def over_points(function: Callable[..., Tree], axes: int = 2) -> Callable[..., Tree]:
    """Maps a function of one point over this many leading axes of all its arguments."""
    if axes == 1 or jax.device_count() > 1:  # Joining two axes would gather a split one.
        return functools.reduce(lambda inner, _: jax.vmap(inner), range(axes), function)

    def mapped(*arrays: Tree) -> Tree:
        shape = jax.tree.leaves(arrays)[0].shape[:axes]
        rows = jax.tree.map(lambda a: a.reshape(math.prod(shape), *a.shape[axes:]), arrays)
        return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), jax.vmap(function)(*rows))

    return mapped


@jax.custom_batching.custom_vmap
def in_any_point(flag: Array) -> Array:
    """One flag for all the points of any `vmap`, so that a `cond` on it skips its work."""
    return jnp.any(flag)


in_any_point.def_vmap(lambda size, is_batched, flags: (in_any_point(flags), False))


def finite_or_zero(array: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), array)


@jax.custom_jvp
def finite_slope(x: Any) -> Any:
    """The identity, which keeps one function's infinite slope out of a sum of slopes."""
    return x


# JAX transposes only what it knows to be linear, so serving both modes takes a primitive.
_finite_tangent = core.Primitive("finite_tangent")
_finite_tangent.def_impl(finite_or_zero)
_finite_tangent.def_abstract_eval(lambda tangent: tangent)
ad.deflinear2(_finite_tangent, lambda cotangent, _: [_finite_tangent.bind(cotangent)])
batching.defvectorized(_finite_tangent)
mlir.register_lowering(_finite_tangent, mlir.lower_fun(finite_or_zero, multiple_results=False))
finite_slope.defjvp(lambda x, t: (finite_slope(*x), jax.tree.map(_finite_tangent.bind, *t)))


def unit(vector: Array) -> Array:
    """The direction of `vector`, or zero."""
    largest = jnp.abs(vector).max()
    scaled = vector / jnp.where(largest > 0, largest, 1)
    return scaled * jax.lax.rsqrt(jnp.maximum(jnp.sum(scaled**2), 1))


def apply(matrix: Any, vector: Array) -> Array:
    """`matrix @ vector`, which under `vmap` would transpose the whole batch of vectors."""
    return vector @ matrix.T


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def phi(a: Array, order: int = 1) -> Array:
    """φ₁(a) = (eᵃ − 1) / a, and φₖ₊₁(a) = (φₖ(a) − 1 / k!) / a, with their digits near zero."""
    is_small = jnp.abs(a) < _SERIES_REACH
    large, small = jnp.where(is_small, 1, a), jnp.where(is_small, a, 0)
    closed = (jnp.exp(large) - 1) / large
    series = jnp.zeros_like(small)
    for power in range(_SERIES_TERMS)[::-1]:
        series = series * small + 1 / math.factorial(power + order)
    for lower in range(1, order):
        closed = (closed - 1 / math.factorial(lower)) / large
    return jnp.where(is_small, series, closed)


@phi.defjvp
def _phi_jvp(order: int, primals: Tree, tangents: Tree) -> tuple[Array, Array]:
    value, slope = stored(
        (phi(*primals, order), phi(*primals, order) - order * phi(*primals, order + 1))
    )
    return value, slope * tangents[0]


def exponential(matrix: Array) -> Array:
    """Of a small matrix, by Taylor's series and squaring; exact for a single entry."""
    if len(matrix) == 1:
        return jnp.exp(matrix)
    identity, matrix = jnp.eye(len(matrix)), matrix / 2
    root = identity + matrix @ (identity + matrix @ (identity + matrix / 3) / 2)
    return root @ root


def damped_inverse(matrix: Array) -> Array:
    """The pseudo-inverse of a matrix with unit rows, by iterated Tikhonov regularisation.

    The damping lies between the rounding of the Gram matrix and its singular values that matter.
    """
    is_tall = matrix.shape[0] > matrix.shape[1]
    wide = matrix.T if is_tall else matrix
    gram = wide @ wide.T
    damping = jnp.finfo(matrix.dtype).eps ** 0.6 * jnp.maximum(jnp.diag(gram).max(), 1)
    root = (jnp.linalg.cholesky(gram + damping * jnp.eye(len(gram))), True)
    solved = term = jax.scipy.linalg.cho_solve(root, wide)
    # The first two terms undo the damping. The last makes the weights, with that of `solved`, sum
    # to zero: on the null space all terms are equal, and are only amplified rounding.
    for weight in (1, 1, -3):
        term = damping * jax.scipy.linalg.cho_solve(root, term)
        solved += weight * term
    return solved if is_tall else solved.T


def hashed_signs(seeds: Array, dtype: Any) -> Array:
    """Signs that look random, from an integer hash that is far cheaper than a generator."""
    for _ in range(3):
        seeds = (seeds ^ (seeds >> 15)) * jnp.uint32(0x2C1B3C6D)
    return 1 - 2 * (seeds >> 31).astype(dtype)
