"""The frame of an equation whose process depends on its solution.

Write the whole PDE as u_t + G(t, x, u, q, H) = 0, with q and H the first and second derivatives of
u in the chart. At each point, ∂G/∂q is a drift and ∂G/∂H half a covariance. A step takes that
Gaussian, and leaves the rest of G to the driver. The rest is stationary in H, so H is read once
for each step, and its errors count only squared.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.traced.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.traced.coupling import Coupled
from dbr_jax.traced.dynamics import Constant, Dynamics, Geometric, in_noise
from dbr_jax.traced.problem import Problem

_ROUNDING = 1e-5  # Of the variances: how far below zero a covariance may be.


class Tangent(NamedTuple):
    """In the chart."""

    drift: Any  # (d,)
    sigma: Any  # (d,) or (d, m)
    hessian: Any  # (n, d), or (n, d, d) unless the equation reads only the diagonal.
    is_proper: Any  # Otherwise these are the reference's, and only f is left to the driver.
    is_backward: Any  # Whether the reason is a negative variance.


def generator(problem: Problem, t: Any, x: Any, y: Any, q: Any, hessian: Any) -> jax.Array:
    """G, with shape (n,)."""
    coupling, process = problem.coupling, problem.reference or problem.dynamics
    assert coupling is not None
    unit = process.chart_unit(x)
    gradient = q / unit[None]
    if process.logarithmic:
        hessian = hessian - (q if coupling.diagonal else jax.vmap(jnp.diag)(q))
        hessian /= (unit**2 if coupling.diagonal else jnp.outer(unit, unit))[None]
    drift, sigma, z = coefficients(process, t, x, y, gradient)
    total = gradient @ drift + _half_trace(sigma, hessian) + problem.f(t, x, y, z)
    if coupling.hessian_driver is None:
        return total
    matrix = jnp.diag(hessian[0]) if coupling.diagonal else hessian[0]
    return total + coupling.hessian_driver(t, x, y[0], z[0], matrix).reshape(1)


def coefficients(process: Dynamics, t: Any, x: Any, y: Any, gradient: Any) -> tuple[Any, Any, Any]:
    """The process's own μ and σ, and z."""
    if not isinstance(process, Coupled):
        return process.drift(t, x), process.sigma(t, x), process.z(t, x, gradient)
    sigma = process.sigma_at(t, x, y)
    z = in_noise(sigma, gradient)
    return process.drift_at(t, x, y, z), sigma, z


def linearise(problem: Problem, t: Any, x: Any, y: Any, q: Any, hessian: Any, most: Any) -> Tangent:
    """A variance above `most`, as a singular F gives where the model is flat, is not proper."""
    coupling = problem.coupling
    assert coupling is not None
    value, (in_q, in_hessian) = value_and_jacobian(
        lambda pair: generator(problem, t, x, y, *pair), (q, hessian)
    )
    drift = jnp.einsum("iid->d", in_q) / len(y)
    own_drift, own_sigma = own_motion(problem, t, x, y, q)
    sigma, is_backward = own_sigma, jnp.asarray(False)
    if coupling.hessian_driver is not None:
        sigma, is_backward = _root(2 * in_hessian[0, 0])
    variances = sigma**2 if sigma.ndim == 1 else jnp.sum(sigma**2, axis=1)
    is_proper = jnp.isfinite(value.sum() + drift.sum()) & (variances <= most).all() & ~is_backward
    return Tangent(
        jnp.where(is_proper, drift, finite_or_zero(own_drift)),
        jnp.where(is_proper, sigma, finite_or_zero(own_sigma)),
        hessian,
        is_proper,
        is_backward,
    )


def own_motion(problem: Problem, t: Any, x: Any, y: Any, q: Any) -> tuple[jax.Array, jax.Array]:
    """The drift and σ of the process itself, in the chart and with the shapes of a tangent's."""
    process, unit = problem.dynamics, problem.dynamics.chart_unit(x)
    assert problem.coupling is not None
    drift, sigma, _ = coefficients(process, t, x, y, q / unit[None])
    sigma = sigma / (unit[:, None] if sigma.ndim == 2 else unit)
    variances = sigma**2 if sigma.ndim == 1 else jnp.sum(sigma**2, axis=1)
    sigma = sigma if problem.coupling.diagonal or sigma.ndim == 2 else jnp.diag(sigma)
    return drift / unit - process.logarithmic * variances / 2, sigma


def gaussian(process: Dynamics, drift: jax.Array, sigma: jax.Array) -> Dynamics:
    """The process with these constant coefficients in the chart."""
    constant = Constant(process.noises, drift, sigma)
    return Geometric(process.noises, constant, None) if process.logarithmic else constant


def enter(problem: Problem, tangent: Tangent) -> Problem:
    """The semilinear problem of one step."""
    local = gaussian(problem.dynamics, tangent.drift, tangent.sigma)
    return problem.replace(dynamics=local, tangent=tangent, reference=problem.dynamics)


def rest(local: Problem, t: Any, x: Any, y: Any, gradient: Any, hessian: Any = None) -> jax.Array:
    """What the step's Gaussian leaves of G."""
    tangent, q = local.tangent, gradient * local.dynamics.chart_unit(x)[None]
    hessian = tangent.hessian if hessian is None else hessian
    left = generator(local, t, x, y, q, hessian)
    left -= q @ tangent.drift + _half_trace(tangent.sigma, hessian)
    assert local.reference is not None
    plain = local.f(t, x, y, coefficients(local.reference, t, x, y, gradient)[2])
    return jnp.where(tangent.is_proper, left, plain)


def follow(
    problem: Problem, t: Any, h: Any, x: Any, dw: Any, found: Any, share: Any, most: Any
) -> jax.Array:
    """A step that lies `share` of the way from the process's own to the tangent's.

    `found` holds the `hessians.derivatives` of a guess of u at x.
    """
    y, q, hessian = found
    own, tangent = own_motion(problem, t, x, y, q), linearise(problem, t, x, y, q, hessian, most)
    if "hessian_driver" in problem.extensions:  # Two roots of one covariance must not cancel.
        own = own[0], _root(own[1] ** 2 if own[1].ndim == 1 else own[1] @ own[1].T)[0]
    drift, sigma = (a + share * (b - a) for a, b in zip(own, tangent[:2], strict=True))
    return gaussian(problem.dynamics, drift, sigma).step(t, h, x, dw)


def _half_trace(sigma: jax.Array, hessian: jax.Array) -> jax.Array:
    if sigma.ndim == 2:
        return jnp.sum((sigma @ sigma.T)[None] * hessian, axis=(1, 2)) / 2
    diagonal = hessian if hessian.ndim == 2 else jnp.diagonal(hessian, axis1=1, axis2=2)
    return diagonal @ jnp.broadcast_to(sigma**2, diagonal.shape[1:]) / 2


def _root(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Also returns whether it has none."""
    if covariance.ndim == 1:
        slack = _ROUNDING * jnp.abs(covariance).max()
        return jnp.sqrt(jnp.maximum(covariance, 0)), (covariance < -slack).any()
    variances = jnp.abs(jnp.diag(covariance))
    slack = _ROUNDING * (variances + _ROUNDING * variances.max()) + 1e-30
    root = jnp.linalg.cholesky((covariance + covariance.T) / 2 + jnp.diag(slack))
    return root, jnp.isfinite(covariance).all() & ~jnp.isfinite(root).all()
