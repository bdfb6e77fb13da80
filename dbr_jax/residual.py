"""Checks a formula against the PDE, by automatic differentiation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax import validation
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.planning.grid import is_american
from dbr_jax.runtime.devices import full_precision
from dbr_jax.simulate import simulate
from dbr_jax.traced.problem import Problem, bind
from dbr_jax.traced.tracing import Traced, trace


class Residual(float):
    """How badly a candidate fails: the larger of `pde` and `terminal`, as a number.

    A true solution gives rounding error, about 1e-6 in float32. A wrong sign or factor gives
    a number of order one.

    Attributes:
        pde: The root mean square of u_t + Lu + f, relative to that of the largest of its terms.
        terminal: The root mean square of u(T, ·) − g, relative to that of g.
        values: u_t + Lu + f at each point, unscaled.
    """

    pde: float
    terminal: float
    values: np.ndarray

    def __repr__(self) -> str:
        return f"Residual(pde={self.pde:.2g}, terminal={self.terminal:.2g})"


def residual(
    equation: Equation, candidate: Callable[..., Any], points: int = 64, seed: int = 0
) -> Residual:
    """Measures whether `candidate(t, x)` solves `equation`, on simulated points.

    With an obstacle, the condition is min(−(u_t + Lu + f), (u − Φ) / T) = 0.

    Args:
        equation: The equation.
        candidate: A formula for u(t, x), for one point.
        points: How many points to take at each of a few times.
        seed: The seed of those points.
    """
    problem = bind(equation)
    validation.function("candidate", candidate, "(t, x)")
    u = trace("candidate", candidate, t=(), x=(problem.dim,))
    if np.prod(u.shape) != problem.outputs:
        raise InputError(
            f"`candidate` must return shape {problem.shape} like `terminal`, found shape {u.shape}"
        )
    times = float(equation.horizon) * np.array([0.13, 0.47, 0.83, 1.0])
    *inside, end = (simulate(equation, t, points, seed) for t in times)
    with full_precision():
        t = np.repeat(times[:-1], points).astype(end.dtype)
        terms, slack = jax.device_get(_terms(problem, u, t, np.concatenate(inside)))
        g, at_end = jax.vmap(lambda x: (problem.g(x), u(times[-1], x).reshape(-1)))(end)
    values = terms.sum(axis=1)
    if is_american(equation):
        values = np.maximum(values, -slack)
    pde = _size(values) / max(*(_size(term) for term in terms.swapaxes(0, 1)), 1e-300)
    terminal = _size(at_end - g) / max(_size(g), _size(at_end), 1e-300)
    if not np.isfinite([pde, terminal]).all():
        raise InputError("`candidate`, its derivatives or the `driver` are not finite on the paths")
    result = Residual(max(pde, terminal))
    result.pde, result.terminal = pde, terminal
    result.values = values.reshape(-1, *problem.shape)
    return result


def _size(values: Any) -> float:
    return float(np.sqrt(np.mean(np.asarray(values, float) ** 2)))


@jax.jit
def _terms(problem: Problem, candidate: Traced, t: jax.Array, x: jax.Array) -> Any:
    dynamics = problem.dynamics

    def at(point: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        t, x = point

        def u(t: jax.Array, x: jax.Array) -> jax.Array:
            return candidate(t, x).reshape(-1)

        def second_derivative(noise: jax.Array) -> jax.Array:
            line = dynamics.diffuse(t, x, jax.nn.one_hot(noise, problem.noises, dtype=x.dtype))
            return jax.jvp(lambda x: jax.jacrev(u, 1)(t, x) @ line, (x,), (line,))[1]

        y, (u_t, gradient) = u(t, x), jax.jacrev(u, (0, 1))(t, x)
        diffusion = jax.lax.map(second_derivative, jnp.arange(problem.noises), batch_size=128)
        f = problem.f(t, x, y, dynamics.z(t, x, gradient))
        terms = jnp.stack([u_t, gradient @ dynamics.drift(t, x), diffusion.sum(axis=0) / 2, f])
        slack = y if problem.obstacle is None else (y - problem.reward(t, x)) / problem.horizon
        return terms, slack

    return jax.lax.map(at, (t, x))
