"""The learned u as a pure function of (t, x), for users to evaluate and differentiate."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from dbr_jax.equation import TIME_ROUNDING
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.base import BaseScheme, Level


class Field(struct.PyTreeNode):
    """All methods take one point. Between the times of the grid, u is linear in t."""

    scheme: BaseScheme
    levels: Level  # Stacked over the times.
    extents: Extent  # Stacked over the steps.
    correction: Any  # y0 less the networks' own value at x0.
    length: Any  # (d,): how far from x0, in the chart, that correction says anything.
    floor: Any  # A value that u is known not to fall below.
    american: Any

    def u(self, t: jax.Array, x: jax.Array) -> jax.Array:
        value = self._waiting(t, x)
        if self.scheme.problem.obstacle is None:
            return value
        return jnp.where(self.exercise(t, x), self.scheme.problem.reward(t, x), value)

    def grad(self, t: jax.Array, x: jax.Array) -> jax.Array:
        slope = jax.jacrev(self.u, 1)(t, x)
        if not self.scheme.has_z_network:
            return slope
        learned = self.scheme.problem.dynamics.gradient(t, x, self._z_network(t, x))
        return jnp.where(self._is_known(t, x), slope, learned)

    def z(self, t: jax.Array, x: jax.Array) -> jax.Array:
        slope = self.scheme.problem.dynamics.z(t, x, jax.jacrev(self.u, 1)(t, x))
        if not self.scheme.has_z_network:
            return slope
        return jnp.where(self._is_known(t, x), slope, self._z_network(t, x))

    def hessian(self, t: jax.Array, x: jax.Array) -> jax.Array:
        return jax.jacfwd(self.grad, 1)(t, x)

    def exercise(self, t: jax.Array, x: jax.Array) -> jax.Array:
        reward = self.scheme.problem.reward(t, x)[0]
        at_time = jnp.abs(self.levels.time - t) <= self._rounding
        allowed = self.american | jnp.any(at_time & self.levels.exercise)
        # At the horizon, waiting is worth g, which the reward can equal but not beat.
        return allowed & (reward >= self._waiting(t, x)[0]) & (reward > self.floor)

    def in_region(self, t: jax.Array, x: jax.Array) -> jax.Array:
        index, lateness = self._locate(t)
        index = jnp.minimum(index + (lateness > 0), len(self.levels.time) - 2)
        extent = jax.tree.map(lambda array: array[index], self.extents)
        return extent.contains(self.scheme.problem.dynamics, x) | self._at_horizon(t)

    def _waiting(self, t: jax.Array, x: jax.Array) -> jax.Array:
        """The value of not stopping at t."""
        index, lateness = self._locate(t)
        early = self.scheme.value(self._level(index).replace(exercise=False), x)
        late = self.scheme.value(self._level(index + 1), x)
        problem = self.scheme.problem
        offset = (problem.dynamics.chart(x) - problem.dynamics.chart(problem.x0)) / self.length
        early += (index == 0) * self.correction * jnp.exp(-jnp.mean(offset**2) / 2)
        value = jnp.where(self._at_horizon(t), late, (1 - lateness) * early + lateness * late)
        return jnp.where(value < self.floor, self.floor, value)

    def _z_network(self, t: jax.Array, x: jax.Array) -> jax.Array:
        level = self._level(self._locate(t)[0])
        return self.scheme.z(level.params, level.time, x)

    def _is_known(self, t: jax.Array, x: jax.Array) -> jax.Array:
        """Whether u is the user's own g or obstacle here."""
        stops = self.scheme.problem.obstacle is not None and self.exercise(t, x)
        return self._at_horizon(t) | stops

    def _locate(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        times = self.levels.time
        index = jnp.clip(jnp.sum(times <= t + self._rounding) - 1, 0, len(times) - 2)
        return index, (t - times[index]) / (times[index + 1] - times[index])

    def _level(self, index: jax.Array) -> Level:
        return jax.tree.map(lambda array: array[index], self.levels)

    def _at_horizon(self, t: jax.Array) -> jax.Array:
        return t >= self.levels.time[-1] - self._rounding

    @property
    def _rounding(self) -> jax.Array:
        return TIME_ROUNDING * self.levels.time[-1]
