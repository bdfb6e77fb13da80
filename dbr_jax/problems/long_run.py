"""Long-run averages, state constraints, impulses, and regimes with their own actions."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import linalg, optimize

from dbr_jax.arguments import validation
from dbr_jax.boundaries import Absorbing, Confined, Reflecting
from dbr_jax.equation import Equation, Impulses, Jumps
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.processes import Brownian, Controlled


def _free(dim: int) -> tuple[np.ndarray, np.ndarray]:
    return np.full(dim, -np.inf), np.full(dim, np.inf)


def ring_regulator(dim: int = 10) -> Benchmark:
    """Each state follows its neighbour on a ring. The least average of |x|² + |a|²."""
    dim = validation.whole_number("dim", dim)
    process = Controlled(
        lambda t, x, a: jnp.roll(x, 1) - x + a,
        lambda t, x, a: 1.0,
        lambda t, x, a: x @ x + a @ a,
        _free(dim),
    )
    identity = np.eye(dim)
    form = linalg.solve_continuous_are(np.roll(identity, 1, 0) - identity, *[identity] * 3)
    return Benchmark(
        "ring_regulator",
        Equation(process, np.zeros(dim), math.inf, None, average=True),
        "Riccati's equation",
        exact=lambda t, x: x @ form @ x,
        compute_reference=lambda: np.trace(form),
    )


def average_queues(dim: int = 30) -> Benchmark:
    """Queues that cost 2 for their length and 1 for a rate of service in [0, 10], on average.

    After Ata, Harrison and Si (2023).
    """
    dim = validation.whole_number("dim", dim)

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        return jnp.sum(2 * x + 10 * jnp.minimum(1 - z, 0))

    walls = Reflecting(lambda x: x)
    equation = Equation(
        Brownian(1.0), np.zeros(dim), math.inf, None, driver, boundary=walls, average=True
    )
    return Benchmark(
        "average_queues",
        equation,
        "closed form in each queue",
        compute_reference=lambda: dim * math.sqrt(2.01),
    )


def ground_state(dim: int = 10) -> Benchmark:
    """The least eigenvalue of −Δ/2 + Σ x⁴, as an average. The ground state is exp(−u)."""
    dim = validation.whole_number("dim", dim)

    def driver(t: Array, x: Array, y: Array, z: Array) -> Array:
        return jnp.sum(x**4) - z @ z / 2

    return Benchmark(
        "ground_state",
        Equation(Brownian(1.0), np.zeros(dim), math.inf, None, driver, average=True),
        "the quartic oscillator's energy, 0.667986259 for each state (Hioe and Montroll 1975)",
        compute_reference=lambda: dim * 0.667986259,
    )


def resets(dim: int = 5) -> Benchmark:
    """Brownian motion costs |x|² a year, and 1 to return to the origin. It does so on a sphere."""
    dim = validation.whole_number("dim", dim)
    average = dim * math.sqrt(2 / (dim + 2))

    def exact(t: ArrayLike, x: Array) -> Array:
        square = jnp.minimum(x @ x, average * (dim + 2) / dim)
        return average * square / dim - square**2 / (2 * (dim + 2))

    equation = Equation(
        Brownian(1.0),
        np.zeros(dim),
        math.inf,
        None,
        lambda t, x, y, z: x @ x,
        average=True,
        impulses=Impulses(lambda t, x, a: 0 * x, lambda t, x, a: 1.0, choices=[0.0]),
    )
    return Benchmark("resets", equation, "closed form", exact, compute_reference=lambda: average)


def order_quantity(fixed_cost: float = 2.0) -> Benchmark:
    """A stock that falls by one a year with unit noise, costs its square, and can be ordered."""
    fixed_cost = validation.positive_number("fixed_cost", fixed_cost)
    orders = Impulses(lambda t, x, a: x + a, lambda t, x, a: fixed_cost, (0.0, 20.0))
    equation = Equation(
        Brownian(1.0, -1.0),
        np.zeros(1),
        math.inf,
        None,
        lambda t, x, y, z: x[0] ** 2,
        average=True,
        impulses=orders,
    )
    size = (6 * fixed_cost) ** (1 / 3)
    return Benchmark(
        "order_quantity",
        equation,
        "closed form: the stock is a uniform over one order, plus an exponential",
        compute_reference=lambda: size**2 / 12 + 1 / 4 + fixed_cost / size,
    )


def lump_dividends() -> Benchmark:
    """De Finetti's problem: a surplus with unit drift and noise pays dividends until its ruin."""
    payout = Impulses(
        lambda t, x, a: x - a, lambda t, x, a: a[0] * (a[0] < x[0]), (0.0, 10.0), maximize=True
    )
    equation = Equation(
        Brownian(1.0, 1.0),
        np.ones(1),
        math.inf,
        None,
        lambda t, x, y, z: -0.1 * y,
        boundary=Absorbing(lambda x: x[0], 0.0),
        impulses=payout,
    )
    low, high = -1 - math.sqrt(1.2), -1 + math.sqrt(1.2)
    barrier = 2 * math.log(-low / high) / (high - low)
    slope = high * math.exp(high * barrier) - low * math.exp(low * barrier)

    def exact(t: ArrayLike, x: Array) -> Array:
        kept = jnp.minimum(x[0], barrier)
        return (jnp.exp(high * kept) - jnp.exp(low * kept)) / slope + x[0] - kept

    return Benchmark("lump_dividends", equation, "closed form: all above a barrier is paid", exact)


