"""A process with the user's own coefficients."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from dbr_jax.dynamics.base import Dynamics, variances
from dbr_jax.dynamics.positive_states import PositiveStates
from dbr_jax.dynamics.positive_step import positive_step
from dbr_jax.numerics.calculus import finite_slope
from dbr_jax.runtime.arrays import Array, Noise, Scalar, State
from dbr_jax.tracing.traced import Role, Traced, UserFunction

_LARGEST_CHANGE = 1.0  # Of σ dw over its own move, in its deviations, before its slope is damped.


class General(Dynamics):
    drift_function: Traced
    sigma_function: Traced
    step_function: Traced | None
    positive_states: PositiveStates | None = None
    is_constant: ClassVar[bool] = False

    @property
    def functions(self) -> list[UserFunction]:
        found = [
            UserFunction("drift", self.drift_function, ("t", "x"), Role.DRIFT),
            UserFunction("sigma", self.sigma_function, ("t", "x"), Role.VOLATILITY),
        ]
        if self.step_function is not None:
            found.append(UserFunction("step", self.step_function, ("t", "h", "x", "dw"), Role.STEP))
        return found

    def drift(self, t: Scalar, x: State) -> State:
        return jnp.broadcast_to(self.drift_function(t, x), x.shape)

    def sigma(self, t: Scalar, x: State) -> Array:
        return self.sigma_function(t, x)

    @property
    def is_stable(self) -> bool:
        return self.positive_states is None and self.step_function is None

    def euler(self, t: Scalar, h: Scalar, x: State, dw: Noise) -> State:
        return x + h * self.drift(t, finite_slope(x)) + self.noise(t, h, x, dw)

    def move(self, t: Scalar, h: Scalar, x: State, dw: Noise, push: Noise) -> State:
        return self.stated_step(t, h, x, dw + push)

    def noise(self, t: Scalar, h: Scalar, x: State, dw: Noise) -> State:
        """σ dw."""
        if not self.sigma_function.reads(1):
            return self.diffuse(t, x, dw)
        # Near the zero of a square root the slope of σ dw has no finite variance, and a few
        # samples would decide a gradient. It is damped evenly in dw, which keeps its mean zero.
        fixed = jax.lax.stop_gradient(x)
        largest = _LARGEST_CHANGE * jnp.sqrt(h * variances(self.sigma(t, fixed), len(x)))
        move = self.diffuse(t, fixed, dw)
        change = jnp.abs(jax.jvp(lambda x: self.diffuse(t, x, dw), (fixed,), (move,))[1])
        damping = jax.lax.stop_gradient(jnp.where(change > largest, largest / change, 1))
        return self.diffuse(t, finite_slope(fixed + damping * (x - fixed)), dw)

    def stated_step(self, t: Scalar, h: Scalar, x: State, dw: Noise) -> State:
        if self.step_function is None:
            return self.euler(t, h, x, dw)
        return self.step_function(t, h, finite_slope(x), dw)

    def step(self, t: Scalar, h: Scalar, x: State, dw: Noise) -> State:
        return self.step_and_martingale(t, h, x, dw, jnp.zeros_like(dw))[0]

    def step_and_martingale(
        self, t: Scalar, h: Scalar, x: State, dw: Noise, push: Noise
    ) -> tuple[State, State | None]:
        if self.positive_states is None:
            return self.move(t, h, x, dw, push), None
        moved, martingale = positive_step(self, self.positive_states, t, h, x, dw + push)
        return moved, martingale if self.is_skewed else None

    @property
    def square_root_states(self) -> Array | None:
        return self.positive_states.square_roots if self.positive_states else None

    @property
    def keeps_positive(self) -> bool:
        return self.positive_states is not None

    @property
    def positive(self) -> Array | bool:
        if (own := self.positive_states) is None:
            return False
        return sum(1 * mask for mask in own[:2] if mask is not None) > 0
