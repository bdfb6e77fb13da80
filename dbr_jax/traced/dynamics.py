"""Pure functions that step the forward process, for one point."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from flax import struct

from dbr_jax.traced.calculus import apply
from dbr_jax.traced.tracing import Traced

SMALLEST_PRICE = 1e-25  # A huge volatility would round a price to zero, which has no logarithm.


def in_noise(sigma: jax.Array, gradient: jax.Array) -> jax.Array:
    """σᵀ∇u, for σ a scalar, a diagonal or a matrix."""
    return gradient @ sigma if sigma.ndim == 2 else gradient * sigma.reshape(1, -1)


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
        return apply(sigma, dw) if sigma.ndim == 2 else sigma * dw

    def shift(self, t: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        """Where noise alone takes x, in no time."""
        return x + self.diffuse(t, x, dw)

    def z(self, t: Any, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """σᵀ∇u, from gradients of shape (n, d)."""
        return in_noise(self.sigma(t, x), gradient)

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

    def stated_step(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        """The step that the user's own words define, by which files recognise the process."""
        return self.step(t, h, x, dw)

    @property
    def roots(self) -> Any:
        """A mask of the states whose noise vanishes at zero as a square root does, or `None`."""
        return None

    @property
    def has_kick(self) -> bool:
        """Whether mirrored noises move x unevenly, so that a mean needs the kick as a control."""
        return self.roots is not None

    @property
    def extrapolated(self) -> bool:
        """Whether a mean takes each step whole and in halves. A root's is accurate as it is."""
        return not self.exact and self.roots is None

    def step_and_kick(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> tuple[Any, Any]:
        """With `has_kick`, also the part of the move that is of order √h. Its mean is zero."""
        return self.step(t, h, x, dw), x[:0]

    def chart(self, x: jax.Array) -> jax.Array:
        """Coordinates in which the law of the process is close to Gaussian."""
        return x

    def chart_unit(self, x: jax.Array) -> jax.Array:
        """How far x moves per unit of each coordinate of the chart."""
        return jnp.ones_like(x)

    def displacement(self, x: jax.Array, origin: jax.Array) -> jax.Array:
        """chart(x) − chart(origin), with all its digits."""
        return x - origin


class Constant(Dynamics):
    rate: Any
    volatility: Any

    def drift(self, t: Any, x: jax.Array) -> jax.Array:
        return self.rate

    def sigma(self, t: Any, x: jax.Array) -> jax.Array:
        return self.volatility


class Geometric(Dynamics):
    logarithm: Constant  # The dynamics of log x.
    rate: Any
    # Events can move a price to zero or below. Under this level, which no other path reaches, the
    # chart leaves the logarithm and grows only by a few times `softness` on the way to zero.
    knee: Any = None
    softness: Any = None
    logarithmic: ClassVar[bool] = True

    def drift(self, t: Any, x: jax.Array) -> jax.Array:
        return self.rate * x

    def sigma(self, t: Any, x: jax.Array) -> jax.Array:
        volatility = self.logarithm.volatility
        return volatility * (x[:, None] if volatility.ndim == 2 else x)

    def diffuse(self, t: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        return x * self.logarithm.diffuse(t, x, dw)

    def shift(self, t: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        return x * jnp.exp(self.logarithm.diffuse(t, x, dw))

    def z(self, t: Any, x: jax.Array, gradient: jax.Array) -> jax.Array:
        return self.logarithm.z(t, x, gradient * x[None])

    def gradient(self, t: Any, x: jax.Array, z: jax.Array) -> jax.Array:
        return self.logarithm.gradient(t, x, z) * jnp.where(x == 0, 0, 1 / x)[None]

    def step(self, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
        moved = x * jnp.exp(h * self.logarithm.rate + self.logarithm.diffuse(t, x, dw))
        return jnp.where((x > 0) & (moved < SMALLEST_PRICE), SMALLEST_PRICE, moved)

    def chart(self, x: jax.Array) -> jax.Array:
        return self.displacement(x, jnp.ones_like(x))

    def chart_unit(self, x: jax.Array) -> jax.Array:
        if self.knee is None:
            return x
        return jnp.where(x > self.knee, x, jnp.hypot(self.knee, (x - self.knee) / self.softness))

    def displacement(self, x: jax.Array, origin: jax.Array) -> jax.Array:
        if self.knee is None:
            return jnp.log(x / origin)
        above = jnp.where(x > self.knee, x, self.knee)
        depth = jnp.where(x > self.knee, 0, x / self.knee - 1) / self.softness
        return jnp.log(above / origin) + self.softness * jnp.arcsinh(depth)
