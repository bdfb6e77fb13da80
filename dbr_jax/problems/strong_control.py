"""Nonlinear control whose best paths lie where the free ones seldom or never go."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.reference.double_well import double_well_cost
from dbr_jax.processes import Controlled, Diffusion

_WALL = 2.5  # No path of a deep well gets so far.


def crossing_wells(dim: int = 10, depth: float = 5.0, penalty: float = 3.0) -> Benchmark:
    """Double wells that start at −1 and pay for their distance from 1 at T = 1.

    By default one free path in 5,000 crosses its barrier, and nine best paths in ten do. After
    Nüsken and Richter, arXiv 2005.05409.
    """
    dim = validation.whole_number("dim", dim)
    depth = validation.positive_number("depth", depth)
    penalty = validation.positive_number("penalty", penalty)
    equation = Equation(
        process=Diffusion(lambda t, x: 4 * depth * x * (1 - x**2), lambda t, x: 1.0),
        x0=-np.ones(dim),
        horizon=1.0,
        terminal=lambda x: penalty * jnp.sum((x - 1) ** 2),
        driver=lambda t, x, y, z: -z @ z / 2,
    )

    def value() -> float:
        return dim * double_well_cost(1.0, -np.ones(1), depth, penalty, wall=_WALL)[0, 0]

    source = "Cole–Hopf transform and collocation in each well"
    return Benchmark("crossing_wells", equation, source, compute_reference=value)


def satellite() -> Benchmark:
    """Three momentum wheels bring a tumbling satellite to rest, with noise in its rates.

    The states are roll, pitch and yaw, and then the rates about the body's axes. After
    Tenavi/HJB_NN, whose problem has no noise and the value 6.298979.
    """
    inertia, momentum = np.array([2.0, 3.0, 4.0]), np.ones(3)
    torques = np.array([[1, 1 / 20, 1 / 10], [1 / 15, 1, 1 / 10], [1 / 10, 1 / 15, 1]])

    def drift(t: Array, x: Array, a: Array) -> Array:
        (roll, pitch, yaw), rates = x[:3], x[3:]
        in_body = _turned(_turned(_turned(momentum, yaw, 0, 1), pitch, 2, 0), roll, 1, 2)
        unrolled = _turned(rates, -roll, 1, 2)
        of_yaw = unrolled[2] / jnp.cos(pitch)
        of_angles = jnp.stack([unrolled[0] + jnp.sin(pitch) * of_yaw, unrolled[1], of_yaw])
        return jnp.concatenate([of_angles, (jnp.cross(in_body, rates) + torques @ a) / inertia])

    def cost(t: Array, x: Array, a: Array) -> Array:
        return x[:3] @ x[:3] / 2 + 5 * x[3:] @ x[3:] + a @ a / 4

    free = np.full(3, np.inf)
    process = Controlled(drift, lambda t, x, a: np.repeat([0.0, 0.05], 3), cost, (-free, free))
    equation = Equation(process, [0.8, -0.6, 0.7, 0.4, -0.5, 0.3], 20.0, lambda x: x @ x / 2)
    source = "computed, to about 0.01%"
    return Benchmark("satellite", equation, source, compute_reference=lambda: 6.8857)


def _turned(vector: Array | np.ndarray, angle: Array, first: int, second: int) -> Array:
    """Its coordinates in a frame that is turned from the first axis towards the second."""
    cosine, sine, entries = jnp.cos(angle), jnp.sin(angle), list(vector)
    entries[first] = cosine * vector[first] + sine * vector[second]
    entries[second] = cosine * vector[second] - sine * vector[first]
    return jnp.stack(entries)
