"""Error against seconds for each scheme, beside points measured for other solvers.

Each scheme runs at its own sizes, and then at multiples of that effort; or, with `--tolerance`, at
each tolerance. Every point runs in a fresh process, whose first seed includes compilation.

python -m experiments.frontier --peer_point=NAME=SECONDS,ERROR --out=results/frontier
"""

import collections
import functools
import sys

from dbr_jax.errors import InputError
from experiments.harness import figures, summaries
from experiments.harness.cases import Case, add_problem_flag, expand
from experiments.harness.cli import Command
from experiments.harness.options import Options, Settings, positive
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_COLUMNS = (
    Column("solver", "Solver"),
    Column("effort", "Effort", "g"),
    summaries.SETTINGS,
    summaries.RUNS,
    summaries.FAILED,
    summaries.RELATIVE_ERROR,
    summaries.COLD,
    summaries.WARM,
)
_TIMES = {"cold_seconds": "seconds, compilation included", "warm_seconds": "seconds, warm"}


def _peer_point(text: str) -> Row:
    name, _, numbers = text.rpartition("=")
    try:
        seconds, error = (number.strip() for number in numbers.split(","))
        relative = positive(error.removesuffix("%")) / (100 if error.endswith("%") else 1)
        point = {"cold_seconds": positive(seconds), "mean_relative_error": relative}
    except ValueError:
        point = {}
    if not name or not point:
        raise InputError(
            f"--peer_point must be like name=200,0.5% (seconds, error), found {text!r}"
        )
    return {"solver": name, **point}


def _at_effort(case: Case, chosen: Settings, effort: float) -> Case:
    """Work is about N times M or the iterations, so each takes the square root of the effort."""
    scaled = {name: chosen[name] * effort**0.5 for name in ("steps", "paths", "iterations")}
    return case.using(**{name: max(round(size), 1) for name, size in scaled.items()})


def _define() -> Options:
    options = Options(runs=3, defaults={"scheme": "dbr2,dbr,dbdp1"}, timed=True)
    add_problem_flag(options, "hjb:dim=100")
    text = "Multiples of each scheme's own work, spread over steps, paths and iterations."
    options.add_list("effort", "0.0625,0.25,1,4", text, positive)
    text = (
        "name=seconds,error: a point for another solver; the error is relative, as 0.005 or 0.5%."
    )
    options.add_repeated("peer_point", text)
    return options


def _body(study: Study) -> None:
    options = study.options
    rows = [_peer_point(text) for text in options.peer_point]
    cases = expand(options, options.problem)
    problem = cases[0].name
    if any(case.name != problem for case in cases):
        raise InputError("the plot is of one problem: give one --problem and one --dim")
    cases[0].require_reference()

    for case in cases:
        varied = (name for name in options.varied() if name not in ("scheme", "tolerance"))
        solver = f"{case.scheme} {case.label(varied)}".strip()
        own = study.solve_cold(case)  # Also tells which sizes the scheme chooses.
        chosen = next((record["config"] for record in own if "failure" not in record), None)
        is_scaled = chosen and case.settings.get("tolerance") is None
        for effort in sorted({1.0, *options.effort}) if is_scaled else [1.0]:
            point = _at_effort(case, chosen, effort) if chosen and effort != 1 else case
            records = own if point is case else study.solve_cold(point)
            row = summaries.summarize(point, records) | summaries.cold_and_warm(records)
            rows.append(row | {"solver": solver, "effort": effort})
            _publish(study, problem, rows)


def _publish(study: Study, problem: str, rows: list[Row]) -> None:
    study.publish(Table("frontier", f"Error against time on {problem}", _COLUMNS, rows))
    panels = []
    for key, label in _TIMES.items():
        curves = collections.defaultdict(list)
        for row in rows:
            seconds = row.get(key, row["cold_seconds"])  # A peer has one time.
            curves[row["solver"]].append((seconds, row.get("mean_relative_error")))
        panels.append((problem, label, "mean relative error", curves))
    study.draw("frontier", functools.partial(figures.log_log, panels))


main = Command("frontier", __doc__, _define, _body, expects_failures=True)

if __name__ == "__main__":
    sys.exit(main())
