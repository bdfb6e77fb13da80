"""The lattice on problems with few states: its errors, its bounds, and its speed beside others.

--study=problems solves the catalogue's problems with few states, each in a fresh process.
--study=coverage solves random equations with known answers, and counts how many its bound covers.
--study=peers times it beside QuantLib and hj-reachability (extra `benchmark`), at equal error.

python -m experiments.lattice --study=coverage --draws=100 --out=results/lattice
"""

import functools
import importlib.util
import itertools
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np

import dbr_jax as dbr
from dbr_jax.errors import InputError
from dbr_jax.problems.benchmark import Value
from dbr_jax.problems.decisions import EMPTY_GAS_STORE
from experiments.harness import few_states, measures, summaries
from experiments.harness.cases import Case, add_problem_flag, expand
from experiments.harness.cli import Command
from experiments.harness.grid_peers import CONTESTS, Contest, Point, seconds_at
from experiments.harness.options import Options, Settings, one_of
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_PROBLEMS = (
    *("walk_home", "logistic", "escape", "dividend_rate", "growth", "fixation", "neuron"),
    *("stiff_robin:dim=1", "ruin_by_jumps", "local_volatility", "pendulum", "least_time"),
    *("mueller", "accumulators", "tarf", "trading_costs", "annuity", "smile", "lockdown"),
    *("gas_storage:days=52", "gas_storage:days=365"),
)
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)  # Absolute: the contests' values are of order one.
_ERRORS = (1e-2, 1e-3, 1e-4, 1e-5)  # Relative: those at which times are compared.
_FINER = 2**0.5  # From each of a peer's grids to the next.
_MARGIN = 3  # A reference judges only errors so many times its own.

_OUTCOME = (
    Column("y0", "y0", ".7g"),
    Column("reference", "Reference", ".7g"),
    Column("relative_error", "Rel. error", ".1e"),
    Column("relative_bound", "Stated", ".1e"),
    Column("is_covered", "Covered"),
    Column("status", "Status"),
)
_FAILURE = Column("failure", "Failure")
_PROBLEM_COLUMNS = (
    summaries.PROBLEM,
    summaries.SETTINGS,
    *_OUTCOME,
    summaries.COLD,
    summaries.WARM,
    _FAILURE,
)
_PROBLEM_NOTE = (
    "For a system, the errors are the largest over its components, relative to the largest "
    "reference, and the values shown are those of the worst component. A gas store is judged when "
    "empty, though its bound is for the worst level. Some references have only three to five "
    "digits, as their docstrings say, so a row may be uncovered through its reference alone."
)
_DRAW_COLUMNS = (
    Column("draw", "Draw", "d"),
    Column("kind", "Kind"),
    Column("dim", "d", "d"),
    *_OUTCOME,
    summaries.SECONDS,
    _FAILURE,
)
_COVERAGE_COLUMNS = (
    Column("kind", "Kind"),
    Column("draws", "Draws", "d"),
    Column("raised", "Raised", "d"),
    Column("coverage", "Covered", ".0%"),
    Column("silent_misses", "Silent misses", "d"),
    Column("median_error", "Median error", ".1e"),
    Column("slack", "Median bound / error", ".1f"),
    Column("median_seconds", "Median s", ".1f"),
)
_COVERAGE_NOTE = (
    "A draw is covered if its error is within the bound plus the reference's own error. One that "
    "raised is not. A silent miss is an uncovered draw with the status ok. The ratio is taken for "
    "each draw whose error is above that of its reference."
)
_CONTEST = Column("contest", "Problem")
_RUN_COLUMNS = (
    _CONTEST,
    Column("solver", "Solver"),
    Column("method", "Method"),
    Column("fineness", "Fineness", ".3g"),
    Column("tolerance", "Tolerance", ".0e"),
    Column("y0", "y0", ".8g"),
    Column("relative_error", "Rel. error", ".1e"),
    Column("relative_bound", "Stated", ".1e"),
    Column("status", "Status"),
    Column("seconds", "Warm s", ".3g"),
    _FAILURE,
)
_PEER_COLUMNS = (
    _CONTEST,
    Column("peer", "Peer"),
    Column("reference", "Reference", ".8g"),
    Column("reference_error", "Its rel. error", ".0e"),
    Column("relative_error", "At rel. error", ".0e"),
    Column("our_seconds", "Lattice s", ".3g"),
    Column("peer_seconds", "Peer s", ".3g"),
    Column("ratio", "Lattice / peer", ".3g"),
)
_PEER_NOTE = (
    "Warm seconds; a blank means that no run reached the error. A run counts with the worst error "
    "of itself and all finer ones. The lattice's time is that of a whole solve, with its search "
    "for a box and its bound. The peer's is for one grid, by its best method, and is interpolated "
    f"between grids. Errors below {_MARGIN} times that of the reference are left out."
)


