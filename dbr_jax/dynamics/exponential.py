"""Steps that are stable however stiff the drift is: exponential integrators.

About x the drift is μ + J (X − x). That Ornstein–Uhlenbeck process has the mean x + h φ₁(hJ) μ and
the covariance ∫₀ʰ exp(sJ) σσᵀ exp(sJᵀ) ds, with φ₁(a) = (eᵃ − 1) / a (Ozaki 1992; Hochbruck and
Ostermann 2010). The classes differ in what they take for J.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.dynamics.diffusion import General
from dbr_jax.numerics.calculus import apply, finite_or_zero, finite_slope, phi
from dbr_jax.runtime.arrays import ABSENT, TINY64, Array, Batch, Noise, Scalar, State, static
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.runtime.programs import program, stored

_MOST_COUPLED = 64  # States. With more, the matrices would cost more than the steps they save.
_SQUARINGS = 18  # They take a step of up to 10⁴ times the fastest rate down to a short one.
_MOST_GROWTH = 1.0  # Of a nonlinear drift, times h: it does not push paths apart for long.
_POINTS = 12
_ROUNDING = 2e-5  # Of the size of a slope.
_SINGULAR = 1e-4  # An eigenvalue of the noises' correlation.


class SeparableDrift(General):
    """Each state's drift reads only that state, so J is diagonal."""

    is_linear: bool = static(default=False)
    has_exact_noise: bool = static(default=False)  # σ is constant and diagonal.

    @property
    def exact(self) -> bool:
        return self.is_linear and self.has_exact_noise

    @property
    def is_linearised(self) -> bool:
        return not self.is_linear

    def move(self, t: Scalar, h: Scalar, x: State, dw: Noise, push: Noise) -> State:
        mean = h * self.drift(t, finite_slope(x)) + self.diffuse(t, finite_slope(x), push)
        return stored(self.displaced(t, h, x, mean, self.noise(t, h, x, dw)))

    def displaced(self, t: Scalar, h: Scalar, x: State, mean: State, noise: State) -> State:
        rates = jax.jvp(lambda x: self.drift(t, x), (finite_slope(x),), (jnp.ones_like(x),))[1]
        growth = (
            h * rates if self.is_linear else jnp.minimum(h * finite_or_zero(rates), _MOST_GROWTH)
        )
        damping = stored(phi(stored(growth)))
        spread = stored(jnp.sqrt(damping * (1 + growth * damping / 2)))  # The root of φ₁(2a).
        return x + damping * mean + spread * noise


class CoupledDrift(General):
    """J is one number: the rate at which the drift slows along its own direction."""

    scale: Array = ABSENT  # (d,): of the states, in which that direction is measured.

    @property
    def is_linearised(self) -> bool:
        return True

    def move(self, t: Scalar, h: Scalar, x: State, dw: Noise, push: Noise) -> State:
        fixed = jax.lax.stop_gradient(x)
        drift = self.drift(t, finite_slope(x))
        change = jax.jvp(lambda x: self.drift(t, x), (fixed,), (drift,))[1] / self.scale
        rate = finite_or_zero(change @ (drift / self.scale) / jnp.sum((drift / self.scale) ** 2))
        # Where the step is short this is Euler's, whose error extrapolation removes.
        stiffness = jax.lax.stop_gradient(jnp.minimum(h * rate, 0))
        return x + h * drift * (1 + stiffness**4) ** -0.25 + self.noise(t, h, x, dw + push)


class LinearDrift(General):
    """J is a constant matrix, and σ is constant. Its programs must share h among their points."""

    has_exact_noise: bool = static(default=False)  # σσᵀ has full rank in the states that move.

    @property
    def exact(self) -> bool:
        return self.has_exact_noise

    @property
    def extrapolated(self) -> bool:
        return False  # What a singular noise misses of the covariance is of third order.

    def move(self, t: Scalar, h: Scalar, x: State, dw: Noise, push: Noise) -> State:
        origin = jnp.zeros(x.shape, x.dtype)
        sigma = jax.jacfwd(lambda dw: self.diffuse(0.0, origin, dw))(jnp.zeros(self.noises))
        mean, covariance = _integrals(h, jax.jacfwd(self.drift, 1)(0.0, origin), sigma @ sigma.T)
        if self.has_exact_noise:
            whitened = jax.scipy.linalg.solve_triangular(_root(sigma @ sigma.T), sigma, lower=True)
            loadings = _root(covariance) @ whitened
        else:  # The mean given the increment. A state with noise of its own gets all its variance.
            loadings, has_noise = mean @ sigma, jnp.any(sigma != 0, axis=1)
            explained = jnp.where(has_noise, jnp.sum(loadings**2, axis=1), 1)
            loadings *= jnp.sqrt(jnp.where(has_noise, jnp.diag(covariance), 1) / explained)[:, None]
        return x + apply(mean, h * self.drift(t, x) + apply(sigma, push)) + apply(loadings, dw)

    def with_real_noises(self, count: int) -> "LinearDrift":
        """The exact step would mix the virtual noises with the real ones."""
        return self.replace(real_noises=count, has_exact_noise=False)

    def part_of_step(
        self, t: Scalar, h: Scalar, share: Scalar, x: State, dw: Noise, push: Noise
    ) -> State:
        mean = self.move(t, h, x, 0 * dw, push)
        return x + share * (mean - x) + jnp.sqrt(share) * (self.move(t, h, x, dw, push) - mean)