def saving() -> Benchmark:
    """Wealth above a borrowing limit, and an income of 0.1 or 0.2, which is the second state.

    After Achdou, Han, Lasry, Lions and Moll (2022). In the long run mean wealth is 0.1206.
    """
    process = Controlled(
        lambda t, x, c: jnp.array([x[1] + 0.035 * x[0] - c[0], 0.0]),
        lambda t, x, c: 0.0,
        lambda t, x, c: -1 / c[0],
        (0.02, 0.5),
        maximize=True,
    )
    equation = Equation(
        process,
        [0.0, 0.1],
        math.inf,
        None,
        lambda t, x, y, z: -0.05 * y,
        boundary=Confined(lambda x: x[0] + 0.02),
        jumps=Jumps(lambda t, x: 2 - 5 * x[1], lambda key, t, x: x.at[1].set(0.3 - x[1])),
    )
    return Benchmark("saving", equation, "an upwind grid", compute_reference=lambda: -128.925)


def draining(dim: int = 4) -> Benchmark:
    """Tanks that cost their level and half the square of their flow, and cannot go below empty."""
    dim = validation.whole_number("dim", dim)
    process = Controlled(
        lambda t, x, a: a, lambda t, x, a: 0.0, lambda t, x, a: a @ a / 2 + x.sum(), _free(dim)
    )
    equation = Equation(
        process, np.full(dim, 0.5), 2.0, lambda x: 0.0, boundary=Confined(lambda x: x)
    )
    source = "closed form: each is empty at t = 1"
    return Benchmark("draining", equation, source, compute_reference=lambda: dim / 3)


def regime_regulator(dim: int = 5) -> Benchmark:
    """A discounted regulator in two regimes, which differ in their noise and their cost."""
    dim = validation.whole_number("dim", dim)
    weights, noises, discount = np.array([1.0, 4.0]), np.array([1.0, 0.5]), 0.5
    switching = np.array([[-1.0, 1.0], [2.0, -2.0]])
    process = Controlled(
        lambda t, x, a: a,
        lambda t, x, a: noises[:, None, None] * np.eye(dim),
        lambda t, x, a: weights * (x @ x) + a @ a,
        _free(dim),
    )
    equation = Equation(
        process, np.zeros(dim), math.inf, None, lambda t, x, y, z: switching @ y - discount * y
    )
    gains = optimize.fsolve(lambda k: weights - k * (k + discount) + switching @ k, np.ones(2))
    levels = dim * np.linalg.solve(discount * np.eye(2) - switching, noises**2 * gains)
    source = "coupled Riccati equations"
    return Benchmark("regime_regulator", equation, source, lambda t, x: gains * (x @ x) + levels)
