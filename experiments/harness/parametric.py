"""Equations as functions of their parameters, with references for their derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import dbr_jax as dbr
from dbr_jax import problems
from dbr_jax.problems.reference.binomial_tree import tree_put
from dbr_jax.problems.reference.heston_fourier import Period, heston_call
from dbr_jax.problems.reference.hjb_quadrature import hjb_value
from dbr_jax.problems.reference.riccati import quadratic_cost

Parameters = dict[str, Any]
_OPTION = {"spot": 100.0, "strike": 105.0, "volatility": 0.25, "rate": 0.04, "horizon": 1.5}


class Parametric(NamedTuple):
    make: Callable[[Parameters], dbr.Equation]
    params: Parameters
    slopes: Callable[[], Parameters]  # The reference.
    target: float  # The largest relative error of each parameter's slopes, in norm.


def differences(value: Callable[..., Any], params: Parameters, share: float = 1e-5) -> Parameters:
    """Central differences of `value(**params)`, in float64."""
    found = {}
    for name, array in params.items():
        step = share * np.abs(array).max()
        shifts = step * np.eye(np.size(array)).reshape(-1, *np.shape(array))
        ends = [[value(**params | {name: array + side * s}) for s in shifts] for side in (1, -1)]
        found[name] = np.subtract(ends[0], ends[1]).reshape(np.shape(array)) / (2 * step)
    return found


def _option(p: Parameters, payoff: Callable[..., Any], is_american: bool = False) -> dbr.Equation:
    return dbr.Equation(
        process=dbr.GeometricBrownian(p["rate"], p["volatility"]),
        x0=p["spot"],
        horizon=p["horizon"],
        terminal=lambda x: payoff(x[0] - p["strike"]),
        driver=lambda t, x, y, z: -p["rate"] * y,
        obstacle=(lambda t, x: payoff(x[0] - p["strike"])) if is_american else None,
    )


def digital_price(spot: Any, strike: Any, volatility: Any, rate: Any, horizon: Any) -> Any:
    deviation = volatility * np.sqrt(horizon)
    moneyness = (np.log(spot / strike) + rate * horizon) / deviation
    return np.exp(-rate * horizon) * special.ndtr(moneyness - deviation / 2)


def call_price(spot: Any, strike: Any, volatility: Any, rate: Any, horizon: Any) -> Any:
    asset = digital_price(spot, strike, volatility, rate + volatility**2, horizon)
    cash = digital_price(spot, strike, volatility, rate, horizon)
    return spot * np.exp((rate + volatility**2) * horizon) * asset - strike * cash


def call() -> Parametric:
    def make(p: Parameters) -> dbr.Equation:
        return _option(p, lambda gain: jnp.maximum(gain, 0))

    return Parametric(make, _OPTION, lambda: differences(call_price, _OPTION), 5e-3)


def digital() -> Parametric:
    def make(p: Parameters) -> dbr.Equation:
        return _option(p, lambda gain: jnp.where(gain > 0, 1.0, 0.0))

    return Parametric(make, _OPTION, lambda: differences(digital_price, _OPTION), 0.02)


def american_put() -> Parametric:
    fixed = {"spot": 40.0, "strike": 40.0, "horizon": 1.0}
    params = {"volatility": 0.2, "rate": 0.06}

    def make(p: Parameters) -> dbr.Equation:
        return _option(fixed | p, lambda gain: jnp.maximum(-gain, 0), is_american=True)

    def price(volatility: float, rate: float) -> float:
        return tree_put(volatility=volatility, rate=rate, drift=rate, **fixed).price  # type: ignore[arg-type]

    return Parametric(make, params, lambda: differences(price, params, 0.01), 0.01)


def heston() -> Parametric:
    spot, strike, rate, horizon = 100.0, 105.0, 0.03, 1.0
    params = {"variance": 0.04, "speed": 1.5, "level": 0.06, "volatility": 0.5, "correlation": -0.7}

    def make(p: Parameters) -> dbr.Equation:
        return dbr.Equation(
            process=dbr.Heston(rate, p["speed"], p["level"], p["volatility"], p["correlation"]),
            x0=[spot, p["variance"]],
            horizon=horizon,
            terminal=lambda x: jnp.maximum(x[0] - strike, 0),
            driver=lambda t, x, y, z: -rate * y,
        )

    def price(variance: float, **model: float) -> float:
        start = np.array([spot]), np.array([variance])
        return heston_call(*start, strike, rate, [Period(horizon, **model)])[0][0]

    return Parametric(make, params, lambda: differences(price, params), 0.02)


def book() -> Parametric:
    benchmark = problems.get("book")
    equation: Any = benchmark.equation
    spots, volatility = equation.x0, equation.process.volatility

    def make(p: Parameters) -> dbr.Equation:
        return dataclasses.replace(equation, process=dataclasses.replace(equation.process, **p))

    def vegas() -> Parameters:
        """Each call's vega is σ T S² times its gamma."""
        up, down = benchmark.field(0.0, np.outer([1 + 1e-5, 1 - 1e-5], spots))[1]
        return {"volatility": volatility * equation.horizon * spots * (up - down) / 2e-5}

    return Parametric(make, {"volatility": volatility}, vegas, 0.01)


def hjb() -> Parametric:
    equation, params = problems.get("hjb", dim=100).equation, {"strength": 20.0}

    def make(p: Parameters) -> dbr.Equation:
        return dataclasses.replace(equation, driver=lambda t, x, y, z: -p["strength"] * z @ z / 2)

    def value(strength: float) -> float:
        return hjb_value(equation.dim, strength, equation.horizon)

    return Parametric(make, params, lambda: differences(value, params), 0.01)


def tracker() -> Parametric:
    equation: Any = problems.get("tracker").equation
    x0, zero = equation.x0, np.zeros(equation.dim)
    feedback = np.asarray(jax.jacfwd(equation.process.drift, 1)(0.0, zero), float)
    running = np.asarray(jax.hessian(equation.driver, 1)(0.0, zero, 0.0, zero), float) / 2
    final = np.asarray(jax.hessian(equation.terminal)(zero), float) / 2

    def make(p: Parameters) -> dbr.Equation:
        process = dataclasses.replace(equation.process, drift=lambda t, x: p["feedback"] @ x)
        return dataclasses.replace(equation, process=process)

    def cost(feedback: np.ndarray) -> float:
        return quadratic_cost(equation.horizon, x0[None], feedback, running, final)[0][0]

    params = {"feedback": feedback}
    return Parametric(make, params, lambda: differences(cost, params), 0.02)


CASES = {case.__name__: case for case in (call, digital, american_put, heston, book, hjb, tracker)}
