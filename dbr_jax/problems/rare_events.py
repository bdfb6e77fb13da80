"""Values that come from events which few paths, or few steps, see."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from scipy import special

from dbr_jax.boundaries import Absorbing
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import ridge, root
from dbr_jax.processes import Brownian, GeometricBrownian

_IMAGES = np.arange(4)


def rare_digital() -> Benchmark:
    """A digital on the sum of two Brownian motions, which pays once in a million."""
    chance = 1e-6
    level = -special.ndtri(chance)
    equation = Equation(
        process=Brownian(1.0),
        x0=np.zeros(2),
        horizon=1.0,
        terminal=lambda x: jnp.where(ridge(x) > level, 1.0, 0.0),
    )

    def exact(t: ArrayLike, x: Array) -> Array:
        return ndtr((ridge(x) - level) / root(jnp.subtract(1.0, t)))

    return Benchmark(
        "rare_digital", equation, "closed form", exact, compute_reference=lambda: chance
    )


def double_touch() -> Benchmark:
    """Pays 1 in 30 days if a price of 100 has touched 80 or 125, each 3.9 deviations away."""
    rate, volatility, horizon, low, high = 0.02, 0.2, 30 / 365, 80.0, 125.0

    def discount(t: ArrayLike, x: Array) -> Array:
        return jnp.exp(-rate * jnp.subtract(horizon, t))

    equation = Equation(
        process=GeometricBrownian(rate, volatility),
        x0=[100.0],
        horizon=horizon,
        terminal=lambda x: jnp.zeros(()),
        driver=lambda t, x, y, z: -rate * y,
        boundary=Absorbing(lambda x: jnp.array([x[0] - low, high - x[0]]), discount),
    )

    def exact(t: ArrayLike, x: Array) -> Array:
        """The rate is half the variance, so the logarithm of the price has no drift."""
        deviation = volatility * root(jnp.subtract(horizon, t))
        touches = sum(
            ndtr(-(jnp.log(ratio) + _IMAGES * np.log(high / low)) / deviation)
            for ratio in (x[0] / low, high / x[0])
        )
        is_inside = (x[0] >= low) & (x[0] <= high)
        return discount(t, x) * jnp.where(is_inside, 2 * jnp.sum((-1.0) ** _IMAGES * touches), 1.0)

    return Benchmark("double_touch", equation, "the method of images", exact)


def small_ball() -> Benchmark:
    """The chance that a Brownian motion in three dimensions hits a ball of radius 0.05 by T = 1."""
    radius = 0.05
    equation = Equation(
        process=Brownian(1.0),
        x0=[0.5, 0.0, 0.0],
        horizon=1.0,
        terminal=lambda x: jnp.zeros(()),
        boundary=Absorbing(lambda x: x @ x - radius**2, 1.0),
    )

    def exact(t: ArrayLike, x: Array) -> Array:
        distance = jnp.sqrt(x @ x)
        return 2 * radius / distance * ndtr((radius - distance) / root(jnp.subtract(1.0, t)))

    return Benchmark("small_ball", equation, "closed form", exact)
