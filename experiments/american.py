"""American and Bermudan options: prices, bounds and Greeks, against their targets.

With --out, the two-asset max-call also gives a picture of its exercise region. If QuantLib is
installed, its Longstaff-Schwartz engine prices the five-asset max-call at spot 100.

python -m experiments.american --only=max_call:spot=100 --out=results/american
"""

import functools
import sys
import time
from collections.abc import Sequence

import numpy as np

from dbr_jax import problems
from dbr_jax.errors import InputError
from experiments.harness import figures, longstaff_schwartz, measures, summaries, targets
from experiments.harness.cases import Case
from experiments.harness.cli import Command
from experiments.harness.options import Options
from experiments.harness.runs import Measure, Record, Solved
from experiments.harness.study import Study
from experiments.harness.summaries import over, ratio
from experiments.harness.tables import Column, Row, Table

_COMPARED = Case("max_call", {"dim": 5, "spot": 100})
_MAP_RANGE, _MAP_POINTS = (60.0, 180.0), 120
_TOTAL = Column("total_seconds", "Seconds", ".1f")
_COLUMNS = (
    summaries.PROBLEM,
    summaries.SETTINGS,
    summaries.RUNS,
    summaries.FAILED,
    Column("reference", "Reference", ".6g"),
    Column("y0", "y0", ".6g"),
    summaries.RELATIVE_ERROR._replace(spec=".3%"),
    Column("lower", "Lower", ".6g"),
    Column("lower_se", "s.e.", ".2g"),
    Column("upper", "Upper", ".6g"),
    Column("upper_se", "s.e.", ".2g"),
    Column("gap", "Gap", ".2%"),
    Column("delta_error", "Delta error", ".4f"),
    Column("gamma_error", "Gamma error", ".1%"),
    _TOTAL,
    Column("time_limit", "Limit s", ".0f"),
    summaries.VERDICT,
)
_NOTE = (
    "Means over the seeds, except that the time is of the slowest one, bounds included. Two "
    f"references are published lower and upper estimates. {targets.SCALING_NOTE}"
)
_COMPARISON_COLUMNS = (
    Column("method", "Method"),
    Column("y0", "Price", ".4f"),
    Column("standard_error", "s.e.", ".4f"),
    Column("relative_error", "Against the reference", "+.3%"),
    summaries.SECONDS,
)


def _bounds(solved: Solved) -> Record:
    start = time.perf_counter()
    bounds = solved.solution.bounds()
    record = {n: float(getattr(bounds, n)) for n in ("lower", "upper", "lower_se", "upper_se")}
    return record | {"bounds_seconds": time.perf_counter() - start}


def _greeks(solved: Solved) -> Record:
    tree = problems.put_greeks(**solved.case.parameters)
    x0 = solved.benchmark.equation.x0
    delta = np.asarray(solved.solution.grad(0.0, x0)).item()
    gamma = np.asarray(solved.solution.hessian(0.0, x0)).item()
    errors = {"delta_error": abs(delta - tree.delta), "gamma_error": abs(gamma / tree.gamma - 1)}
    return {"delta": delta, "gamma": gamma, **errors}


def _exercise_maps(solved: Solved) -> Record:
    """The policy on a grid at three dates, as lines of text, which keep the record small."""
    prices = np.linspace(*_MAP_RANGE, _MAP_POINTS)
    points = np.stack(np.meshgrid(prices, prices), axis=-1).reshape(-1, 2)
    maps = []
    for t in solved.benchmark.equation.exercise_times[1::3]:
        stops = np.asarray(solved.solution.exercise(t, points, extrapolate=True)).reshape(
            _MAP_POINTS, -1
        )
        lines = ["".join(line) for line in np.where(stops, "#", ".")]
        maps.append({"t": t, "range": _MAP_RANGE, "stops": lines})
    return {"exercise_maps": maps}


