"""u to second order about the noiseless optimum. Its feedback is the first policy."""

from typing import TypedDict

import numpy as np
from scipy import interpolate

from dbr_jax.planning.noiseless_optimum import Optima
from dbr_jax.runtime.arrays import Array, Scalar, State


class Anchor(TypedDict):
    """At one time, as in `Optima`."""

    x: Array
    value: Array
    gradient: Array
    hessian: Array
    gain: Array


def anchor_at(optima: Optima, times: np.ndarray) -> Anchor:
    """About the best of them. A stiff feedback would magnify what straight lines miss of it."""
    x, value, gradient = (
        interpolate.CubicSpline(optima.times, array[:, 0])(times)
        for array in (optima.x, optima.value, optima.gradient)
    )
    hessian, gain = (optima.at(times, array[:, 0]) for array in (optima.hessian, optima.gain))
    return Anchor(
        x=x, value=value, gradient=gradient, hessian=(hessian + hessian.mT) / 2, gain=gain
    )


def anchor_value(anchor: Anchor, x: State) -> Scalar:
    offset = x - anchor["x"]
    return anchor["value"] + offset @ (anchor["gradient"] + anchor["hessian"] @ offset / 2)


def anchor_gradient(anchor: Anchor, x: State) -> State:
    return anchor["gradient"] + anchor["hessian"] @ (x - anchor["x"])
