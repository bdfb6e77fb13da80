"""Checks a formula against the PDE, by automatic differentiation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.dynamics.coupled import CoupledDynamics
from dbr_jax.equation import Equation, is_american
from dbr_jax.errors import InputError
from dbr_jax.parts.bind import bind
from dbr_jax.runtime.arrays import TINY64, Batch, Scalar, State, Tree, Value
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.runtime.lapack_batches import in_small_batches
from dbr_jax.simulate import sample
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain
from dbr_jax.tracing.traced import Traced, trace


class Residual(float):
    """How badly a candidate fails: the largest of `pde`, `terminal` and `boundary`, as a number.

    A true solution gives rounding error, about 1e-6 in float32. A wrong sign or factor gives
    a number of order one. The mean over `Jumps` is sampled, which leaves about 0.01.

    Attributes:
        pde: The root mean square of u_t + Lu + f, relative to that of the largest of its terms.
        terminal: The root mean square of u(T, ·) − g, relative to that of g.
        boundary: That of u − `value` on an absorbing boundary, relative to that of u; or of the
            flux through a reflecting one, relative to that of z. Zero if there is no boundary.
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

    With an obstacle, the condition is min(−(u_t + Lu + f), (u − Φ) / T) = 0. With a constraint
    C, it is likewise C(u + T (u_t + Lu + f)) = u. With `impulses` the
    same holds of the best one. With `average`, the mean of u_t + Lu + f is taken out first, or with
    impulses its best value.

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
    with at_once():
        problem = problem.completed()
    span = float(problem.settling)
    times = span * np.array([0.13, 0.47, 0.83, 1.0])
    *inside, end = (_survivors(equation, problem, t, points, seed, u) for t in times)
    x, t = np.concatenate(inside), np.repeat(times[:-1], points).astype(end.dtype)
    with at_once():
        terms, decided, curvatures, gains = fetch(_terms(problem, u, t, x))
        misses = fetch(_mismatches(problem, u, t, x))
        g, at_end = jax.vmap(lambda x: (problem.g(x), u(times[-1], x).reshape(-1)))(end)
    shares = [
        _size(miss[counts]) / max(_size(size), TINY64)
        for miss, size, counts in misses
        if counts.any()
    ]
    boundary, values = max(shares, default=0.0), terms.sum(axis=1)
    if is_american(equation):
        values = decided
    part = problem.intervener
    if problem.timeline.is_average:
        values = values - (
            values.mean() if part is None else part.sign * np.max(part.sign * values)
        )
    if part is not None:
        values = part.sign * np.fmax(part.sign * values, part.sign * gains / span)
    sizes = [_size(term) for term in terms.swapaxes(0, 1)]
    terminal = _size(at_end - g) / max(_size(g), _size(at_end), TINY64)
    if not problem.timeline.has_terminal:
        terminal = 0.0
        sizes.append(_size(curvatures))  # A harmonic function's only term is a sum that cancels.
    pde = _size(values) / max(*sizes, TINY64)
    if not np.isfinite([pde, terminal, boundary]).all():
        raise InputError("`candidate`, its derivatives or the `driver` are not finite on the paths")
    result = Residual(max(pde, terminal, boundary))
    result.pde, result.terminal, result.boundary = pde, terminal, boundary
    result.values = values.reshape(-1, *problem.shape)
    return result


def _survivors(
    equation: Equation, problem: Problem, t: float, count: int, seed: int, u: Traced
) -> np.ndarray:
    follows_u = isinstance(problem.dynamics, CoupledDynamics) or problem.traits.has_actions
    x, is_absorbed = sample(
        equation,
        problem,
        t,
        count,
        seed,
        jax.tree_util.Partial(_as_system, u) if follows_u else None,
    )
    return np.resize(problem.x0 if is_absorbed.all() else x[~is_absorbed], x.shape)


def _as_system(u: Traced, t: Scalar, x: State) -> Value:
    return u(t, x).reshape(-1)


@jax.jit
@in_small_batches
def _mismatches(problem: Problem, candidate: Traced, t: Batch, x: Batch) -> list[Tree]:
    def at(t: Scalar, x: State) -> list[Tree]:
        return [
            part.mismatch(problem, lambda x: candidate(t, x).reshape(-1), t, x)
            for part in problem.parts_in(Domain)
        ]

    return jax.vmap(at)(t, x)


def _gains(problem: Problem, u: Callable[[Scalar, State], Value], t: Scalar, x: State) -> Value:
    """Of the best impulse."""

    def gain(component: jax.Array) -> Scalar:
        assert (part := problem.intervener) is not None

        def own(x: State) -> Scalar:
            return u(t, x)[component]

        action = part.best(problem, own, component, t, x)
        return part.outcome(problem, t, x, action).worth(own, component) - own(x)

    return jnp.asarray(jax.vmap(gain)(jnp.arange(problem.outputs)))


def _size(values: Any) -> float:
    return float(np.sqrt(np.mean(np.asarray(values, float) ** 2)))


@jax.jit
@in_small_batches
def _terms(problem: Problem, candidate: Traced, t: Batch, x: Batch) -> Tree:
    dynamics = problem.dynamics

    def at(point: tuple[Scalar, State]) -> Tree:
        t, x = point

        def u(t: Scalar, x: State) -> Value:
            return candidate(t, x).reshape(-1)

        def second_derivative(noise: jax.Array) -> jax.Array:
            axis = jax.nn.one_hot(noise, problem.noises, dtype=x.dtype)
            line = sigma @ dynamics.real(axis) if sigma.ndim == 2 else sigma * axis
            return jax.jvp(lambda x: jax.jacrev(u, 1)(t, x) @ line, (x,), (line,))[1]

        y, (u_t, gradient) = u(t, x), jax.jacrev(u, (0, 1))(t, x)
        drift, sigma, z = dynamics.coefficients(t, x, y, gradient)
        diffusion = jax.lax.map(second_derivative, jnp.arange(problem.noises), batch_size=128)
        added = (part.generator_term(problem, lambda x: u(t, x), t, x) for part in problem.parts)
        own = [u_t, gradient @ drift, diffusion.sum(axis=0) / 2, problem.f(t, x, y, z)]
        terms = jnp.stack([*own, *(term for term in added if term is not None)])
        moved = y + problem.horizon * terms.sum(axis=0)
        decided = problem.decide(problem.choice(Instant(t, may_stop=True), x), moved)
        decided = jnp.where(decided == moved, terms.sum(axis=0), (decided - y) / problem.horizon)
        steepness = jnp.linalg.norm(z, axis=1) / jnp.sqrt(problem.settling)
        curvature = jnp.maximum(jnp.abs(diffusion).sum(axis=0) / 2, steepness / 10)
        return terms, decided, curvature, problem.intervener and _gains(problem, u, t, x)

    return jax.lax.map(at, (t, x))
