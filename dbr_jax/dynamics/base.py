"""What the solver asks of a process dX = μ dt + σ dW."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.chart import Chart
from dbr_jax.numerics.calculus import apply, damped_inverse
from dbr_jax.runtime.arrays import Array, Gradient, Node, Noise, Scalar, State, Value, Z, static
from dbr_jax.tracing.traced import UserFunction

SMALLEST_PRICE = 1e-25  # A huge volatility would round a price to zero, which has no logarithm.


def in_noise(sigma: Array, gradient: Gradient) -> Z:
    """σᵀ∇u, for σ a scalar, a diagonal or a matrix."""
    return gradient @ sigma if sigma.ndim == 2 else gradient * sigma.reshape(1, -1)


def variances(sigma: Array, dim: int) -> State:
    """Of each state, per unit of time."""
    return jnp.sum(sigma**2, axis=1) if sigma.ndim == 2 else jnp.broadcast_to(sigma**2, (dim,))


def covariance(sigma: Array, dim: int) -> Array:
    if sigma.ndim < 2:
        return jnp.diag(variances(sigma, dim))
    return jnp.sum(sigma[:, None] * sigma[None], axis=2)  # A CPU is slow at many small products.


class Dynamics(Node):
    """A process whose shapes are known. Subclasses give `drift` and `sigma`."""

    noises: int = static()
    # If set, only so many are real. The others carry a drift, and the noise of exploring paths.
    real_noises: int | None = static(default=None, kw_only=True)
    is_constant: ClassVar[bool] = True  # Whether μ and σ are, in the chart.
    is_constant_along_paths: ClassVar[bool] = False  # Or else read only states that never move.
    shares_sigma: ClassVar[bool] = False  # Whether all the points of a batch have one σ.

    def drift(self, t: Scalar, x: State) -> State:
        raise NotImplementedError

    def sigma(self, t: Scalar, x: State) -> Array:
        """σ as a scalar, a diagonal or a matrix."""
        raise NotImplementedError

    @property
    def exact(self) -> bool:
        """Whether `step` has the law of the process for any h."""
        return self.is_constant

    @property
    def is_stable(self) -> bool:
        """Whether it stays bounded for any h."""
        return True

    @property
    def is_linearised(self) -> bool:
        """Whether each step linearises the drift anew, which is dear."""
        return False

    @property
    def chart(self) -> Chart:
        return Chart()

    @property
    def functions(self) -> list[UserFunction]:
        return []

    def with_real_noises(self, count: int) -> "Dynamics":
        return self.replace(real_noises=count)

    def real(self, noise: Array) -> Array:
        """With zeros for the virtual noises, along the last axis."""
        if self.real_noises is None:
            return noise
        return noise * np.broadcast_to(np.arange(self.noises) < self.real_noises, noise.shape)

    def coefficients(
        self, t: Scalar, x: State, y: Value, gradient: Gradient
    ) -> tuple[State, Array, Z]:
        """μ, σ and z, where u has this value and gradient."""
        return self.drift(t, x), self.sigma(t, x), self.z(t, x, gradient)

    def diffuse(self, t: Scalar, x: State, dw: Noise) -> State:
        """σ dw."""
        sigma = self.sigma(t, x)
        return apply(sigma, dw) if sigma.ndim == 2 else sigma * dw

    def shift(self, t: Scalar, x: State, dw: Noise) -> State:
        """Where noise alone takes x, in no time."""
        return x + self.diffuse(t, x, dw)

    def z(self, t: Scalar, x: State, gradient: Gradient) -> Z:
        return in_noise(self.sigma(t, x), gradient)

    def gradient(self, t: Scalar, x: State, z: Z) -> Gradient:
        """The smallest gradient with this z, in units of each state's own noise."""
        sigma = self.sigma(t, x)
        if sigma.ndim == 2:
            lengths = jnp.linalg.norm(sigma, axis=1, keepdims=True)
            inverse = jnp.where(lengths > 0, 1 / lengths, 0)
            # A shared σ is inverted once. An SVD for each point would stall a GPU.
            invert = jnp.linalg.pinv if self.shares_sigma else damped_inverse
            return z @ invert(sigma * inverse) * inverse.T
        return z * jnp.where(sigma == 0, 0, 1 / sigma).reshape(1, -1)

    def euler(self, t: Scalar, h: Scalar, x: State, dw: Noise) -> State:
        return x + h * self.drift(t, x) + self.diffuse(t, x, dw)

    def displaced(self, t: Scalar, h: Scalar, x: State, mean: State, noise: State) -> State:
        """By these two parts of Euler's step, as far as the drift does not undo them meanwhile."""
        return x + mean + noise

    def step(self, t: Scalar, h: Scalar, x: State, dw: Noise) -> State:
        return self.euler(t, h, x, dw)

    def stated_step(self, t: Scalar, h: Scalar, x: State, dw: Noise) -> State:
        """The step that the user's own words define, by which files recognise the process."""
        return self.step(t, h, x, dw)

    def step_and_martingale(
        self, t: Scalar, h: Scalar, x: State, dw: Noise, push: Noise
    ) -> tuple[State, State | None]:
        """`push` is h times a drift of the noise, which a stiff process damps more than it does dw.

        A skewed step also gives the part of its move that is of order √h and has mean zero.
        """
        return self.step(t, h, x, dw + push), None

    def part_of_step(
        self, t: Scalar, h: Scalar, share: Scalar, x: State, dw: Noise, push: Noise
    ) -> State:
        """With the law of that share of a step, at least roughly."""
        return self.step_and_martingale(t, share * h, x, jnp.sqrt(share) * dw, share * push)[0]

    @property
    def square_root_states(self) -> Array | None:
        """A mask of the states whose noise vanishes at zero as a square root does."""
        return None

    @property
    def keeps_positive(self) -> bool:
        """Whether the step keeps some states above zero."""
        return False

    @property
    def positive(self) -> Array | bool:
        """For each state or for all, whether it cannot fall below zero."""
        return self.chart.logarithmic

    @property
    def is_skewed(self) -> bool:
        """Whether antithetic noises move x unevenly, so that a mean needs a control variate."""
        return self.square_root_states is not None

    @property
    def extrapolated(self) -> bool:
        """Whether a mean takes each step whole and in halves. A skewed one is accurate as it is."""
        return not self.exact and not self.is_skewed
