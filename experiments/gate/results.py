"""The stored results: one run a line, so that a change shows in a diff."""

import json
import pathlib
from collections.abc import Mapping, Sequence
from typing import Any

from dbr_jax.storage.files import write_atomically
from experiments.harness.runs import Record

PATH = pathlib.Path(__file__).with_name("results.jsonl")
SEEDS = range(3)


def read(path: pathlib.Path) -> dict[str, list[Record]]:
    stored: dict[str, list[Record]] = {}
    for run in map(json.loads, path.read_text("utf-8").splitlines()):
        stored.setdefault(run.pop("problem"), []).append(run)
    return stored


def write(path: pathlib.Path, stored: Mapping[str, Sequence[Record]]) -> None:
    lines = [
        json.dumps({"problem": name} | {k: _rounded(v) for k, v in run.items()}, ensure_ascii=False)
        for name, runs in stored.items()
        for run in runs
    ]
    write_atomically(path, "".join(line + "\n" for line in lines).encode())


def _rounded(value: Any) -> Any:
    """Further digits are rounding, and would only fill the diff."""
    return float(f"{value:.3g}") if isinstance(value, float) else value
