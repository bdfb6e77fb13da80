"""A stationary problem, solved as a parabolic one up to the time after which no path matters."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.boundaries import Absorbing
from dbr_jax.equation import Equation, edges, is_stationary
from dbr_jax.errors import InputError
from dbr_jax.parts.absorbing import trace_value
from dbr_jax.processes import Coupled
from dbr_jax.runtime.arrays import Array, Batch, Noise, Scalar, State, Value
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.starts import starting_points
from dbr_jax.stepping.transition import TRUE_LAW, Increment, Measure, transition
from dbr_jax.tracing.traced import Role

_LARGEST_SYSTEM = 32  # That is looked for, where only the driver can tell the shape of u.
_STEPS_PER_LIFETIME = 7
_PATHS = 512
_TIMES = (1e-9, 1e9)
_GROWTH = 1 / 24  # Of the time so far, in each step.
_MOST_STEPS = 3000
_LEFT = 5e-3  # Weight × time, as a share of its integral so far. For a steady rate, 7 e-foldings.
_FOLDINGS = 7.3
_STIFFEST = 0.3  # A step times the equation's fastest rate.
_AGES = 1.5  # Base paths live this many times the mean age of a path, and so cover its tail.


class InfiniteHorizon(Part):
    """`Problem.settling` is the mean lifetime of a base path."""

    keyword: ClassVar[str] = "horizon"
    draws: ClassVar[int] = 1

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if not is_stationary(equation):
            return None
        for function in problem.functions:
            if function.reads("t") and function.role != Role.STEP:
                raise InputError(
                    f"`horizon` is infinite, so `{function.name}` must not depend on t"
                )
        return cls()

    @property
    def description(self) -> str:
        return "an infinite `horizon`"

    def traits(self, problem: Problem) -> Traits:
        return Traits(
            confines_paths=True,
            hides_range=True,
            extends_generator=True,
            steps_per_settling=_STEPS_PER_LIFETIME,
        )

    def before_step(
        self, problem: Problem, measure: Measure, x: State, increment: Increment
    ) -> tuple[State, Increment]:
        """A path that explores begins again at random, at some moment of its step.

        So the paths lie where all the time is spent.
        """
        if not measure.explores:
            return x, increment
        assert increment.draws is not None and increment.origin is not None
        allowed = 1.0 if increment.share is None else increment.share
        share = jnp.minimum(increment.draws[0] / -jnp.expm1(-increment.h / problem.settling), 1)
        return jnp.where(share < 1, increment.origin, x), increment._replace(share=allowed * share)

    def completed(self, problem: Problem) -> Problem:
        """Follows weighted paths until they have decayed.

        A nonlinear driver discounts at the slope that it has at u, for which one number stands in.
        """
        random = Random(LOCAL, 0, Stream.PROBE)
        placed = LOCAL.put(problem if problem.traits.reads_solution else problem.without_payoffs)
        x = starting_points(problem, random.host, _PATHS)
        t, y, mass, fastest = _TIMES[0], np.zeros(problem.outputs), 1.0, 0.0
        rows = [(0.0, 0.0, 1.0, 0.0)]  # Time, step, weight, and the size of the source.
        for _ in range(_MOST_STEPS):
            h = min(_GROWTH * t, _STIFFEST / (fastest + 1e-30))
            drawn = random.host.normal(size=(_PATHS, problem.noises))
            given = (np.asarray(h), y, x, drawn, random.uniforms(_PATHS, problem.draws))
            seen = _Decay(*(array.astype(float) for array in fetch(_decay(placed, *given))))
            if not all(np.isfinite(array).all() for array in seen):
                break
            growth = np.linalg.eigvals(seen.rate.mean(axis=0)).real.max()
            own = np.einsum("pii->p", seen.rate) / problem.outputs
            factors = np.exp(np.clip(h * (growth + own - own.mean()), -30, 30))
            weights = seen.survival * factors + 1e-30
            y = y + seen.change.mean(axis=0)
            t, mass = t + h, mass * weights.mean()
            fastest = max(np.quantile(seen.speed, 0.9), np.abs(seen.rate).max(axis=(1, 2)).mean())
            rows.append((t, h, mass, mass * np.mean(weights * seen.source) / weights.mean()))
            marks = (np.arange(_PATHS) + random.host.random()) / _PATHS * weights.sum()
            x = seen.x[np.searchsorted(np.cumsum(weights), marks).clip(max=_PATHS - 1)]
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
            f"absorbed or discounted as fast as `driver` makes u grow, up to t = {t:.3g}. Close "
            "the domain, discount more, or give a finite `horizon`"
        )


def first_guess(
    equation: Equation, suits_driver: Callable[[tuple[int, ...]], bool]
) -> Callable[[State], jax.Array]:
    """Takes the place of g: the obstacle, or zero in the shape of u."""
    if isinstance(equation.process, Coupled) and edges(equation, Absorbing):
        return functools.partial(_from_boundary, edges(equation, Absorbing))
    if (obstacle := equation.obstacle) is not None:
        return lambda x: jnp.maximum(jnp.squeeze(obstacle(jnp.zeros(()), x)), 0)
    shape: tuple[int, ...] = ()
    for edge in edges(equation, Absorbing):
        shape = shape or trace_value(edge, equation.dim).shape
    shapes = [shape] if shape else [(), *((n,) for n in range(2, _LARGEST_SYSTEM))]
    shape = next(filter(suits_driver, shapes), shape)
    return lambda x: jnp.zeros(shape)


def _from_boundary(absorbing: list[Absorbing], x: State) -> jax.Array:
    """Each value counts most near its own faces. A process that reads u cannot step a gap there."""
    weights = jnp.stack([1 / (jnp.min(edge.inside(x)) ** 2 + 1e-12) for edge in absorbing])
    values = [e.value(jnp.zeros(()), x) if callable(e.value) else e.value for e in absorbing]
    shares = weights / weights.sum()
    return jnp.squeeze(sum(share * jnp.asarray(v) for share, v in zip(shares, values, strict=True)))


class _Decay(NamedTuple):
    """Of one step of one path."""

    x: Array  # (d,)
    survival: Array
    change: Array  # (n,): of the number that stands in for u.
    rate: Array  # ∂f/∂y, (n, n).
    source: Array  # The size of f at y = 0.
    speed: Array  # The fastest rate of the process.


def _at_first_guess(problem: Problem, x: State, y: Value, z: Array) -> Value:
    return problem.generator.at_terminal(problem, 0.0, x, y)


@program
def _decay(problem: Problem, h: Scalar, y: Value, x: Batch, noise: Batch, draws: Batch) -> _Decay:
    dynamics, z = problem.dynamics, jnp.zeros((problem.outputs, problem.noises))

    def step(x: State, noise: Noise, draws: jax.Array) -> _Decay:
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
