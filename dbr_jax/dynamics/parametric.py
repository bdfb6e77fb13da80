"""A Brownian or geometric process whose coefficients are read from further, constant states."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp

from dbr_jax.dynamics.base import Dynamics, variances
from dbr_jax.dynamics.chart import Chart, Logarithm
from dbr_jax.dynamics.exact import Geometric, LocalArithmetic
from dbr_jax.processes import Diffusion
from dbr_jax.runtime.arrays import Array, Gradient, Noise, Scalar, State, Z, static
from dbr_jax.tracing.traced import Role, Traced, UserFunction


@dataclasses.dataclass(frozen=True, eq=False)
class ParametricProcess(Diffusion):
    """`drift` and `sigma` are those of the moving states alone, relative to them if geometric."""

    drift: Callable[..., Any]
    moving: int = 0
    is_geometric: bool = False


class Parametric(Dynamics):
    drift_function: Traced
    sigma_function: Traced
    moving: int = static()
    is_geometric: bool = static()
    has_log_chart: bool = static()

    is_constant: ClassVar[bool] = False
    is_constant_along_paths: ClassVar[bool] = True

    @property
    def exact(self) -> bool:
        return True

    @property
    def chart(self) -> Chart:
        return Logarithm() if self.has_log_chart else Chart()

    @property
    def keeps_positive(self) -> bool:
        return self.is_geometric

    @property
    def functions(self) -> list[UserFunction]:
        return [
            UserFunction("drift", self.drift_function, ("t", "x"), Role.DRIFT),
            UserFunction("sigma", self.sigma_function, ("t", "x"), Role.VOLATILITY),
        ]

    def drift(self, t: Scalar, x: State) -> State:
        return jnp.pad(self._own(x).drift(t, x[: self.moving]), (0, len(x) - self.moving))

    def sigma(self, t: Scalar, x: State) -> Array:
        sigma = self._own(x).sigma(t, x[: self.moving])
        sigma = sigma if sigma.ndim == 2 else jnp.diag(jnp.broadcast_to(sigma, self.moving))
        return jnp.pad(sigma, ((0, len(x) - self.moving), (0, 0)))

    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        return jnp.pad(self._own(x).diffuse(t, x[: self.moving], dw), (0, len(x) - self.moving))

    def shift(self, t: Scalar, x: State, dw: Noise) -> State:
        return jnp.append(self._own(x).shift(t, x[: self.moving], dw), x[self.moving :])

    def step(self, t: Scalar, h: Scalar, x: State, dw: Noise) -> State:
        return jnp.append(self._own(x).step(t, h, x[: self.moving], dw), x[self.moving :])

    def z(self, t: Scalar, x: State, gradient: Gradient) -> Z:
        return self._own(x).z(t, x[: self.moving], gradient[:, : self.moving])

    def gradient(self, t: Scalar, x: State, z: Z) -> Gradient:
        own = self._own(x).gradient(t, x[: self.moving], z)
        return jnp.pad(own, ((0, 0), (0, len(x) - self.moving)))

    def _own(self, x: State) -> Dynamics:
        rate = jnp.broadcast_to(self.drift_function(0.0, x), self.moving)
        sigma = self.sigma_function(0.0, x)
        if not self.is_geometric:
            return LocalArithmetic(self.noises, rate, sigma)
        logarithm = LocalArithmetic(self.noises, rate - variances(sigma, self.moving) / 2, sigma)
        return Geometric(self.noises, logarithm, rate, Logarithm())
