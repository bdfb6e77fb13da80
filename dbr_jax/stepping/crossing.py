"""What an instant does to a path, and what it keeps to map the value after to the value before."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.numerics.calculus import finite_slope
from dbr_jax.runtime.arrays import ABSENT, Array, Flag, Index, Scalar, State, Tree, Value, static


class Instant(struct.PyTreeNode):
    time: Scalar
    date: Index = 0  # Of its events, counted from 1, or 0.
    may_stop: Flag = False  # Whether an obstacle or a constraint acts.
    is_horizon: Flag = False
    floor: Scalar = -np.inf  # No reward is taken at or below a value that u cannot fall under.
    # Keep an infinite slope of one function from spoiling the others.
    guards_slopes: bool = static(default=False)

    def guarded(self, x: State) -> State:
        return finite_slope(x) if self.guards_slopes else x


class Landing(NamedTuple):
    """The result of a move that may lead out of the domain."""

    x: State  # Within the domain: a path that would leave stays where it was.
    is_lost: Array  # (): whether it has left for good,
    exit_value: Value  # and what it then collects; otherwise zero.


class Choice(NamedTuple):
    """All that a decision reads besides y. What the equation has no use for is `None`."""

    offer: Value | None  # The reward for stopping, or −∞.
    t: Scalar | None  # The rest is for a constraint.
    x: State | None
    is_open: Flag | None


class Crossing(NamedTuple):
    """For one path or for a batch. `Problem.value_before` reads it."""

    landing: Landing
    spot: State  # Where the path was moved to, even if that is outside the domain.
    paid: Value
    stages: Tree = None  # What `Part.before_instant` needs of the way there.
    choice: Choice | None = None  # Where the path goes on.

    @classmethod
    def at_rest(cls, x: State, outputs: int) -> "Crossing":
        zeros = jnp.zeros(outputs, x.dtype)
        return cls(Landing(x, jnp.asarray(False), zeros), x, zeros)

    @property
    def x(self) -> State:
        return self.landing.x

    def for_values(self) -> "Crossing":
        """Without the arrays that only a path reads."""
        return self._replace(landing=self.landing._replace(x=ABSENT), spot=ABSENT, paid=ABSENT)
