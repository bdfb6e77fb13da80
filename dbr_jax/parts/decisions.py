"""Decisions that may be taken at any time, or on the dates of exercise: u = constraint(t, x, u).

An obstacle is the constraint max(y, Φ(t, x)). Only the number Φ is kept of its state, and its
policy and its price bounds have a meaning of their own.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.equation import TIME_ROUNDING, Equation
from dbr_jax.errors import InputError, SolverError
from dbr_jax.numerics.calculus import in_any_point
from dbr_jax.runtime.arrays import Array, Batch, Flag, Index, Scalar, State, Value, static
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.crossing import Choice, Instant
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Decider
from dbr_jax.tracing.switches import switches_if
from dbr_jax.tracing.traced import Role, Traced, UserFunction, trace

_AMERICAN_STEPS = 64  # Exercise between them is then worth about a tenth of a percent.
_BESIDE = 5 * TIME_ROUNDING  # Of the horizon: how far from a date its two sides are read.
_TRIED_VALUES = 512
_SPARE_TURNS = 3  # A chain of switches through n modes settles in n − 1 turns.
_SETTLED = 1e-5  # Of the largest component.


class Decisions(Part, Decider):
    obstacle: Traced | None
    constraint: Traced | None
    is_american: bool = static()

    keyword: ClassVar[str] = "obstacle"
    acts_during_steps: ClassVar[bool] = False
    signed: ClassVar[dict[str, bool]] = {"obstacle": False, "constraint": False}

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if equation.obstacle is None and equation.constraint is None:
            return None
        obstacle = constraint = None
        shapes = {"t": (), "x": (problem.dim,)}
        if equation.obstacle is not None:
            obstacle = problem.like_u("obstacle", trace("obstacle", equation.obstacle, **shapes))
        if equation.constraint is not None:
            traced = trace("constraint", equation.constraint, **shapes, y=problem.shape)
            constraint = problem.like_u("constraint", traced)
            _require_settling(constraint, problem)
        return cls(obstacle, constraint, equation.exercise_times is None)

    @property
    def functions(self) -> list[UserFunction]:
        given = (("obstacle", self.obstacle, "tx"), ("constraint", self.constraint, "txy"))
        return [
            UserFunction(name, traced, tuple(arguments), Role.PAYOFF)
            for name, traced, arguments in given
            if traced is not None
        ]

    def traits(self, problem: Problem) -> Traits:
        has_constraint = self.constraint is not None
        return Traits(
            decides=True,
            stops=self.obstacle is not None,
            constrains=has_constraint,
            updates=has_constraint,
            lacks_smooth_pasting=has_constraint and self.is_american,
            least_steps=_AMERICAN_STEPS * self.is_american,
        )

    def choice(self, problem: Problem, instant: Instant, x: State, is_before: bool) -> Choice:
        """A holder may always stop before the events at the horizon. After them g is due."""
        t, x, offer = instant.time, instant.guarded(x), None
        if self.obstacle is not None:
            reward = self.obstacle(t, x).reshape(-1)
            is_open = _may_stop(instant, is_before) & ~(reward <= instant.floor)
            offer = jnp.where(is_open, reward, -jnp.inf)
        if self.constraint is None:
            return Choice(offer, None, None, None)
        return Choice(offer, self._time(problem, instant, is_before), x, instant.may_stop)

    def decide(self, choice: Choice, y: Value) -> Value:
        """The obstacle first, and then the constraint."""
        if choice.offer is not None:
            y = jnp.where(choice.offer < y, y, jnp.where(jnp.isnan(y), y, choice.offer))
        if self.constraint is None:
            return y
        assert choice.t is not None and choice.x is not None and choice.is_open is not None
        apply = functools.partial(_apply, self.constraint, choice.t, choice.x)
        return jnp.where(choice.is_open, _fixed_point(apply, y, choice.is_open), y)

    def choice_switches(
        self, problem: Problem, instant: Instant, x: State, is_before: bool
    ) -> list[Array]:
        found, t = list[Array](), instant.time
        if self.obstacle is not None:
            is_open = _may_stop(instant, is_before)
            found.append(switches_if(is_open, Traced.__call__, self.obstacle, t, x))
        if self.constraint is not None:
            t, y = self._time(problem, instant, is_before), jnp.zeros(problem.outputs)
            found.append(switches_if(instant.may_stop, _apply, self.constraint, t, x, y))
        return found

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        t, x, y, values = point["t"], point["x"], point["y"], dict[str, Array]()
        if self.obstacle is not None:
            values["obstacle"] = self.obstacle(t, x).reshape(-1)
        if self.constraint is not None:  # A cap or a floor may lie far from the usual y.
            tried = (y, 30 * (jnp.abs(y) + 1), -30 * (jnp.abs(y) + 1))
            values["constraint"] = jnp.concatenate(
                [_apply(self.constraint, t, x, y) for y in tried]
            )
        return values

    def _time(self, problem: Problem, instant: Instant, is_before: bool) -> Scalar:
        """A constraint that holds at all times may differ on the two sides of a date."""
        side = jnp.where(instant.is_horizon | is_before, -1, instant.date > 0)
        return instant.time + self.is_american * side * _BESIDE * problem.horizon


def _may_stop(instant: Instant, is_before: bool) -> Array:
    if is_before:
        return jnp.logical_or(instant.may_stop, instant.is_horizon)
    return instant.may_stop & jnp.logical_not(instant.is_horizon)


def _apply(constraint: Traced, t: Scalar, x: State, y: Value) -> Value:
    return constraint(t, x, y.reshape(constraint.inputs[2].shape)).reshape(-1)


def _fixed_point(apply: Callable[[Value], Value], y: Value, counts: Flag) -> Value:
    """It is NaN where there is none. Further turns run only for a batch that needs them."""

    def moves(last: Value, y: Value) -> Array:
        return counts & (jnp.abs(y - last).max() > _SETTLED * jnp.abs(y).max())

    @jax.checkpoint  # Otherwise reverse mode would store every turn, run or not.
    def further(y: Value) -> Value:
        def turn(_: Index, state: tuple[Value, Value]) -> tuple[Value, Value]:
            return state[1], apply(state[1])

        last, y = jax.lax.fori_loop(0, len(y) + _SPARE_TURNS, turn, (y, y))
        return jnp.where(moves(last, y), jnp.nan, y)

    once = apply(y)
    is_unsettled = moves(*jax.lax.stop_gradient((once, apply(once))))
    return jax.lax.cond(in_any_point(is_unsettled), further, lambda y: y, once)


def _require_settling(constraint: Traced, problem: Problem) -> None:
    """On values of many sizes, at points about x0."""
    random = np.random.default_rng(0)
    plain, x0 = validation.primal("constraint", (constraint, problem.x0))
    count, n = _TRIED_VALUES, problem.outputs
    noise = random.normal(size=(count, len(x0))) / 2
    x = np.where(x0 == 0, noise, x0 * np.exp(noise))
    t, y = problem.horizon * random.random(count), random.normal(size=(count, n))
    y[::2], y[::4], y[1::8] = np.abs(y[::2]), np.sort(np.abs(y[::4])), -np.sort(y[1::8])
    y *= 10 ** random.uniform(-3, 6, (count, 1))
    with at_once():
        for turns in range(n + _SPARE_TURNS):
            last, y = y, fetch(_apply_to_all(plain, t, x, y))
            if not np.isfinite(y).all(axis=1).any():
                raise SolverError(
                    f"`constraint` returned the non-finite value {validation.brief(y[0])} at "
                    f"t = {t[0]:.4g}, x = {validation.brief(x[0])}"
                )
            moves = np.abs(y - last).max(axis=1) > _SETTLED * np.abs(y).max(axis=1)
            if turns and not moves.any():
                return
    at = moves.argmax()
    raise InputError(
        f"`constraint` never settles: after {turns} applications, one more still takes y = "
        f"{validation.brief(last[at])} to {validation.brief(y[at])}. It must return the value "
        "after the best decision, as `jnp.maximum(y, reward)` does. For something that happens "
        "once, use an `Event` with an `update`"
    )


@program
def _apply_to_all(constraint: Traced, t: Batch, x: Batch, y: Batch) -> Batch:
    return jax.vmap(functools.partial(_apply, constraint))(t, x, y)
