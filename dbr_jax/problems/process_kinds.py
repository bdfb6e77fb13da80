"""Closed-form problems, one for each kind of forward process."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Brownian, Diffusion


def state_dependent(dim: int = 10) -> Benchmark:
    """dXᵢ = 2(½ − Xᵢ) dt + 0.6 √(1 + Xᵢ²) dWᵢ from x0 = 2, with g = mean x² and f = −y/10.

    The start is far from the mean, which gives Euler paths a bias of several percent at N = 10.
    """
    dim = validation.whole_number("dim", dim)
    speed, level, noise, rate = 2.0, 0.5, 0.6, 0.1
    decay = 2 * speed - noise**2
    limit = (2 * speed * level**2 + noise**2) / decay

    def exact(t: ArrayLike, x: Array) -> Array:
        # The first two moments solve a triangular system of linear ODEs.
        left = 1 - t
        slow = 2 * speed * level * (x - level) / (decay - speed)
        fast = x**2 - limit - slow
        second_moment = limit + slow * jnp.exp(-speed * left) + fast * jnp.exp(-decay * left)
        return jnp.exp(-rate * left) * jnp.mean(second_moment)

    equation = Equation(
        process=Diffusion(
            drift=lambda t, x: speed * (level - x),
            sigma=lambda t, x: noise * jnp.sqrt(1 + x**2),
        ),
        x0=np.full(dim, 2.0),
        horizon=1.0,
        terminal=lambda x: jnp.mean(x**2),
        driver=lambda t, x, y, z: -rate * y,
    )
    return Benchmark("state_dependent", equation, "closed form", exact)


def degenerate(dim: int = 10) -> Benchmark:
    """Brownian velocities, followed by d // 2 noiseless positions that integrate them.

    With f = |z|²/2, exp(u) solves the linear equation. For odd d one velocity has no position.
    """
    dim = validation.whole_number("dim", dim, least=2)
    positions = dim // 2
    noises = dim - positions
    sigma = np.eye(dim, noises)
    weights = np.concatenate([np.full(noises, 0.5), np.ones(positions)]) / noises**0.5
    on_velocity = weights[:noises]
    on_position = np.pad(weights[noises:], (0, noises - positions))

    def drift(t: Array, x: Array) -> Array:
        return jnp.concatenate([jnp.zeros_like(x[:noises]), x[:positions]])

    def exact(t: ArrayLike, x: Array) -> Array:
        left = jnp.subtract(1.0, t)
        gained = left * on_position
        phase = jnp.sum(x * weights) + jnp.sum(x[:noises] * gained)
        variance = left * jnp.sum(gained**2 / 3 + gained * on_velocity + on_velocity**2)
        return jnp.log(2 + jnp.exp(-variance / 2) * jnp.cos(phase))

    equation = Equation(
        process=Diffusion(drift=drift, sigma=lambda t, x: jnp.asarray(sigma, x.dtype)),
        x0=np.full(dim, 0.3 / noises**0.5),
        horizon=1.0,
        terminal=lambda x: jnp.log(2 + jnp.cos(jnp.sum(x * weights))),
        driver=lambda t, x, y, z: jnp.sum(z**2) / 2,
    )
    return Benchmark("degenerate", equation, "closed form", exact)


def extra_noises(dim: int = 10) -> Benchmark:
    """Each state has its own noise and shares two more, so z has d + 2 entries.

    f = b·z + |z|²/2 weighs the noises unequally, and exp(u) solves a linear equation.
    """
    dim = validation.whole_number("dim", dim)
    sigma = np.column_stack([0.5 * np.eye(dim), np.full(dim, 0.4), np.linspace(-0.2, 0.6, dim)])
    push = np.concatenate([np.full(dim, 0.2), [0.5, -0.3]])
    loading = 2 * sigma.mean(axis=0)  # of the phase, 2 mean x, on each noise
    shift, variance = float(loading @ push), float(loading @ loading)

    def exact(t: ArrayLike, x: Array) -> Array:
        left = 1 - t
        return jnp.log(2 + jnp.exp(-variance * left / 2) * jnp.sin(2 * jnp.mean(x) + shift * left))

    equation = Equation(
        process=Brownian(sigma=sigma),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jnp.log(2 + jnp.sin(2 * jnp.mean(x))),
        driver=lambda t, x, y, z: jnp.sum(z * push + z**2 / 2),
    )
    return Benchmark("extra_noises", equation, "closed form", exact)


def square_root(dim: int = 10) -> Benchmark:
    """A two-year bond whose short rate is the mean of independent Cox–Ingersoll–Ross factors.

    The Feller condition fails, so the factors reach zero, where σ has an infinite slope.
    """
    dim = validation.whole_number("dim", dim)
    speed, level, noise, horizon = 0.5, 0.2, 0.8, 2.0
    growth = (speed**2 + 2 * noise**2 / dim) ** 0.5
    excess = growth - speed

    def exact(t: ArrayLike, x: Array) -> Array:
        # Written in terms that vanish with 1/d, because the sum over factors multiplies by d.
        left = horizon - t
        elapsed = -jnp.expm1(-growth * left)
        shrink = excess * elapsed / (2 * growth)
        offset = -2 * speed * level / noise**2 * (excess * left / 2 + jnp.log1p(-shrink))
        return jnp.exp(dim * offset - elapsed / (growth * (1 - shrink)) * jnp.mean(x))

    equation = Equation(
        process=Diffusion(
            drift=lambda t, x: speed * (level - x),
            sigma=lambda t, x: noise * jnp.sqrt(jnp.maximum(x, 0.0)),
        ),
        x0=np.full(dim, 0.1),
        horizon=horizon,
        terminal=lambda x: jnp.ones((), x.dtype),
        driver=lambda t, x, y, z: -jnp.mean(x) * y,
    )
    return Benchmark("square_root", equation, "closed form (affine bond price)", exact)
