"""A process whose coefficients read the solution."""

from typing import ClassVar

import jax.numpy as jnp

from dbr_jax.dynamics.base import Dynamics, in_noise
from dbr_jax.numerics.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.runtime.arrays import Array, Gradient, Scalar, State, Value, Z
from dbr_jax.tracing.traced import Role, Traced, UserFunction


class CoupledDynamics(Dynamics):
    """As a process in its own right, which the probe needs, it takes g for u."""

    drift_function: Traced
    sigma_function: Traced
    terminal: Traced
    is_constant: ClassVar[bool] = False

    @property
    def is_stable(self) -> bool:
        return False

    @property
    def extrapolated(self) -> bool:
        return False

    @property
    def functions(self) -> list[UserFunction]:
        return [
            UserFunction("drift", self.drift_function, ("t", "x", "y", "z"), Role.OF_SOLUTION),
            UserFunction("sigma", self.sigma_function, ("t", "x", "y"), Role.OF_SOLUTION),
        ]

    def sigma_at(self, t: Scalar, x: State, y: Value) -> Array:
        return self.sigma_function(t, x, y.reshape(self.terminal.shape))

    def drift_at(self, t: Scalar, x: State, y: Value, z: Z) -> State:
        shape = self.terminal.shape
        drift = self.drift_function(t, x, y.reshape(shape), z.reshape(*shape, -1))
        return jnp.broadcast_to(drift, x.shape)

    def coefficients(
        self, t: Scalar, x: State, y: Value, gradient: Gradient
    ) -> tuple[State, Array, Z]:
        sigma = self.sigma_at(t, x, y)
        z = in_noise(sigma, gradient)
        return self.drift_at(t, x, y, z), sigma, z

    def sigma(self, t: Scalar, x: State) -> Array:
        return self.sigma_at(t, x, self.terminal(x))

    def drift(self, t: Scalar, x: State) -> State:
        y, gradient = value_and_jacobian(lambda x: self.terminal(x).reshape(-1), x)
        return self.coefficients(t, x, y, finite_or_zero(gradient))[0]
