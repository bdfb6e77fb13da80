"""Where the paths lie, and the direction that matters most, whatever model holds u."""

from flax import struct

from dbr_jax.dynamics.base import Dynamics
from dbr_jax.runtime.arrays import Array, Noise, Scalar, State

_WILD = 30  # Times the spread of the probe's paths.


class Cloud(struct.PyTreeNode):
    """The paths at the horizon, in the process's chart."""

    centre: Array  # (d,)
    scale: Array  # (d,)
    lead: Array  # (d,): the direction along which u varies most.
    lead_share: Array  # (): of the squared slope of the equation's functions.

    def most_variance(self, horizon: Scalar) -> Array:
        """Per unit of time. Noise beyond this comes from an error of the model."""
        return (_WILD * self.scale) ** 2 / horizon

    def leading_position(self, dynamics: Dynamics, x: State) -> Array:
        return (dynamics.chart(x) - self.centre) @ self.lead

    def leading_noise(self, dynamics: Dynamics, t: Scalar, x: State) -> Noise:
        """The noise that moves the leading position most."""
        return dynamics.real(dynamics.z(t, x, (self.lead / dynamics.chart.unit(x))[None])[0])
