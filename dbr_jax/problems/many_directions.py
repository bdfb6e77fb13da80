"""Problems whose solution depends on many directions: no ridge, radius or maximum describes it.

Each draws its instance from `seed`, has T = 1, and knows u and ∇u everywhere.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from jax.typing import ArrayLike
from scipy import special

from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark, ValuesAndGradients
from dbr_jax.problems.formulas import random_instance
from dbr_jax.problems.reference.double_well import double_well_cost
from dbr_jax.problems.reference.riccati import quadratic_cost
from dbr_jax.problems.reference.transfer_matrix import chain_cost
from dbr_jax.processes import Brownian, Diffusion, GeometricBrownian


def book(dim: int = 40, seed: int = 3) -> Benchmark:
    """Long and short calls, one on each of `dim` assets with correlation 0.3. The rate is 3%."""
    dim, random = random_instance(dim, seed)
    rate = 0.03
    spots = random.uniform(50, 150, dim)
    volatility = random.uniform(0.15, 0.45, dim)
    strikes = spots * random.uniform(0.85, 1.15, dim)
    sides = random.choice([-1, 1, 1], dim)
    positions = sides * random.uniform(0.5, 1.5, dim)

    def black_scholes(t: float, x: np.ndarray) -> ValuesAndGradients:
        discounted = strikes * np.exp(rate * (t - 1))
        deviation = volatility * np.sqrt(max(1 - t, np.finfo(float).tiny))
        moneyness = np.log(x / discounted) / deviation
        deltas = special.ndtr(moneyness + deviation / 2)
        calls = x * deltas - discounted * special.ndtr(moneyness - deviation / 2)
        return calls @ positions, deltas * positions

    equation = Equation(
        process=GeometricBrownian(rate, volatility, correlation=0.3 + 0.7 * np.eye(dim)),
        x0=spots,
        horizon=1.0,
        terminal=lambda x: jnp.maximum(x - strikes, 0.0) @ positions,
        driver=lambda t, x, y, z: -rate * y,
    )
    return Benchmark("book", equation, "Black–Scholes formula", exact_batch=black_scholes)


def basket_book(size: int = 50, seed: int = 0) -> Benchmark:
    """A system of calls, each on a geometric basket of its own of the same ten assets.

    The amounts of the trades range over four orders of magnitude.
    """
    size, random = random_instance(size, seed)
    rate, volatility, correlation = 0.03, np.linspace(0.15, 0.35, 10), 0.4 + 0.6 * np.eye(10)
    weights = random.dirichlet(np.ones(10), size)
    strikes, amounts = random.uniform(85, 115, size), 10 ** random.uniform(-2, 2, size)
    variances = np.sum((weights * volatility) @ correlation * (weights * volatility), axis=1)
    growth = weights @ (rate - volatility**2 / 2) + variances / 2

    def exact(t: ArrayLike, x: Array) -> Array:
        left = jnp.maximum(jnp.subtract(1, t), 1e-12)
        forward, deviation = (
            jnp.exp(weights @ jnp.log(x) + growth * left),
            (variances * left) ** 0.5,
        )
        upper = jnp.log(forward / strikes) / deviation + deviation / 2
        calls = forward * norm.cdf(upper) - strikes * norm.cdf(upper - deviation)
        return jnp.exp(-rate * left) * amounts * calls

    equation = Equation(
        process=GeometricBrownian(rate, volatility, correlation),
        x0=np.full(10, 100.0),
        horizon=1.0,
        terminal=lambda x: amounts * jnp.maximum(jnp.exp(weights @ jnp.log(x)) - strikes, 0.0),
        driver=lambda t, x, y, z: -rate * y,
    )
    return Benchmark("basket_book", equation, "Black's formula", exact)


def chain(dim: int = 50, seed: int = 4) -> Benchmark:
    """Control of a Ginzburg–Landau chain: g = Σ(xᵢ² − 1)²/4 + Σ(xᵢ₊₁ − xᵢ)²/2, f = −|z|²/2."""
    dim, random = random_instance(dim, seed)
    well, spring = 0.25, 0.5
    equation = Equation(
        process=Brownian(sigma=1.0),
        x0=0.5 * random.normal(size=dim),
        horizon=1.0,
        terminal=lambda x: well * jnp.sum((x**2 - 1) ** 2) + spring * jnp.sum(jnp.diff(x) ** 2),
        driver=_best_control,
    )
    return Benchmark(
        "chain",
        equation,
        "Cole–Hopf transform and a transfer matrix",
        exact_batch=lambda t, x: chain_cost(1 - t, x, well, spring),
    )


def tracker(dim: int = 30, seed: int = 5) -> Benchmark:
    """Linear-quadratic control with a non-symmetric drift and full running and final costs."""
    dim, random = random_instance(dim, seed)
    feedback = random.normal(size=(dim, dim)) / np.sqrt(dim) - 0.3 * np.eye(dim)
    factors = random.normal(size=(2, dim, dim))
    final, running = factors @ factors.transpose(0, 2, 1) / (2 * dim)
    equation = Equation(
        process=_unit_noise(lambda x: jnp.matmul(feedback, x)),
        x0=0.5 * random.normal(size=dim),
        horizon=1.0,
        terminal=lambda x: x @ final @ x,
        driver=lambda t, x, y, z: x @ running @ x + _best_control(t, x, y, z),
    )
    return Benchmark(
        "tracker",
        equation,
        "closed form (matrix Riccati equation)",
        exact_batch=lambda t, x: quadratic_cost(1 - t, x, feedback, running, final),
    )


def mixture(dim: int = 50, seed: int = 6) -> Benchmark:
    """Minus the log-density of 24 Gaussians under the heat flow: −∇u is a diffusion's score."""
    dim, random = random_instance(dim, seed)
    modes = 24
    centres = 0.4 * random.normal(size=(modes, dim))
    variances = random.uniform(0.6, 1.4, (modes, dim))

    def terminal(x: Array) -> Array:
        energies = jnp.sum((x[None] - centres) ** 2 / variances + np.log(variances), axis=1) / 2
        return -jax.nn.logsumexp(-energies)

    def widened(t: float, x: np.ndarray) -> ValuesAndGradients:
        precisions = 1 / (variances + 1 - t)
        offsets = np.sum(centres**2 * precisions - np.log(precisions), axis=1)
        energies = (x**2 @ precisions.T + offsets) / 2 - x @ (centres * precisions).T
        shares = special.softmax(-energies, axis=1)
        gradients = x * (shares @ precisions) - shares @ (centres * precisions)
        return -special.logsumexp(-energies, axis=1), gradients

    equation = Equation(Brownian(sigma=1.0), np.zeros(dim), 1.0, terminal, _best_control)
    return Benchmark("mixture", equation, "closed form", exact_batch=widened)


