"""One solve, turned into a record that JSON can hold."""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dbr_jax as dbr
from dbr_jax.config import Config
from dbr_jax.problems import Benchmark
from experiments.harness import machine
from experiments.harness.cases import Case
from experiments.harness.store import fingerprint, plain

Record = dict[str, Any]


class Solved(NamedTuple):
    case: Case
    benchmark: Benchmark
    solution: Any


# A measure adds entries to the record of a solve. It runs after the clock has stopped.
Measure = Callable[[Solved], Record]


def run(case: Case, measures: Sequence[Measure]) -> Record:
    """Solves `case`. A solve that breaks down is a result too: its record has a `failure`."""
    benchmark, config = case.build(), _config(case)
    record = {"problem": case.name, "seed": config.seed, "config": vars(config)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dbr.AccuracyWarning)
        try:
            start = time.perf_counter()
            solution = dbr.solve(benchmark.equation, config)
            y0 = np.asarray(solution.y0)
            result = {"y0": y0, "seconds": time.perf_counter() - start, **machine.peak_memory()}
            for measure in measures:
                result |= measure(Solved(case, benchmark, solution))
            record |= result | {"config": vars(solution.config), "timings": solution.timings}
            if benchmark.reference is not None:
                record["true_error"] = np.abs(y0 - np.asarray(benchmark.reference)).max()
        except dbr.SolverError as error:
            record["failure"] = str(error)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"warning: {message}", file=sys.stderr)
    of_accuracy = (str(w.message) for w in caught if issubclass(w.category, dbr.AccuracyWarning))
    record |= {
        "exact": benchmark.reference,
        "warnings": list(dict.fromkeys(of_accuracy)),
        "measures": [measure.__name__ for measure in measures],
        "versions": machine.versions(),
        "hardware": machine.hardware(),
    }
    return plain(record)


def describe(record: Record) -> str:
    """The outcome in one line."""
    if "failure" in record:
        return f"failed: {record['failure']}"
    text = f"y0 = {_numbers(record['y0'])}"
    if "error" in record:
        text += " ± " + ("unknown" if record["error"] is None else f"{record['error']:.2g}")
    if record["exact"] is not None:
        text += f", reference {_numbers(record['exact'])}"
    return f"{text}, {record['seconds']:.1f} s"


def _numbers(value: Any) -> str:
    text = ", ".join(f"{number:.6g}" for number in np.atleast_1d(value))
    return f"({text})" if np.ndim(value) else text


def _config(case: Case) -> Config:
    folder = case.settings.get("checkpoint_dir")
    if folder is not None:  # The runs of a sweep must not meet each other's steps.
        own = f"{case.problem}-{fingerprint(case.identity())}"
        case = case.using(checkpoint_dir=Path(folder).expanduser() / own)
    return Config(**case.settings)
