"""Where the paths lie, and the direction that matters most, whatever model holds u."""

from typing import Any

import jax
from flax import struct

from dbr_jax.traced.problem import Problem

_WILD = 30  # Times the spread of the probe's paths.


class Cloud(struct.PyTreeNode):
    """The paths at the horizon, in the process's chart."""

    centre: Any  # (d,)
    scale: Any  # (d,)
    lead: Any  # (d,): the direction along which u varies most.
    lead_share: Any  # Of the squared slope of the equation's functions.

    def most_variance(self, horizon: Any) -> jax.Array:
        """Per unit of time. Noise beyond this comes from an error of the model."""
        return (_WILD * self.scale) ** 2 / horizon

    def leading_position(self, problem: Problem, x: jax.Array) -> jax.Array:
        return (problem.dynamics.chart(x) - self.centre) @ self.lead

    def leading_noise(self, problem: Problem, t: Any, x: jax.Array) -> jax.Array:
        """The noise that moves the leading position most."""
        gradient = self.lead / problem.dynamics.chart_unit(x)
        return problem.dynamics.z(t, x, gradient[None])[0]
