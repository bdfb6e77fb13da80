"""Error against the number of steps N and of inner samples K, and the variance of the labels.

N runs over --steps at the largest K, and K over --inner_samples at the largest N. dbr2 runs
without its final correction, which would hide the order of its step.

python -m experiments.convergence --out=results/convergence
"""

import collections
import functools
import sys
from collections.abc import Sequence

import numpy as np

from dbr_jax.errors import InputError
from experiments.harness import figures, label_variance, summaries
from experiments.harness.cases import Case, add_problem_flag, expand
from experiments.harness.cli import Command
from experiments.harness.options import Options
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_AXES = {"steps": "N", "inner_samples": "K"}
_SERIES = (summaries.PROBLEM, summaries.SETTINGS, Column("against", "Against"))
_COLUMNS = (
    *_SERIES,
    Column("steps", "N", "d"),
    Column("inner_samples", "K", "d"),
    summaries.RUNS,
    summaries.FAILED,
    summaries.MEAN,
    summaries.DEVIATION,
    summaries.ABSOLUTE_ERROR,
    summaries.SECONDS,
)
_SLOPE_COLUMNS = (
    *_SERIES,
    Column("error_slope", "Slope of the error", ".2f"),
    Column("deviation_slope", "Slope of the std. dev.", ".2f"),
)
_SLOPE_NOTE = (
    "Least squares on logarithms. Order p in the step is a slope of -p against N. Each error "
    "levels off where another source takes over; the spread over seeds has no time-step bias."
)


def slope(points: Sequence[tuple[float, float | None]]) -> float | None:
    """The exponent of the power law that best fits the positive points."""
    usable = np.array([(x, y) for x, y in points if y], float)
    if len(usable) < 2:
        return None
    logs = np.log(usable)
    return float(np.polyfit(logs[:, 0], logs[:, 1], 1)[0])


def _slopes(series: Sequence[Row], axis: str) -> Row:
    spread = [(row[axis], row.get("deviation") and np.max(row["deviation"])) for row in series]
    return {column.key: series[0][column.key] for column in _SERIES} | {
        "error_slope": slope([(row[axis], row.get("mean_absolute_error")) for row in series]),
        "deviation_slope": slope(spread),
    }


def _define() -> Options:
    sizes = {"steps": "3,6,12,24", "inner_samples": "2,8,32,128"}
    options = Options(runs=3, defaults={"scheme": "dbr,dbr2", **sizes})
    add_problem_flag(options, "example2:dim=2")
    return options


def _series(options: Options) -> list[tuple[Case, str, list[Case]]]:
    """Each case with an axis, and the cases along that axis."""
    if any(isinstance(count, tuple) for count in options.inner_samples):
        raise InputError("--inner_samples must list plain numbers here, as in 2,8,32")
    largest = {axis: max(getattr(options, axis)) for axis in _AXES}
    axes = [axis for axis in _AXES if len(getattr(options, axis)) > 1] or ["steps"]
    series = []
    for case in expand(options, options.problem, leaving_out=tuple(_AXES)):
        case.require_reference()
        case = case.using(without=["correction"]) if case.scheme == "dbr2" else case
        for axis in axes:
            sizes = [largest | {axis: value} for value in sorted(getattr(options, axis))]
            series.append((case, axis, [case.using(**size).checked() for size in sizes]))
    return series


def _body(study: Study) -> None:
    rows: list[Row] = []
    slopes: list[Row] = []
    curves: dict[str, dict] = collections.defaultdict(dict)
    solved: dict[str, Row] = {}  # The largest N and K lie on both axes.
    every_series = _series(study.options)
    for case, axis, points in every_series:
        for point in points:
            if repr(point) not in solved:
                solved[repr(point)] = summaries.summarize(point, study.solve(point))
            sizes = {name: point.settings[name] for name in _AXES}
            names = {"settings": case.label(), "against": _AXES[axis]}
            rows.append(solved[repr(point)] | sizes | names)
            study.publish(Table("convergence", "Convergence", _COLUMNS, rows))
        series = rows[-len(points) :]
        slopes.append(_slopes(series, axis))
        study.publish(Table("convergence_slopes", "Slopes", _SLOPE_COLUMNS, slopes, _SLOPE_NOTE))

        label = f"{case.name} {case.label(['scheme', *study.options.varied()])}"
        if slopes[-1]["error_slope"] is not None:
            label += f", slope {slopes[-1]['error_slope']:.2f}"
        curves[_AXES[axis]][label] = [(r[axis], r.get("mean_absolute_error")) for r in series]
        panels = [(f"Against {x}", x, "mean absolute error", c) for x, c in curves.items()]
        study.draw("convergence", functools.partial(figures.log_log, panels))
    _label_variances(study, list({case.name: case for case, _, _ in every_series}.values()))


def _label_variances(study: Study, cases: Sequence[Case]) -> None:
    steps, seed, rows = max(study.options.steps), study.options.seed, []
    columns = (summaries.PROBLEM, *label_variance.COLUMNS)
    for case in cases:
        benchmark = case.build()
        if benchmark.exact is None:
            study.say(f"{case.name} has no exact solution, so its label variance is left out")
            continue
        for count in sorted(study.options.inner_samples):
            compute = functools.partial(label_variance.measure, benchmark, steps, count, seed)
            row = study.remember("label_variance", (case.name, steps, count, seed), compute)
            rows.append({"problem": case.name} | row)
            title = f"Label variance at N = {steps}"
            study.publish(Table("label_variance", title, columns, rows, label_variance.NOTE))


main = Command("convergence", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
