"""What the check's linearisation leaves out at one point, for errors of a given size.

Each function returns second differences of the driver, a row for each kind of error.
"""

from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.traced import tangents
from dbr_jax.traced.calculus import finite_or_zero
from dbr_jax.traced.problem import Problem

_ERRORS_PER_SPREAD = 6  # An error of z changes sign about this often across the paths.


def of_driver(
    problem: Problem, t: Any, x: Any, y: Any, z: Any, direction: Any, y_error: Any, z_error: Any
) -> jax.Array:
    z_shift = z_error[:, None] * direction[None]
    return _differences(lambda s: problem.f(t, x, y + s[0] * y_error, z + s[1] * z_shift), 2)


def of_rest(
    local: Problem, t: Any, x: Any, y: Any, z: Any, gradient: Any, y_error: Any, z_error: Any
) -> jax.Array:
    """For the step of a tangent. Errors of the gradient and of the Hessian lie along ∇u."""
    along = finite_or_zero(gradient / jnp.linalg.norm(z, axis=1, keepdims=True))
    chart, hessian = along * local.dynamics.chart_unit(x)[None], local.tangent.hessian
    size = z_error * _ERRORS_PER_SPREAD / jnp.sqrt(local.horizon)
    bend = chart**2 if hessian.ndim == 2 else chart[:, :, None] * chart[:, None]
    bend *= jnp.expand_dims(size, range(1, bend.ndim))

    def rest(s: jax.Array) -> jax.Array:
        moved = gradient + s[1] * z_error[:, None] * along
        return tangents.rest(local, t, x, y + s[0] * y_error, moved, hessian + s[2] * bend)

    return _differences(rest, 3)


def _differences(function: Any, kinds: int) -> jax.Array:
    shifts = jnp.concatenate([jnp.eye(kinds), -jnp.eye(kinds), jnp.zeros((1, kinds))])
    values = jax.vmap(function)(shifts)
    return finite_or_zero((values[:kinds] + values[kinds:-1]) / 2 - values[-1:])
