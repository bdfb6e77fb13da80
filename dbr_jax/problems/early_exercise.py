"""American and Bermudan options. Payoffs are undiscounted, and f = −rate·y discounts them."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import UNKNOWN, Benchmark
from dbr_jax.problems.formulas import geometric_mean
from dbr_jax.problems.lognormal_basket import unlike_basket
from dbr_jax.problems.reference.binomial_tree import Greeks, tree_put
from dbr_jax.processes import Diffusion, GeometricBrownian

Dates = tuple[float, ...] | None

# Becker, Cheridito and Jentzen, "Deep optimal stopping", table 1: dim → spot → (lower, upper).
_MAX_CALL_RANGES: dict[int, dict[float, tuple[float, float]]] = {
    2: {90: (8.072, 8.075), 100: (13.895, 13.903), 110: (21.353, 21.346)},
    5: {90: (16.648, 16.640), 100: (26.156, 26.162), 110: (36.766, 36.777)},
    10: {90: (26.208, 26.272), 100: (38.321, 38.353), 110: (50.857, 50.914)},
    50: {90: (53.903, 54.211), 100: (69.582, 69.889), 110: (85.229, 85.697)},
    100: {90: (66.342, 66.771), 100: (83.380, 83.787), 110: (100.420, 100.906)},
    500: {90: (95.956, 96.337), 100: (116.235, 116.616), 110: (136.547, 136.983)},
}
# The same paper, table 2: dim → (lower, upper).
_ASYMMETRIC_RANGES = {10: (104.692, 104.791), 50: (227.386, 228.386), 100: (302.090, 303.441)}
_UNEVEN_DATES = (0.07, 0.2, 0.26, 0.55, 0.9, 1.0)
_REDUCED = "binomial tree on the one-dimensional reduction"


def max_call(dim: int = 5, spot: float = 100.0) -> Benchmark:
    """A Bermudan call on the dearest of independent assets, with nine dates in three years.

    Strike 100, rate 5%, dividend 10%, volatility 20%. Estimates are published for d = 2, 5, 10,
    50, 100 and 500 at spots 90, 100 and 110; `reference` is the middle of `reference_range`.
    """
    dim = validation.whole_number("dim", dim)
    spot = validation.positive_number("spot", spot)
    published = _MAX_CALL_RANGES.get(dim, {}).get(spot)
    return _max_call("max_call", np.full(dim, spot), 0.2, published, table=1)


def asymmetric_max_call(dim: int = 10) -> Benchmark:
    """`max_call` at spot 100 with the volatility 0.1 + i/(2d) for asset i = 1, …, d.

    Estimates are published for d = 10, 50 and 100.
    """
    dim = validation.whole_number("dim", dim)
    volatility = 0.1 + np.arange(1, dim + 1) / (2 * dim)
    published = _ASYMMETRIC_RANGES.get(dim)
    return _max_call("asymmetric_max_call", np.full(dim, 100.0), volatility, published, table=2)


def _max_call(
    name: str,
    x0: np.ndarray,
    volatility: float | np.ndarray,
    published: tuple[float, float] | None,
    table: int,
) -> Benchmark:
    equation = _option(
        GeometricBrownian(drift=-0.05, volatility=volatility),
        x0,
        lambda x: jnp.maximum(jnp.max(x) - 100, 0.0),
        rate=0.05,
        horizon=3.0,
        dates=_even_dates(9, 3.0),
    )
    if published is None:
        return Benchmark(name, equation, UNKNOWN)
    paper = 'Becker, Cheridito and Jentzen, "Deep optimal stopping"'
    return Benchmark(
        name,
        equation,
        f"{paper}, table {table}: middle of the range",
        reference_range=published,
        compute_reference=lambda: sum(published) / 2,
    )


def product_put(dim: int = 5) -> Benchmark:
    """An American put (1 − Πxᵢ)⁺ on independent assets: x0 = 1, rate 5%, volatility 20%, T = 1."""
    dim = validation.whole_number("dim", dim)
    equation = _option(
        GeometricBrownian(drift=0.05, volatility=0.2),
        np.ones(dim),
        lambda x: jnp.maximum(1 - jnp.prod(x), 0.0),
        rate=0.05,
    )
    return Benchmark(
        "product_put",
        equation,
        _REDUCED,
        compute_reference=lambda: _tree(1.0, 1.0, 0.05, 0.05 * dim, 0.2 * dim**0.5, None).price,
    )


def put(spot: float = 36.0, dates: int | None = None) -> Benchmark:
    """A put on one asset: strike 40, rate 6%, volatility 20%, T = 1.

    It is American, or Bermudan with `dates` evenly spaced dates that end at T.
    """
    spot = validation.positive_number("spot", spot)
    equation = _option(
        GeometricBrownian(drift=0.06, volatility=0.2),
        np.full(1, float(spot)),
        lambda x: jnp.maximum(40 - x[0], 0.0),
        rate=0.06,
        dates=_even_dates(dates, 1.0),
    )
    return Benchmark(
        "put",
        equation,
        "binomial tree",
        compute_reference=lambda: put_greeks(spot, dates).price,
        compute_z0=lambda: 0.2 * spot * put_greeks(spot, dates).delta,
    )


def put_greeks(spot: float = 36.0, dates: int | None = None) -> Greeks:
    """The tree's `price`, `delta` and `gamma` for `put(spot, dates)`."""
    spot = validation.positive_number("spot", spot)
    return _tree(spot, 40.0, 0.06, 0.06, 0.2, _even_dates(dates, 1.0))


