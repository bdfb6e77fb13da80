"""How long the paths of a stationary problem matter, which gives it a horizon."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.errors import InputError
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import local_layout
from dbr_jax.sampling.paths import starting_points
from dbr_jax.sampling.randomness import Stream, key_data
from dbr_jax.traced import leaps, passage
from dbr_jax.traced.problem import Problem

_PATHS = 512
_TIMES = (1e-9, 1e9)
_GROWTH = 1 / 24  # Of the time so far, in each step.
_MOST_STEPS = 3000
_LEFT = 5e-3  # Weight × time, as a share of its integral so far. For a steady rate, 7 e-foldings.
_FOLDINGS = 7.3
_STIFFEST = 0.3  # A step times the equation's fastest rate.
_AGES = 1.5  # Base paths live this many times the mean age of a path, and so cover its tail.


def with_horizon(problem: Problem) -> Problem:
    """Follows weighted paths until they have decayed.

    A nonlinear driver discounts at the slope that it has at u, for which one number stands in.
    """
    random, put = np.random.default_rng(key_data(0, Stream.PROBE)[:1]), local_layout().put
    placed, x = put(problem), starting_points(problem, random, _PATHS)
    t, y, mass, fastest = _TIMES[0], np.zeros(problem.outputs), 1.0, 0.0
    rows = [(0.0, 0.0, 1.0, 0.0)]  # Time, step, weight, and the size of the source.
    for _ in range(_MOST_STEPS):
        h = min(_GROWTH * t, _STIFFEST / (fastest + 1e-30))
        noise = np.sqrt(h) * random.normal(size=(_PATHS, problem.noises))
        given = put((h, y, x, noise, random.random((_PATHS, leaps.DRAWS))))
        seen = jax.tree.map(lambda a: a.astype(float), jax.device_get(_step(placed, *given)))
        if not all(np.isfinite(a).all() for a in jax.tree.leaves(seen)):
            break
        x, survival, value, f, slope, source, rates = seen
        growth = np.linalg.eigvals(slope.mean(axis=0)).real.max()
        own = np.einsum("pii->p", slope) / problem.outputs
        weights = survival * np.exp(np.clip(h * (growth + own - own.mean()), -30, 30)) + 1e-30
        y = y + np.mean((1 - survival[:, None]) * (value - y), axis=0) + h * f.mean(axis=0)
        t, mass = t + h, mass * weights.mean()
        fastest = max(np.quantile(rates, 0.9), np.abs(slope).max(axis=(1, 2)).mean())
        rows.append((t, h, mass, mass * np.mean(weights * source) / weights.mean()))
        marks = (np.arange(_PATHS) + random.random()) / _PATHS * weights.sum()
        x = x[np.searchsorted(np.cumsum(weights), marks).clip(max=_PATHS - 1)]
        times, steps, *sizes = np.array(rows).T
        if all(size[-1] * t <= _LEFT * (steps @ size) for size in sizes):
            return problem.lasting(t, _AGES * (steps * times) @ sizes[0] / (steps @ sizes[0]))
        if t > _TIMES[1] or mass > 1e6:
            break
    else:  # A fast process held the steps short, so the decay is extrapolated.
        half = np.searchsorted(times, t / 2)
        rate = np.log(sizes[0][half] / mass) / (t - times[half])
        if rate > 0 and _FOLDINGS / rate < 10 * t:
            return problem.lasting(max(_FOLDINGS / rate, t), _AGES / rate)
    raise InputError(
        "`horizon` is infinite, and the problem shows no bounded solution: the paths are not "
        f"absorbed or discounted as fast as `driver` makes u grow, up to t = {t:.3g}. Close the "
        "domain, discount more, or give a finite `horizon`"
    )


@kernel
def _step(problem: Problem, h: Any, y: jax.Array, *paths: jax.Array) -> Any:
    dynamics, z = problem.dynamics, jnp.zeros((problem.outputs, problem.noises))

    def step(x: jax.Array, dw: jax.Array, draws: jax.Array) -> Any:
        x = problem.brought_inside(x)
        slope, z_slope = problem.slopes(0.0, x, y, z)
        push = h * jnp.einsum("iim->m", z_slope) / len(y)
        moved, exit_ = passage.step(problem, 0.0, h, x, dw, push)
        survival, value = (1.0, y) if exit_ is None else (1 - exit_.chance, exit_.value)
        rate: Any = 0.0
        if not dynamics.exact:  # How fast the drift pulls two paths together.
            aside = dynamics.diffuse(0.0, x, dw)
            pull = jax.jvp(lambda x: dynamics.drift(0.0, x), (x,), (aside,))[1]
            rate = jnp.nan_to_num(jnp.linalg.norm(pull) / jnp.linalg.norm(aside), posinf=0)
        if problem.leaps is not None:
            rate += problem.leaps.rate(0.0, moved)
            moved, _, is_lost, _ = passage.leap(problem, 0.0, h, moved, draws, boost=0.0)
            survival *= 1 - is_lost
        source = jnp.abs(problem.f(0.0, x, 0 * y, z)).max()
        return moved, survival, value, problem.f(0.0, x, y, z), slope, source, rate

    return jax.vmap(step)(*paths)
