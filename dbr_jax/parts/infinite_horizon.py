"""A stationary problem, solved as a parabolic one up to the time after which no path matters."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from dbr_jax.boundaries import Absorbing
from dbr_jax.equation import Equation, edges, is_stationary
from dbr_jax.errors import InputError
from dbr_jax.parts.absorbing import trace_value
from dbr_jax.processes import Coupled
from dbr_jax.runtime.arrays import Array, Scalar, State, Value
from dbr_jax.stepping.lifetime import measure_lifetime
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.timeline import Timeline
from dbr_jax.stepping.transition import Increment, Measure
from dbr_jax.tracing.traced import Role

_LARGEST_SYSTEM = 32  # That is looked for, where only the driver can tell the shape of u.
_STEPS_PER_LIFETIME = 7
_AGES = 1.5  # Base paths live this many times the mean age of a path, and so cover its tail.
_LIFETIMES = 3  # After these, paths that keep starting afresh have a steady law.


class InfiniteHorizon(Part, Timeline):
    """`Problem.settling` is the mean lifetime of a base path."""

    keyword: ClassVar[str] = "horizon"
    draws: ClassVar[int] = 1
    has_terminal: ClassVar[bool] = False
    unfinished_share: ClassVar[float] = 2e-3  # Generous, beside what `lifetime` leaves.

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if equation.average or not is_stationary(equation):
            return None
        require_no_time(problem)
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

    def clock(self, t: Any) -> Any:
        """The first level has had the longest to settle."""
        return np.zeros(np.shape(t), int)[()]

    def time_left(self, problem: Problem, t: Scalar) -> Scalar:
        return np.inf

    def latest(self, end: float) -> float:
        return np.inf

    def closing(self, problem: Problem, learned: Value) -> Callable[[State], Value]:
        return lambda _: learned

    def payoffs(self, collected: np.ndarray, guess: np.ndarray) -> np.ndarray:
        return guess

    def head_start(self, problem: Problem, end: float) -> float:
        return min(_LIFETIMES * float(problem.settling), end)

    def lasting(self, problem: Problem, horizon: float, settling: float) -> Problem:
        dtype = problem.x0.dtype
        return problem.replace(
            horizon=np.asarray(horizon, dtype), settling=np.asarray(settling, dtype)
        )

    def completed(self, problem: Problem) -> Problem:
        horizon, mean_age = measure_lifetime(problem)
        return problem.lasting(horizon, _AGES * mean_age)


def require_no_time(problem: Problem) -> None:
    for function in problem.functions:
        if function.reads("t") and function.role != Role.STEP:
            raise InputError(f"`horizon` is infinite, so `{function.name}` must not depend on t")


def first_guess(
    equation: Equation, suits_driver: Callable[[tuple[int, ...]], bool]
) -> Callable[[State], Array]:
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


def _from_boundary(absorbing: list[Absorbing], x: State) -> Array:
    """Each value counts most near its own faces. A process that reads u cannot step a gap there."""
    weights = jnp.stack([1 / (jnp.min(edge.inside(x)) ** 2 + 1e-12) for edge in absorbing])
    values = [e.value(jnp.zeros(()), x) if callable(e.value) else e.value for e in absorbing]
    shares = weights / weights.sum()
    return jnp.squeeze(sum(share * jnp.asarray(v) for share, v in zip(shares, values, strict=True)))
