"""Problems kept aside to calibrate the error estimate. Tune nothing on them. All have T = 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import geometric_mean, lognormal_call, ridge, safe_log
from dbr_jax.processes import Brownian, Diffusion, GeometricBrownian


def held_out_a(dim: int = 12) -> Benchmark:
    """An option to exchange the geometric mean of half the assets for that of the others."""
    dim = validation.whole_number("dim", dim, least=2)
    rate, half = 0.03, dim // 2
    volatility = np.linspace(0.5, 0.2, dim)
    legs = (volatility[:half], volatility[half:])
    variances = [float(np.mean(leg**2) / leg.size) for leg in legs]
    # Each leg's drift, less the rate at which the claim is discounted.
    carry = [(v - float(np.mean(leg**2))) / 2 for v, leg in zip(variances, legs, strict=True)]

    def exact(t: ArrayLike, x: Array) -> Array:
        received = geometric_mean(x[:half]) * jnp.exp(carry[0] * (1 - t))
        given = geometric_mean(x[half:]) * jnp.exp(carry[1] * (1 - t))
        return lognormal_call(received, given, sum(variances) * (1 - t))

    equation = Equation(
        process=GeometricBrownian(drift=rate, volatility=volatility),
        x0=np.linspace(55.0, 45.0, dim),
        horizon=1.0,
        terminal=lambda x: jnp.maximum(geometric_mean(x[:half]) - geometric_mean(x[half:]), 0.0),
        driver=lambda t, x, y, z: -rate * y,
    )
    return Benchmark("held_out_a", equation, "closed form", exact)


def held_out_b(dim: int = 20) -> Benchmark:
    """A Gaussian population with Gompertz growth, f = −y ln y."""
    dim = validation.whole_number("dim", dim)
    sharpness, log_peak = 2 / dim, 1.5

    def exact(t: ArrayLike, x: Array) -> Array:
        growth = jnp.exp(1 - t)
        width = (1 + sharpness) * growth - sharpness
        loss = dim * sharpness / (2 * (1 + sharpness)) * jnp.log(width)
        return jnp.exp((log_peak - loss) / growth - sharpness * jnp.sum(x**2) / (2 * width))

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.linspace(-0.5, 1.0, dim),
        horizon=1.0,
        terminal=lambda x: jnp.exp(log_peak - sharpness * jnp.sum(x**2) / 2),
        driver=lambda t, x, y, z: -y * safe_log(y),
    )
    return Benchmark("held_out_b", equation, "closed form", exact)


def held_out_c(dim: int = 6) -> Benchmark:
    """Steering towards any of three targets: f = −|z|²/2, and g is a soft minimum of bowls."""
    dim = validation.whole_number("dim", dim)
    targets = 2 * np.cos(np.outer([1.0, 2.3, 4.1], np.arange(1, dim + 1))) / dim**0.5
    fees = np.array([0.0, 0.3, 0.6])

    def cost(x: Array, width: ArrayLike) -> Array:
        squares = jnp.sum((x[None, :] - targets) ** 2, axis=1)
        return -jax.nn.logsumexp(-squares / (2 * width) - fees)

    def exact(t: ArrayLike, x: Array) -> Array:
        return cost(x, 2 - t) + dim / 2 * jnp.log(2 - t)

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: cost(x, 1.0),
        driver=lambda t, x, y, z: -jnp.sum(z**2) / 2,
    )
    return Benchmark("held_out_c", equation, "closed form", exact)


def held_out_d(dim: int = 30) -> Benchmark:
    """Mean reversion with growing noise, and f = −|z|²/(4y), for which √u is a martingale."""
    dim = validation.whole_number("dim", dim)

    def exact(t: ArrayLike, x: Array) -> Array:
        variance = 0.64 * (jnp.exp(1.0) - jnp.exp(3 * t - 2)) / 3
        return (2 + jnp.exp(-variance / 2) * jnp.sin(ridge(x) * jnp.exp(t - 1))) ** 2

    equation = Equation(
        process=Diffusion(drift=lambda t, x: -x, sigma=lambda t, x: 0.8 * jnp.exp(t / 2)),
        x0=np.full(dim, 1.5 / dim**0.5),
        horizon=1.0,
        terminal=lambda x: (2 + jnp.sin(ridge(x))) ** 2,
        # The solution is at least 1, so the floor only guards poor approximations of it.
        driver=lambda t, x, y, z: -jnp.sum(z**2) / (4 * jnp.maximum(y, 0.25)),
    )
    return Benchmark("held_out_d", equation, "closed form", exact)


def held_out_e(dim: int = 15) -> Benchmark:
    """A Ginzburg–Landau system: a plane wave that rotates while its amplitude saturates."""
    dim = validation.whole_number("dim", dim)
    wavenumbers = np.linspace(-0.5, 1.5, dim)
    wavenumbers /= np.linalg.norm(wavenumbers)
    gain, spin, start = 1.5, 0.8, 0.5

    def wave(phase: Array) -> Array:
        return jnp.stack([jnp.cos(phase), jnp.sin(phase)])

    def exact(t: ArrayLike, x: Array) -> Array:
        # Diffusion takes ½ of the gain, which leaves a logistic law for the squared amplitude.
        amplitude = jax.lax.rsqrt(1 + (start**-2 - 1) * jnp.exp(2 * (t - 1)))
        return amplitude * wave(jnp.sum(x * wavenumbers) + spin * (1 - t))

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        return (gain - jnp.sum(y**2)) * y + spin * jnp.stack([-y[1], y[0]])

    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: start * wave(jnp.sum(x * wavenumbers)),
        driver=driver,
    )
    return Benchmark("held_out_e", equation, "closed form", exact)


HELD_OUT = ("held_out_a", "held_out_b", "held_out_c", "held_out_d", "held_out_e")