def wells(dim: int = 20, seed: int = 7) -> Benchmark:
    """Steering `dim` double wells from −1 across their barriers to 1, in rotated coordinates."""
    dim, random = random_instance(dim, seed)
    rotation, _ = np.linalg.qr(random.normal(size=(dim, dim)))
    depths = random.uniform(0.3, 1.0, dim)
    penalties = random.uniform(0.2, 0.8, dim)

    def drift(x: Array) -> Array:
        w = x @ rotation
        return (4 * depths * w * (1 - w**2)) @ rotation.T

    def sum_of_wells(t: float, x: np.ndarray) -> ValuesAndGradients:
        each_well = map(
            functools.partial(double_well_cost, 1 - t), (x @ rotation).T, depths, penalties
        )
        costs, slopes = np.stack(list(each_well), axis=-1)
        return costs.sum(axis=1), slopes @ rotation.T

    equation = Equation(
        process=_unit_noise(drift),
        x0=-rotation.sum(axis=1),
        horizon=1.0,
        terminal=lambda x: (x @ rotation - 1) ** 2 @ penalties,
        driver=_best_control,
    )
    source = "Cole–Hopf transform and collocation in each well"
    return Benchmark("wells", equation, source, exact_batch=sum_of_wells)


def _best_control(t: Array, x: Array, y: Array, z: Array) -> Array:
    """The least value of |a|²/2 + a·z."""
    return -z @ z / 2


def _unit_noise(drift: Callable[[Array], Array]) -> Diffusion:
    return Diffusion(drift=lambda t, x: drift(x), sigma=lambda t, x: 1.0)
