"""The GFlop/s of building labels and of fitting, as a share of a large matrix product.

Each run solves once to compile, and once with a clock around each compiled program. Two more solves
count what passes between the host and the device: as on this machine, and as on an accelerator.

python -m experiments.throughput --problem=example1:dim=100
"""

import contextlib
import dataclasses
import sys
import time
from typing import Any
from unittest import mock

import jax

import dbr_jax as dbr
from dbr_jax.runtime.programs import Program
from dbr_jax.schemes import labels
from experiments.harness import measures, summaries, traffic
from experiments.harness.cases import add_problem_flag, expand
from experiments.harness.cli import Command
from experiments.harness.options import Options
from experiments.harness.runs import Record, Solved
from experiments.harness.study import Study
from experiments.harness.summaries import over, ratio
from experiments.harness.tables import Column, Row, Table

_COLUMNS = (
    summaries.PROBLEM,
    summaries.SETTINGS,
    Column("part", "Part"),
    summaries.SECONDS._replace(spec=".2f"),
    Column("time_share", "Share of the solve", ".0%"),
    Column("gflops", "GFlop/s", ".1f"),
    Column("matmul_gflops", "Product GFlop/s", ".0f"),
    Column("rate_share", "Share of the product", ".0%"),
)
_TRAFFIC = (
    summaries.PROBLEM,
    Column("branches", "Branches"),
    Column("dispatches", "Dispatches", ".0f"),
    Column("waits", "Waits", ".0f"),
    Column("megabytes", "MB read", ".1f"),
)
_NOTE = (
    "Warm times, on one device. Operations are XLA's count for one pass of a function's loop, "
    "times the passes. It includes elementwise arithmetic, but not exp, log or tanh."
)


@dataclasses.dataclass
class Meter:
    """Adds up the time and operations of calls to jitted functions.

    Attributes:
        overhead: Seconds spent on counting, which are no part of the solve.
    """

    seconds: float = 0.0
    flops: float = 0.0
    overhead: float = 0.0
    _counts: dict[Any, float] = dataclasses.field(default_factory=dict)

    def call(self, function: Any, arguments: tuple, passes: float = 1) -> Any:
        """`passes` is how often the function's loop runs. XLA counts the body only once."""
        jax.block_until_ready(arguments)  # Earlier work must not be charged to this call.
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        end = time.perf_counter()
        leaves, structure = jax.tree.flatten(arguments)
        key = (function, structure, *(getattr(leaf, "shape", None) for leaf in leaves))
        if key not in self._counts:
            self._counts[key] = function.lower(*arguments).compile().cost_analysis().get("flops", 0)
        self.flops += self._counts[key] * passes
        self.seconds += end - start
        self.overhead += time.perf_counter() - end
        return result


def _metered_solve(solved: Solved) -> Record:
    meters = {part: Meter() for part in ("labels", "fitting", "least_squares")}
    sample_means, is_sampling = labels.sample_means, False

    def sample(*arguments: Any) -> Any:
        nonlocal is_sampling
        is_sampling = True
        means, is_sampling = sample_means(*arguments), False
        return means

    def call(program: Program, *arguments: Any) -> Any:
        name, part, passes = program.jitted.__name__, "labels" * is_sampling, 1
        if name == "fit_weights":
            part, passes = "fitting", int(arguments[-1])
        elif name == "make_labels":
            part = "labels"
            passes = 1 if arguments[0].layout.whole_blocks else len(arguments[-1])
        elif name.startswith(("fit_", "_fit_")):
            part = "least_squares"
        return (
            meters[part].call(program.jitted, arguments, passes)
            if part
            else program.jitted(*arguments)
        )

    with (
        mock.patch.object(Program, "__call__", call),
        mock.patch.object(labels, "sample_means", sample),
    ):
        start = time.perf_counter()
        dbr.solve(solved.benchmark.equation, dbr.Config(**solved.case.settings))
        total = time.perf_counter() - start - sum(meter.overhead for meter in meters.values())
    record = {"warm_seconds": total}
    for part, meter in meters.items():
        record |= {f"{part}_seconds": meter.seconds, f"{part}_gflop": meter.flops / 1e9}
    rest = total - sum(meter.seconds for meter in meters.values())
    return record | {"rest_seconds": rest}


def _counted_solves(solved: Solved) -> Record:
    record = Record()
    for name, branches in (
        ("own", contextlib.nullcontext),
        ("accelerator", traffic.as_accelerator),
    ):
        with branches(), traffic.counting() as counts:
            dbr.solve(solved.benchmark.equation, dbr.Config(**solved.case.settings))
        record |= {f"{name}_dispatches": counts.dispatches, f"{name}_waits": counts.waits}
        record[f"{name}_megabytes"] = counts.bytes_read / 1e6
    return record


def _define() -> Options:
    options = Options(defaults={"scheme": "dbr2"}, timed=True)
    add_problem_flag(options, "example1:dim=100,hjb:dim=100")
    return options


def _body(study: Study) -> None:
    rows, counted = list[Row](), list[Row]()
    for case in expand(study.options, study.options.problem):
        records = study.solve(case, [_metered_solve, _counted_solves, measures.machine_speed])
        product = over(records, "matmul_gflops")
        for part in ("labels", "fitting", "least_squares", "rest"):
            seconds = over(records, f"{part}_seconds")
            rate = ratio(over(records, f"{part}_gflop") or None, seconds)
            row = {"problem": case.name, "settings": case.label(), "part": part, "seconds": seconds}
            row |= {"time_share": ratio(seconds, over(records, "warm_seconds")), "gflops": rate}
            rows.append(row | {"matmul_gflops": product, "rate_share": ratio(rate, product)})
        study.publish(Table("throughput", "Throughput", _COLUMNS, rows, _NOTE))
        for name in ("own", "accelerator"):
            counts = {each.key: over(records, f"{name}_{each.key}") for each in _TRAFFIC[2:]}
            counted.append({"problem": case.name, "branches": name} | counts)
        study.publish(Table("traffic", "Between the host and the device", _TRAFFIC, counted))


main = Command("throughput", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
