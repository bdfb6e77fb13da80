"""Processes that revert to their mean hundreds of times faster than the horizon."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.equation import Equation, Jumps
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Diffusion


def fast_reversion() -> Benchmark:
    """The second moment of dX = −200 X dt + 20 dW, whose stationary variance is 1."""
    speed = 200.0
    process = Diffusion(lambda t, x: -speed * x, lambda t, x: (2 * speed) ** 0.5)
    equation = Equation(process, [1.0], 1.0, terminal=lambda x: x[0] ** 2)

    def exact(t: ArrayLike, x: Array) -> Array:
        return 1 + (x[0] ** 2 - 1) * jnp.exp(-2 * speed * jnp.subtract(1.0, t))

    return Benchmark("fast_reversion", equation, "closed form", exact)


def power_spikes() -> Benchmark:
    """A call on a power price 30 exp(X + Y), where X diffuses and Y has spikes that last days.

    Kluge's model, with the numbers of QuantLib's tests.
    """
    strike, horizon, speeds = 30.0, 0.5, np.array([7.0, 200.0])
    volatility, spike_rate, spike_mean = 1.4, 4.0, 0.2

    def spike(key: Array, t: Array, x: Array) -> Array:
        return x.at[1].add(spike_mean * jax.random.exponential(key))

    equation = Equation(
        process=Diffusion(lambda t, x: -speeds * x, lambda t, x: jnp.array([volatility, 0.0])),
        x0=np.zeros(2),
        horizon=horizon,
        terminal=lambda x: jnp.maximum(strike * jnp.exp(x.sum()) - strike, 0.0),
        jumps=Jumps(spike_rate, spike),
    )

    def price() -> float:
        """E (eᴸ − 1)⁺ = ∫ E exp(sL) / (s (s − 1)) ds / 2πi, with 1 < Re s < 1 / spike_mean."""
        frequencies, step = np.linspace(-40.0, 40.0, 801, retstep=True)
        s, decays = 2 + 1j * frequencies, np.exp(-speeds * horizon)
        variance = volatility**2 * (1 - decays[0] ** 2) / (2 * speeds[0])
        spikes = (1 - s * spike_mean * decays[1]) / (1 - s * spike_mean)
        moments = np.exp(s**2 * variance / 2) * spikes ** (spike_rate / speeds[1])
        return float(strike * np.sum(moments / (s * (s - 1))).real * step / (2 * np.pi))

    return Benchmark("power_spikes", equation, "Fourier inversion", compute_reference=price)
