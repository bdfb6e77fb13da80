"""The processes that are Gaussian in their chart, and so are stepped exactly."""

from typing import ClassVar

import jax.numpy as jnp

from dbr_jax.dynamics.base import SMALLEST_PRICE, Dynamics
from dbr_jax.dynamics.chart import Chart, Logarithm
from dbr_jax.runtime.arrays import Array, Gradient, Noise, Scalar, State, Z


class Arithmetic(Dynamics):
    rate: Array  # (d,)
    volatility: Array  # (), (d,) or (d, m)
    shares_sigma: ClassVar[bool] = True

    def drift(self, t: Scalar, x: State) -> State:
        return jnp.asarray(self.rate)

    def sigma(self, t: Scalar, x: State) -> Array:
        return jnp.asarray(self.volatility)


class LocalArithmetic(Arithmetic):
    """Its coefficients are those of one point."""

    shares_sigma: ClassVar[bool] = False


class Geometric(Dynamics):
    logarithm: Arithmetic  # The dynamics of log x.
    rate: Array  # (d,)
    coordinates: Logarithm

    @property
    def chart(self) -> Chart:
        return self.coordinates

    @property
    def keeps_positive(self) -> bool:
        return True

    def drift(self, t: Scalar, x: State) -> State:
        return x * self.rate

    def sigma(self, t: Scalar, x: State) -> Array:
        volatility = self.logarithm.volatility
        return (x[:, None] if volatility.ndim == 2 else x) * volatility

    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        return x * self.logarithm.diffuse(t, x, dw)

    def shift(self, t: Scalar, x: State, dw: Noise) -> State:
        return x * jnp.exp(self.logarithm.diffuse(t, x, dw))

    def z(self, t: Scalar, x: State, gradient: Gradient) -> Z:
        return self.logarithm.z(t, x, gradient * x[None])

    def gradient(self, t: Scalar, x: State, z: Z) -> Gradient:
        return self.logarithm.gradient(t, x, z) * jnp.where(x == 0, 0, 1 / x)[None]

    def step(self, t: Scalar, h: Scalar, x: State, dw: Noise) -> State:
        moved = x * jnp.exp(h * self.logarithm.rate + self.logarithm.diffuse(t, x, dw))
        return jnp.where((x > 0) & (moved < SMALLEST_PRICE), SMALLEST_PRICE, moved)


def gaussian_in_chart(like: Dynamics, drift: State, sigma: Array) -> Dynamics:
    """The process with these constant coefficients in the chart of another."""
    arithmetic = LocalArithmetic(like.noises, drift, sigma)
    if not like.chart.logarithmic:
        return arithmetic
    return Geometric(like.noises, arithmetic, jnp.full_like(drift, jnp.nan), Logarithm())
