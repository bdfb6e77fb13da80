"""The Hessian of u in the chart, from its products with a few probing directions v.

With enough of them it is  H = w Σ (H v) vᵀ.  It has shape (n, d, d), or (n, d) where the diagonal
stands for it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.chart import Chart
from dbr_jax.numerics.calculus import finite_or_zero, hashed_signs, over_points, value_and_jacobian
from dbr_jax.runtime.arrays import Array, Batch, Jet, Scalar, State, Value
from dbr_jax.runtime.programs import program, program_with_static
from dbr_jax.stepping.value_function import ValueFunction

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem

_RANDOM_PROBES = 4  # Enough where the equation is linear in H, since their noise averages out.
_AT_ONCE = 32


class Stencil(NamedTuple):
    """A step feels the Hessian as its own noise blurs it, which matters near a kink."""

    blur: np.ndarray  # (d,): the deviation of a step in each coordinate of the chart.
    points: int  # Of a Gauss–Hermite rule along each probe.
    span: np.ndarray | None = None  # (r, d): orthonormal in units of `blur`. u varies along these.
    is_separable: bool = False  # u is a sum of functions of single states.


class Wanted(NamedTuple):
    diagonal: bool  # Nothing else is read.
    exact: bool  # It is read by a nonlinear function, so its noise would be a bias.


def at_point(chart: Chart, wanted: Wanted, u: Callable[[State], Value], x: State) -> Array:
    """Of a JAX function, with no blur."""

    def slopes(move: State) -> Array:
        near = chart.moved(x, move)
        return finite_or_zero(value_and_jacobian(u, near).gradient) * chart.unit(near)[None]

    def product(probe: State) -> Array:
        found = finite_or_zero(jax.jvp(slopes, (0 * x,), (probe,))[1])
        return found if not wanted.diagonal else found * probe[None] if is_random else found @ probe

    is_random = _takes_random_probes(wanted, len(x))
    probes = _random_probes(x) if is_random else jnp.eye(len(x))
    if len(probes) <= _AT_ONCE:
        products = jax.vmap(product)(probes)
    else:
        products = jax.lax.map(product, probes, batch_size=_AT_ONCE)
    if wanted.diagonal:
        return products.mean(axis=0) if is_random else products.T
    return _symmetric(products, probes / (len(probes) if is_random else 1))


def blurred(
    problem: Problem, wanted: Wanted, u: ValueFunction, stencil: Stencil, x: Batch
) -> Batch:
    """By Stein's identity, H v = E[ξ ∇u(x + ξ v)] for a standard normal ξ."""
    chart, dim, weight = problem.chart, x.shape[-1], 1.0
    if stencil.span is not None:
        probes = list(stencil.span)
    elif stencil.is_separable and wanted.diagonal:
        probes = [np.ones(dim)]
    elif _takes_random_probes(wanted, dim):
        probes, weight = _random_probes_of_batch(x), 1 / _RANDOM_PROBES
    else:
        probes = list(np.eye(dim))
    nodes, weights = np.polynomial.hermite_e.hermegauss(stencil.points)
    rule, domain = (nodes, weights / weights.sum(), weight), problem.without_payoffs
    products: list[Batch] = []
    blur, total = jnp.asarray(stencil.blur), None
    for probe in probes:
        for near, factor in _along(domain, x, probe, blur, *rule):
            jet = u.expand(near)
            total = np.zeros(jet.gradient.shape, x.dtype) if total is None else total
            total = _add(chart, wanted.diagonal, total, near, jet, probe, blur, factor)
        if not wanted.diagonal:
            products, total = [*products, total], None
    return jnp.asarray(total) if wanted.diagonal else _assemble(x, products, probes, blur)


def _takes_random_probes(wanted: Wanted, dim: int) -> bool:
    return not wanted.exact and dim > 2 * _RANDOM_PROBES


def _random_probes(x: State) -> Array:
    """Rows of signs, from the digits of x."""
    digits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x).astype(jnp.float32), jnp.uint32)
    places = np.arange(_RANDOM_PROBES * len(x), dtype=np.uint32).reshape(-1, len(x))
    return hashed_signs(digits.sum() + places * np.uint32(0x9E3779B1), x.dtype)


def _symmetric(products: Array, probes: Array) -> Array:
    hessian = jnp.einsum("kni,kj->nji", products, probes)
    return (hessian + hessian.swapaxes(1, 2)) / 2


@program
def _random_probes_of_batch(x: Batch) -> list[Batch]:
    return over_points(lambda x: list(_random_probes(x)))(x)


@program
def _along(
    problem: Problem,
    x: Batch,
    probe: Array,
    blur: Array,
    nodes: Array,
    weights: Array,
    size: Scalar,
) -> list[tuple[Batch, Batch]]:
    """The points of the rule, each with the factor on its gradient.

    Beyond the domain the model means nothing, so such a node moves to x. The factors are those of
    a regression on the nodes, which is Stein's formula if none has moved.
    """

    def at(x: State, probe: State) -> list[tuple[State, Scalar]]:
        def moved(node: Scalar) -> State:
            return problem.chart.moved(x, node * blur * probe)

        kept = nodes * jax.vmap(lambda node: problem.contains(moved(node)))(nodes)
        centred = kept - weights @ kept
        factors = size * finite_or_zero(weights * centred / (weights @ centred**2))
        return [(moved(node), factor) for node, factor in zip(kept, factors, strict=True)]

    return over_points(at)(x, jnp.broadcast_to(probe, x.shape))


@program_with_static("diagonal")
def _add(
    chart: Chart,
    diagonal: bool,
    total: Batch,
    x: Batch,
    u: Jet,
    probe: Array,
    blur: Array,
    factor: Batch,
) -> Batch:
    def term(x: State, gradient: Array, probe: State, factor: Scalar) -> Array:
        return gradient * (chart.unit(x) * (factor * probe / blur if diagonal else factor))[None]

    return total + over_points(term)(x, u.gradient, jnp.broadcast_to(probe, x.shape), factor)


@program
def _assemble(x: Batch, products: list[Batch], probes: list[Array], blur: Array) -> Batch:
    def at(products: list[Array], probes: list[State]) -> Array:
        return _symmetric(jnp.stack(products), jnp.stack(probes) / blur[None])

    spread = functools.partial(jnp.broadcast_to, shape=x.shape)
    return over_points(at)(products, list(map(spread, probes)))
