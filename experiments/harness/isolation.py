"""A fresh process, whose first solve compiles everything and whose peak memory is its own."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor

from experiments.harness import cache
from experiments.harness.cases import Case
from experiments.harness.runs import Measure, Record, run


def run_in_child(cases: Sequence[Case], measures: Sequence[Measure]) -> Iterator[Record]:
    """Solves the cases in order in one new process. Raises `BrokenExecutor` if it dies."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare) as child:
        for case in cases:
            yield child.submit(run, case, measures).result()


def _prepare() -> None:
    cache.disable()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # The parent reports Ctrl-C.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
