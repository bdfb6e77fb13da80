"""Whether the stated error is honest: how often it covers the true error, and how tightly.

A third of the default problems were held out while the estimate was built. Each problem is also
solved with too few steps, paths or iterations.

python -m experiments.calibration --out=results/calibration
"""

import sys
from collections.abc import Sequence

import numpy as np

from dbr_jax import problems
from experiments.harness import measures, summaries
from experiments.harness.cases import Case, add_problem_flag, expand
from experiments.harness.cli import Command
from experiments.harness.options import Options
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_SEEN = (
    "example1:dim=10",
    "example2:dim=2",
    "hjb:dim=10:strength=5",
    "allen_cahn:dim=10",
    "system:dim=10",
    "two_rates_one_asset",
    "digital:dim=5",
    "kinked_driver:dim=5",
    "state_dependent:dim=5",
    "bermudan_basket_put:dim=3",
)
_STARVED = ({"steps": 2}, {"paths": 128}, {"iterations": 10})
_LEAST_COVERAGE, _MOST_EXCESS, _MOST_SLACK = 0.9, 3.0, 5.0

_STATISTICS = (
    summaries.RUNS,
    summaries.FAILED,
    Column("coverage", "Covered", ".0%"),
    Column("warned", "Warned", "d"),
    Column("silent_misses", "Silent misses", "d"),
    Column("median_bound", "Median bound", ".2e"),
    Column("median_error", "Median error", ".2e"),
    Column("slack", "Bound / error", ".1f"),
)
_CASE_COLUMNS = (summaries.PROBLEM, summaries.SETTINGS, *_STATISTICS)
_GROUP_COLUMNS = (Column("group", "Runs of"), *_STATISTICS, summaries.VERDICT)
_NOTE = (
    f"Targets: at least {_LEAST_COVERAGE:.0%} covered; no silent miss, which is a true error over "
    f"{_MOST_EXCESS:g} times the bound without a warning; and a median bound at most "
    f"{_MOST_SLACK:g} times the median error. Medians are relative to the reference. A solve "
    "that raises an error gives no answer, and counts only as failed."
)


def statistics(records: Sequence[Record]) -> Row:
    finished = [record for record in records if "failure" not in record]
    row: Row = {"runs": len(finished), "failed": len(records) - len(finished) or None}
    if not finished:
        return row
    true = np.array([record["true_error"] for record in finished])
    # JSON holds an infinite bound as None.
    bound = np.array([np.inf if r["error"] is None else r["error"] for r in finished])
    warned = np.array([bool(record["warnings"]) for record in finished])
    size = np.array([np.abs(record["exact"]).max() or 1.0 for record in finished])
    row |= {
        "coverage": float(np.mean(true <= bound)),
        "warned": int(warned.sum()),
        "silent_misses": int(np.sum((true > _MOST_EXCESS * bound) & ~warned)),
        "median_bound": float(np.median(bound / size)),
        "median_error": float(np.median(true / size)),
    }
    row["slack"] = summaries.ratio(row["median_bound"], row["median_error"])
    checks = {
        "coverage": (-row["coverage"], -_LEAST_COVERAGE),
        "silent misses": (row["silent_misses"], 0),
        "loose": (row["median_bound"], _MOST_SLACK * row["median_error"]),
    }
    return row | {"verdict": summaries.verdict(checks)}


def _define() -> Options:
    options = Options(runs=5, defaults={"scheme": "dbr2"})
    add_problem_flag(options, ",".join((*_SEEN, *problems.HELD_OUT)))
    text = "Starve each problem in one of the three ways, taken in turn; in all of them; or not."
    options.add_choice("starve", "one", text, ("one", "all", "none"))
    return options


def _body(study: Study) -> None:
    plan: list[tuple[Case, bool]] = []
    for index, case in enumerate(expand(study.options, study.options.problem)):
        case.require_reference()
        ways = {"one": [_STARVED[index % len(_STARVED)]], "all": _STARVED, "none": []}
        starved = [case.using(**sizes).checked() for sizes in ways[study.options.starve]]
        plan += [(case, False), *((other, True) for other in starved if other != case)]

    rows: list[Row] = []
    groups: dict[str, list[Record]] = {
        name: [] for name in ("all", "seen problems", "held-out problems", "full size", "starved")
    }
    for case, is_starved in plan:
        records = study.solve(case, [measures.stated_error])
        rows.append({"problem": case.name, "settings": case.label()} | statistics(records))
        groups["all"] += records
        groups["held-out problems" if case.problem in problems.HELD_OUT else "seen problems"] += (
            records
        )
        groups["starved" if is_starved else "full size"] += records
        totals = [{"group": name} | statistics(group) for name, group in groups.items() if group]
        study.publish(
            Table("calibration_cases", "Each problem", _CASE_COLUMNS, rows),
            Table("calibration", "Calibration", _GROUP_COLUMNS, totals, _NOTE),
        )


main = Command("calibration", __doc__, _define, _body, expects_failures=True)

if __name__ == "__main__":
    sys.exit(main())
