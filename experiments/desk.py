"""A desk's jobs: one price beside NumPy and QuantLib, books of several sizes, and a small change.

python -m experiments.desk --out=results/desk
"""

import dataclasses
import functools
import importlib.util
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import dbr_jax as dbr
from dbr_jax import problems
from experiments.harness import sobol_payoffs, summaries
from experiments.harness.cli import Command
from experiments.harness.options import Options, Settings, one_of
from experiments.harness.runs import Record
from experiments.harness.sobol_payoffs import Contract
from experiments.harness.study import Study
from experiments.harness.tables import Column, Table

_PATHS, _SCRAMBLES = 2**16, 40
_MOVE = 1.01  # Of the first volatility.
_SIZES = (5, 50, 500)
_PRICES = (
    summaries.PROBLEM,
    Column("method", "By"),
    Column("mean", "Mean", ".5f"),
    Column("deviation", "Std. dev.", ".1e"),
    Column("first", "First s", ".2f"),
    Column("seconds", "Later s", ".3f"),
)
_BOOKS = (
    Column("size", "Options", "d"),
    summaries.SECONDS,
    Column("worst", "Worst rel. error", ".3%"),
    Column("bound", "Worst rel. bound", ".3%"),
    Column("covered", "Within their bounds", ".1%"),
    Column("gradient", "Worst grad at T/2", ".1%"),
    Column("status", "Status"),
)
_CHANGE = (
    Column("start", "From"),
    summaries.SECONDS,
    summaries.STATED_ERROR,
    Column("change", "Change of y0", ".5f"),
    Column("deviation", "Its std. dev.", ".1e"),
)


def _repeated(method: str, price: Callable[[int], Any], seeds: int = _SCRAMBLES) -> Record:
    values, seconds = [], []
    for seed in range(seeds):
        started = time.perf_counter()
        values.append(float(price(seed)))
        seconds.append(time.perf_counter() - started)
    summary = {"mean": np.mean(values), "deviation": np.std(values, ddof=1)}
    return summary | {"method": method, "first": seconds[0], "seconds": np.median(seconds[1:])}


def _by_quantlib(contract: Contract, seed: int) -> float:
    """A basket, on its Sobol points. They are not scrambled, so the seed changes little."""
    import QuantLib as ql

    today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    rate = ql.YieldTermStructureHandle(ql.FlatForward(today, contract.process.drift, days))
    assets = [
        ql.BlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            rate,
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), v, days)),
        )
        for spot, v in zip(contract.equation.x0, contract.process.volatility, strict=True)
    ]
    process = ql.StochasticProcessArray(assets, contract.process.correlation.tolist())
    call = ql.PlainVanillaPayoff(ql.Option.Call, contract.equation.x0[0])
    option = ql.BasketOption(
        ql.AverageBasketPayoff(call, len(assets)), ql.EuropeanExercise(today + 365)
    )
    sizes = {"timeSteps": 1, "requiredSamples": _PATHS, "seed": 1 + seed}
    option.setPricingEngine(ql.MCEuropeanBasketEngine(process, "lowdiscrepancy", **sizes))
    return option.NPV()


def _prices(name: str) -> list[Record]:
    contract = sobol_payoffs.basket(24) if name == "basket" else sobol_payoffs.worst_of()
    equation = contract.equation if name == "basket" else problems.worst_of().equation

    def ours(seed: Any) -> jax.Array:
        return dbr.expectation(equation, _PATHS, seed=seed).value

    rows = [
        _repeated("expectation", ours),
        _repeated("the same under jit", jax.jit(ours)),
        _repeated("SciPy and NumPy", lambda seed: contract.by_sobol(_PATHS, seed, False)[0]),
    ]
    if name == "basket" and importlib.util.find_spec("QuantLib"):
        rows.append(_repeated("QuantLib", functools.partial(_by_quantlib, contract), seeds=3))
    return [row | {"problem": name} for row in rows]


def _book(size: int, settings: Settings) -> Record:
    benchmark = problems.basket_book(size)
    solution, exact = dbr.solve(benchmark.equation, dbr.Config(**settings)), benchmark.reference
    misses, x = np.abs(solution.y0 - np.array(exact)), dbr.simulate(solution, 0.5, 256)
    slopes = benchmark.field(0.5, x)[1]
    squares = np.sum((solution.grad(0.5, x, extrapolate=True) - slopes) ** 2, axis=(0, 2))
    return {
        "size": size,
        "seconds": solution.seconds,
        "worst": np.max(misses / exact),
        "bound": np.max(solution.errors / exact),
        "covered": np.mean(misses <= solution.errors),
        "gradient": float(np.sqrt(np.max(squares / np.sum(slopes**2, axis=(0, 2))))),
        "status": solution.status,
    }


def _change(each_seed: list[Settings]) -> list[Record]:
    before = problems.max_call(5).equation
    assert isinstance(before.process, dbr.GeometricBrownian)
    volatility = before.process.volatility * np.array([_MOVE, 1, 1, 1, 1])
    process = dataclasses.replace(before.process, volatility=volatility)
    after, found = dataclasses.replace(before, process=process), []
    for settings in each_seed:
        first = dbr.solve(before, config := dbr.Config(**settings))
        later = (dbr.solve(after, config, start) for start in (None, first))
        found.append([(each.seconds, each.error, each.y0 - first.y0) for each in later])
    means, deviations = np.mean(found, axis=0), np.std(found, axis=0, ddof=len(found) > 1)
    return [
        dict(zip(("seconds", "error", "change"), mean, strict=True))
        | {"start": start, "deviation": deviation[2]}
        for start, mean, deviation in zip(("nothing", "start"), means, deviations, strict=True)
    ]


def _define() -> Options:
    options, jobs = Options(runs=3, timed=True), ("prices", "books", "change")
    options.add_list("only", ",".join(jobs), "The jobs.", one_of(jobs))
    return options


def _body(study: Study) -> None:
    options, settings = study.options, study.options.single_setting()
    each_seed = [settings | {"seed": seed} for seed in options.seeds()]
    if "prices" in options.only:
        rows = [*_prices("worst_of"), *_prices("basket")]
        note = f"{_PATHS:,} paths, and {_SCRAMBLES} seeds."
        study.publish(Table("prices", "One price", _PRICES, rows, note))
    if "books" in options.only:
        rows = [_book(size, each_seed[0]) for size in _SIZES]
        study.publish(Table("books", "Books", _BOOKS, rows, "The first seed."))
    if "change" in options.only:
        note = "A Bermudan max-call on five assets, warm, after one volatility has moved by 1%."
        study.publish(Table("change", "Solving again", _CHANGE, _change(each_seed), note))


main = Command("desk", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
