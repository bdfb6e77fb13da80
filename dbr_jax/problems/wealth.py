"""Savings, payouts and contracts with one or two states."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from dbr_jax.boundaries import Absorbing
from dbr_jax.equation import Equation, Event
from dbr_jax.problems.benchmark import Benchmark
from dbr_jax.problems.reference.heston_fourier import Period, heston_call
from dbr_jax.problems.reference.withdrawals import Guarantee, guarantee_value
from dbr_jax.processes import Controlled, Diffusion, Heston


def dividend_rate() -> Benchmark:
    """An insurer pays dividends at a rate of at most ten, until it is ruined.

    It is best to pay in full above a threshold, where ∂u/∂x = 1, and nothing below it. The
    reference is exact. After JoschaDux/Optimal_Dividends_with_Bankruptcy.
    """
    income, most, discount, start = 1.0, 10.0, 0.1, 1.0
    process = Controlled(
        drift=lambda t, x, a: income - a,
        sigma=lambda t, x, a: 1.0,
        cost=lambda t, x, a: a[0],
        bounds=(0.0, most),
        maximize=True,
    )
    equation = Equation(
        process=process,
        x0=[start],
        horizon=math.inf,
        terminal=None,
        driver=lambda t, x, y, z: -discount * y,
        boundary=Absorbing(lambda x: x[0], 0.0),
    )

    def exponents(drift: float) -> np.ndarray:
        """The two r for which exp(r x) solves the equation without its source."""
        return -drift + np.array([1, -1]) * math.sqrt(drift**2 + 2 * discount)

    up, down = exponents(income)
    at_threshold = most / discount + 1 / exponents(income - most)[1]
    threshold = math.log((1 - at_threshold * down) / (1 - at_threshold * up)) / (up - down)
    # The start is below the threshold, where u is a multiple of exp(up x) − exp(down x).
    slope = up * math.exp(up * threshold) - down * math.exp(down * threshold)
    value = (math.exp(up * start) - math.exp(down * start)) / slope
    return Benchmark("dividend_rate", equation, "closed form", compute_reference=lambda: value)


def growth() -> Benchmark:
    """Ramsey's model: the best consumption out of capital, with the utility −1/c and no noise.

    A costly wall keeps capital positive. The reference follows the saddle path, and has seven
    digits. After the examples of EconPDEs.jl.
    """
    productivity, share, depreciation, discount = 0.5, 0.3, 0.05, 0.05

    def drift(t: Array, x: Array, a: Array) -> Array:
        return productivity * jnp.maximum(x, 1e-6) ** share - depreciation * x - a

    process = Controlled(
        drift, lambda t, x, a: 0.0, lambda t, x, a: -1 / a[0], bounds=(0.01, 5.0), maximize=True
    )
    equation = Equation(
        process=process,
        x0=[1.0],
        horizon=math.inf,
        terminal=None,
        driver=lambda t, x, y, z: -discount * y,
        boundary=Absorbing(lambda x: x[0] - 0.18, -100.0),
    )
    return Benchmark("growth", equation, "the saddle path", compute_reference=lambda: -43.46621)


def trading_costs() -> Benchmark:
    """Davis and Norman's cash and stock, traded for a fee at up to five times the wealth a year.

    The actions are the rates of buying and of selling. The reference is from a grid in the stock's
    share of the wealth, and has five digits.
    """
    fee, excess_return, volatility, fastest, least_wealth = 0.01, 0.06, 0.2, 5.0, 0.05

    def drift(t: Array, x: Array, a: Array) -> Array:
        bought, sold = a * jnp.sum(x)
        into_cash = (1 - fee) * sold - (1 + fee) * bought
        return jnp.stack([into_cash, excess_return * x[1] + bought - sold])

    def utility(x: Array) -> Array:
        cash, stock = x
        return -1 / jnp.maximum(cash + stock - fee * jnp.abs(stock), least_wealth) ** 2

    process = Controlled(
        drift,
        sigma=lambda t, x, a: np.array([0.0, volatility]) * x,
        bounds=(np.zeros(2), np.full(2, fastest)),
        maximize=True,
    )
    equation = Equation(process, x0=[1.0, 0.0], horizon=5.0, terminal=utility)
    return Benchmark("trading_costs", equation, "a grid", compute_reference=lambda: -0.87995)


def annuity() -> Benchmark:
    """An annuity whose holder may withdraw the whole premium, however its account performs.

    The states are the account, which is empty at or below zero, and what is left of the guarantee.
    The reference is extrapolated from three grids, and is good to 0.001.
    """
    terms = Guarantee(
        premium=100.0, horizon=10.0, rate=0.05, fee=0.01, volatility=0.2, penalty=0.1, haste=4
    )
    free = terms.premium / terms.horizon

    def drift(t: Array, x: Array, a: Array) -> Array:
        return jnp.stack([(terms.rate - terms.fee) * jnp.maximum(x[0], 0.0) - a[0], -a[0]])

    def account_alone(t: Array, x: Array) -> Array:
        return jnp.maximum(x[0], 0.0) * jnp.exp(-terms.fee * (terms.horizon - t))

    process = Controlled(
        drift,
        sigma=lambda t, x, a: np.array([terms.volatility, 0.0]) * jnp.maximum(x[0], 0.0),
        cost=lambda t, x, a: a[0] - terms.penalty * jnp.maximum(a[0] - free, 0.0),
        # The Hamiltonian is linear between these rates, so no other can be better.
        choices=[0.0, free, terms.haste * free],
        maximize=True,
    )
    equation = Equation(
        process=process,
        x0=[terms.premium, terms.premium],
        horizon=terms.horizon,
        terminal=lambda x: jnp.maximum(x[0], (1 - terms.penalty) * x[1]),
        driver=lambda t, x, y, z: -terms.rate * y,
        boundary=Absorbing(lambda x: x[1], account_alone),
    )
    value = functools.partial(guarantee_value, terms)
    return Benchmark("annuity", equation, "backward induction on a grid", compute_reference=value)


def tarf() -> Benchmark:
    """A target redemption forward: monthly gains until they sum to a target, and doubled losses.

    The states are the exchange rate and that sum. The reference is from Sobol points, to 0.04%.
    """
    strike, target, notional, leverage, months = 1.08, 0.15, 1e6, 2.0, 24

    def add_gain(x: Array) -> Array:
        return jnp.stack([x[0], x[1] + jnp.maximum(x[0] - strike, 0.0)])

    def settle(x: Array) -> Array:
        excess, room = x[0] - strike, target - x[1]
        amount = jnp.where(excess > 0, jnp.minimum(excess, room), leverage * excess)
        return jnp.where(room > 0, notional * amount, 0.0)

    equation = Equation(
        process=Diffusion(
            lambda t, x: np.array([0.015, 0.0]) * x, lambda t, x: np.array([0.09, 0.0]) * x
        ),
        x0=[1.1, 0.0],
        horizon=months / 12,
        terminal=lambda x: jnp.zeros(()),
        driver=lambda t, x, y, z: -0.04 * y,
        events=[Event(month / 12, add_gain, settle) for month in range(1, months + 1)],
    )
    return Benchmark("tarf", equation, "Sobol points", compute_reference=lambda: -665_409.0)


def smile() -> Benchmark:
    """48 options out of the money on one Heston model: eight strikes at each of six expiries.

    The shortest lasts a week, and the longest two years. The references are good to eight decimals.
    """
    spot, variance, rate = 100.0, 0.04, 0.03
    model = {"speed": 1.5, "level": 0.05, "volatility": 0.7, "correlation": -0.7}
    dates, deviations = np.array([7, 30, 91, 182, 365, 730]) / 365, np.linspace(-2.2, 1.3, 8)
    expiries = np.repeat(dates, len(deviations))
    strikes = (spot * np.exp(np.outer(np.sqrt(variance * dates), deviations))).round(1).ravel()
    is_put = strikes < spot

    def expire(date: float) -> Event:
        signs = np.where(expiries == date, np.where(is_put, -1.0, 1.0), 0.0)
        return Event(date, payment=lambda x: jnp.maximum(signs * (x[0] - strikes), 0.0))

    equation = Equation(
        process=Heston(rate, **model),
        x0=[spot, variance],
        horizon=dates[-1],
        terminal=lambda x: jnp.zeros(len(strikes)),
        driver=lambda t, x, y, z: -rate * y,
        events=[expire(date) for date in dates],
    )

    def values() -> np.ndarray:
        start = np.array([spot]), np.array([variance])
        calls = [
            heston_call(*start, strike, rate, [Period(expiry, **model)])[0].item()
            for strike, expiry in zip(strikes, expiries, strict=True)
        ]
        forwards = spot - strikes * np.exp(-rate * expiries)
        return np.array(calls) - np.where(is_put, forwards, 0.0)

    return Benchmark("smile", equation, "Fourier integral", compute_reference=values)
