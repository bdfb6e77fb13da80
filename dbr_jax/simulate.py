"""Fresh points of an equation's forward process."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax import validation
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.runtime.devices import full_precision
from dbr_jax.sampling.randomness import Stream, as_key, key_data
from dbr_jax.traced.problem import Problem, bind

_INEXACT_STEPS = 256


def simulate(equation: Equation, t: float, paths: int = 1000, seed: int = 0) -> np.ndarray:
    """Samples the process at time `t`, from `x0`, on paths that no solve has seen.

    A `Diffusion` takes 256 of its own steps; the other processes are sampled exactly.

    Returns:
        Points of shape `(paths, d)`.
    """
    problem = bind(equation)
    if not 0 <= validation.finite_array("t", t) <= equation.horizon:
        raise InputError(f"`t` must lie in [0, {equation.horizon:g}], found {t!r}")
    start = np.tile(problem.x0, (validation.whole_number("paths", paths), 1))
    key = key_data(validation.whole_number("seed", seed, least=0), Stream.SIMULATION)
    with full_precision():
        return np.asarray(_simulate(problem, key, np.asarray(t, start.dtype), start))


@jax.jit
def _simulate(problem: Problem, key: jax.Array, t: jax.Array, x: jax.Array) -> jax.Array:
    steps = 1 if problem.dynamics.exact else _INEXACT_STEPS
    h = t / steps

    def step(index: Any, x: jax.Array) -> jax.Array:
        noise = jax.random.normal(jax.random.fold_in(as_key(key), index), (len(x), problem.noises))
        return jax.vmap(problem.dynamics.step, (None, None, 0, 0))(
            index * h, h, x, jnp.sqrt(h) * noise
        )

    return jax.lax.fori_loop(0, steps, step, x)