def geometric_basket_put(dim: int = 5) -> Benchmark:
    """An American put on the geometric mean of unlike, correlated assets: strike 100, T = 1."""
    return _basket_put("geometric_basket_put", dim, None)


def bermudan_basket_put(dim: int = 5) -> Benchmark:
    """`geometric_basket_put` with exercise at 0.07, 0.2, 0.26, 0.55, 0.9 and 1 only."""
    return _basket_put("bermudan_basket_put", dim, _UNEVEN_DATES)


def perpetual_put() -> Benchmark:
    """An American put at the money that never expires."""
    strike, rate, volatility = 100.0, 0.05, 0.3
    power = 2 * rate / volatility**2
    threshold = strike * power / (1 + power)
    equation = Equation(
        process=GeometricBrownian(rate, volatility),
        x0=[strike],
        horizon=np.inf,
        terminal=None,
        driver=lambda t, x, y, z: -rate * y,
        obstacle=lambda t, x: jnp.maximum(strike - x[0], 0.0),
    )

    def exact(t: ArrayLike, x: Array) -> Array:
        waiting = (strike - threshold) * (threshold / jnp.maximum(x[0], threshold)) ** power
        return jnp.where(x[0] > threshold, waiting, strike - x[0])

    def points(count: int) -> np.ndarray:
        return np.geomspace(strike / 2, 2 * strike, count)[:, None]

    return Benchmark("perpetual_put", equation, "closed form", exact, points=points)


def put_grid() -> Benchmark:
    """Monthly Bermudan puts for a box of contracts: the states are spot, strike and volatility."""
    x0, rate, dates = [100.0, 100.0, 0.25], 0.05, np.arange(1, 12) / 12

    def payoff(x: Array) -> Array:
        return jnp.maximum(x[1] - x[0], 0.0)

    equation = Equation(
        process=Diffusion(
            drift=lambda t, x: jnp.array([rate * x[0], 0.0, 0.0]),
            sigma=lambda t, x: jnp.array([x[2] * x[0], 0.0, 0.0]),
        ),
        x0=x0,
        horizon=1.0,
        terminal=payoff,
        driver=lambda t, x, y, z: -rate * y,
        region=([99.0, 80.0, 0.15], [101.0, 120.0, 0.35]),
        obstacle=lambda t, x: payoff(x),
        exercise_times=dates,
    )

    def price() -> float:
        spot, strike, volatility = x0
        return _tree(spot, strike, rate, rate, volatility, tuple(dates)).price

    return Benchmark("put_grid", equation, "binomial tree", compute_reference=price)


def _basket_put(name: str, dim: int, dates: Dates) -> Benchmark:
    rate, strike = 0.06, 100.0
    basket = unlike_basket(dim, rate)
    equation = _option(
        basket.process,
        basket.x0,
        lambda x: jnp.maximum(strike - geometric_mean(x), 0.0),
        rate=rate,
        dates=dates,
    )

    def reference() -> float:
        return _tree(basket.spot, strike, rate, basket.drift, basket.volatility, dates).price

    return Benchmark(name, equation, _REDUCED, compute_reference=reference)


def _option(
    process: GeometricBrownian,
    x0: np.ndarray,
    payoff: Callable[[Array], Array],
    *,
    rate: float,
    horizon: float = 1.0,
    dates: Dates = None,
) -> Equation:
    return Equation(
        process=process,
        x0=x0,
        horizon=horizon,
        terminal=payoff,
        driver=lambda t, x, y, z: -rate * y,
        obstacle=lambda t, x: payoff(x),
        exercise_times=dates,
    )


def _even_dates(dates: int | None, horizon: float) -> Dates:
    if dates is None:
        return None
    dates = validation.whole_number("dates", dates)
    return tuple(horizon * n / dates for n in range(1, dates + 1))


@functools.cache
def _tree(
    spot: float, strike: float, rate: float, drift: float, volatility: float, dates: Dates
) -> Greeks:
    return tree_put(
        spot=spot,
        strike=strike,
        rate=rate,
        drift=drift,
        volatility=volatility,
        horizon=1.0,
        exercise_times=dates,
    )
