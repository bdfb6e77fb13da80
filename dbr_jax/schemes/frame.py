"""The frame of the driver's drift.

For any b, shifting a step's noise by h·b and replacing f by f − b·z leaves the PDE unchanged. With
b near ∂f/∂z, what is left of the driver hardly reads z, so the step is limited by the curvature
of u and not by |∂f/∂z|², which grows with d. Where the process depends on u, the frame is a
whole `tangents.Tangent`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.planning.cloud import Cloud
from dbr_jax.schemes.base import BaseScheme
from dbr_jax.traced import hessians, tangents
from dbr_jax.traced.calculus import finite_or_zero
from dbr_jax.traced.problem import Problem, common_drift

_LOOKS = 3  # At the later level. The drift is then right to second order in h·∇²u.


def find_frame(
    problem: Problem,
    later: Callable[[jax.Array], tuple[jax.Array, jax.Array, jax.Array]],
    t: Any,
    h: Any,
    x: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the b that equals ∂f/∂z where a noiseless step with that b ends; z and ∇u there.

    `later` gives (y, z, ∇u) at t + h. Secant steps find b, since plain iteration overshoots
    wherever h·∇²u is large.
    """
    zeros = jnp.zeros(problem.noises)

    def look(count: jax.Array, state: Any) -> Any:
        drift, last_drift, last_gap, *_ = state
        end = problem.dynamics.step(t, h, x, h * drift)
        y, z, gradient = later(end)
        if not problem.reads_z:
            return drift, drift, drift, z, gradient
        gap = common_drift(problem.slopes(t + h, end, y, z)[1]) - drift
        moved = drift - last_drift
        stiffness = finite_or_zero((last_gap - gap) @ moved / (moved @ moved))
        return drift + gap / jnp.maximum(stiffness, 1), drift, gap, z, gradient

    slopes = (jnp.zeros((problem.outputs, size)) for size in (problem.noises, problem.dim))
    looks = _LOOKS if problem.reads_z else 1
    drift, _, _, z, gradient = jax.lax.fori_loop(0, looks, look, (zeros, zeros, zeros, *slopes))
    return drift, z, gradient


def find_tangent(
    scheme: BaseScheme, cloud: Cloud, u: hessians.Expansion, t: Any, h: Any, x: jax.Array
) -> tuple[tangents.Tangent, jax.Array, jax.Array]:
    """For a step of length h with its middle at t. Also returns u and ∇u at x."""
    problem = scheme.problem
    y, q, hessian = hessians.derivatives(problem, u, x, scheme.stencil(h))
    tangent = tangents.linearise(problem, t, x, y, q, hessian, cloud.most_variance(problem.horizon))
    return tangent, y, q / problem.dynamics.chart_unit(x)[None]


def enter(problem: Problem, frame: Any) -> tuple[Problem, jax.Array]:
    """The problem of one step, and the b that shifts its noise."""
    if problem.coupling is None:
        return problem, frame
    return tangents.enter(problem, frame), jnp.zeros(problem.noises)


def framed_slopes(problem: Problem, t: Any, x: Any, y: Any, z: Any, gradient: Any) -> Any:
    """`Problem.slopes`, also for the problem of one step."""
    if problem.tangent is None:
        return problem.slopes(t, x, y, z)

    def rest(y: jax.Array, change: jax.Array) -> jax.Array:
        # The drift has taken up all of the slope in z, unless there are several components.
        moved = gradient + (problem.dynamics.gradient(t, x, change) if len(y) > 1 else 0)
        return tangents.rest(problem, t, x, y, moved)

    return jax.tree.map(finite_or_zero, jax.jacrev(rest, (0, 1))(y, 0 * z))


def framed_driver(
    problem: Problem, drift: jax.Array, t: Any, x: Any, y: Any, z: Any, gradient: Any = None
) -> jax.Array:
    """Only the problem of a tangent's step needs the `gradient`."""
    if problem.tangent is not None:
        return tangents.rest(problem, t, x, y, gradient)
    f = problem.f(t, x, y, z)
    return f - z @ drift if problem.reads_z else f
