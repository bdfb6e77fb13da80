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
from dbr_jax.planning.lifetime import with_horizon
from dbr_jax.runtime.devices import full_precision
from dbr_jax.simulate import sample
from dbr_jax.traced import passage, tangents
from dbr_jax.traced.bind import bind
from dbr_jax.traced.calculus import unit
from dbr_jax.traced.leaps import SEED
from dbr_jax.traced.problem import Problem
from dbr_jax.traced.tracing import Traced, trace

_LEAPS = 2**14  # At each point. Their mean then has a noise of about a percent.


class Residual(float):
    """How badly a candidate fails: the largest of `pde`, `terminal` and `boundary`, as a number.

    A true solution gives rounding error, about 1e-6 in float32. A wrong sign or factor gives
    a number of order one. The mean over `Jumps` is sampled, which leaves about 0.01.

    Attributes:
        pde: The root mean square of u_t + Lu + f, relative to that of the largest of its terms.
        terminal: The root mean square of u(T, ·) − g, relative to that of g.
        boundary: That of u − `value` on an absorbing edge, relative to that of u; or of the flux
            through a reflecting one, relative to that of z. Zero if there is no boundary.
        values: u_t + Lu + f at each point, unscaled.
    """

    pde: float
    terminal: float
    boundary: float
    values: np.ndarray

    def __repr__(self) -> str:
        boundary = f", boundary={self.boundary:.2g}" if self.boundary else ""
        return f"Residual(pde={self.pde:.2g}, terminal={self.terminal:.2g}{boundary})"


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
    problem = with_horizon(problem) if problem.is_stationary else problem
    span = float(problem.lifetime if problem.is_stationary else equation.horizon)
    times = span * np.array([0.13, 0.47, 0.83, 1.0])
    *inside, end = (_survivors(equation, problem, t, points, seed, u) for t in times)
    x, t = np.concatenate(inside), np.repeat(times[:-1], points).astype(end.dtype)
    seeds = np.random.default_rng(seed).random((_LEAPS * bool(problem.leaps), SEED), np.float32)
    with full_precision():
        terms, slack, bends = jax.device_get(_terms(problem, u, t, x, seeds))
        boundary = _boundary_error(problem, u, t, x)
        g, at_end = jax.vmap(lambda x: (problem.g(x), u(times[-1], x).reshape(-1)))(end)
    values = terms.sum(axis=1)
    if is_american(equation):
        values = np.maximum(values, -slack)
    sizes = [_size(term) for term in terms.swapaxes(0, 1)]
    if problem.is_stationary:  # A harmonic function's only term is zero, as a sum of larger ones.
        sizes.append(_size(bends))
    pde = _size(values) / max(*sizes, 1e-300)
    terminal = _size(at_end - g) / max(_size(g), _size(at_end), 1e-300)
    terminal = 0.0 if problem.is_stationary else terminal
    if not np.isfinite([pde, terminal, boundary]).all():
        raise InputError("`candidate`, its derivatives or the `driver` are not finite on the paths")
    result = Residual(max(pde, terminal, boundary))
    result.pde, result.terminal, result.boundary = pde, terminal, boundary
    result.values = values.reshape(-1, *problem.shape)
    return result


def _survivors(
    equation: Equation, problem: Problem, t: float, count: int, seed: int, u: Traced
) -> np.ndarray:
    x, is_absorbed = sample(
        equation, problem, t, count, seed, u if "process" in problem.extensions else None
    )
    return np.resize(problem.x0 if is_absorbed.all() else x[~is_absorbed], x.shape)


def _boundary_error(problem: Problem, candidate: Traced, t: np.ndarray, x: np.ndarray) -> float:
    if problem.walls is None:
        return 0.0
    misses, sizes, is_on_edge = jax.device_get(_on_edge(problem, candidate, t, x))
    return _size(misses[is_on_edge]) / max(_size(sizes), 1e-300) if is_on_edge.any() else 0.0


@jax.jit
def _on_edge(problem: Problem, candidate: Traced, t: jax.Array, x: jax.Array) -> Any:
    """At the foot of each point on its nearest face: the miss, a size, and whether it is a foot."""
    walls, dynamics = problem.walls, problem.dynamics
    assert walls is not None

    def at(t: jax.Array, x: jax.Array) -> Any:
        def u(x: jax.Array) -> jax.Array:
            return candidate(t, x).reshape(-1)

        faces = walls.faces(dynamics, t, problem.settling, x)
        face, foot = faces.distance(walls.levels(x)).argmin(), x
        for _ in range(3):
            foot = walls.project(dynamics, faces, t, foot, face)
        is_foot = jnp.abs(walls.levels(foot).min()) < 1e-3 * walls.levels(x)[face]
        if walls.absorbs:
            edges = jnp.stack([problem.edge_value(t, foot), problem.on_edge(t, foot)])
            return jnp.abs(u(foot)[None] - edges).min(axis=0), u(x), is_foot
        normal = unit(dynamics.z(t, foot, jax.jacrev(walls.levels)(foot)[face][None])[0])
        z_foot, z = (dynamics.z(t, point, jax.jacrev(u)(point)) for point in (foot, x))
        return z_foot @ normal, jnp.linalg.norm(z, axis=1), is_foot

    return jax.vmap(at)(t, x)


def _size(values: Any) -> float:
    return float(np.sqrt(np.mean(np.asarray(values, float) ** 2)))


@jax.jit
def _terms(problem: Problem, candidate: Traced, t: jax.Array, x: jax.Array, seeds: Any) -> Any:
    dynamics = problem.dynamics

    def at(point: tuple[jax.Array, jax.Array]) -> Any:
        t, x = point

        def u(t: jax.Array, x: jax.Array) -> jax.Array:
            return candidate(t, x).reshape(-1)

        def second_derivative(noise: jax.Array) -> jax.Array:
            axis = jax.nn.one_hot(noise, problem.noises, dtype=x.dtype)
            line = sigma @ axis if sigma.ndim == 2 else sigma * axis
            return jax.jvp(lambda x: jax.jacrev(u, 1)(t, x) @ line, (x,), (line,))[1]

        y, (u_t, gradient) = u(t, x), jax.jacrev(u, (0, 1))(t, x)
        drift, sigma, z = tangents.coefficients(dynamics, t, x, y, gradient)
        diffusion = jax.lax.map(second_derivative, jnp.arange(problem.noises), batch_size=128)
        terms = jnp.stack([u_t, gradient @ drift, diffusion.sum(axis=0) / 2, problem.f(t, x, y, z)])
        if problem.coupling is not None and (driver := problem.coupling.hessian_driver) is not None:
            added = driver(t, x, y[0], z[0], jax.hessian(u, 1)(t, x)[0])
            terms = jnp.concatenate([terms, added.reshape(1, 1)])
        if problem.leaps is not None:

            def landed(x: jax.Array) -> jax.Array:
                if not problem.absorbs:
                    return u(t, x)
                return jnp.where(problem.contains(x), u(t, x), problem.edge_value(t, x))

            gains = jax.lax.map(
                lambda seed: passage.leap_gain(problem, landed, t, x, y, seed),
                seeds,
                batch_size=1024,
            )
            terms = jnp.concatenate([terms, gains.mean(axis=0)[None]])
        slack = y if problem.obstacle is None else (y - problem.reward(t, x)) / problem.horizon
        steepness = jnp.linalg.norm(z, axis=1) / jnp.sqrt(problem.settling)
        return terms, slack, jnp.maximum(jnp.abs(diffusion).sum(axis=0) / 2, steepness / 10)

    return jax.lax.map(at, (t, x))
