"""Boxes of parameters with known values, for `solve_family`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from dbr_jax.equation import Equation
from dbr_jax.problems.reference.binomial_tree import tree_put
from dbr_jax.problems.reference.heston_fourier import Period, heston_call
from dbr_jax.problems.reference.hjb_quadrature import hjb_value
from dbr_jax.processes import Brownian, GeometricBrownian, Heston

Params = dict[str, Any]

_SOBOL_POINTS = 2**17


@dataclasses.dataclass(frozen=True)
class FamilyBenchmark:
    """The arguments of `solve_family`, y0 as `value(params)`, and perhaps `exact(t, x, params)`."""

    make: Callable[[Params], Equation]
    low: Params
    high: Params
    value: Callable[[Params], float]
    exact: Callable[[float, np.ndarray, Params], float] | None = None

    def draw(self, random: np.random.Generator) -> Params:
        return jax.tree.map(random.uniform, self.low, self.high)


def european_puts() -> FamilyBenchmark:
    """Over volatility and strike, for spots from 9 to 10 (Berner, Dablander and Grohs 2020)."""

    def make(p: Params) -> Equation:
        process = GeometricBrownian(0.0, p["volatility"])
        return Equation(
            process, 9.5, 1.0, lambda x: jnp.maximum(p["strike"] - x[0], 0), region=(9, 10)
        )

    def exact(t: float, x: np.ndarray, p: Params) -> float:
        deviation = p["volatility"] * (1 - t) ** 0.5
        below = np.log(p["strike"] / x[0]) / deviation - deviation / 2
        return p["strike"] * special.ndtr(below + deviation) - x[0] * special.ndtr(below)

    low, high = {"volatility": 0.1, "strike": 10.0}, {"volatility": 0.6, "strike": 12.0}
    return FamilyBenchmark(make, low, high, functools.partial(exact, 0.0, np.array([9.5])), exact)


def gaussians(dim: int = 150) -> FamilyBenchmark:
    """The heat equation from exp(−|x|²), over the size of the noise. From the same paper."""

    def make(p: Params) -> Equation:
        return Equation(
            Brownian(p["sigma"]), np.zeros(dim), 1.0, lambda x: jnp.exp(-x @ x), region=(-0.1, 0.1)
        )

    def exact(t: float, x: np.ndarray, p: Params) -> float:
        width = 1 + 2 * (1 - t) * p["sigma"] ** 2
        return width ** (-dim / 2) * np.exp(-x @ x / width)

    return FamilyBenchmark(
        make, {"sigma": 0.0}, {"sigma": 0.1}, functools.partial(exact, 0.0, np.zeros(dim)), exact
    )


def paraboloids(dim: int = 10) -> FamilyBenchmark:
    """The heat equation from |x|², over every entry of σ. From the same paper."""

    def make(p: Params) -> Equation:
        return Equation(Brownian(p["sigma"]), np.ones(dim), 1.0, lambda x: x @ x, region=(0.5, 1.5))

    def exact(t: float, x: np.ndarray, p: Params) -> float:
        return x @ x + (1 - t) * np.sum(p["sigma"] ** 2)

    low, high = ({"sigma": np.full((dim, dim), end)} for end in (0.0, 1.0))
    return FamilyBenchmark(make, low, high, functools.partial(exact, 0.0, np.ones(dim)), exact)


def bermudan_puts() -> FamilyBenchmark:
    """Monthly dates for a year, over the spot, the strike, the volatility and the rate."""
    dates = np.arange(1, 13) / 12

    def make(p: Params) -> Equation:
        def payoff(x: jax.Array) -> jax.Array:
            return jnp.maximum(p["strike"] - x[0], 0)

        return Equation(
            GeometricBrownian(p["rate"], p["volatility"]),
            p["spot"],
            1.0,
            payoff,
            driver=lambda t, x, y, z: -p["rate"] * y,
            obstacle=lambda t, x: payoff(x),
            exercise_times=dates,
        )

    def value(p: Params) -> float:
        return tree_put(**p, drift=p["rate"], horizon=1.0, exercise_times=dates.tolist()).price

    low = {"spot": 90.0, "strike": 90.0, "volatility": 0.15, "rate": 0.01}
    high = {"spot": 110.0, "strike": 110.0, "volatility": 0.35, "rate": 0.07}
    return FamilyBenchmark(make, low, high, value)


def heston_calls() -> FamilyBenchmark:
    """At a spot of 100 for a year, over all five parameters and the strike."""
    names = ("speed", "level", "volatility", "correlation")

    def make(p: Params) -> Equation:
        process = Heston(0.0, *(p[name] for name in names))
        return Equation(
            process, [100.0, p["variance"]], 1.0, lambda x: jnp.maximum(x[0] - p["strike"], 0)
        )

    def value(p: Params) -> float:
        start = (np.array([100.0]), np.array([p["variance"]]))
        period = Period(1.0, *(p[n] for n in names))
        return float(heston_call(*start, p["strike"], 0.0, [period])[0][0])

    keys = (*names, "variance", "strike")
    low, high = (1.0, 0.03, 0.2, -0.8, 0.02, 85.0), (3.0, 0.08, 0.5, -0.2, 0.08, 115.0)
    return FamilyBenchmark(
        make, dict(zip(keys, low, strict=True)), dict(zip(keys, high, strict=True)), value
    )


def hjb_strengths(dim: int = 100) -> FamilyBenchmark:
    """`hjb`, for λ from 1 to 20."""

    def make(p: Params) -> Equation:
        return Equation(
            Brownian(2**0.5),
            np.zeros(dim),
            1.0,
            terminal=lambda x: jnp.log((1 + x @ x) / 2),
            driver=lambda t, x, y, z: -p["strength"] * z @ z / 2,
        )

    return FamilyBenchmark(
        make, {"strength": 1.0}, {"strength": 20.0}, lambda p: hjb_value(dim, p["strength"], 1.0)
    )


def basket_calls(dim: int = 20) -> FamilyBenchmark:
    """A call at the money on the mean of correlated assets, over all their volatilities."""
    rate, correlation = 0.03, 0.3 + 0.7 * np.eye(dim)

    def make(p: Params) -> Equation:
        return Equation(
            GeometricBrownian(rate, p["volatility"], correlation),
            np.full(dim, 100.0),
            1.0,
            terminal=lambda x: jnp.maximum(x.mean() - 100, 0),
            driver=lambda t, x, y, z: -rate * y,
        )

    @functools.cache
    def noises() -> np.ndarray:
        """Sobol points along the principal components."""
        from scipy.stats import qmc  # Slow to import.

        sizes, axes = np.linalg.eigh(correlation)
        return (
            special.ndtri(qmc.Sobol(dim, rng=0).random(_SOBOL_POINTS)) @ (axes * sizes**0.5).T[::-1]
        )

    def value(p: Params) -> float:
        discounted = 100 * np.exp(p["volatility"] * noises() - p["volatility"] ** 2 / 2)
        return float(np.maximum(discounted.mean(axis=1) - 100 * np.exp(-rate), 0).mean())

    low, high = ({"volatility": np.full(dim, end)} for end in (0.1, 0.4))
    return FamilyBenchmark(make, low, high, value)
