"""The solver beside plain Sobol Monte Carlo, at equal error in the price and in the deltas.

python -m experiments.sobol --out=results/sobol
"""

import functools
import sys
import time
import warnings

import numpy as np

import dbr_jax as dbr
from experiments.harness import summaries
from experiments.harness.cli import Command
from experiments.harness.options import Options, Settings, one_of
from experiments.harness.runs import Record
from experiments.harness.sobol_payoffs import CONTRACTS, Contract
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_SCRAMBLES, _LEAST_POWER = 8, 6
_COLUMNS = (
    summaries.PROBLEM,
    Column("price_error", "Price", ".4%"),
    Column("delta_error", "Deltas", ".2%"),
    summaries.COLD,
    summaries.WARM,
    Column("paths", "Sobol paths", "d"),
    Column("sobol_seconds", "Sobol s", ".2g"),
    Column("is_matched", "As accurate"),
)
_NOTE = (
    "Errors are relative root mean squares over the seeds. Sobol gets the fewest paths, a power of "
    "two, with which both of its errors are at most the solver's. The reference is the mean of its "
    f"{_SCRAMBLES} largest runs."
)


def _errors(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Of the price and of the deltas, from one row for each seed."""
    squares = np.mean((found - reference) ** 2, axis=0)
    return np.sqrt([squares[0] / reference[0] ** 2, squares[1:].sum() / np.sum(reference[1:] ** 2)])


def _by_solver(contract: Contract, settings: Settings) -> tuple[np.ndarray, float]:
    start, equation = time.perf_counter(), contract.equation
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dbr.AccuracyWarning)
        solution = dbr.solve(equation, dbr.Config(**settings))
    deltas = np.ravel(solution.grad(0.0, equation.x0))[: contract.assets]
    return np.append(np.ravel(solution.y0)[0], deltas), time.perf_counter() - start


def _by_sobol(contract: Contract, paths: int) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    found = np.array([contract.by_sobol(paths, paths + seed) for seed in range(_SCRAMBLES)])
    return found, (time.perf_counter() - start) / _SCRAMBLES


def _compare(name: str, each_seed: list[Settings], most_power: int) -> Record:
    contract = CONTRACTS[name]()
    found, seconds = zip(*(_by_solver(contract, settings) for settings in each_seed), strict=True)
    largest = _by_sobol(contract, 2**most_power)
    reference = largest[0].mean(axis=0)
    ours = _errors(np.array(found), reference)
    for power in range(min(_LEAST_POWER, most_power), most_power + 1):
        theirs, their_seconds = largest if power == most_power else _by_sobol(contract, 2**power)
        if is_matched := bool((_errors(theirs, reference) <= ours).all()):
            break
    return {
        "reference": reference,
        "price_error": ours[0],
        "delta_error": ours[1],
        "cold_seconds": seconds[0],
        "warm_seconds": np.mean(seconds[1:]) if seconds[1:] else None,
        "paths": 2**power,
        "sobol_seconds": their_seconds,
        "is_matched": is_matched,
    }


def _define() -> Options:
    options = Options(runs=3, timed=True)
    options.add_list("only", ",".join(CONTRACTS), "The problems.", one_of(tuple(CONTRACTS)))
    options.add_integer("power", 20, "Sobol gets at most two to this power of paths.")
    return options


def _body(study: Study) -> None:
    options, rows = study.options, list[Row]()
    settings = options.single_setting()
    for name in options.only:
        given = (name, [settings | {"seed": seed} for seed in options.seeds()], options.power)
        record = study.remember(name, given, functools.partial(_compare, *given))
        rows.append(record | {"problem": name})
        study.publish(Table("sobol", "Beside Sobol Monte Carlo", _COLUMNS, rows, _NOTE))


main = Command("sobol", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