def stabilised(general: General, x0: np.ndarray, horizon: float) -> General:
    """With the best step that the form of its drift allows, which is read at points about x0."""
    drift, sigma, dim = general.drift_function, general.sigma_function, len(x0)
    if not drift.reads(1):
        return general
    random, plain = np.random.default_rng(0), validation.primal("process", general)
    t = horizon * random.random(_POINTS)
    directions = random.normal(size=(2, _POINTS, dim))
    with at_once():
        noise = fetch(_noise(plain, x0)).astype(float)
        scale = np.abs(x0) + np.sqrt(horizon * np.sum(noise**2, axis=1))
        scale = np.where(scale > 0, scale, scale.max() or 1)
        x = x0 + scale * directions[0] * np.logspace(-1, 1, _POINTS)[:, None]
        along, of_ones, along_first = fetch(_slopes(plain, t, x, scale * directions[1]))

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        size = np.nan_to_num(np.abs([first, second]), posinf=0).max(axis=(0, 1))
        with np.errstate(invalid="ignore"):  # A drift may overflow at the far points.
            gaps = np.abs(first - second)
        return bool((gaps <= _ROUNDING * size)[np.isfinite(gaps)].all())

    is_linear = (
        np.isfinite(along).all()
        and not drift.reads(0)
        and agree(along_first, along_first[:1] + 0 * x)
    )
    is_constant = not (sigma.reads(0) or sigma.reads(1))
    given = (general.noises, drift, sigma, None)
    is_separable = agree(along, of_ones * scale * directions[1])
    is_diagonal = len(sigma.shape) < 2 or dim == 1 == general.noises
    if is_linear and is_constant and dim <= _MOST_COUPLED and not (is_separable and is_diagonal):
        units = noise / (np.linalg.norm(noise, axis=1, keepdims=True) + TINY64)
        is_still = ~(along.any(axis=0) | noise.any(axis=1))
        least = np.linalg.eigvalsh(units @ units.T + np.diag(is_still))[0]
        return LinearDrift(*given, has_exact_noise=bool(least > _SINGULAR))
    if is_separable:
        return SeparableDrift(
            *given, is_linear=bool(is_linear), has_exact_noise=is_constant and is_diagonal
        )
    return CoupledDrift(*given, scale=scale)


def _integrals(h: Scalar, rates: Array, covariance: Array) -> tuple[Array, Array]:
    """The means over s in [0, h] of exp(sJ) and of exp(sJ) C exp(sJᵀ), by scaling and squaring."""

    def double(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        change, mean, variance = state  # The exponential is kept less the identity, for its digits.
        later = variance + change @ variance
        return (
            2 * change + change @ change,
            mean + change @ mean / 2,
            (variance + later + later @ change.T) / 2,
        )

    short, identity = h / 2**_SQUARINGS * rates, jnp.eye(len(rates))
    mean = identity + short @ (identity + short / 3) / 2
    start = (short @ mean, mean, mean @ covariance @ mean.T)
    return jax.lax.fori_loop(0, _SQUARINGS, double, start)[1:]


def _root(covariance: Array) -> Array:
    """A state with no variance gets a one, which no noise reaches."""
    variances = jnp.diag(covariance)
    return jnp.linalg.cholesky(
        covariance + jnp.diag(jnp.where(variances > 0, _ROUNDING / 10 * variances, 1))
    )


@program
def _noise(dynamics: General, x0: State) -> Array:
    """σ at the start. A diagonal becomes a matrix only if that is small."""
    sigma = dynamics.sigma(0.0, x0)
    if sigma.ndim == 2:
        return sigma
    column = jnp.broadcast_to(sigma, x0.shape)
    return jnp.diag(column) if len(x0) <= _MOST_COUPLED else column[:, None]


@program
def _slopes(dynamics: General, t: Batch, x: Batch, directions: Batch) -> list[Batch]:
    """Of the drift: along each point's direction, along all ones, and along the first direction."""

    def at(t: Scalar, x: State, direction: State) -> list[State]:
        push = jax.linearize(lambda x: dynamics.drift(t, x), x)[1]
        return [push(direction), push(jnp.ones_like(x)), push(directions[0])]

    return jax.vmap(at)(t, x, directions)
