"""QuantLib's price of a random contract, with an estimate of its own error."""

from typing import Any

import numpy as np
from scipy import stats

from experiments.harness.contracts import YEAR, Contract

_GRIDS = {  # Times, prices and variances of the coarser of two finite-difference grids.
    "black_scholes": (1000, 1500),
    "local_volatility": (500, 800),
    "heston": (100, 200, 50),
}
_DAMPING = 2  # Implicit steps, which smooth the payoff's kink.
_SURFACE = (24, 1500)  # Times and prices at which QuantLib interpolates a local volatility.


def price(contract: Contract) -> tuple[float, float]:
    """With finite differences, the error is the change from a grid half as fine."""
    import QuantLib as ql

    if contract.model == "square_root_rate":
        return _bond_option(ql, contract), 0.0
    today = ql.Settings.instance().evaluationDate
    exercise = {
        "european": lambda: ql.EuropeanExercise(today + contract.days),
        "american": lambda: ql.AmericanExercise(today, today + contract.days),
        "bermudan": lambda: ql.BermudanExercise(
            [today + day for day in (*contract.exercise_days, contract.days)]
        ),
    }[contract.style]()
    option = ql.VanillaOption(ql.PlainVanillaPayoff(contract.sign, contract.strike), exercise)
    model = _model(ql, contract)

    def value(engine: Any) -> float:
        option.setPricingEngine(engine)
        return float(option.NPV())

    if not contract.dividends and contract.style == "european":
        if contract.model == "heston":
            return value(ql.AnalyticHestonEngine(model, 1e-10, 10**6)), 0.0
        if contract.model == "black_scholes":
            return value(ql.AnalyticEuropeanEngine(model)), 0.0
    dividends = ql.DividendVector(
        [today + day for day, _ in contract.dividends], [amount for _, amount in contract.dividends]
    )

    def on_grid(fineness: int) -> float:
        sizes = [fineness * size for size in _GRIDS[contract.model]]
        if contract.model == "heston":
            return value(ql.FdHestonVanillaEngine(model, dividends, *sizes, _DAMPING))
        scheme = ql.FdmSchemeDesc.Douglas()
        is_local = contract.model == "local_volatility"
        return value(
            ql.FdBlackScholesVanillaEngine(model, dividends, *sizes, _DAMPING, scheme, is_local)
        )

    coarse, fine = on_grid(1), on_grid(2)
    # Exercise at any time makes the grid's error of first order; otherwise it is of second.
    return fine + (fine - coarse) / (1 if contract.style == "american" else 3), abs(fine - coarse)


def _model(ql: Any, contract: Contract) -> Any:
    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    spot, numbers = ql.QuoteHandle(ql.SimpleQuote(contract.spot)), contract.numbers
    rate, dividend_yield = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, days))
        for level in (contract.rate, contract.dividend_yield)
    )
    if contract.model == "heston":
        named = (numbers[name] for name in ("speed", "level", "volatility", "correlation"))
        variance = contract.volatility**2
        return ql.HestonModel(ql.HestonProcess(rate, dividend_yield, spot, variance, *named))
    is_local = contract.model == "local_volatility"
    # This volatility also sets the width of the grid.
    flat = ql.BlackConstantVol(today, ql.NullCalendar(), contract.volatility * (1 + is_local), days)
    parts = [spot, dividend_yield, rate, ql.BlackVolTermStructureHandle(flat)]
    if is_local:
        times = contract.horizon * np.linspace(1e-9, 1, _SURFACE[0])
        reach = 12 * contract.volatility * contract.horizon**0.5
        prices = contract.spot * np.exp(np.linspace(-reach, reach, _SURFACE[1]))
        table = ql.Matrix(contract.local_volatility(times[None], prices[:, None]).tolist())
        surface = ql.FixedLocalVolSurface(today, times.tolist(), prices.tolist(), table, days)
        surface.enableExtrapolation()
        parts.append(ql.LocalVolTermStructureHandle(surface))
    return ql.GeneralizedBlackScholesProcess(*parts)


def _bond_option(ql: Any, contract: Contract) -> float:
    """QuantLib's noncentral χ² fails for a large noncentrality, so SciPy's takes its place."""
    numbers, horizon = contract.numbers, contract.horizon
    model = ql.CoxIngersollRoss(
        contract.rate, numbers["level"], numbers["speed"], contract.volatility
    )
    coupons = sum(amount * model.discount(day / YEAR) for day, amount in contract.dividends)
    variance, (factor, duration) = contract.volatility**2, contract.bond_factors()
    gap = (numbers["speed"] ** 2 + 2 * variance) ** 0.5
    fading = 2 * gap / (variance * np.expm1(gap * horizon))
    strike_rate = np.log(factor / contract.strike) / duration

    def chance(weight: float) -> float:
        scale = fading + (numbers["speed"] + gap) / variance + weight
        freedom = 4 * numbers["speed"] * numbers["level"] / variance
        law = stats.ncx2(freedom, 2 * fading**2 * contract.rate * np.exp(gap * horizon) / scale)
        return (law.cdf if contract.sign > 0 else law.sf)(2 * strike_rate * scale)

    bond = model.discount(horizon + numbers["tenor"])
    cash = contract.strike * model.discount(horizon)
    return float(coupons + contract.sign * (bond * chance(duration) - cash * chance(0)))
