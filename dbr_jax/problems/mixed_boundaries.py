"""A domain with more than one kind of boundary."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.boundaries import Absorbing, Reflecting
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import ridge
from dbr_jax.processes import Brownian


def robin_cap(dim: int = 10) -> Benchmark:
    """Heat in a ball whose surface exchanges it with the outside, cut by a plane that fixes u."""
    radius, cut, exchange, horizon = 0.5 * dim**0.5, -0.6, 1.0, 0.5

    def exact(t: ArrayLike, x: Array) -> Array:
        left = jnp.subtract(horizon, t)
        return 1 + jnp.exp(-left / 2) * jnp.sin(ridge(x) + 0.5) + (x @ x + dim * left) / dim

    def flux(t: Array, x: Array, y: Array) -> Array:
        outside = exact(t, x) + jax.grad(exact, 1)(t, x) @ x / radius / exchange
        return exchange * (outside - y)

    equation = Equation(
        process=Brownian(1.0),
        x0=np.zeros(dim),
        horizon=horizon,
        terminal=lambda x: exact(horizon, x),
        boundary=[
            Absorbing(lambda x: x[0] - cut, exact),
            Reflecting(lambda x: radius**2 - x @ x, flux),
        ],
    )
    return Benchmark("robin_cap", equation, "closed form", exact)
