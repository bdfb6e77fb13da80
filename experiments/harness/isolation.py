"""A fresh process, whose first solve compiles everything and whose peak memory is its own."""

import functools
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import psutil
import threadpoolctl

from experiments.harness import cache
from experiments.harness.cases import Case
from experiments.harness.runs import Measure, Record, run


def run_in_child(cases: Sequence[Case], measures: Sequence[Measure]) -> Iterator[Record]:
    """Solves the cases in order in one new process. Raises `BrokenExecutor` if it dies."""
    with _child(cache_folder=None, core=None) as child:
        for case in cases:
            yield child.submit(run, case, measures).result()


def call_in_child(function: Callable[..., Record], *arguments: Any, core: int | None) -> Record:
    """The new process shares this one's cache of compiled code, and keeps to any given core."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    with _child(folder if settings["jax_enable_compilation_cache"] else None, core) as child:
        return child.submit(function, *arguments).result()


def _child(cache_folder: str | None, core: int | None) -> ProcessPoolExecutor:
    prepare = functools.partial(_prepare, cache_folder, core)
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare)


def _prepare(cache_folder: str | None, core: int | None) -> None:
    if cache_folder is None:
        cache.disable()
    else:
        cache.enable(cache_folder)
    if core is not None:
        psutil.Process().cpu_affinity([core])
        threadpoolctl.threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # The parent reports Ctrl-C.
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
