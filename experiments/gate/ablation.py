"""What each mechanism buys on a problem that needs it, as ratios of two solves."""

import contextlib
import time
from collections.abc import Sequence

from experiments.gate.cases import Entry
from experiments.gate.measure import measure
from experiments.gate.mechanisms import MECHANISMS
from experiments.gate.workers import Workers
from experiments.harness import summaries
from experiments.harness.options import Settings
from experiments.harness.runs import Record
from experiments.harness.study import Study
from experiments.harness.tables import Column, Row, Table

_RATIOS = (
    Column("error", "Error", ".2g"),
    Column("bound", "Bound", ".2g"),
    Column("gradient_error", "Error of ∇u", ".2g"),
    Column("tail_error", "In the tails", ".2g"),
    Column("work", "Work", ".2g"),
    Column("seconds", "Seconds", ".2g"),
)
_COLUMNS = (Column("without", "Without"), summaries.PROBLEM, *_RATIOS, Column("outcome", "Outcome"))
_NOTE = "Each number is that without the mechanism over that with it, for one seed."


def run(study: Study, names: Sequence[str], settings: Settings) -> None:
    workers, rows = Workers(study), list[Row]()

    def solve(task: tuple[Entry, str | None]) -> Record:
        return workers.call(task[0].case.problem, _timed, *task, settings)

    entries = {(entry := MECHANISMS[name].entry).name: entry for name in names}
    tasks = [(entry, None) for entry in entries.values()]
    full = dict(zip(entries, workers.map(solve, tasks), strict=True))
    ablated = workers.map(solve, [(MECHANISMS[name].entry, name) for name in names])
    for name, record in zip(names, ablated, strict=True):
        entry = MECHANISMS[name].entry
        rows.append({"without": name, "problem": entry.name} | compared(record, full[entry.name]))
        study.say(f"without {name}: {record['status']}")
        study.publish(Table("mechanisms", "Each mechanism", _COLUMNS, rows, _NOTE))


def compared(ablated: Record, full: Record) -> Row:
    row: Row = {key: summaries.ratio(ablated.get(key), full.get(key)) for key, *_ in _RATIOS}
    outcome = [ablated["status"]] * (ablated["status"] != full["status"])
    if _misses(ablated) and not _misses(full):
        outcome.append("beyond its bound")
    return row | {"outcome": ", ".join(outcome)}


def _misses(record: Record) -> bool:
    return (summaries.ratio(record.get("error"), record.get("bound")) or 0) > 1


def _timed(entry: Entry, without: str | None, settings: Settings) -> Record:
    with MECHANISMS[without].switched_off() if without else contextlib.nullcontext():
        started = time.perf_counter()
        return measure(entry, settings) | {"seconds": time.perf_counter() - started}
