"""The user's functions and their slopes at many points."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.compiling import kernel
from dbr_jax.traced import hessians, tangents
from dbr_jax.traced.calculus import value_and_jacobian
from dbr_jax.traced.problem import Problem


class Reading(NamedTuple):
    """Slopes in x refer to the chart."""

    g: Any
    g_x: Any
    g_z: Any
    f: Any
    f_t: Any
    f_x: Any
    f_x_noise: Any
    f_y: Any
    f_z: Any
    reward: Any
    reward_x: Any
    others: Any  # Of the boundary's value, the rate of leaps and G at u = g, those that exist.
    others_x: Any
    coefficients: Any  # One mixture of the entries of μ, and one of σ.
    chart: Any
    unit: Any


Reader = Callable[..., Reading]  # Takes t, x, y and z, each with a row for each point.


def read(placed: Problem, *point: np.ndarray) -> Reading:
    # The probe reads some fifty times, and explicit copies would cost more than the kernel.
    with jax.transfer_guard("allow"):
        arrays = (np.asarray(array, placed.x0.dtype) for array in point)
        return Reading(*map(np.asarray, _read(placed, *arrays)))


def _mixture(size: int) -> jax.Array:
    return 1.5 + jnp.cos(jnp.arange(size))


@kernel
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _read(problem: Problem, t: jax.Array, x: jax.Array, y: jax.Array, z: jax.Array) -> Reading:
    dynamics = problem.dynamics
    unit = dynamics.chart_unit(x)[None]
    g, g_x = value_and_jacobian(problem.g, x)
    f_t, f_x, f_y, f_z = jax.jacrev(problem.f, (0, 1, 2, 3))(t, x, y, z)
    reward, reward_x = jnp.zeros(0), jnp.zeros((0, len(x)))
    if problem.obstacle is not None:
        reward, reward_x = value_and_jacobian(lambda x: problem.reward(t, x), x)

    of_terminal = functools.partial(hessians.of_terminal, problem)
    if problem.coupling is not None:
        f_y = jax.jacrev(tangents.generator, 3)(problem, t, x, y, *of_terminal(x)[1:])

    def others(x: jax.Array) -> jax.Array:
        if problem.coupling is not None:
            return tangents.generator(problem, t, x, *of_terminal(x))
        value = [problem.edge_value(t, x)] if problem.absorbs else []
        return jnp.concatenate(
            [x[:0], *value, *([problem.leaps.rate(t, x)[None]] if problem.leaps else [])]
        )

    other, other_x = jnp.zeros(0), jnp.zeros((0, len(x)))
    if problem.absorbs or problem.leaps or problem.coupling:
        other, other_x = value_and_jacobian(others, x)
    return Reading(
        g=g,
        g_x=g_x * unit,
        g_z=dynamics.z(t, x, g_x),
        f=problem.f(t, x, y, z),
        f_t=f_t,
        f_x=f_x * unit,
        f_x_noise=jnp.sum(dynamics.z(t, x, f_x) ** 2, axis=1),
        f_y=f_y,
        f_z=f_z,
        reward=reward,
        reward_x=reward_x * unit,
        others=other,
        others_x=other_x * unit,
        coefficients=jnp.stack(
            [dynamics.drift(t, x), dynamics.diffuse(t, x, _mixture(problem.noises))]
        )
        @ _mixture(len(x)),
        chart=dynamics.chart(x),
        unit=unit[0],
    )
