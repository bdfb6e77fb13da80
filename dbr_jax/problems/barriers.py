"""Calls that are knocked out when a price touches a barrier."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr

from dbr_jax.arguments import validation
from dbr_jax.boundaries import Absorbing
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.formulas import geometric_mean, root
from dbr_jax.problems.lognormal_basket import unlike_basket
from dbr_jax.processes import GeometricBrownian

_SOURCE = "the closed form by reflection, with the rebate paid at the hit"


def barrier(strike: float = 100.0, level: float = 95.0) -> Benchmark:
    """Haug's calls on a price of 100, with a rebate of 3. The barrier may lie on either side."""
    strike, level = (validation.positive_number(*n) for n in (("strike", strike), ("level", level)))
    terms = {"rate": 0.08, "drift": 0.04, "volatility": 0.25, "rebate": 3.0}
    side, horizon = 1.0 if level < 100 else -1.0, 0.5
    equation = Equation(
        process=GeometricBrownian(terms["drift"], terms["volatility"]),
        x0=[100.0],
        horizon=horizon,
        terminal=lambda x: jnp.maximum(x[0] - strike, 0.0),
        driver=lambda t, x, y, z: -terms["rate"] * y,
        boundary=Absorbing(lambda x: side * (x[0] - level), terms["rebate"]),
    )

    def exact(t: Any, x: jax.Array) -> jax.Array:
        return knock_out_call(horizon - t, x[0], strike, level, side, **terms)

    return Benchmark("barrier", equation, _SOURCE, exact)


def knock_out_basket(dim: int = 20) -> Benchmark:
    """A down-and-out call on the geometric mean of unlike, correlated assets."""
    rate, strike, level = 0.05, 100.0, 90.0
    basket = unlike_basket(dim, rate)
    equation = Equation(
        process=basket.process,
        x0=basket.x0,
        horizon=1.0,
        terminal=lambda x: jnp.maximum(geometric_mean(x) - strike, 0.0),
        driver=lambda t, x, y, z: -rate * y,
        boundary=Absorbing(lambda x: geometric_mean(x) - level, 0.0),
    )

    def exact(t: Any, x: jax.Array) -> jax.Array:
        terms = (strike, level, 1.0, rate, basket.drift, basket.volatility, 0.0)
        return knock_out_call(1.0 - t, geometric_mean(x), *terms)

    return Benchmark("knock_out_basket", equation, _SOURCE, exact)


def knock_out_call(
    left: Any,
    spot: Any,
    strike: Any,
    level: Any,
    side: float,
    rate: Any,
    drift: Any,
    volatility: Any,
    rebate: Any,
) -> jax.Array:
    """With the time `left`. `side` is 1 for a barrier below the spot, and −1 for one above."""
    deviation, power = volatility * root(left), drift / volatility**2 - 0.5

    def above(spot: Any, bound: Any) -> jax.Array:
        """The value of S − strike, paid if S ends above the bound."""
        lower = jnp.log(spot / bound) / deviation + power * deviation
        forward = spot * jnp.exp(drift * left)
        return jnp.exp(-rate * left) * (forward * ndtr(lower + deviation) - strike * ndtr(lower))

    def on_our_side(spot: Any) -> jax.Array:
        beyond = above(spot, jnp.maximum(strike, level))
        return beyond if side > 0 else above(spot, strike) - beyond

    ratio, speed = level / spot, jnp.sqrt(power**2 + 2 * rate / volatility**2)
    hit = sum(
        ratio ** (power + s) * ndtr(side * (jnp.log(ratio) / deviation + s * deviation))
        for s in (speed, -speed)
    )
    price = on_our_side(spot) - ratio ** (2 * power) * on_our_side(level * ratio) + rebate * hit
    return jnp.where(side * (spot - level) > 0, price, rebate)
