"""QuantLib's Longstaff–Schwartz basket engine on the catalogue's max-call, for comparison."""

import importlib.util
import time
from typing import Any

import numpy as np

from dbr_jax.problems import Benchmark
from experiments.harness.runs import Record

_STRIKE, _RATE = 100.0, 0.05  # Of `problems.max_call`; the equation holds them inside functions.


def is_installed() -> bool:
    return importlib.util.find_spec("QuantLib") is not None


def price(benchmark: Benchmark, paths: int, order: int, seed: int) -> Record:
    """Fits the policy on a quarter as many paths as it is priced on, with antithetic pairs."""
    import QuantLib as ql

    equation = benchmark.equation
    process: Any = equation.process
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()

    def curve(rate: float) -> Any:
        return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))

    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), process.volatility, days)
    assets = [
        ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(float(spot))),
            curve(_RATE - process.drift),
            curve(_RATE),
            ql.BlackVolTermStructureHandle(volatility),
        )
        for spot in equation.x0
    ]
    # The engine may stop at each of its time steps, which makes them the even Bermudan dates.
    # Calendar dates would be rounded to whole days.
    option = ql.BasketOption(
        ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, _STRIKE)),
        ql.AmericanExercise(today, today + round(365 * equation.horizon)),
    )
    engine = ql.MCAmericanBasketEngine(
        ql.StochasticProcessArray(assets, np.eye(len(assets)).tolist()),
        "pseudorandom",
        timeSteps=len(equation.exercise_times),
        antitheticVariate=True,
        requiredSamples=paths,
        nCalibrationSamples=paths // 4,
        polynomOrder=order,
        seed=seed + 1,  # Zero would seed it from the clock.
    )
    option.setPricingEngine(engine)
    start = time.perf_counter()
    return {
        "y0": option.NPV(),
        "standard_error": option.errorEstimate(),
        "seconds": time.perf_counter() - start,
        "version": ql.__version__,
    }
