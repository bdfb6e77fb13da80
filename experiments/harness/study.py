"""The work of one command: it solves or reuses runs, and keeps its report up to date."""

import io
import json
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from typing import TYPE_CHECKING, Any

import jax

from dbr_jax.errors import InputError
from dbr_jax.runtime.devices import is_lead_process
from experiments.harness import isolation, machine, runs
from experiments.harness.cases import Case
from experiments.harness.options import Options
from experiments.harness.runs import Measure, Record
from experiments.harness.store import Store, plain
from experiments.harness.summaries import summarize
from experiments.harness.tables import Row, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """What a command's body works with.

    Attributes:
        records: Every run so far.
        failures: How many of them broke down.
        faults: What else makes the command fail.
    """

    def __init__(self, name: str, options: Options) -> None:
        self.name, self.options = name, options
        self.records: list[Record] = []
        self.failures = 0
        self.faults: list[str] = []
        self._store = Store(options.out, options.resume)
        self._tables: dict[str, Table] = {}
        self._first: Row = {}

    def say(self, text: str) -> None:
        if is_lead_process():
            print(text, file=sys.stderr, flush=True)

    def fail(self, fault: str) -> None:
        """The command goes on, and names this when it ends."""
        self.faults.append(fault)

    def solve(
        self, case: Case, measures: Sequence[Measure] = (), default_runs: int = 1
    ) -> list[Record]:
        """Solves `case` for each seed in this process, saving each run as it ends."""
        wanted, records = {measure.__name__ for measure in measures}, []
        for seeded in self._seeded(case, default_runs):
            record = self._store.load(case.problem, seeded.identity())
            reused = record is not None and wanted <= set(record["measures"])
            if not reused:
                record = runs.run(seeded, measures)
                self._store.save(case.problem, seeded.identity(), record)
            records.append(self._announce(seeded, record, reused))
        return self._collect(case, records)

    def solve_cold(
        self, case: Case, measures: Sequence[Measure] = (), default_runs: int = 1
    ) -> list[Record]:
        """Solves the seeds in a fresh process. They are saved together: only the first is cold."""
        if jax.process_count() > 1:
            raise InputError("cold runs start processes of their own, so they cannot use --cluster")
        cases = self._seeded(case, default_runs)
        identity = {"cold": [c.identity() for c in cases], "with": [m.__name__ for m in measures]}
        saved = self._store.load(case.problem, identity)
        records: list[Record] = []
        try:
            for record in saved or isolation.run_in_child(cases, measures):
                records.append(self._announce(cases[len(records)], record, reused=bool(saved)))
            self._store.save(case.problem, identity, records)
        except BrokenExecutor:  # Not saved: the next attempt may have more memory.
            seeded = cases[len(records)]
            record = {"problem": case.name, "seed": seeded.settings["seed"]}
            record["failure"] = "the process died; it may have run out of memory"
            records.append(self._announce(seeded, record, reused=False))
        return self._collect(case, records)

    def remember(self, label: str, identity: Any, compute: Callable[[], Record]) -> Record:
        """Saves and reuses work other than a solve. A failure is tried again next time."""
        record = self._store.load(label, identity)
        if record is None:
            record = plain(compute())
            if "failure" in record:
                self.failures += 1
            else:
                self._store.save(label, identity, record)
        return record

    def publish(self, *tables: Table) -> None:
        """Adds or replaces tables, and rewrites the report."""
        for table in tables:
            if table.rows:
                self._tables[table.name] = table
                self._store.write(f"{table.name}.csv", table.csv())
                self._store.write(f"{table.name}.tex", table.latex())
        self._store.write(f"{self.name}.md", self.markdown())
        self._store.write(f"{self.name}.json", self.json() + "\n")

    def draw(self, name: str, make: Callable[[], "Figure"]) -> None:
        if self.options.out is not None and is_lead_process():
            image = io.BytesIO()
            make().savefig(image, format="png", dpi=150)
            self._store.write(f"{name}.png", image.getvalue())

    def markdown(self) -> str:
        return "\n".join(table.markdown() for table in self._tables.values())

    def json(self) -> str:
        """`y0`, `exact`, `error` and `seconds` are means over the seeds of the first case."""
        report = {key: self._first.get(key) for key in ("y0", "exact", "error", "seconds")} | {
            "command": self.name,
            "versions": machine.versions(),
            "hardware": machine.hardware(),
            "tables": {name: table.rows for name, table in self._tables.items()},
            "runs": self.records,
        }
        return json.dumps(plain(report))

    def _seeded(self, case: Case, default_runs: int) -> list[Case]:
        return [case.using(seed=seed) for seed in self.options.seeds(default_runs)]

    def _announce(self, case: Case, record: Record, reused: bool) -> Record:
        origin = " (reused)" if reused else ""
        if reused and any(record[f.__name__] != f() for f in (machine.versions, machine.hardware)):
            origin = " (reused from other code or hardware; --noresume repeats it)"
        label = case.label(["scheme", *self.options.varied(), "steps", "without", "seed"])
        self.say(f"{case.name} {label}: {runs.describe(record)}{origin}")
        return record

    def _collect(self, case: Case, records: list[Record]) -> list[Record]:
        self._first = self._first or summarize(case, records)
        self.records += records
        self.failures += sum("failure" in record for record in records)
        return records
