"""What only some parts are. A part subclasses its roles, and `Problem.parts_in` finds them.

`Generator`, `Timeline` and `Observed` are roles too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import Array, Batch, Flag, Index, Jet, Scalar, State, Value
from dbr_jax.runtime.randomness import Random
from dbr_jax.stepping.crossing import Choice, Instant, Landing

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem
    from dbr_jax.stepping.value_function import ValueFunction


class Domain:
    """It bounds the states."""

    reflects: ClassVar[bool] = False  # Otherwise it absorbs, unless it is a `Restraint`.

    def limit(self, problem: Problem, t: Scalar, x: State) -> Value:
        """If it absorbs: the limit of u at a point of its faces, from within."""
        raise NotImplementedError

    def flux_on_face(self, t: Scalar, x: State, distance: Scalar, y: Value) -> Value:
        """If it reflects: the flux q at a point of its faces, where u is y + distance · q."""
        raise NotImplementedError

    def levels(self, x: State) -> Array:
        """One number for each face, all positive within the domain."""
        raise NotImplementedError

    def contains(self, x: State) -> Flag:
        raise NotImplementedError

    def admits(self, x: State) -> Flag:
        """Whether u has a value at x."""
        return True

    def on_landing(self, t: Scalar, target: State, origin: State, so_far: Landing) -> Landing:
        """What becomes of a move that takes no time, and may lead outside."""
        raise NotImplementedError

    def extend(
        self, problem: Problem, u: Callable[[Scalar, State], Value], t: Scalar, x: State
    ) -> Value:
        """u(t, x) for users, from a u that was fitted within the domain."""
        raise NotImplementedError

    def mismatch(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> tuple[Value, Value, Flag]:
        """How far u misses the condition on the edge near x, a size for that, and if it counts."""
        raise NotImplementedError


class Restraint:
    """A `Domain` whose faces only limit the actions."""

    def touched(self, x: State) -> Array:
        """(faces, d): the inward unit normal of each face on which x lies, or else zeros."""
        raise NotImplementedError


class Outcome(NamedTuple):
    """Of one impulse."""

    landing: Landing
    target: State  # Even if that is outside the domain.
    collected: Value  # Its payment, and the value beyond any absorbing face.
    is_allowed: Flag

    def worth(self, u: Callable[[State], Scalar], component: Index) -> Scalar:
        """For one component of u. It is NaN if the impulse is not allowed."""
        later = jnp.where(self.landing.is_lost, 0, u(self.landing.x))
        return jnp.where(self.is_allowed, self.collected[component] + later, jnp.nan)


class Intervener:
    """It offers to move the state at once, at any time, by an action that depends on u."""

    @property
    def sign(self) -> int:
        """1 if a larger u is better, and otherwise −1."""
        raise NotImplementedError

    @property
    def idle(self) -> Array:
        """Zeros in the shape of an action."""
        raise NotImplementedError

    @property
    def is_listed(self) -> bool:
        """Whether the actions are a list."""
        raise NotImplementedError

    @property
    def evaluations(self) -> int:
        """Of u, in one search."""
        raise NotImplementedError

    def tried(self, share: Scalar) -> Array:
        """Some action, which a `share` in [0, 1) picks."""
        raise NotImplementedError

    def outcome(self, problem: Problem, t: Scalar, x: State, action: Array) -> Outcome:
        raise NotImplementedError

    def best(
        self,
        problem: Problem,
        u: Callable[[State], Scalar],
        component: Index,
        t: Scalar,
        x: State,
        earlier: Array | None = None,
    ) -> Array:
        """The best action, which is no worse than an `earlier` one. No move ends where u is NaN.

        Its search has no derivative, which to first order its worth does not notice.
        """
        raise NotImplementedError


class Decider:
    """It offers a choice at instants, and moves no path. Its fields have its functions' names."""

    def choice(self, problem: Problem, instant: Instant, x: State, is_before: bool) -> Choice:
        """What is open to decide at x: after the instant's events, or just before one of them."""
        raise NotImplementedError

    def decide(self, choice: Choice, y: Value) -> Value:
        raise NotImplementedError

    def choice_switches(
        self, problem: Problem, instant: Instant, x: State, is_before: bool
    ) -> list[Array]:
        """The `tracing.switches` of the functions behind its `choice`."""
        raise NotImplementedError


class Mover:
    """It moves the state in no time, by functions of the user's."""

    signature_key: ClassVar[str]  # Under which a file keeps the result of `sign`.

    def can_ruin(self, problem: Problem) -> bool:
        """Whether it can take a positive price to zero or below."""
        raise NotImplementedError

    def payoff_switches(
        self, problem: Problem, instant: Instant, x: State
    ) -> tuple[list[Array], State]:
        """The `tracing.switches` of the functions that it calls at an instant, and x after it."""
        return [], x

    def sign(self, problem: Problem, points: dict[str, np.ndarray], groups: np.ndarray) -> dict:
        """What a file recognises its moves by. Points of group 0 lie where the paths go."""
        raise NotImplementedError

    def agrees(self, problem: Problem, saved: dict) -> bool:
        """With a result of `sign`."""
        raise NotImplementedError


class Nonlocal:
    """Its term of the generator reads u elsewhere, so the regression has to sample it."""

    seed_size: ClassVar[int]  # The uniform numbers that decide one move.

    def rate(self, t: Scalar, x: State) -> Array:
        raise NotImplementedError

    def move(self, seed: Array, t: Scalar, x: State) -> State:
        raise NotImplementedError

    def even_move(self, seed: Array, t: Scalar, x: State) -> State:
        """The same law from a longer seed. The move varies smoothly with its further numbers."""
        raise NotImplementedError

    def nonlocal_term(
        self,
        problem: Problem,
        u: ValueFunction,
        t: Scalar,
        x: Batch,
        at_x: Jet,
        weights: Array,
        random: Random,
        lead: Array,
    ) -> Jet:
        """Samples of what it adds to the driver, as `x` has them.

        Args:
            x: With shape (samples, batches, points, d), or without the samples for their mean.
            at_x: u there. If it has no gradient, the result has none.
            weights: Of the samples, (samples, batches, points).
            lead: The direction in the chart along which u varies most.
        """
        raise NotImplementedError


class Starter:
    """It says where paths begin."""

    def starts(
        self, problem: Problem, random: np.random.Generator, x: np.ndarray, is_fair: bool
    ) -> np.ndarray:
        """In place of x. Fair points are those on which a region is judged."""
        raise NotImplementedError
