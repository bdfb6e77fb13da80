"""Monte Carlo for the Lorenz 96 ring with additive noise, by Strang splitting."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

SITES = 5  # Whose energy is measured.
_FORCING = 8.0
_STEP = 0.005
_SPIN_UP_STEPS = 2000
_PAIRS = 512  # Of antithetic paths, in one batch.
_BATCHES = 64  # Shared among the points of one call, with at least one for each.

States = TypeVar("States", np.ndarray, jax.Array)


def tendency(x: States) -> States:
    """(xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + 8, along the last axis."""
    roll = np.roll if isinstance(x, np.ndarray) else jnp.roll
    return (roll(x, -1, -1) - roll(x, 2, -1)) * roll(x, 1, -1) - x + _FORCING  # type: ignore


def energy(x: jax.Array) -> jax.Array:
    return jnp.mean(x[..., :SITES] ** 2)


def onto_attractor(x: np.ndarray) -> np.ndarray:
    for _ in range(_SPIN_UP_STEPS):
        x = _midpoint_step(x, _STEP)
    return x


def sample(span: float, x: np.ndarray, sigma: float, random: np.random.Generator) -> np.ndarray:
    """The end of one path from each row of `x`."""
    h, deviations = _grid(span, sigma)
    for deviation in deviations[:-1]:
        x = _midpoint_step(x + deviation * random.normal(size=x.shape), h)
    return x + deviations[-1] * random.normal(size=x.shape)


def mean_energy(left: float, x: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `energy` after the time `left` from each row of `x`, and its gradient."""
    batches = max(_BATCHES // len(x), 1)
    random, (h, deviations) = np.random.default_rng(0), _grid(left, sigma)
    values, gradients = np.zeros(len(x)), np.zeros_like(x)
    for _ in range(batches):
        normals = random.standard_normal((len(deviations), _PAIRS, x.shape[1]), np.float32)
        half = deviations[:, None, None] * normals
        noise = jnp.asarray(np.concatenate([half, -half], axis=1))
        for index, point in enumerate(x):
            value, gradient = _energy_and_gradient(point, h, noise)
            values[index] += float(value) / batches
            gradients[index] += np.asarray(gradient) / batches
    return values, gradients


@jax.jit
@jax.value_and_grad
def _energy_and_gradient(start: jax.Array, h: float, noise: jax.Array) -> jax.Array:
    @jax.checkpoint
    def step(x: jax.Array, increment: jax.Array) -> tuple[jax.Array, None]:
        return _midpoint_step(x, h) + increment, None

    return energy(jax.lax.scan(step, start[None] + noise[0], noise[1:])[0])


def _grid(span: float, sigma: float) -> tuple[float, np.ndarray]:
    """The step, and the deviations of the noise around the steps: half of one at each end."""
    steps = max(math.ceil(span / _STEP), 1)
    shares = np.concatenate([[0.5], np.ones(steps - 1), [0.5]])
    return span / steps, sigma * np.sqrt(shares * span / steps)


def _midpoint_step(x: States, h: float) -> States:
    return x + h * tendency(x + h / 2 * tendency(x))
