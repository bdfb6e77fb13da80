"""Error, time and memory on the standard problems, against their targets.

Each problem runs in a fresh process without the compilation cache. Its first seed is cold
(compilation included), and the others are warm.

python -m experiments.benchmark --suite=core --out=results/benchmark
"""

import functools
import sys
from collections.abc import Sequence

import numpy as np

from dbr_jax.errors import InputError
from experiments.harness import measures, peers, summaries, targets
from experiments.harness.cases import Case
from experiments.harness.cli import Command
from experiments.harness.options import Options
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_MEASURES = (
    measures.stated_error,
    measures.field_errors,
    measures.policy_value,
    measures.machine_speed,
)
_SCALED_ERROR = Column("mean_scaled_error", "Scaled error", ".4%")
_COLUMNS = (
    summaries.PROBLEM,
    summaries.SETTINGS,
    summaries.RUNS,
    summaries.FAILED,
    summaries.ABSOLUTE_ERROR,
    summaries.RELATIVE_ERROR,
    _SCALED_ERROR,
    Column("outside_range", "Outside bracket", ".4%"),
    Column("error_limit", "Error limit"),
    Column("z0_error", "Z0", ".2%"),
    summaries.GRAD0_ERROR,
    summaries.U_ERROR,
    Column("stated_u_error", "Stated u", ".2%"),
    summaries.GRAD_ERROR,
    Column("stated_grad_error", "Stated grad", ".2%"),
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
    "Errors at T/2 are RMS errors on fresh paths: that of u over the spread of u, and the others "
    "over their own size. The scaled error of y0 is over the larger of |y0| and that spread. Time "
    f"is judged on the cold run, and peak memory is that of its process. {targets.SCALING_NOTE}"
)
_POOLED_COLUMNS = (
    summaries.PROBLEM,
    summaries.SETTINGS,
    summaries.RUNS,
    summaries.FAILED,
    _SCALED_ERROR,
    summaries.GRAD0_ERROR,
    summaries.U_ERROR,
    summaries.GRAD_ERROR,
    summaries.VERDICT,
)
_SEED_COLUMNS = (
    summaries.PROBLEM,
    summaries.SETTINGS,
    Column("seed", "Seed", "d"),
    Column("y0", "y0", ".7g"),
    Column("true_error", "Error", ".2e"),
    summaries.STATED_ERROR,
    summaries.SECONDS,
    Column("policy_gap", "Policy less y0", ".2%"),
    Column("policy_noise", "Its noise", ".2%"),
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
    if target.absolute:
        row["error_limit"] = f"{target.absolute:g}"
    elif share := target.relative or target.scaled:
        row["error_limit"] = f"{share:.2%}"
    if not row["failed"] and (bracket := case.build().reference_range):
        row["outside_range"] = summaries.outside_range(records, bracket)
    return row | {"verdict": _verdict(row, target)}


def _verdict(row: Row, target: targets.Target) -> str | None:
    checks = {
        "error": (row.get("mean_absolute_error"), target.absolute),
        "relative error": (row.get("mean_relative_error"), target.relative),
        "scaled error": (row.get("mean_scaled_error"), target.scaled),
        "Z0": (row.get("z0_error"), target.z0),
        "grad at x0": (row["grad0_error"], target.grad0),
        "u": (row["u_error"], target.u),
        "grad": (row["grad_error"], target.grad),
        "time": (row["cold_seconds"], row["time_limit"]),
        "memory": (row["peak_gb"], target.gigabytes),
    }
    return "FAIL: no result" if row["failed"] else summaries.verdict(checks)


def _pool_instances(chosen: Sequence[tuple[Case, targets.Target]], rows: list[Row]) -> list[Row]:
    """One row for each random problem: mean errors over its instances, and their worst cost."""
    groups: dict[tuple[str, str, targets.Target], list[Row]] = {}
    for (case, target), row in zip(chosen, rows, strict=False):
        if "seed" in case.parameters:
            shared = {name: value for name, value in case.parameters.items() if name != "seed"}
            groups.setdefault((Case(case.problem, shared).name, case.label(), target), []).append(
                row
            )

    pooled = []
    for (name, settings, target), group in groups.items():
        row = {"problem": name, "settings": settings, "runs": sum(r["runs"] for r in group)}
        row["failed"] = sum(r["failed"] or 0 for r in group) or None
        for key in ("mean_scaled_error", "grad0_error", "u_error", "grad_error", "time_limit"):
            row[key] = summaries.over(group, key)
        row |= {key: summaries.over(group, key, np.max) for key in ("cold_seconds", "peak_gb")}
        pooled.append(row | {"verdict": _verdict(row, target)})
    return pooled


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
        implied = [measures.implied_policy_value] if target.is_hamiltonian else []
        records = study.solve_cold(case, [*_MEASURES, *implied], target.runs)
        rows.append(judge(case, target, records))
        for index, record in enumerate(records):
            row = {column.key: record.get(column.key) for column in _SEED_COLUMNS}
            seed_rows.append(row | {"settings": case.label(), "start": "warm" if index else "cold"})
        pooled = _pool_instances(chosen, rows)
        study.publish(
            Table("benchmark", "Benchmark", _COLUMNS, rows, _NOTE),
            Table("benchmark_instances", "Over the instances", _POOLED_COLUMNS, pooled),
            Table("benchmark_seeds", "Each seed", _SEED_COLUMNS, seed_rows),
        )
    for peer in others:
        record = study.remember("peer", peer, functools.partial(peers.time_peer, peer))
        peer_rows.append(_compare(record, rows[0]) if len(rows) == 1 else record)
        study.publish(Table("benchmark_peers", "Peers", _PEER_COLUMNS, peer_rows))


main = Command("benchmark", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
