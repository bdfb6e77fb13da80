"""What an instant does to a path, and the one rule by which a path stops."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import struct

from dbr_jax.arrays import Array, Flag, Index, Scalar, State, Value, static
from dbr_jax.numerics.calculus import finite_slope


class Instant(struct.PyTreeNode):
    time: Scalar
    date: Index = 0  # Of its events, counted from 1, or 0.
    may_stop: Flag = False
    is_horizon: Flag = False  # Before its events a holder may always stop, and after them g is due.
    # Keep an infinite slope of one function from spoiling the others. It rules out forward mode.
    guards_slopes: bool = static(default=False)

    def guarded(self, x: State) -> State:
        return finite_slope(x) if self.guards_slopes else x


class Landing(NamedTuple):
    """The result of a move that may lead out of the domain."""

    x: State  # Within the domain: a path that would leave stays where it was.
    is_lost: Array  # (): whether it has left for good,
    exit_value: Value  # and what it then collects; otherwise zero.


class Crossing(NamedTuple):
    """For one path or for a batch. `stops` also works on the host."""

    landing: Landing
    spot: State  # Where the path was moved to, even if that is outside the domain.
    paid: Value
    offer: Value  # The most that stopping adds to `paid`, or −∞.
    is_early: Array  # (n,): whether that means stopping before one of the events.

    @classmethod
    def at_rest(cls, x: State, outputs: int) -> "Crossing":
        zeros = jnp.zeros(outputs, x.dtype)
        return cls(Landing(x, jnp.asarray(False), zeros), x, zeros, zeros - jnp.inf, zeros > 0)

    @property
    def x(self) -> State:
        return self.landing.x

    def continuation(self, y: Value) -> Value:
        """The value of going on, where u is y just after the instant."""
        return y * ~self.landing.is_lost[..., None] + self.landing.exit_value

    def stops(self, y: Value, floor: Scalar = -jnp.inf) -> Array:
        """The stopping rule. No offer is taken at or below a `floor` that u cannot fall under."""
        return (self.offer >= self.continuation(y)) & (self.offer > floor)

    def value(self, y: Value, floor: Scalar = -jnp.inf) -> Value:
        """u just before the instant."""
        return self.paid + jnp.where(self.stops(y, floor), self.offer, self.continuation(y))
