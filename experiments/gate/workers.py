"""Solves side by side, each in a fresh process."""

import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from experiments.harness import isolation, machine
from experiments.harness.runs import Record
from experiments.harness.study import Study

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class Workers:
    """A solve has one core to itself, since XLA's idle threads would slow down the others."""

    def __init__(self, study: Study, jobs: int | None = None) -> None:
        usable = machine.usable_cores() if jax.default_backend() == "cpu" else []
        self._study, self._cores = study, queue.Queue[int | None]()
        for job in range(jobs or len(usable) or 1):
            self._cores.put(usable[job % len(usable)] if usable else None)

    def map(self, work: Callable[[_Task], _Result], tasks: Iterable[_Task]) -> Iterator[_Result]:
        pool = ThreadPoolExecutor(self._cores.qsize())
        try:
            yield from pool.map(work, tasks)
        finally:
            pool.shutdown(cancel_futures=True)

    def call(self, label: str, function: Callable[..., Record], *arguments: Any) -> Record:
        """Unlike a table's runs, these are not reused once the code has changed."""

        def compute() -> Record:
            core = self._cores.get()
            try:
                return isolation.call_in_child(function, *arguments, core=core)
            finally:
                self._cores.put(core)

        return self._study.remember(label, [repr(arguments), machine.versions()], compute)
