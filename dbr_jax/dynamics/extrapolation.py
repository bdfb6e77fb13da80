"""A step of second order along one path, for rollouts that are differentiated."""

from dbr_jax.dynamics.base import Dynamics
from dbr_jax.runtime.arrays import Noise, Scalar, State


def is_extrapolated(dynamics: Dynamics) -> bool:
    """Extrapolation could take a positive state below zero."""
    return dynamics.extrapolated and not dynamics.keeps_positive


def extrapolated_step(
    dynamics: Dynamics, t: Scalar, h: Scalar, x: State, dw: Noise, bridge: Noise, push: Noise
) -> State:
    """A first-order step is taken whole and in halves."""
    whole = dynamics.step_and_martingale(t, h, x, dw, push)[0]
    if not is_extrapolated(dynamics):
        return whole
    early = (dw + bridge) / 2
    middle = dynamics.step_and_martingale(t, h / 2, x, early, push / 2)[0]
    halved = dynamics.step_and_martingale(t + h / 2, h / 2, middle, dw - early, push / 2)[0]
    return 2 * halved - whole
