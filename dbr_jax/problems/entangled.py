"""Linear equations whose solution is no sum of terms in one or two directions.

Their u and ∇u are sampled, point by point, so they are judged on few points.
"""

import jax.numpy as jnp
import numpy as np
from scipy import special

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark, ValuesAndGradients
from dbr_jax.problems.formulas import random_instance
from dbr_jax.problems.reference import lorenz96
from dbr_jax.processes import Brownian, Diffusion

_MOST_POINTS = 128
_NETWORK_SAMPLES = 2**19  # Shared among the points of one call,
_FEWEST_NETWORK_SAMPLES = 2**14  # down to this many for each.


def surrogate(dim: int = 20, width: int = 32, seed: int = 3) -> Benchmark:
    """The heat flow of a network with two hidden layers, as when a payoff is a learned model."""
    dim, random = random_instance(dim, seed)
    width = validation.whole_number("width", width)
    first = random.normal(size=(dim, width)) * 1.2 / np.sqrt(dim)
    second = random.normal(size=(width, width)) * 1.8 / np.sqrt(width)
    biases = random.normal(size=(2, width)) / 2
    last = random.normal(size=width) / np.sqrt(width)
    equation = Equation(
        process=Brownian(1.0),
        x0=np.zeros(dim),
        horizon=1.0,
        terminal=lambda x: jnp.tanh(jnp.tanh(x @ first + biases[0]) @ second + biases[1]) @ last,
    )

    def sampled(t: float, x: np.ndarray) -> ValuesAndGradients:
        samples = max(_NETWORK_SAMPLES // len(x), _FEWEST_NETWORK_SAMPLES)
        noise = np.sqrt(1 - t) * _sobol_normals(samples, dim) @ first
        values, gradients = np.empty(len(x)), np.empty_like(x)
        for index, point in enumerate(x):
            inner = np.tanh(point @ first + biases[0] + noise)
            outer = np.tanh(inner @ second + biases[1])
            adjoint = ((1 - outer**2) * last) @ second.T * (1 - inner**2)
            values[index] = np.mean(outer @ last)
            gradients[index] = first @ adjoint.mean(axis=0)
        return values, gradients

    def states(t: float, random: np.random.Generator, count: int) -> np.ndarray:
        return np.sqrt(t) * random.normal(size=(min(count, _MOST_POINTS), dim))

    source = "quasi-Monte Carlo, to about 0.3% in the gradient"
    return Benchmark("surrogate", equation, source, exact_batch=sampled, sample_states=states)


def lorenz(dim: int = 20, horizon: float = 0.5, seed: int = 4) -> Benchmark:
    """The mean energy of the first five sites of a noisy Lorenz 96 ring, from its attractor."""
    dim, random = random_instance(dim, seed, least=lorenz96.SITES)
    horizon, sigma = validation.positive_number("horizon", horizon), 1.5
    x0 = lorenz96.onto_attractor(random.normal(size=dim))
    equation = Equation(
        process=Diffusion(lambda t, x: lorenz96.tendency(x), lambda t, x: sigma),
        x0=x0,
        horizon=horizon,
        terminal=lorenz96.energy,
    )

    def states(t: float, random: np.random.Generator, count: int) -> np.ndarray:
        return lorenz96.sample(t, np.tile(x0, (min(count, _MOST_POINTS), 1)), sigma, random)

    return Benchmark(
        "lorenz",
        equation,
        "Monte Carlo with pathwise derivatives, to about 0.3% in the gradient",
        exact_batch=lambda t, x: lorenz96.mean_energy(horizon - t, x, sigma),
        sample_states=states,
    )


def _sobol_normals(least: int, dim: int) -> np.ndarray:
    """Antithetic pairs, as many as the next power of two."""
    from scipy.stats import qmc  # Slow to import, and no other problem needs it.

    uniforms = qmc.Sobol(dim, rng=0).random_base2((least - 1).bit_length() - 1)
    half = special.ndtri(uniforms.clip(1e-9, 1 - 1e-9))
    return np.concatenate([half, -half])
