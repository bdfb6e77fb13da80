"""The lattice's time beside that of QuantLib and hj-reachability, at equal error.

It needs the extra `benchmark`.

python -m experiments.lattice --out=results/lattice
"""

import functools
import importlib.util
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence

import dbr_jax as dbr
from dbr_jax.errors import InputError
from experiments.harness import draws, summaries
from experiments.harness.cli import Command
from experiments.harness.grid_peers import CONTESTS, Contest, Point, seconds_at
from experiments.harness.options import Options, Settings, one_of
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)  # Absolute: the contests' values are of order one.
_ERRORS = (1e-2, 1e-3, 1e-4, 1e-5)  # Relative: those at which times are compared.
_FINER = 2**0.5  # From each of a peer's grids to the next.
_MARGIN = 3  # A reference judges only errors so many times its own.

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
    Column("failure", "Failure"),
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
    options, known = study.options, draws.Known(contest.equation(), reference)
    for tolerance in sorted(options.tolerance or _TOLERANCES, reverse=True):
        solve = functools.partial(draws.solve, known, settings | {"tolerance": tolerance})
        record = _warm(solve, compiles=True, repeats=options.runs)
        yield record | {"solver": "lattice", "tolerance": tolerance}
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


def _body(study: Study) -> None:
    options, runs, rows = study.options, list[Row](), list[Row]()
    settings, *others = options.sweep(leaving_out=["tolerance"])
    if others:
        raise InputError("this takes one value for each setting but --tolerance")
    dbr.Config(**settings)  # Raises now, and not as the failure of each solve.
    for name in options.contest:
        if importlib.util.find_spec(CONTESTS[name].module) is None:
            peer = CONTESTS[name].peer
            raise InputError(f"--contest={name} needs {peer}: install the extra `benchmark`")

    def collect(name: str, series: Iterator[Row]) -> list[Row]:
        first = len(runs)
        for row in series:
            runs.append(row | {"contest": name})
            study.say(f"{name}, {row['solver']} {row.get('method', '')}: {row['seconds']:.3g} s")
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


def _define() -> Options:
    options = Options(timed=True)
    options.add_list("contest", ",".join(CONTESTS), "The problems.", one_of(tuple(CONTESTS)))
    text = "A solver is refined until one of its runs takes more seconds than this."
    options.add_integer("longest", 5, text, least=0)
    return options


main = Command("lattice", __doc__, _define, _body, expects_failures=True)

if __name__ == "__main__":
    sys.exit(main())
