"""The pilot run of an infinite horizon: weighted paths, followed until they have decayed."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.errors import InputError
from dbr_jax.numerics.sweep import ALWAYS, NEVER, Selection, sweep
from dbr_jax.runtime.arrays import TINY, Array, Batch, Noise, Scalar, State, Value
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.starts import starting_points
from dbr_jax.stepping.transition import TRUE_LAW, Increment, transition

_PATHS = 512
_TIMES = (1e-9, 1e9)
_GROWTH = 1 / 24  # Of the time so far, in each step.
_MOST_STEPS = 3000
_LEFT = 5e-3  # Weight × time, as a share of its integral so far. For a steady rate, 7 e-foldings.
_FOLDINGS = 7.3
_STIFFEST = 0.3  # A step times the equation's fastest rate.
_MOST_MASS = 1e6  # Weights that have grown so far will not decay.


def measure_lifetime(problem: Problem) -> tuple[float, float]:
    """The time after which no path matters, and the mean age of a path until then."""
    paths = _Paths(problem)
    start = np.zeros((1, _PATHS))
    sweep(paths.random.host, start, paths.steps(), paths.move, lambda _: paths.resampling)
    times, steps, masses, _ = np.array(paths.rows).T
    t = paths.t
    if paths.has_decayed:
        return t, (steps * times) @ masses / (steps @ masses)
    if not paths.has_failed:  # A fast process held the steps short, so the decay is extrapolated.
        half = np.searchsorted(times, t / 2)
        rate = np.log(masses[half] / masses[-1]) / (t - times[half])
        if rate > 0 and _FOLDINGS / rate < 10 * t:
            return max(_FOLDINGS / rate, t), 1 / rate
    raise InputError(
        "`horizon` is infinite, and the problem shows no bounded solution: the paths are not "
        f"absorbed or discounted as fast as `driver` makes u grow, up to t = {t:.3g}. Close "
        "the domain, discount more, or give a finite `horizon`"
    )


class _Paths:
    """A nonlinear driver discounts at its slope at u, for which one number stands in."""

    def __init__(self, problem: Problem) -> None:
        self.random = Random(LOCAL, 0, Stream.PROBE)
        reads_g = problem.traits.reads_solution
        self._problem = LOCAL.put(problem if reads_g else problem.without_payoffs)
        self._x: Array = starting_points(problem, self.random.host, _PATHS)
        self._y, self._fastest = np.zeros(problem.outputs), 0.0
        self.t, self.resampling = _TIMES[0], NEVER
        self.rows = [(0.0, 0.0, 1.0, 0.0)]  # Time, step, weight, and the size of the source.
        self.has_decayed = self.has_failed = False

    def steps(self) -> Iterator[float]:
        while len(self.rows) <= _MOST_STEPS and not (self.has_decayed or self.has_failed):
            yield min(_GROWTH * self.t, _STIFFEST / (self._fastest + TINY))

    def move(self, h: float, selection: Selection) -> np.ndarray:
        problem, random = self._problem, self.random
        drawn = random.host.normal(size=(_PATHS, problem.noises))
        x, uniforms = self._x[selection.ancestors[0]], random.uniforms(_PATHS, problem.draws)
        found = fetch(_decay(problem, np.asarray(h), self._y, x, drawn, uniforms))
        seen = _Decay(*(array.astype(float) for array in found))
        if not all(np.isfinite(array).all() for array in seen):
            self.has_failed = True
            return selection.log_weights
        growth = np.linalg.eigvals(seen.rate.mean(axis=0)).real.max()
        own = np.einsum("pii->p", seen.rate) / problem.outputs
        factors = np.exp(np.clip(h * (growth + own - own.mean()), -30, 30))
        log_weights = selection.log_weights + np.log(seen.survival * factors + TINY)
        weights = np.exp(log_weights[0])

        self._x, self._y, self.t = seen.x, self._y + seen.change.mean(axis=0), self.t + h
        self._fastest = max(np.quantile(seen.speed, 0.9), np.abs(seen.rate).max(axis=(1, 2)).mean())
        self.resampling = ALWAYS  # The means above are then plain ones.
        self.rows.append((self.t, h, weights.mean(), np.mean(weights * seen.source)))
        _, steps, *sizes = np.array(self.rows).T
        self.has_decayed = all(size[-1] * self.t <= _LEFT * (steps @ size) for size in sizes)
        self.has_failed = self.t > _TIMES[1] or weights.mean() > _MOST_MASS
        return log_weights


class _Decay(NamedTuple):
    """Of one step of one path."""

    x: Array  # (d,)
    survival: Array
    change: Array  # (n,): of the number that stands in for u.
    rate: Array  # ∂f/∂y, (n, n).
    source: Array  # The size of f at y = 0.
    speed: Array  # The fastest rate of the process.


def _at_first_guess(problem: Problem, x: State, y: Value, z: Array) -> Value:
    value = problem.generator.at_terminal(problem, 0.0, x, y)
    assert value is not None
    return value


@program
def _decay(problem: Problem, h: Scalar, y: Value, x: Batch, noise: Batch, draws: Batch) -> _Decay:
    dynamics, z = problem.dynamics, jnp.zeros((problem.outputs, problem.noises))

    def step(x: State, noise: Noise, draws: Array) -> _Decay:
        x, dw = problem.brought_inside(x), jnp.sqrt(h) * noise
        f = functools.partial(problem.f, 0.0, x)
        if problem.traits.reads_solution:
            f = functools.partial(_at_first_guess, problem, x)
        driver = LinearDriver.of(f, y, z)
        moved = transition(problem, TRUE_LAW, x, Increment(0.0, h, dw, h * driver.drift, draws))
        change = h * f(y, z) + sum(exit_.chance * (exit_.value - y) for exit_ in moved.exits)
        speed = problem.random_move_rate(0.0, x)
        if not dynamics.is_stable:  # How fast the drift pulls two paths together.
            aside = dynamics.diffuse(0.0, x, dw)
            pull = jax.jvp(lambda x: dynamics.drift(0.0, x), (x,), (aside,))[1]
            speed += jnp.nan_to_num(jnp.linalg.norm(pull) / jnp.linalg.norm(aside), posinf=0)
        ones = jnp.ones_like(y)
        before = functools.partial(problem.before_step_end, 0.0, moved)
        collected, kept = jax.jvp(before, (y,), (ones,))
        survival, change = moved.weigh(jnp.clip(kept.max(), 0)), change + collected - y
        source = jnp.abs(f(0 * y, z)).max()
        return _Decay(moved.x, survival, change, driver.rate, source, speed)

    return jax.vmap(step)(x, noise, draws)