def judge(case: Case, target: targets.Target, records: Sequence[Record]) -> Row:
    row, published = summaries.summarize(case, records), case.build().reference_range
    row["reference"] = published or row["exact"]
    if row["failed"]:
        return row | {"verdict": "FAIL: no result"}
    for key in ("lower", "upper", "lower_se", "upper_se", "delta_error", "gamma_error"):
        row[key] = over(records, key)
    row["gap"] = ratio(row["upper"] - row["lower"], row["exact"] or row["y0"])
    row["total_seconds"] = max(record["seconds"] + record["bounds_seconds"] for record in records)
    row["time_limit"] = target.time_limit(row["matmul_gflops"])
    if published:
        row["outside_range"] = summaries.outside_range(records, published)
        row["shortfall"] = 1 - row["lower"] / published[0]
    checks = {
        "relative error": (row.get("mean_relative_error"), target.relative),
        "outside the range": (row.get("outside_range"), target.outside_range),
        "lower bound": (row.get("shortfall"), target.shortfall),
        "gap": (row["gap"], target.gap),
        "delta": (row["delta_error"], target.delta),
        "gamma": (row["gamma_error"], target.gamma),
        "time": (row["total_seconds"], row["time_limit"]),
    }
    return row | {"verdict": summaries.verdict(checks)}


def _compare(study: Study, ours: Sequence[Record]) -> None:
    if not longstaff_schwartz.is_installed():
        study.say("QuantLib is not installed, so the comparison is left out")
        return
    options, benchmark = study.options, _COMPARED.build()
    sizes = {"paths": options.quantlib_paths, "order": options.quantlib_order, "seed": options.seed}
    compute = functools.partial(longstaff_schwartz.price, benchmark, **sizes)
    theirs = study.remember("quantlib", sizes, compute)
    method = f"QuantLib {theirs['version']}, {sizes['paths']} pairs, order {sizes['order']}"
    rows: list[Row] = [theirs | {"method": method}]
    for record in ours:
        method, seconds = record["config"]["scheme"], record["seconds"] + record["bounds_seconds"]
        lower = {"y0": record["lower"], "standard_error": record["lower_se"], "seconds": seconds}
        rows.append({"method": f"{method}, y0", "y0": record["y0"], "seconds": record["seconds"]})
        rows.append({"method": f"{method}, lower bound", **lower})
    rows = [row | {"relative_error": row["y0"] / benchmark.reference - 1} for row in rows]
    title = f"Longstaff-Schwartz on {_COMPARED.name}, one run each"
    study.publish(Table("american_quantlib", title, _COMPARISON_COLUMNS, rows))


def _define() -> Options:
    options = Options(runs=3, defaults={"scheme": "dbr2"})
    targets.add_selection_flags(options, targets.AMERICAN, "all")
    options.add_switch("cold", False, "Run each row in a fresh process that compiles everything.")
    options.add_switch("quantlib", True, "Compare with QuantLib, if it is installed.")
    options.add_integer("quantlib_paths", 200_000, "Its antithetic pairs for pricing.", least=1000)
    options.add_integer("quantlib_order", 3, "The degree of its polynomials.")
    return options


def _body(study: Study) -> None:
    options = study.options
    chosen = targets.select(options, targets.AMERICAN)
    if not chosen:
        raise InputError("nothing to run: choose a --suite")
    rows, compared = [], []
    for case, target in chosen:
        wanted: list[Measure] = [_bounds, measures.stated_error, measures.machine_speed]
        if case.problem == "put":
            wanted.append(_greeks)
        if options.out and case.problem == "max_call" and case.parameters["dim"] == 2:
            wanted.append(_exercise_maps)
        records = (study.solve_cold if options.cold else study.solve)(case, wanted)
        rows.append(judge(case, target, records))
        study.publish(Table("american", "Optimal stopping", _COLUMNS, rows, _NOTE))

        first = records[0]
        if "exercise_maps" in first:
            spot = case.parameters["spot"]
            title = f"Max-call, {case.scheme}, spot {spot}"
            draw = functools.partial(figures.exercise_region, title, first["exercise_maps"])
            study.draw(f"exercise_region_{case.scheme}_{spot}", draw)
        if options.quantlib and case.name == _COMPARED.name and "failure" not in first:
            compared.append(first)
    if compared:
        _compare(study, compared)


main = Command("american", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
