"""Coordinates in which the law of a process is close to Gaussian."""

from typing import ClassVar

import jax.numpy as jnp

from dbr_jax.runtime.arrays import Array, Node, State


class Chart(Node):
    """The states themselves."""

    logarithmic: ClassVar[bool] = False

    def __call__(self, x: State) -> State:
        return x

    def unit(self, x: State) -> State:
        """How far x moves per unit of each coordinate."""
        return jnp.ones_like(x)

    def displacement(self, x: State, origin: Array) -> State:
        """chart(x) − chart(origin), with all its digits."""
        return x - origin

    def moved(self, x: State, move: State) -> State:
        """The point whose coordinates are larger by a small `move`."""
        return x + move


class Logarithm(Chart):
    """Events and jumps can take a price to zero or below. Under the `knee`, which no other path
    reaches, the chart then leaves the logarithm and grows only by a few times `softness`."""

    knee: Array | None = None  # (d,)
    softness: Array | None = None  # (d,)
    logarithmic: ClassVar[bool] = True

    def __call__(self, x: State) -> State:
        return self.displacement(x, jnp.ones_like(x))

    def unit(self, x: State) -> State:
        if self.knee is None or self.softness is None:
            return x
        return jnp.where(x > self.knee, x, jnp.hypot(self.knee, (x - self.knee) / self.softness))

    def displacement(self, x: State, origin: Array) -> State:
        if self.knee is None or self.softness is None:
            return jnp.log(x / origin)
        above = jnp.where(x > self.knee, x, self.knee)
        depth = jnp.where(x > self.knee, 0, x / self.knee - 1) / self.softness
        below = -jnp.log(jnp.sqrt(1 + depth**2) - depth)  # The inverse hyperbolic sine, cheaply.
        return jnp.log(above / origin) + self.softness * below

    def moved(self, x: State, move: State) -> State:
        return x * jnp.exp(move)
