"""Error, time and memory on the standard problems, against their targets.

Each problem runs in a fresh process without the compilation cache. Its first seed is cold
(compilation included), and the others are warm.

python -m experiments.benchmark --suite=core --out=results/benchmark
"""

import functools
import sys
from collections.abc import Sequence

from dbr_jax.errors import InputError
from experiments import measures, peers, summaries, targets
from experiments.cases import Case
from experiments.cli import Command
from experiments.options import Options
from experiments.runs import Record
from experiments.study import Study
from experiments.tables import Column, Row, Table

_MEASURES = (measures.stated_error, measures.whole_solution, measures.machine_speed)
_COLUMNS = (
    summaries.PROBLEM,
    summaries.SETTINGS,
    summaries.RUNS,
    summaries.FAILED,
    summaries.ABSOLUTE_ERROR,
    summaries.RELATIVE_ERROR,
    Column("outside_range", "Outside bracket", ".4%"),
    Column("error_limit", "Error limit"),
    Column("z0_error", "Z0", ".2%"),
    summaries.U_ERROR,
    summaries.Z_ERROR,
    summaries.COLD,
    summaries.WARM,
    Column("time_limit", "Limit s", ".0f"),
    summaries.PEAK,
    Column("device_peak_gb", "Device GB", ".2f"),
    Column("matmul_gflops", "GFlop/s", ".0f"),
    summaries.VERDICT,
)
_NOTE = (
    "Errors at T/2 are relative L2 errors on fresh paths. Time is judged on the cold run, and peak "
    f"memory is that of its process. {targets.SCALING_NOTE}"
)
_SEED_COLUMNS = (
    summaries.PROBLEM,
    summaries.SETTINGS,
    Column("seed", "Seed", "d"),
    Column("y0", "y0", ".7g"),
    Column("true_error", "Error", ".2e"),
    summaries.STATED_ERROR,
    summaries.SECONDS,
    Column("start", "Start"),
    Column("status", "Status"),
    Column("failure", "Failure"),
)
_PEER_COLUMNS = (
    Column("peer", "Peer"),
    summaries.PROBLEM,
    Column("y0", "y0", ".7g"),
    Column("relative_error", "Rel. error", ".4%"),
    summaries.SECONDS,
    summaries.PEAK,
    Column("time_ratio", "Time / our cold time", ".1f"),
    Column("error_ratio", "Error / ours", ".1f"),
    Column("failure", "Failure"),
    Column("command", "Command"),
)


def judge(case: Case, target: targets.Target, records: Sequence[Record]) -> Row:
    row = summaries.summarize(case, records) | summaries.cold_and_warm(records)
    row["time_limit"] = target.time_limit(row["matmul_gflops"])
    if target.absolute or target.relative:
        row["error_limit"] = f"{target.absolute:g}" if target.absolute else f"{target.relative:.2%}"
    if not row["failed"] and (bracket := case.build().reference_range):
        row["outside_range"] = summaries.outside_range(records, bracket)
    checks = {
        "error": (row.get("mean_absolute_error"), target.absolute),
        "relative error": (row.get("mean_relative_error"), target.relative),
        "Z0": (row["z0_error"], target.z0),
        "time": (row["cold_seconds"], row["time_limit"]),
        "memory": (row["peak_gb"], target.gigabytes),
    }
    return row | {"verdict": "FAIL: no result" if row["failed"] else summaries.verdict(checks)}


def _compare(peer: Record, ours: Row) -> Row:
    row = peer | {"problem": ours["problem"]}
    if "failure" not in peer:
        row["time_ratio"] = summaries.ratio(peer["seconds"], ours["cold_seconds"])
    if peer.get("y0") is not None and isinstance(ours["exact"], float):
        error = abs(peer["y0"] - ours["exact"])
        row["relative_error"] = summaries.ratio(error, abs(ours["exact"]))
        row["error_ratio"] = summaries.ratio(error, ours.get("mean_absolute_error"))
    return row


def _define() -> Options:
    options = Options(runs=None, timed=True)
    targets.add_selection_flags(options, targets.BENCHMARK, "core,kinds")
    options.add_repeated(
        "peer",
        "name=command: another solver to time, without a shell. Its last line of output may be "
        "its y0. If just one row is selected, the peer is compared with it.",
    )
    return options


def _body(study: Study) -> None:
    chosen = targets.select(study.options, targets.BENCHMARK)
    others = [peers.parse(text) for text in study.options.peer]
    if not chosen and not others:
        raise InputError("nothing to run: choose a --suite or give a --peer")

    rows, seed_rows, peer_rows = [], [], []
    for case, target in chosen:
        records = study.solve_cold(case, _MEASURES, target.runs)
        rows.append(judge(case, target, records))
        for index, record in enumerate(records):
            row = {column.key: record.get(column.key) for column in _SEED_COLUMNS}
            seed_rows.append(row | {"settings": case.label(), "start": "warm" if index else "cold"})
        study.publish(
            Table("benchmark", "Benchmark", _COLUMNS, rows, _NOTE),
            Table("benchmark_seeds", "Each seed", _SEED_COLUMNS, seed_rows),
        )
    for peer in others:
        record = study.remember("peer", peer, functools.partial(peers.time_peer, peer))
        peer_rows.append(_compare(record, rows[0]) if len(rows) == 1 else record)
        study.publish(Table("benchmark_peers", "Peers", _PEER_COLUMNS, peer_rows))


main = Command("benchmark", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
