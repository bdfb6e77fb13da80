"""A process with the user's own coefficients."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from dbr_jax.traced.calculus import finite_slope
from dbr_jax.traced.dynamics import Dynamics
from dbr_jax.traced.floors import Floors
from dbr_jax.traced.positive_step import positive_step
from dbr_jax.traced.tracing import Traced

_LARGEST_BEND = 1.0  # How far σ dw may change over itself, in its deviations, before it is damped.


class General(Dynamics):
    drift_function: Traced
    sigma_function: Traced
    step_function: Traced | None
    floors: Floors | None = None
    exact: ClassVar[bool] = False

    @property
    def programs(self) -> dict[str, Traced]:
        return {"drift": self.drift_function, "sigma": self.sigma_function}

    def drift(self, t: Any, x: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.drift_function(t, x), x.shape)

    def sigma(self, t: Any, x: jax.Array) -> jax.Array:
        return self.sigma_function(t, x)

    def euler(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        # Near the zero of a square root the slope of σ dw has no finite variance, and a few
        # samples would decide a gradient. It is damped evenly in dw, which keeps its mean zero.
        fixed = jax.lax.stop_gradient(x)
        sigma = self.sigma(t, fixed)
        size = jnp.sqrt(h * (jnp.sum(sigma**2, axis=1) if sigma.ndim == 2 else sigma**2))
        kick = self.diffuse(t, fixed, dw)
        bend = jnp.abs(jax.jvp(lambda x: self.diffuse(t, x, dw), (fixed,), (kick,))[1])
        damping = jnp.where(bend > _LARGEST_BEND * size, _LARGEST_BEND * size / bend, 1)
        inner = finite_slope(x, jax.lax.stop_gradient(damping))
        return x + h * self.drift(t, finite_slope(x, 1.0)) + self.diffuse(t, inner, dw)

    def stated_step(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        if self.step_function is None:
            return self.euler(t, h, x, dw)
        return self.step_function(t, h, finite_slope(x, 1.0), dw)

    def step(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        return self.step_and_kick(t, h, x, dw)[0]

    @property
    def roots(self) -> Any:
        return self.floors and self.floors.roots

    def step_and_kick(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> tuple[Any, Any]:
        if self.floors is None:
            return self.stated_step(t, h, x, dw), x[:0]
        moved, kick = positive_step(self, self.floors, t, h, x, dw)
        return moved, kick if self.has_kick else x[:0]
