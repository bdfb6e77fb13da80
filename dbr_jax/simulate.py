"""Fresh points of an equation's forward process."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax import validation
from dbr_jax.equation import TIME_ROUNDING, Equation, schedule
from dbr_jax.errors import InputError
from dbr_jax.runtime.devices import full_precision
from dbr_jax.sampling.randomness import Stream, as_key, key_data
from dbr_jax.traced.problem import Problem, bind

_INEXACT_STEPS = 256


def simulate(equation: Equation, t: float, paths: int = 1000, seed: int = 0) -> np.ndarray:
    """Samples the process at time `t`, from `x0`, on paths that no solve has seen.

    A `Diffusion` or a `Heston` takes about 256 steps; the other processes are sampled exactly.
    Events up to and including `t` have happened.

    Returns:
        Points of shape `(paths, d)`.
    """
    problem = bind(equation)
    if not 0 <= validation.finite_array("t", t) <= equation.horizon:
        raise InputError(f"`t` must lie in [0, {equation.horizon:g}], found {t!r}")
    start = np.tile(problem.x0, (validation.whole_number("paths", paths), 1))
    key = key_data(validation.whole_number("seed", seed, least=0), Stream.SIMULATION)
    reached = float(t) + TIME_ROUNDING * float(equation.horizon)
    knots = [date for date in schedule(equation) if date <= reached]
    even = np.linspace(0, float(t), 2 if problem.dynamics.exact else _INEXACT_STEPS + 1)
    times = np.concatenate([even, knots])
    order = np.argsort(times, kind="stable")
    dates = np.concatenate([np.zeros(len(even), int), 1 + np.arange(len(knots))])[order]
    with full_precision():
        return np.asarray(_simulate(problem, key, times[order].astype(start.dtype), dates, start))


@jax.jit
def _simulate(problem: Problem, key: Any, times: Any, dates: Any, x: jax.Array) -> jax.Array:
    def step(index: Any, x: jax.Array) -> jax.Array:
        t, end = times[index], times[index + 1]

        def move(x: jax.Array, noise: jax.Array) -> jax.Array:
            moved = problem.dynamics.step(t, end - t, x, jnp.sqrt(end - t) * noise)
            return problem.cross(dates[index + 1], end, moved).x

        noise = jax.random.normal(jax.random.fold_in(as_key(key), index), (len(x), problem.noises))
        return jax.vmap(move)(x, noise)

    return jax.lax.fori_loop(0, len(times) - 1, step, x)
