"""Equations in boxes and between spheres."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from dbr_jax.arguments import validation
from dbr_jax.boundaries import Absorbing, Reflecting
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import random_instance, root
from dbr_jax.processes import Brownian

_IMAGES = np.arange(-3, 4)[:, None]


def box_survival(dim: int = 10) -> Benchmark:
    """The chance that unlike Brownian motions all stay in [−1, 1] until T = 1."""
    position = (np.arange(validation.whole_number("dim", dim)) + 0.5) / dim
    sigma = 0.3 + 0.3 * position
    equation = Equation(
        process=Brownian(sigma),
        x0=0.2 * np.cos(7 * position),
        horizon=1.0,
        terminal=lambda x: jnp.ones(()),
        boundary=Absorbing(lambda x: jnp.concatenate([1 + x, 1 - x]), 0.0),
    )

    def exact(t: Any, x: jax.Array) -> jax.Array:
        deviation = (sigma * root(1 - t))[None]
        upper, lower = (ndtr((2 * _IMAGES + end - x[None]) / deviation) for end in (1, -1))
        return jnp.prod(jnp.maximum(jnp.sum((-1.0) ** _IMAGES * (upper - lower), axis=0), 0))

    return Benchmark("box_survival", equation, "the method of images in each state", exact)


def reflecting_walls(dim: int = 10) -> Benchmark:
    """f = |z|²/2 between the reflecting faces of [0, 1]^d, which exp(u) makes a heat equation."""
    position = (np.arange(validation.whole_number("dim", dim)) + 0.5) / dim
    sigma, heights = 0.3 + 0.2 * position, 0.7 - 0.4 * position

    def exact(t: Any, x: jax.Array) -> jax.Array:
        decay = jnp.exp(-((np.pi * sigma) ** 2) * (1 - t) / 2)
        return jnp.sum(jnp.log(1 + heights * decay * jnp.cos(np.pi * x)))

    equation = Equation(
        process=Brownian(sigma),
        x0=0.25 + 0.2 * np.cos(7 * position),
        horizon=1.0,
        terminal=lambda x: exact(1.0, x),
        driver=lambda t, x, y, z: z @ z / 2,
        boundary=Reflecting(lambda x: jnp.concatenate([x, 1 - x])),
    )
    return Benchmark("reflecting_walls", equation, "the Cole–Hopf transform", exact)


def fisher_kpp() -> Benchmark:
    """f = y (1 − y) between the reflecting faces of [−½, ½]^10."""
    equation = Equation(
        process=Brownian(0.1),
        x0=np.zeros(10),
        horizon=1.0,
        terminal=lambda x: jnp.exp(-(x @ x) / 4),
        driver=lambda t, x, y, z: y * (1 - y),
        boundary=Reflecting(lambda x: 0.5 - jnp.abs(x)),
    )
    source = "multilevel Picard, with no error bar: Boussange et al., arXiv 2205.03672"
    return Benchmark("fisher_kpp", equation, source, compute_reference=lambda: 0.9908)


def committor(dim: int = 10, radius: float = 1.2) -> Benchmark:
    """The chance to reach the sphere of radius 2 before that of radius 1."""
    dim = validation.whole_number("dim", dim, least=3)
    equation = Equation(
        process=Brownian(1.0),
        x0=np.eye(dim)[0] * validation.positive_number("radius", radius),
        horizon=math.inf,
        terminal=None,
        boundary=Absorbing(
            lambda x: jnp.stack([x @ x - 1, 4 - x @ x]), lambda t, x: jnp.where(x @ x > 2, 1.0, 0.0)
        ),
    )

    def exact(t: Any, x: jax.Array) -> jax.Array:
        return (1 - (x @ x) ** (1 - dim / 2)) / (1 - 2.0 ** (2 - dim))

    return Benchmark(
        "committor", equation, "the radial harmonic function", exact, points=_shell(dim, 1, 2)
    )


def two_body(dim: int = 100, seed: int = 0) -> Benchmark:
    """Δu + u − u³ = a source in the unit ball, where neighbouring states interact."""
    dim, random = random_instance(dim, seed, least=2)
    weights = random.normal(size=dim - 1)

    def exact(t: Any, x: jax.Array) -> jax.Array:
        a, b = x[:-1], x[1:]
        return (1 - x @ x) * (weights @ jnp.sin(a + jnp.cos(b) + b * jnp.cos(a)))

    def source(x: jax.Array) -> jax.Array:
        a, b = x[:-1], x[1:]
        cosines, sines = jnp.cos(x), jnp.sin(x)
        phase = a + cosines[1:] + b * cosines[:-1]
        in_a, in_b = 1 - b * sines[:-1], cosines[:-1] - sines[1:]
        sine, cosine = jnp.sin(phase), jnp.cos(phase)
        total, outward = weights @ sine, weights @ (cosine * (a * in_a + b * in_b))
        laplacian = weights @ (cosine * (a - phase) - sine * (in_a**2 + in_b**2))
        u = (1 - x @ x) * total
        return (1 - x @ x) * laplacian - 4 * outward - 2 * dim * total + u - u**3

    equation = Equation(
        process=Brownian(2**0.5),
        x0=np.zeros(dim),
        horizon=math.inf,
        terminal=None,
        driver=lambda t, x, y, z: y - y**3 - source(x),
        boundary=Absorbing(lambda x: 1 - x @ x, 0.0),
    )
    return Benchmark(
        "two_body",
        equation,
        "a manufactured solution, after sail-sg/stde",
        exact,
        points=_shell(dim, 0, 1),
    )


def _shell(dim: int, inner: float, outer: float) -> Callable[[int], np.ndarray]:
    def points(count: int) -> np.ndarray:
        """Of uniform direction and radius."""
        random = np.random.default_rng(0)
        x = random.normal(size=(count, dim))
        return x * random.uniform(inner, outer, (count, 1)) / np.linalg.norm(x, axis=1)[:, None]

    return points
