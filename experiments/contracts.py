"""Whether the stated error holds on random contracts that nobody chose, against QuantLib.

They have Black–Scholes, local or Heston volatility, or a square-root rate; any style of exercise;
and dividends or none. It needs the extra `benchmark`.

python -m experiments.contracts --draws=100 --out=results/contracts
"""

import dataclasses
import functools
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import dbr_jax as dbr
from experiments.harness import contracts, draws, longstaff_schwartz, quantlib_prices, summaries
from experiments.harness.cli import Command
from experiments.harness.options import Options
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_DRAW_COLUMNS = (
    Column("draw", "Draw", "d"),
    Column("model", "Model"),
    Column("style", "Style"),
    Column("y0", "y0", ".7g"),
    Column("reference", "QuantLib", ".7g"),
    Column("reference_error", "Its error", ".1e"),
    Column("true_error", "Difference", ".1e"),
    summaries.STATED_ERROR,
    Column("status", "Status"),
    summaries.SECONDS,
    Column("failure", "Failure"),
)
_COLUMNS = (
    Column("group", "Model"),
    Column("draws", "Draws", "d"),
    Column("coverage", "Covered", ".0%"),
    Column("strict_coverage", "Strictly", ".0%"),
    Column("silent_misses", "Silent misses", "d"),
    Column("not_ok", "Not ok", "d"),
    Column("median_bound", "Median bound", ".1e"),
    Column("median_error", "Median error", ".1e"),
    Column("slack", "Bound / error", ".1f"),
    Column("median_seconds", "Median s", ".0f"),
)
_NOTE = (
    "A draw is covered if the difference is within the bound plus QuantLib's own error, and "
    "strictly if within the bound alone. A silent miss has the status ok, and is beyond twice the "
    "bound plus that error. Medians are relative to the price. A solve that fails is not ok."
)


def statistics(records: Sequence[Record]) -> Row:
    done = [record for record in records if "failure" not in record]
    row: Row = {"draws": len(records), "not_ok": sum(r.get("status") != "ok" for r in records)}
    if not done:
        return row
    true, bound, reference_error, size, seconds = (
        np.array([record[key] for record in done], float)
        for key in ("true_error", "error", "reference_error", "reference", "seconds")
    )
    is_ok = np.array([record["status"] == "ok" for record in done])
    size = np.abs(size) + 1e-300
    row |= {
        "coverage": float(np.sum(true <= bound + reference_error) / len(records)),
        "strict_coverage": float(np.sum(true <= bound) / len(records)),
        "silent_misses": int(np.sum(is_ok & (true > 2 * bound + reference_error))),
        "median_bound": float(np.median(bound / size)),
        "median_error": float(np.median(true / size)),
        "median_seconds": float(np.median(seconds)),
    }
    return row | {"slack": summaries.ratio(row["median_bound"], row["median_error"])}


def _solve(contract: contracts.Contract, settings: dict[str, Any]) -> Record:
    reference, reference_error = quantlib_prices.price(contract)
    record = dataclasses.asdict(contract) | {
        "reference": reference,
        "reference_error": reference_error,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dbr.AccuracyWarning)
        try:
            solution = dbr.solve(contract.equation(), dbr.Config(**settings))
            record |= {"y0": solution.y0, "error": solution.error, "status": solution.status}
        except dbr.SolverError as error:
            return record | {"failure": str(error)}
    record |= {"error_parts": solution.error_parts, "steps": len(solution.times) - 1}
    return record | {"true_error": abs(solution.y0 - reference), "seconds": solution.seconds}


def _define() -> Options:
    options = Options()
    draws.add_draw_flags(options, "contract")
    return options


def _body(study: Study) -> None:
    if not longstaff_schwartz.is_installed():
        raise dbr.InputError("this needs QuantLib: install the extra `benchmark`")
    options, rows = study.options, []
    for index, seeded in draws.draw_settings(options):
        contract = contracts.draw(options.contract_seed, index)
        solve = functools.partial(_solve, contract, seeded)
        rows.append(
            study.remember("contract", [dataclasses.asdict(contract), seeded], solve)
            | {"draw": index}
        )
        study.say(
            f"draw {index}, {contract.model} {contract.style}: {rows[-1].get('status', 'failed')}"
        )
        groups = {name: [row for row in rows if row["model"] == name] for name in contracts.MODELS}
        totals = [{"group": n} | statistics(g) for n, g in ({"all": rows} | groups).items() if g]
        study.publish(
            Table("contracts_draws", "Each draw", _DRAW_COLUMNS, rows),
            Table("contracts", "Random contracts", _COLUMNS, totals, _NOTE),
        )


main = Command("contracts", __doc__, _define, _body, expects_failures=True)

if __name__ == "__main__":
    sys.exit(main())