def judge(record: Record, reference: Value, uncertainty: float = 0.0) -> Row:
    """A solve beside its reference. One number is the reference of a system's first component."""
    if "failure" in record:
        return {"failure": record["failure"], "is_covered": False}
    exact = np.atleast_1d(reference)
    # A number that is not finite is stored as None. It becomes NaN here, and covers nothing.
    y0 = np.array(record["y0"], float, ndmin=1)[: len(exact)]
    bound, errors = float(np.array(record["error"], float)), np.abs(y0 - exact)
    worst, size = np.argmax(errors), np.abs(exact).max()
    return {
        "y0": y0[worst],
        "reference": exact[worst],
        "relative_error": errors[worst] / size,
        "relative_bound": bound / size,
        "is_covered": bool(errors[worst] <= bound + uncertainty),
        "slack": bound / errors[worst] if errors[worst] > uncertainty else None,
        "status": record["status"],
    }


def coverage(rows: Sequence[Row]) -> Row:
    return {
        "draws": len(rows),
        "raised": sum("failure" in row for row in rows),
        "coverage": float(np.mean([row["is_covered"] for row in rows])),
        "silent_misses": sum(row.get("status") == "ok" and not row["is_covered"] for row in rows),
        "median_error": summaries.over(rows, "relative_error", np.nanmedian),
        "slack": summaries.over(rows, "slack", np.nanmedian),
        "median_seconds": summaries.over(rows, "seconds", np.median),
    }


def _solve(equation: dbr.Equation, settings: Settings) -> Record:
    config, start = dbr.Config(**settings), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dbr.AccuracyWarning)
        try:
            solution = dbr.solve(equation, config)
            record = {"y0": solution.y0, "error": solution.error, "status": solution.status}
        except Exception as error:  # Every equation is valid, so a refusal or a crash is a result.
            record = {"failure": f"{type(error).__name__}: {error}"}
    return record | {"seconds": time.perf_counter() - start}


def _describe(row: Row) -> str:
    if "failure" in row:
        return row["failure"]
    stated = f", states {row['relative_bound']:.1e}, {row['status']}" if "status" in row else ""
    return f"{row['relative_error']:.1e} off{stated}, {row['seconds']:.3g} s"


def _reference(case: Case) -> Value:
    if case.problem == "gas_storage":
        value: Value | None = EMPTY_GAS_STORE.get(case.full_parameters()["days"])
    else:
        value = case.build().reference
    if value is None:
        raise InputError(f"{case.name} has no reference value to measure an error against")
    return value


def _problems(study: Study) -> None:
    cases, rows = expand(study.options, study.options.problem), list[Row]()
    for case, reference in [(case, _reference(case)) for case in cases]:
        records = study.solve_cold(case, [measures.stated_error])
        row = {"problem": case.name, "settings": case.label(study.options.varied())}
        rows.append(row | judge(records[0], reference) | summaries.cold_and_warm(records))
        title = "Problems with few states"
        study.publish(Table("lattice_problems", title, _PROBLEM_COLUMNS, rows, _PROBLEM_NOTE))


def _coverage(study: Study) -> None:
    options, rows = study.options, list[Row]()
    settings = options.single_setting()
    dbr.Config(**settings)  # Raises now, and not as the failure of each draw.
    indices = (i for i in itertools.count(options.first) if few_states.kind_of(i) in options.kind)
    for index in itertools.islice(indices, options.draws):
        kind, known = few_states.kind_of(index), few_states.draw(options.equation_seed, index)
        identity = [kind, options.equation_seed, index, known.reference, settings]
        solve = functools.partial(_solve, known.equation, settings)
        record = study.remember("few_states", identity, solve)
        row = {"draw": index, "kind": kind, "dim": known.equation.dim, "seconds": record["seconds"]}
        rows.append(row | judge(record, known.reference, known.reference_error))
        study.say(f"draw {index}, {kind}: {_describe(rows[-1])}")
        groups = {name: [row for row in rows if row["kind"] == name] for name in few_states.KINDS}
        totals = [{"kind": n} | coverage(g) for n, g in (groups | {"all": rows}).items() if g]
        study.publish(
            Table("lattice_draws", "Each draw", _DRAW_COLUMNS, rows),
            Table("lattice_coverage", "Coverage", _COVERAGE_COLUMNS, totals, _COVERAGE_NOTE),
        )


def _warm(run: Callable[[], Record], compiles: bool, repeats: int) -> Record:
    """The fastest of so many runs, after any that compiles."""
    if compiles and "failure" in (first := run()):
        return first
    return min((run() for _ in range(repeats)), key=lambda record: record["seconds"])


def _run_peer(method: Callable[[float], float], fineness: float) -> Record:
    start = time.perf_counter()
    return {"y0": method(fineness), "seconds": time.perf_counter() - start}


