"""Whether the solver answers random equations that nobody tuned it on, against exact solutions.

They have 1 to 31 states, and mix mean reversion, control, discounting, flat boundaries, jumps and
flags, over orders of magnitude of stiffness, steepness, distance, horizon and units.

python -m experiments.robustness --draws=100 --out=results/robustness
"""

import dataclasses
import functools
import sys
import time
import warnings
from collections.abc import Sequence

import numpy as np

import dbr_jax as dbr
from experiments.harness import draws, equations, summaries
from experiments.harness.cli import Command
from experiments.harness.options import Options
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_ACCURATE = 0.01
_DRAW_COLUMNS = (
    Column("draw", "Draw", "d"),
    Column("kind", "Kind"),
    Column("dim", "d", "d"),
    Column("y0", "y0", ".6g"),
    Column("reference", "Exact", ".6g"),
    Column("relative_error", "Rel. error", ".1e"),
    Column("relative_bound", "Stated", ".1e"),
    Column("status", "Status"),
    summaries.SECONDS,
    Column("failure", "Failure"),
)
_COLUMNS = (
    Column("group", "With"),
    Column("draws", "Draws", "d"),
    Column("raised", "Raised", "d"),
    Column("accurate", f"Within {_ACCURATE:.0%}", "d"),
    Column("covered", "Covered", "d"),
    Column("silent_misses", "Silent misses", "d"),
    Column("slack", "Bound / error", ".1f"),
    Column("median_seconds", "Median s", ".0f"),
    Column("longest_seconds", "Longest s", ".0f"),
)
_NOTE = (
    "A draw counts in the row of each of its blocks. It is covered if its error is within the "
    "stated one. A silent miss has the status ok, and is beyond twice the stated error. The ratio "
    "is of the two medians. Times include the solves that raised."
)


def statistics(records: Sequence[Record]) -> Row:
    done = [record for record in records if "failure" not in record]
    # A number that is not finite is stored as None. It becomes NaN here, and meets no threshold.
    true, bound = (
        np.array([record[key] for record in done], float)
        for key in ("relative_error", "relative_bound")
    )
    is_ok = np.array([record["status"] == "ok" for record in done], bool)
    seconds = [record["seconds"] for record in records]
    return {
        "draws": len(records),
        "raised": len(records) - len(done),
        "accurate": int(np.sum(true <= _ACCURATE)),
        "covered": int(np.sum(true <= bound)),
        "silent_misses": int(np.sum(is_ok & ~(true <= 2 * bound))),
        "slack": summaries.ratio(np.nanmedian(bound), np.nanmedian(true)) if done else None,
        "median_seconds": float(np.median(seconds)),
        "longest_seconds": max(seconds),
    }


def _solve(draw: equations.Draw, config: dbr.Config) -> Record:
    equation, reference = draw.equation(), draw.reference
    record: Record = {"kind": draw.kind, "dim": draw.dim, "reference": reference}
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dbr.AccuracyWarning)
        try:
            solution = dbr.solve(equation, config)
            record |= {
                "y0": solution.y0,
                "error": solution.error,
                "relative_error": abs(solution.y0 - reference) / reference,
                "relative_bound": solution.error / reference,
                "status": solution.status,
                "error_parts": solution.error_parts,
                "steps": len(solution.times) - 1,
            }
        except Exception as error:  # Every draw is valid, so a refusal or a crash is a result too.
            record["failure"] = f"{type(error).__name__}: {error}"
    return record | {"seconds": time.perf_counter() - start}


def _describe(record: Record) -> str:
    if "failure" in record:
        return f"{record['failure']}, {record['seconds']:.0f} s"
    true, bound = np.array([record["relative_error"], record["relative_bound"]], float)
    return f"{true:.1e} off, states {bound:.1e}, {record['status']}, {record['seconds']:.0f} s"


def _define() -> Options:
    options = Options(defaults={"scheme": "dbr2"})
    draws.add_draw_flags(options, "equation")
    return options


def _body(study: Study) -> None:
    options, rows = study.options, list[Row]()
    for index, seeded in draws.draw_settings(options):
        draw = equations.draw(options.equation_seed, index)
        solve = functools.partial(_solve, draw, dbr.Config(**seeded))
        identity = [draw.kind, dataclasses.asdict(draw), seeded]
        rows.append(study.remember("equation", identity, solve) | {"draw": index})
        study.say(f"draw {index}, {draw.kind}, d = {draw.dim}: {_describe(rows[-1])}")
        groups = {
            name: [row for row in rows if name in row["kind"].split("+")]
            for name in equations.BLOCKS
        }
        totals = [{"group": n} | statistics(g) for n, g in ({"all": rows} | groups).items() if g]
        study.publish(
            Table("robustness_draws", "Each draw", _DRAW_COLUMNS, rows),
            Table("robustness", "Random equations", _COLUMNS, totals, _NOTE),
        )


main = Command("robustness", __doc__, _define, _body, expects_failures=True)

if __name__ == "__main__":
    sys.exit(main())
