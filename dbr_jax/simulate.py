"""Fresh points of an equation's forward process."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax import validation
from dbr_jax.equation import TIME_ROUNDING, Equation, horizon_of, schedule
from dbr_jax.errors import InputError
from dbr_jax.field import Field
from dbr_jax.runtime.devices import full_precision
from dbr_jax.sampling.randomness import Stream, as_key, key_data
from dbr_jax.solution import Solution
from dbr_jax.traced import hessians, passage, tangents
from dbr_jax.traced.bind import bind
from dbr_jax.traced.calculus import value_and_jacobian
from dbr_jax.traced.problem import Problem

_INEXACT_STEPS = 256
_STEPS_PER_LEAP = 8


def simulate(
    equation: Equation | Solution,
    t: float,
    paths: int = 1000,
    seed: int = 0,
    solution: Solution | None = None,
) -> np.ndarray:
    """Samples the process at time `t`, from `x0`, on paths that no solve has seen.

    A `Brownian` or a `GeometricBrownian` with no boundary and no jumps is sampled exactly, and all
    else in about 256 steps. Events up to and including `t` have happened. A path that was absorbed
    stays where it left the domain.

    A `Coupled` process needs the equation's `solution`, which may also take the place of
    `equation`. With it, the paths of a `hessian_driver` follow the drift and the covariance that
    the solution implies; without it, the reference process.

    Returns:
        Points of shape `(paths, d)`.
    """
    if isinstance(equation, Solution):
        solution = equation
        equation = solution.equation
    problem = bind(equation)
    if solution is not None and not (
        isinstance(solution, Solution)
        and solution._problem.x0.shape == problem.x0.shape
        and solution._problem.shape == problem.shape
    ):
        raise InputError("`solution` must be what `solve` returned for this equation")
    u = None if solution is None else jax.tree_util.Partial(Field.u, solution._field)
    return sample(equation, problem, t, paths, seed, u)[0]


def sample(
    equation: Equation, problem: Problem, t: float, paths: int, seed: int, u: Any = None
) -> Any:
    """The points of `simulate`, and which have been absorbed. `u(t, x)` must be a pytree."""
    if u is None and "process" in problem.extensions:
        raise InputError("a Coupled `process` depends on u: pass `solution=solve(equation)`")
    u = problem.coupling and u
    if not 0 <= validation.finite_array("t", t) <= equation.horizon:
        raise InputError(f"`t` must lie in [0, {equation.horizon:g}], found {t!r}")
    start = np.tile(problem.x0, (validation.whole_number("paths", paths), 1))
    key = key_data(validation.whole_number("seed", seed, least=0), Stream.SIMULATION)
    reached = float(t) + TIME_ROUNDING * horizon_of(equation)
    knots = [date for date in schedule(equation) if date <= reached]
    is_exact = problem.dynamics.exact and not (problem.walls or problem.leaps or u)
    steps = 1 if is_exact else _INEXACT_STEPS
    while True:
        even = np.linspace(0, float(t), steps + 1)
        times = np.concatenate([even, knots])
        order = np.argsort(times, kind="stable")
        dates = np.concatenate([np.zeros(len(even), int), 1 + np.arange(len(knots))])[order]
        with full_precision():
            given = (problem, u, key, times[order].astype(start.dtype), dates, start)
            x, is_absorbed, (least, most) = jax.device_get(_simulate(*given))
        if not least >= 0:
            raise InputError(f"the `rate` of jumps must not be negative, found {least:g}")
        if (needed := math.ceil(_STEPS_PER_LEAP * most * float(t))) <= 2 * steps:
            return x, is_absorbed
        steps = needed


@jax.jit
def _simulate(problem: Problem, u: Any, key: Any, times: Any, dates: Any, x: jax.Array) -> Any:
    """Also returns the least rate of leaps, and the largest mean rate."""

    def step(index: Any, state: Any) -> Any:
        t, end, (x, is_absorbed, rates) = times[index], times[index + 1], state

        def move(x: Any, noise: Any, luck: Any, draws: Any) -> tuple[Any, Any]:
            dw = jnp.sqrt(end - t) * noise
            if u is not None:
                found = hessians.derivatives(
                    problem, lambda x: value_and_jacobian(lambda x: u(t, x).reshape(-1), x), x
                )
                share = float("hessian_driver" in problem.extensions)
                return tangents.follow(problem, t, end - t, x, dw, found, share, np.inf), False
            (x, exit_), is_lost = passage.step(problem, t, end - t, x, dw, 0 * dw), False
            spot = x
            if exit_ is not None:
                is_lost, spot = luck < exit_.chance, exit_.spot
            if draws is not None:
                x, _, leapt_out, beyond = passage.leap(problem, end, end - t, x, draws, boost=0.0)
                is_lost, spot = is_lost | leapt_out, jnp.where(is_lost, spot, beyond)
            crossed = problem.cross(dates[index + 1], end, x).x
            if not problem.absorbs:
                return problem.or_else(crossed, x), False
            return jnp.where(is_lost, spot, crossed), is_lost | ~problem.contains(crossed)

        own = jax.random.fold_in(as_key(key), index)
        noise = jax.random.normal(own, (len(x), problem.noises))
        luck = jax.random.uniform(jax.random.fold_in(own, 2), (len(x),))
        moved, is_lost = jax.vmap(move)(x, noise, luck, passage.leap_draws(problem, own, len(x)))
        if problem.leaps is not None:
            rate = jnp.where(is_absorbed, 0, jax.vmap(problem.leaps.rate, (None, 0))(t, x))
            rates = jnp.minimum(rates[0], rate.min()), jnp.maximum(rates[1], rate.mean())
        return jnp.where(is_absorbed[:, None], x, moved), is_absorbed | is_lost, rates

    start = (x, jnp.zeros(len(x), bool), (jnp.zeros((), x.dtype),) * 2)
    return jax.lax.fori_loop(0, len(times) - 1, step, start)
