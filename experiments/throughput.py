"""The GFlop/s of building labels and of fitting, as a share of a large matrix product.

Each run solves twice: once to compile, and once with a clock around each jitted call.

python -m experiments.throughput --problem=example1:dim=100
"""

import contextlib
import dataclasses
import sys
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

import dbr_jax as dbr
from dbr_jax.schemes import dbr2, scheme
from experiments.harness import measures, summaries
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
_NOTE = (
    "Warm times, on one device. Operations are XLA's count for one pass of a function's loop, "
    "times the passes. It includes elementwise arithmetic, but not exp, log or tanh."
)


@dataclasses.dataclass
class Meter:
    """Adds up the time and operations of the calls to jitted functions.

    Attributes:
        passes: From a call's arguments, how often its loop runs. XLA counts the body only once.
        overhead: Seconds spent on counting, which are no part of the solve.
    """

    passes: Callable[..., float]
    seconds: float = 0.0
    flops: float = 0.0
    overhead: float = 0.0

    def watch(self, function: Any) -> Callable[..., Any]:
        counts: dict[Any, float] = {}

        def timed(*arguments: Any) -> Any:
            jax.block_until_ready(arguments)  # Earlier work must not be charged to this call.
            start = time.perf_counter()
            result = jax.block_until_ready(function(*arguments))
            end = time.perf_counter()
            leaves, structure = jax.tree.flatten(arguments)
            signature = (structure, *(getattr(leaf, "shape", leaf) for leaf in leaves))
            if signature not in counts:
                counts[signature] = function.lower(*arguments).compile().cost_analysis()["flops"]
            self.flops += counts[signature] * self.passes(*arguments)
            self.seconds += end - start
            self.overhead += time.perf_counter() - end
            return result

        timed.lower = function.lower  # type: ignore[attr-defined]
        return timed


def _chunk_passes(scheme: Any, step: Any, x: jax.Array, *_: Any) -> float:
    at_once = scheme.layout.chunks_at_once
    # Leftover chunks are compiled apart from the loop, so they are in the count already.
    return len(x) / (at_once + len(x) % at_once)


def _iterations(loss: Any, trainer: Any, *_: Any) -> float:
    return float(jax.device_get(trainer.iterations))


def _metered_solve(solved: Solved) -> Record:
    meters = {"labels": Meter(_chunk_passes), "fitting": Meter(_iterations)}
    meters["least_squares"] = Meter(lambda *_: 0)  # Only the kernel knows how often it loops.
    with contextlib.ExitStack() as patches:
        for module in (dbr2, scheme):
            for part, name in (("labels", "make_labels"), ("fitting", "fit")):
                watched = meters[part].watch(getattr(module, name))
                patches.enter_context(mock.patch.object(module, name, watched))
        watched = meters["least_squares"].watch(dbr2.solve_linear)
        patches.enter_context(mock.patch.object(dbr2, "solve_linear", watched))
        start = time.perf_counter()
        dbr.solve(solved.benchmark.equation, dbr.Config(**solved.case.settings))
        total = time.perf_counter() - start - sum(meter.overhead for meter in meters.values())
    record = {"warm_seconds": total}
    for part, meter in meters.items():
        record |= {f"{part}_seconds": meter.seconds, f"{part}_gflop": meter.flops / 1e9}
    rest = total - sum(meter.seconds for meter in meters.values())
    return record | {"rest_seconds": rest}


def _define() -> Options:
    options = Options(timed=True)
    add_problem_flag(options, "example1:dim=100,hjb:dim=100")
    return options


def _body(study: Study) -> None:
    rows: list[Row] = []
    for case in expand(study.options, study.options.problem):
        records = study.solve(case, [_metered_solve, measures.machine_speed])
        product = over(records, "matmul_gflops")
        for part in ("labels", "fitting", "least_squares", "rest"):
            seconds = over(records, f"{part}_seconds")
            rate = ratio(over(records, f"{part}_gflop") or None, seconds)
            row = {"problem": case.name, "settings": case.label(), "part": part, "seconds": seconds}
            row |= {"time_share": ratio(seconds, over(records, "warm_seconds")), "gflops": rate}
            rows.append(row | {"matmul_gflops": product, "rate_share": ratio(rate, product)})
        study.publish(Table("throughput", "Throughput", _COLUMNS, rows, _NOTE))


main = Command("throughput", __doc__, _define, _body)

if __name__ == "__main__":
    sys.exit(main())
