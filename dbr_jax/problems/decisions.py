"""Contracts with modes and decisions: swing, storage, switching, calls and conversions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dbr_jax.equation import Equation, Event, Jumps
from dbr_jax.problems.benchmark import UNKNOWN, Benchmark
from dbr_jax.problems.reference.binomial_tree import tree_put
from dbr_jax.problems.reference.decision_differences import induction_value
from dbr_jax.processes import Diffusion, GeometricBrownian

_INDUCTION = "backward induction on a grid"
# Of `gas_storage`: days → the value of its first component, from a grid, with five digits.
EMPTY_GAS_STORE = {52: 258.51, 365: 833.90}


def swing(rights: int = 3) -> Benchmark:
    """On each month's end one right may be used for (price − 20)⁺. Component i has i + 1 rights."""
    speed, volatility, strike, dates = 3.0, 0.7, 20.0, np.arange(1, 13) / 12

    def use(x: Array, y: Array) -> Array:
        fewer = jnp.concatenate([jnp.zeros(1), y[:-1]])
        return jnp.maximum(y, fewer + jnp.maximum(strike * jnp.exp(x[0]) - strike, 0))

    equation = Equation(
        process=Diffusion(lambda t, x: -speed * x, lambda t, x: volatility),
        x0=[0.0],
        horizon=1.0,
        terminal=lambda x: jnp.zeros(rights),
        events=[Event(date, update=use) for date in dates],
    )

    def decide(t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        fewer = np.pad(y[:, :-1], ((0, 0), (1, 0)))
        return np.maximum(y, fewer + strike * np.maximum(np.exp(x) - 1, 0))

    value = functools.partial(
        induction_value,
        start=0.0,
        drift=lambda x: -speed * x,
        volatility=volatility,
        reach=2.0,
        times=dates.tolist(),
        decide=decide,
        terminal=lambda x: np.zeros((len(x), rights)),
    )
    return Benchmark("swing", equation, _INDUCTION, compute_reference=value)


def storage(capacity: int = 50, days: int = 366) -> Benchmark:
    """Each day one unit of gas may be bought or sold. Component i holds i units.

    What is left is sold at the last price. It is a case of QuantLib's tests.
    """
    level, volatility, rate, stock = 3.0, 0.5, 0.1, np.arange(capacity + 1.0)
    dates = np.cumsum(np.where(np.arange(days) < 14, 1 / 365, 1 / 366))

    def trade(x: Array, y: Array) -> Array:
        price = jnp.exp(x[0])
        bought = jnp.append(y[1:] - price, y[-1])
        sold = jnp.append(y[0], y[:-1] + price)
        return jnp.maximum(y, jnp.maximum(bought, sold))

    equation = Equation(
        process=Diffusion(lambda t, x: level - x, lambda t, x: volatility),
        x0=[level],
        horizon=float(dates[-1]),
        terminal=lambda x: stock * jnp.exp(x[0]),
        driver=lambda t, x, y, z: -rate * y,
        events=[Event(date, update=trade) for date in dates],
    )

    def decide(t: float, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        net = np.pad(y - stock * np.exp(x), ((0, 0), (1, 1)), "edge")
        return np.max([net[:, :-2], net[:, 1:-1], net[:, 2:]], axis=0) + stock * np.exp(x)

    value = functools.partial(
        induction_value,
        start=level,
        drift=lambda x: level - x,
        volatility=volatility,
        reach=2.2,
        times=dates.tolist(),
        decide=decide,
        terminal=lambda x: stock * np.exp(x),
        discount=rate,
    )
    return Benchmark("storage", equation, _INDUCTION, compute_reference=value)


def plant(dim: int = 2) -> Benchmark:
    """A power plant that is off, at half or at full load (Carmona and Ludkovski 2008).

    The states are the logarithms of the price of power, which spikes, and of d − 1 fuels.
    """
    speeds = np.array([5.0] + [2.0] * (dim - 1))
    levels = np.log([50.0] + [6.0] * (dim - 1))
    loadings = np.diag([0.5] + [0.24] * (dim - 1))
    loadings[1:, 0] = 0.32
    halved_variances = np.sum(loadings**2, axis=1) / 2
    output, heat_rate = np.array([0, 0.438, 0.876]), np.array([0, 7.5, 10])

    def profit(t: Array, x: Array, y: Array, z: Array) -> Array:
        power, fuel = jnp.exp(x[0]), jnp.exp(x[1:]).mean()
        return output * (power - heat_rate * fuel) - np.array([1, 1.1, 1.2])

    equation = Equation(
        process=Diffusion(
            lambda t, x: speeds * (levels - x) - halved_variances, lambda t, x: loadings
        ),
        x0=levels,
        horizon=0.25,
        terminal=lambda x: jnp.zeros(3),
        driver=profit,
        jumps=Jumps(8.0, lambda key, t, x: x.at[0].add(0.1 * jax.random.exponential(key))),
        constraint=lambda t, x, y: jnp.maximum(y, y.max() - 0.01 * jnp.exp(x[1:]).mean()),
        exercise_times=np.arange(180) / 720,
    )
    if dim != 2:
        return Benchmark("plant", equation, UNKNOWN)
    source = "backward induction on a grid in both states"
    return Benchmark(
        "plant", equation, source, compute_reference=lambda: (0.64226, 0.70226, 0.64226)
    )


def convertible(hazard: float = 0.0, drop: float = 0.0) -> Benchmark:
    """A five-year bond that can be converted, put and called (Ayache, Forsyth and Vetzal 2003).

    Default comes at the rate `hazard`, and takes the share `drop` off the stock.
    """
    rate, coupon = 0.05, 4.0

    def convert_or_call(t: Array, x: Array, y: Array) -> Array:
        call_price = jnp.where(t >= 2, 110 + 2 * coupon * (t % 0.5), jnp.inf)
        return jnp.maximum(x[0], jnp.minimum(y, call_price))

    coupons = [Event(half / 2, payment=lambda x: coupon) for half in range(1, 10)]
    equation = Equation(
        process=GeometricBrownian(rate + hazard * drop, 0.2),
        x0=[100.0],
        horizon=5.0,
        terminal=lambda x: jnp.maximum(x[0], 100 + coupon),
        driver=lambda t, x, y, z: hazard * (1 - drop) * x[0] - (rate + hazard) * y,
        events=[*coupons, Event(3.0, update=lambda x, y: jnp.maximum(y, 105))],
        constraint=convert_or_call,
    )
    published = {(0.0, 0.0): 125.9529, (0.02, 0.0): 124.9178, (0.02, 1.0): 122.7316}
    if (value := published.get((hazard, drop * bool(hazard)))) is None:
        return Benchmark("convertible", equation, UNKNOWN)
    source = "Ayache, Forsyth and Vetzal 2003"
    return Benchmark("convertible", equation, source, compute_reference=lambda: value)


def callable_note() -> Benchmark:
    """Pays 2.5 each quarter and min(100, S / 0.8) after two years. The issuer may call at 100."""
    rate, volatility, coupon, dates = 0.03, 0.25, 2.5, np.arange(1, 9) / 4

    def event(date: float) -> Event:
        call = None if date == dates[-1] else lambda x, y: jnp.minimum(y, 100.0)
        return Event(date, payment=lambda x: coupon, update=call)

    equation = Equation(
        process=GeometricBrownian(rate, volatility),
        x0=[100.0],
        horizon=2.0,
        terminal=lambda x: jnp.minimum(100.0, x[0] / 0.8),
        driver=lambda t, x, y, z: -rate * y,
        events=[event(date) for date in dates],
    )

    def value() -> float:
        return induction_value(
            start=np.log(100),
            drift=lambda x: np.full_like(x, rate - volatility**2 / 2),
            volatility=volatility,
            reach=2.2,
            times=dates.tolist(),
            decide=lambda t, x, y: coupon + np.minimum(y, 100),
            terminal=lambda x: np.minimum(100, np.exp(x) / 0.8),
            discount=rate,
        ).item()

    return Benchmark("callable_note", equation, _INDUCTION, compute_reference=value)


def put_strip(count: int = 20) -> Benchmark:
    """Monthly Bermudan puts on a stock at 100, with strikes from 80 to 120, as one system."""
    rate = 0.05
    volatility = 0.25
    strikes = np.linspace(80, 120, count)
    dates = np.arange(1, 13) / 12

    def payoffs(x: Array) -> Array:
        return jnp.maximum(strikes - x[0], 0.0)

    equation = Equation(
        process=GeometricBrownian(rate, volatility),
        x0=[100.0],
        horizon=1.0,
        terminal=payoffs,
        driver=lambda t, x, y, z: -rate * y,
        obstacle=lambda t, x: payoffs(x),
        exercise_times=dates,
    )
    put = functools.partial(
        tree_put, spot=100.0, rate=rate, drift=rate, volatility=volatility, horizon=1.0
    )

    def prices() -> list[float]:
        return [put(strike=k, exercise_times=dates.tolist()).price for k in strikes]

    return Benchmark("put_strip", equation, "binomial trees", compute_reference=prices)


def bermudan_swaption(rates: int = 20, factors: int = 5) -> Benchmark:
    """A payer swaption in a LIBOR market model of half-yearly rates, all at 5% with 20% volatility.

    Rate i is fixed at (i + 1) / 2, when the swap on the rates that are left may be entered. The
    states are their logarithms. The numeraire is the last bond, and u is in basis points.
    """
    tenor, strike, volatility = 0.5, 0.05, 0.2
    resets = tenor * np.arange(1, rates + 1)
    sizes, axes = np.linalg.eigh(np.exp(-0.1 * np.abs(resets[:, None] - resets)))
    loadings = (axes * np.sqrt(sizes))[:, -factors:]
    loadings *= volatility / np.linalg.norm(loadings, axis=1, keepdims=True)
    later = np.triu(loadings @ loadings.T, 1)
    last_bond = 1e4 * (1 + tenor * strike) ** -(rates + 1)

    def drift(t: Array, x: Array) -> Array:
        return -later @ jax.nn.sigmoid(x + np.log(tenor)) - volatility**2 / 2

    def swap(t: Array, x: Array) -> Array:
        growth = jnp.log1p(tenor * jnp.exp(x))
        bonds = jnp.exp(np.triu(np.ones((rates, rates)), 1) @ growth)
        legs = (resets > t - tenor / 2) * tenor * (jnp.exp(x) - strike) * bonds
        return last_bond * jnp.maximum(legs.sum(), 0)

    equation = Equation(
        process=Diffusion(drift, lambda t, x: loadings),
        x0=np.full(rates, np.log(strike)),
        horizon=resets[-1],
        terminal=lambda x: swap(resets[-1], x),
        obstacle=swap,
        exercise_times=resets,
    )
    return Benchmark("bermudan_swaption", equation, UNKNOWN)


def gas_storage(days: int = 52) -> Benchmark:
    """A store with 41 levels, on short, long and seasonal factors. Component i holds i units.

    On each of its days one unit may go in, or up to two may come out. A reference is known only
    for the empty store, in `EMPTY_GAS_STORE`, so the equation comes without one.
    """
    forwards = np.array([28, 27.5, 27.5, 28, 28.5, 29.5, 31, 33, 34.5, 35, 34.5, 32])
    speed, volatilities, spread = 12.0, np.array([1.0, 0.25, 0.2]), 0.01

    def trade_on(t: float) -> Event:
        loadings = np.array([1, 1, -np.cos(2 * np.pi * (t - 0.3)) / 2])
        durations = np.array([-np.expm1(-2 * speed * t) / (2 * speed), t, t])
        level = (
            np.log(forwards[int(12 * t - 1e-8)]) - durations @ (loadings * volatilities) ** 2 / 2
        )

        def trade(x: Array, y: Array) -> Array:
            price, padded = (
                jnp.exp(level + loadings @ x),
                jnp.pad(y, (2, 1), constant_values=-jnp.inf),
            )
            bought = padded[3:] - (1 + spread) * price
            sold = [
                padded[2 - units : -1 - units] + units * (1 - spread) * price for units in (1, 2)
            ]
            return jnp.stack([y, bought, *sold]).max(axis=0)

        return Event(t, update=trade)

    equation = Equation(
        process=Diffusion(lambda t, x: np.array([-speed, 0, 0]) * x, lambda t, x: volatilities),
        x0=np.zeros(3),
        horizon=1.0,
        terminal=lambda x: jnp.zeros(41),
        driver=lambda t, x, y, z: -0.03 * y,
        events=[trade_on(day / days) for day in range(1, days + 1)],
    )
    return Benchmark("gas_storage", equation, UNKNOWN)
