"""Optimal stopping: at an instant at which it is allowed, the holder may take the reward Φ."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from dbr_jax.arrays import Array, Scalar, State, Value, static
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.stepping.crossing import Crossing, Instant
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.switches import switches_if
from dbr_jax.tracing.traced import Role, Traced, UserFunction, trace

_AMERICAN_STEPS = 64  # Exercise between them is then worth about a tenth of a percent.


class Obstacle(Part):
    function: Traced
    is_american: bool = static()

    keyword: ClassVar[str] = "obstacle"
    acts_during_steps: ClassVar[bool] = False
    signed: ClassVar[dict[str, bool]] = {"obstacle": False}

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if equation.obstacle is None:
            return None
        if problem.outputs > 1:
            raise InputError(
                "`obstacle` needs a scalar equation, but `terminal` returns a system of shape "
                f"{problem.shape}"
            )
        function = trace("obstacle", equation.obstacle, t=(), x=(problem.dim,))
        if function.shape not in ((), (1,)):
            raise InputError(f"`obstacle` must return a scalar, found shape {function.shape}")
        return cls(function, equation.exercise_times is None)

    @property
    def functions(self) -> list[UserFunction]:
        return [UserFunction("obstacle", self.function, ("t", "x"), Role.PAYOFF)]

    def traits(self, problem: Problem) -> Traits:
        return Traits(stops=True, least_steps=_AMERICAN_STEPS * self.is_american)

    def reward(self, t: Scalar, x: State) -> Value:
        return self.function(t, x).reshape(1)

    def at_instant(self, problem: Problem, instant: Instant, so_far: Crossing) -> Crossing:
        is_open = _is_open(instant) & ~so_far.landing.is_lost
        offer = jnp.where(is_open, self.reward(instant.time, instant.guarded(so_far.x)), -jnp.inf)
        is_early = so_far.offer > offer
        return so_far._replace(offer=jnp.where(is_early, so_far.offer, offer), is_early=is_early)

    def payoff_switches(
        self, problem: Problem, instant: Instant, x: State
    ) -> tuple[list[jax.Array], State]:
        return [switches_if(_is_open(instant), Obstacle.reward, self, instant.time, x)], x

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, jax.Array]:
        return {"obstacle": self.function(point["t"], point["x"]).reshape(1)}


def _is_open(instant: Instant) -> jax.Array:
    return instant.may_stop & jnp.logical_not(instant.is_horizon)
