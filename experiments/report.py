"""Every table of the manual's benchmarks, from the other commands. The same command resumes.

python -m experiments.report --out=results
"""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from dbr_jax.errors import InputError, SolverError
from experiments.harness.cli import Command
from experiments.harness.options import Options, one_of
from experiments.harness.report_tables import TABLES
from experiments.harness.study import Study
from experiments.harness.summaries import over
from experiments.harness.tables import Row, Table


def _with_all_seeds(row: Row, seeds: list[Row]) -> Row:
    """A row of `benchmark`, with what its seeds stated."""
    own = [seed for seed in seeds if seed["problem"] == row["problem"] and not seed["failure"]]
    if not own:
        return row | {"status": "failed"}
    size = 1.0 if row["exact"] == 0 else np.abs(row["y0"]).max()  # No error is relative to zero.
    row = row | {"status": ", ".join(sorted({seed["status"] for seed in own}))}
    row |= {"first": np.ravel(row["y0"])[0], "stated": row["error"] / size}
    row |= {key: over(own, key) for key in ("policy_gap", "policy_noise")}
    if row["exact"] is None:
        return row
    if row.get("outside_range") is not None:  # Bounds that were computed beat a published value.
        return row | {"true": row["outside_range"]}
    covered = sum(seed["true_error"] <= seed["error"] for seed in own)
    return row | {"true": row["mean_absolute_error"] / size, "covered": f"{covered} of {len(own)}"}


def _run(command: str, folder: Path, resume: bool) -> dict[str, Any]:
    """In a process of its own, which frees its compiled code."""
    name, *flags = command.split()
    flags += [f"--out={folder}", "--json", "--nocache", "--resume" if resume else "--noresume"]
    arguments = [sys.executable, "-m", f"experiments.{name}", *flags]
    printed = subprocess.run(arguments, stdout=subprocess.PIPE, text=True, check=False).stdout
    if not printed:
        raise SolverError(f"`{command}` gave no result")
    return json.loads(printed)["tables"]


def _define() -> Options:
    options = Options(timed=True)
    options.add_list("only", ",".join(TABLES), "The tables to make.", one_of(tuple(TABLES)))
    return options


def _body(study: Study) -> None:
    options = study.options
    if options.out is None:
        raise InputError("this takes over an hour, and needs a folder --out for its runs")
    if any(options.sweep()) or any(map(options.given, ("dim", "seed", "runs"))):
        raise InputError("each table has its own settings: run its command to change them")
    for name in options.only:
        title, command, source, columns = TABLES[name]
        study.say(f"{title}: {command}")
        tables = _run(command, Path(options.out).expanduser() / name, options.resume)
        rows = tables[source]
        if source == "benchmark":
            rows = [_with_all_seeds(row, tables["benchmark_seeds"]) for row in rows]
        study.publish(Table(name, title, columns, rows, f"`python -m experiments.{command}`"))


main = Command("report", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
