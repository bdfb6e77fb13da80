"""Where the paths lie, and the directions that matter, whatever model holds u."""

from typing import Any

import jax
from flax import struct

from dbr_jax.traced.problem import Problem


class Frame(struct.PyTreeNode):
    """The cloud of the paths at the horizon, in the process's chart."""

    centre: Any  # (d,)
    scale: Any  # (d,)
    axes: Any  # (d, r): the directions along which u varies, the steepest first.
    is_ridge: bool = struct.field(pytree_node=False)  # Most slope lies along the first.

    @property
    def rank(self) -> int:
        return self.axes.shape[1]

    def leading_position(self, problem: Problem, x: jax.Array) -> jax.Array:
        return ((problem.dynamics.chart(x) - self.centre) @ self.axes)[0]

    def leading_noise(self, problem: Problem, t: Any, x: jax.Array) -> jax.Array:
        """The noise that moves the leading position most."""
        gradient = self.axes[:, 0] / problem.dynamics.chart_unit(x)
        return problem.dynamics.z(t, x, gradient[None])[0]
