"""Pure functions that step the forward process, for one point."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax import processes, validation
from dbr_jax.errors import InputError
from dbr_jax.traced.calculus import finite_or_zero
from dbr_jax.traced.tracing import Traced, trace

_LARGEST_BEND = 1.0  # How far σ dw may change over itself, in its deviations, before it is damped.


class Dynamics(struct.PyTreeNode):
    """A process whose shapes are known. Subclasses give `drift` and `sigma`."""

    noises: int = struct.field(pytree_node=False)
    exact: ClassVar[bool] = True  # Whether `step` has the law of the process for any h.
    logarithmic: ClassVar[bool] = False  # Whether the chart is log x.

    def drift(self, t: Any, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def sigma(self, t: Any, x: jax.Array) -> jax.Array:
        """σ as a scalar, a diagonal or a matrix."""
        raise NotImplementedError

    @property
    def programs(self) -> dict[str, Traced]:
        """The user's own `drift` and `sigma`, if the process has them."""
        return {}

    def diffuse(self, t: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        """σ dw."""
        sigma = self.sigma(t, x)
        return sigma @ dw if sigma.ndim == 2 else sigma * dw

    def z(self, t: Any, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """σᵀ∇u, from gradients of shape (n, d)."""
        sigma = self.sigma(t, x)
        return gradient @ sigma if sigma.ndim == 2 else gradient * sigma.reshape(1, -1)

    def gradient(self, t: Any, x: jax.Array, z: jax.Array) -> jax.Array:
        """The smallest gradient with this z."""
        sigma = self.sigma(t, x)
        if sigma.ndim == 2:
            return z @ jnp.linalg.pinv(sigma)
        return z * jnp.where(sigma == 0, 0, 1 / sigma).reshape(1, -1)

    def euler(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        return x + h * self.drift(t, x) + self.diffuse(t, x, dw)

    def step(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        return self.euler(t, h, x, dw)

    def chart(self, x: jax.Array) -> jax.Array:
        """Coordinates in which the law of the process is close to Gaussian."""
        return jnp.log(x) if self.logarithmic else x

    def chart_unit(self, x: jax.Array) -> jax.Array:
        """How far x moves per unit of each coordinate of the chart."""
        return x if self.logarithmic else jnp.ones_like(x)


class _Constant(Dynamics):
    rate: Any
    volatility: Any

    def drift(self, t: Any, x: jax.Array) -> jax.Array:
        return self.rate

    def sigma(self, t: Any, x: jax.Array) -> jax.Array:
        return self.volatility


class _Geometric(Dynamics):
    logarithm: _Constant  # The dynamics of log x.
    rate: Any
    logarithmic: ClassVar[bool] = True

    def drift(self, t: Any, x: jax.Array) -> jax.Array:
        return self.rate * x

    def diffuse(self, t: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        return x * self.logarithm.diffuse(t, x, dw)

    def z(self, t: Any, x: jax.Array, gradient: jax.Array) -> jax.Array:
        return self.logarithm.z(t, x, gradient * x[None])

    def gradient(self, t: Any, x: jax.Array, z: jax.Array) -> jax.Array:
        return self.logarithm.gradient(t, x, z) / x[None]

    def step(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        return x * jnp.exp(h * self.logarithm.rate + self.logarithm.diffuse(t, x, dw))


class _General(Dynamics):
    drift_function: Traced
    sigma_function: Traced
    step_function: Traced | None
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

    def step(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        if self.step_function is None:
            return self.euler(t, h, x, dw)
        return self.step_function(t, h, finite_slope(x, 1.0), dw)


@jax.custom_vjp
def finite_slope(x: jax.Array, damping: Any) -> jax.Array:
    """The identity, but its slope is damped, and becomes zero where it is not finite."""
    return x


finite_slope.defvjp(
    lambda x, damping: (x, damping), lambda damping, slope: (finite_or_zero(damping * slope), None)
)


def bind(process: processes.Process, dim: int) -> Dynamics:
    """Checks the shapes of `process` against the number of states."""
    if isinstance(process, processes.Brownian):
        sigma = validation.finite_array("sigma", process.sigma)
        drift = validation.per_state("drift", process.drift, dim)
        return _Constant(_count_noises(sigma.shape, dim), drift, sigma)
    if isinstance(process, processes.GeometricBrownian):
        return _bind_geometric(process, dim)

    drift_function = trace("drift", process.drift, t=(), x=(dim,))
    if drift_function.shape not in ((), (dim,)):
        raise InputError(
            f"`drift` must return a scalar or shape ({dim},), found shape {drift_function.shape}"
        )
    sigma_function = trace("sigma", process.sigma, t=(), x=(dim,))
    noises = _count_noises(sigma_function.shape, dim)
    step = None
    if process.step is not None:
        step = trace("step", process.step, t=(), h=(), x=(dim,), dw=(noises,))
        if step.shape != (dim,):
            raise InputError(f"`step` must return shape ({dim},), found shape {step.shape}")
    return _General(noises, drift_function, sigma_function, step)


def _bind_geometric(process: processes.GeometricBrownian, dim: int) -> Dynamics:
    rate = validation.per_state("drift", process.drift, dim)
    sigma = volatility = validation.per_state("volatility", process.volatility, dim)
    if process.correlation is not None:
        root = processes.correlation_root(process.correlation)
        if len(root) != dim:
            raise InputError(
                f"`correlation` must have shape ({dim}, {dim}) to match `x0`, found {root.shape}"
            )
        sigma = np.einsum("i,ij->ij", volatility, root)
    return _Geometric(dim, _Constant(dim, rate - volatility**2 / 2, sigma), rate)


def _count_noises(shape: tuple[int, ...], dim: int) -> int:
    if shape in ((), (dim,)):
        return dim
    if len(shape) == 2 and shape[0] == dim and shape[1] > 0:
        return shape[1]
    raise InputError(
        f"`sigma` must be a scalar, a diagonal ({dim},) or a matrix ({dim}, m) to match `x0`, "
        f"found shape {shape}"
    )
