"""The learned solution between the times of the grid."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.planning.plan import Plan
from dbr_jax.schemes.base import BaseScheme, Level
from dbr_jax.traced.calculus import finite_or_zero, value_and_jacobian


class Slice(struct.PyTreeNode):
    """u at one time, interpolated linearly between two levels."""

    scheme: BaseScheme
    early: Level
    late: Level
    lateness: Any
    time: Any

    def evaluate(self, x: jax.Array, with_z: bool = True) -> tuple[jax.Array, jax.Array]:
        """Returns (y, z) at one point, with z = σᵀ∇y, or zero if it is not wanted."""

        def add(index: jax.Array, sums: Any) -> Any:
            level = jax.tree.map(lambda *both: jnp.where(index == 0, *both), self.early, self.late)
            share = jnp.where(index == 0, 1 - self.lateness, self.lateness)
            terms = value_and_jacobian(lambda x: self.scheme.value(level, x), x)
            return tuple(total + share * term for total, term in zip(sums, terms, strict=False))

        # A loop compiles the network once, and skips the second level at a time of the grid.
        problem = self.scheme.problem
        zeros = jnp.zeros(problem.outputs), jnp.zeros((problem.outputs, problem.dim))
        y, *gradient = jax.lax.fori_loop(0, 1 + (self.lateness > 0), add, zeros[: 1 + with_z])
        if not with_z:
            return y, jnp.zeros((problem.outputs, problem.noises))
        return y, problem.dynamics.z(self.time, x, finite_or_zero(*gradient))

    def __call__(self, problem: Any, t: Any, x: jax.Array, noise: jax.Array) -> Any:
        """Serves as a guide for base paths."""
        return self.evaluate(x)


@dataclasses.dataclass(frozen=True)
class Surface:
    """One level for each time of the plan, on the devices."""

    scheme: BaseScheme
    plan: Plan
    levels: list[Level]

    def leaving(self, t: float) -> Slice:
        """u just after t, for a path that has not stopped at t."""
        times, put = self.plan.times, self.scheme.layout.put
        index = min(int(np.searchsorted(times, t, side="right")) - 1, len(times) - 2)
        lateness = (t - times[index]) / (times[index + 1] - times[index])
        if index == len(times) - 2 and self.plan.profile.rough:
            lateness = 0.0  # A rough g says nothing of z just before the horizon.
        early = self.levels[index].replace(exercise=put(False))
        return Slice(self.scheme, early, self.levels[index + 1], *put((lateness, t)))

    def arriving(self, t: float) -> Slice:
        """u at t, for a path that may still stop at t."""
        index = int(np.searchsorted(self.plan.times, t))
        if self.plan.times[index] != t:
            return self.leaving(t)
        level = self.levels[index]
        return Slice(self.scheme, level, level, *self.scheme.layout.put((0.0, t)))
