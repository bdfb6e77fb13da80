"""The first and second derivatives of a guess of u, in the chart, from few of its gradients."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.traced.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.traced.problem import Problem

Expansion = Callable[[jax.Array], tuple[jax.Array, ...]]  # From x to u and ∇u.

_RANDOM_PROBES = 4  # Enough where the equation is linear in H, since their noise averages out.
_AT_ONCE = 32


class Stencil(NamedTuple):
    """A step feels the Hessian as its own noise blurs it, which matters near a kink."""

    blur: Any  # (d,): the deviation of a step in each coordinate of the chart.
    points: int  # Of a Gauss–Hermite rule along each probe.
    basis: Any = None  # (r, d): orthonormal in units of `blur`. u varies along these alone.
    is_sum: bool = False  # Of functions of single states.


def of_terminal(problem: Problem, x: jax.Array) -> Any:
    """For want of a better guess of u."""

    def expand(x: jax.Array) -> tuple[jax.Array, ...]:
        y, gradient = value_and_jacobian(problem.g, x)
        return y, finite_or_zero(gradient)

    return derivatives(problem, expand, x)


def derivatives(
    problem: Problem, u: Expansion, x: jax.Array, stencil: Stencil | None = None
) -> Any:
    """y, q and H, as `tangents.Tangent` holds it. With no stencil, H is that at x itself."""
    coupling, dynamics = problem.coupling, problem.dynamics
    assert coupling is not None
    blur = jnp.ones_like(x) if stencil is None else stencil.blur
    probes, weight = _probes(problem, x, stencil)

    def in_chart(move: Any) -> tuple[jax.Array, jax.Array]:
        near = x * jnp.exp(move) if dynamics.logarithmic else x + move
        y, gradient = u(near)
        return y, gradient * dynamics.chart_unit(near)[None]

    def bend(probe: jax.Array) -> jax.Array:
        if stencil is None:
            bent = jax.jvp(in_chart, (0 * x,), (probe,))[1][1]
        else:
            nodes, weights = np.polynomial.hermite_e.hermegauss(stencil.points)
            slopes = jax.vmap(in_chart)(nodes[:, None] * (blur * probe)[None])[1]
            bent = jnp.tensordot(nodes * weights / weights.sum(), slopes, 1)
        bent = weight * finite_or_zero(bent)
        if not coupling.diagonal:
            return bent
        return bent @ (probe / blur) if probes is None else bent * (probe / blur)[None]

    rows = jnp.eye(len(x)) if probes is None else probes
    over = (
        jax.vmap(bend)
        if len(rows) <= _AT_ONCE
        else functools.partial(jax.lax.map, bend, batch_size=_AT_ONCE)
    )
    bent, (y, q) = over(rows), in_chart(0 * x)
    if coupling.diagonal:
        return y, q, bent.T if probes is None else bent.sum(axis=0)
    hessian = bent.swapaxes(0, 1) if probes is None else jnp.einsum("kni,kj->nji", bent, rows)
    hessian /= blur[None, :, None]
    return y, q, (hessian + hessian.swapaxes(1, 2)) / 2


def _probes(problem: Problem, x: jax.Array, stencil: Stencil | None) -> tuple[Any, float]:
    """Rows v, or `None` for every axis, and the w for which the Hessian is w Σ (H v) vᵀ."""
    assert problem.coupling is not None
    if stencil is not None and stencil.basis is not None:
        return stencil.basis, 1.0
    if stencil is not None and stencil.is_sum and problem.coupling.diagonal:
        return jnp.ones_like(x)[None], 1.0
    if problem.coupling.hessian_driver is None and len(x) > 2 * _RANDOM_PROBES:
        return _signs(x), 1 / _RANDOM_PROBES
    return None, 1.0


def _signs(x: jax.Array) -> jax.Array:
    """Rows of signs that look random, from the digits of x."""
    digits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x).astype(jnp.float32), jnp.uint32)
    places = np.arange(_RANDOM_PROBES * len(x), dtype=np.uint32).reshape(-1, len(x))
    bits = digits.sum() + places * np.uint32(0x9E3779B1)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * np.uint32(0x2C1B3C6D)
    return 1 - 2 * (bits >> 31).astype(x.dtype)