def _our_runs(
    study: Study, contest: Contest, settings: Settings, reference: float
) -> Iterator[Row]:
    options, equation = study.options, contest.equation()
    for tolerance in sorted(options.tolerance or _TOLERANCES, reverse=True):
        solve = functools.partial(_solve, equation, settings | {"tolerance": tolerance})
        record = _warm(solve, compiles=True, repeats=options.runs)
        row = {"solver": "lattice", "tolerance": tolerance, "seconds": record["seconds"]}
        yield row | judge(record, reference)
        is_met = "failure" not in record and record["error"] <= tolerance
        if not is_met or record["seconds"] > options.longest:
            return


def _peer_runs(study: Study, contest: Contest, name: str, reference: float) -> Iterator[Row]:
    for level in itertools.count():
        run = functools.partial(_run_peer, contest.methods[name], _FINER**level)
        record = _warm(run, contest.compiles, study.options.runs)
        error = abs(record["y0"] / reference - 1) if math.isfinite(record["y0"]) else math.inf
        row = {"solver": contest.peer, "method": name, "fineness": _FINER**level}
        yield row | record | {"relative_error": error}
        if record["seconds"] > study.options.longest:
            return


def at_equal_error(ours: Sequence[Row], theirs: Sequence[Sequence[Row]], error: float) -> Row:
    """`theirs` has the runs of each of the peer's methods, whose sizes are free to choose."""

    def points(rows: Sequence[Row]) -> list[Point]:
        return [Point(row["relative_error"], row["seconds"]) for row in rows if "y0" in row]

    own = seconds_at(error, points(ours), interpolate=False)
    each = [seconds_at(error, points(rows), interpolate=True) for rows in theirs]
    best = min((seconds for seconds in each if seconds is not None), default=None)
    return {
        "relative_error": error,
        "our_seconds": own,
        "peer_seconds": best,
        "ratio": summaries.ratio(own, best),
    }


def _peer_reference(contest: Contest) -> Record:
    value, error = contest.reference()
    return {"reference": value, "reference_error": error / abs(value)}


def _peers(study: Study) -> None:
    options, runs, rows = study.options, list[Row](), list[Row]()
    settings, *others = options.sweep(leaving_out=["tolerance"])
    if others:
        raise InputError("--study=peers takes one value for each setting but --tolerance")
    dbr.Config(**settings)  # Raises now, and not as the failure of each solve.
    for name in options.contest:
        if importlib.util.find_spec(CONTESTS[name].module) is None:
            peer = CONTESTS[name].peer
            raise InputError(f"--contest={name} needs {peer}: install the extra `benchmark`")

    def collect(name: str, series: Iterator[Row]) -> list[Row]:
        first = len(runs)
        for row in series:
            runs.append(row | {"contest": name})
            study.say(f"{name}, {row['solver']} {row.get('method', '')}: {_describe(row)}")
        return runs[first:]

    for name in options.contest:
        contest = CONTESTS[name]
        # Only the reference is reused: times compare only within one run.
        known = study.remember("reference", name, functools.partial(_peer_reference, contest))
        value = known["reference"]
        ours = collect(name, _our_runs(study, contest, settings, value))
        theirs = [collect(name, _peer_runs(study, contest, m, value)) for m in contest.methods]
        rows += [
            {"contest": name, "peer": contest.peer} | known | at_equal_error(ours, theirs, error)
            for error in _ERRORS
            if error >= _MARGIN * known["reference_error"]
        ]
        study.publish(
            Table("lattice_peer_runs", "Each run", _RUN_COLUMNS, runs),
            Table("lattice_peers", "Time at equal error", _PEER_COLUMNS, rows, _PEER_NOTE),
        )


_STUDIES = {"problems": _problems, "coverage": _coverage, "peers": _peers}


def _define() -> Options:
    options = Options(timed=True)
    options.add_choice("study", "problems", "What to measure.", tuple(_STUDIES))
    add_problem_flag(options, ",".join(_PROBLEMS))
    options.add_integer("draws", 100, "For coverage: how many equations.")
    options.add_integer("first", 0, "For coverage: the index of the first equation.", least=0)
    options.add_integer("equation_seed", 0, "For coverage: the seed of the equations.", least=0)
    for name, known, text in (
        ("kind", tuple(few_states.KINDS), "For coverage: draws of other kinds are skipped."),
        ("contest", tuple(CONTESTS), "For peers: the problems."),
    ):
        options.add_list(name, ",".join(known), text, one_of(known))
    text = "For peers: a solver is refined until one of its runs takes more seconds than this."
    options.add_integer("longest", 5, text, least=0)
    return options


def _body(study: Study) -> None:
    _STUDIES[study.options.study](study)


main = Command("lattice", __doc__, _define, _body, expects_failures=True)

if __name__ == "__main__":
    sys.exit(main())
