"""Derivatives of y0 in an equation's parameters, and `Solution.check`, against references.

python -m experiments.derivatives --runs=3 --out=results/derivatives
"""

import functools
import sys
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

import dbr_jax as dbr
from dbr_jax import problems
from experiments.harness import parametric, summaries
from experiments.harness.cli import Command
from experiments.harness.options import Options, one_of
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_CHECKED = "book"
_CHECK_TIMES, _CHECK_TARGET = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9), 5e-3
_COLUMNS = (
    summaries.PROBLEM,
    Column("name", "Derivative in"),
    summaries.RUNS,
    Column("error", "Mean error", ".3%"),
    Column("largest", "Largest", ".3%"),
    Column("bound", "Mean bound", ".3%"),
    Column("coverage", "Covered", ".0%"),
    Column("first_cost", "Cost, first seed", ".2f"),
    Column("later_cost", "Later seeds", ".2f"),
    summaries.VERDICT,
)
_NOTE = (
    "Errors and bounds are relative, in norm. Covered is the share of entries within their bounds. "
    "A cost is the time of all a problem's derivatives together, or of one check, over the solve's."
)


def _compare(found: Any, bound: Any, exact: Any, cost: float, target: float) -> Row:
    size = np.linalg.norm(exact)
    return {
        "error": float(np.linalg.norm(found - exact) / size),
        "bound": float(np.linalg.norm(bound) / size),
        "coverage": float(np.mean(np.abs(found - exact) <= bound)),
        "cost": cost,
        "target": target,
    }


def _run(problem: str, settings: dict[str, Any]) -> Record:
    case, started = parametric.CASES[problem](), time.perf_counter()
    found = dbr.sensitivities(case.make, case.params, dbr.Config(**settings))
    seconds = found.solution.seconds
    cost = (time.perf_counter() - started) / seconds - 1
    rows = {
        name: _compare(found.grad[name], found.error[name], exact, cost, case.target)
        for name, exact in case.slopes().items()
    }
    if problem == _CHECKED:
        benchmark = problems.get(problem)
        for t in _CHECK_TIMES:
            x = dbr.simulate(benchmark.equation, t, 1, settings["seed"])
            exact, started = benchmark.field(t, x)[1][0], time.perf_counter()
            check = found.solution.check(t, x[0])
            cost = (time.perf_counter() - started) / seconds
            row = _compare(check.grad, check.grad_error, exact, cost, _CHECK_TARGET)
            rows[f"x, by check at t = {t:g}"] = row
    return {"rows": rows, "seconds": seconds}


def _summarize(runs: Sequence[Row]) -> Row:
    row: Row = {key: np.mean([run[key] for run in runs]) for key in ("error", "bound", "coverage")}
    costs = [run["cost"] for run in runs]
    return row | {
        "runs": len(runs),
        "largest": max(run["error"] for run in runs),
        "first_cost": costs[0],
        "later_cost": np.mean(costs[1:]) if costs[1:] else None,
        summaries.VERDICT.key: summaries.verdict({"error": (row["error"], runs[0]["target"])}),
    }


def _define() -> Options:
    options, known = Options(), tuple(parametric.CASES)
    options.add_list("only", ",".join(known), f"Any of {', '.join(known)}.", one_of(known))
    return options


def _body(study: Study) -> None:
    options, rows = study.options, list[Row]()
    settings = options.single_setting()
    for problem in options.only:
        records = []
        for seed in options.seeds():
            seeded = dict(settings) | {"seed": seed}
            run = functools.partial(_run, problem, seeded)
            records.append(study.remember("derivatives", [problem, seeded], run))
            study.say(f"{problem}, seed {seed}: solved in {records[-1]['seconds']:.1f} s")
        for name in records[0]["rows"]:
            runs = [record["rows"][name] for record in records]
            rows.append({"problem": problem, "name": name} | _summarize(runs))
        study.publish(Table("derivatives", "Derivatives", _COLUMNS, rows, _NOTE))


main = Command("derivatives", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
