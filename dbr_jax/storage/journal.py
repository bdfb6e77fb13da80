"""Finished and unfinished lattices or models in a `checkpoint_dir`, from which a solve resumes.

The solver's choices follow from counted work, so a second run asks for the same ones.
"""

import contextlib
import dataclasses
import hashlib
import pathlib
import time
from typing import Any, Self

import jax
import numpy as np

from dbr_jax.equation import Equation
from dbr_jax.planning.plan import Course
from dbr_jax.runtime.arrays import Tree
from dbr_jax.runtime.devices import fetch, is_lead_process
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import files
from dbr_jax.storage.checkpoint import Checkpoint

_SECONDS = 5.0  # Between two notes of an unfinished lattice, at least.
_WRITING = 0.05  # The most of the time that those may take.


class Page:
    """Of one of them. It holds its `result`, or its `progress` so far, or nothing."""

    def __init__(self, path: pathlib.Path | None) -> None:
        self._path, self._due, saved = path, time.perf_counter() + _SECONDS, {}
        if path is not None and path.exists():
            with contextlib.suppress(files.Damaged):  # It is then computed again.
                saved = files.read(path, "checkpoint")[1]
        self.result: Any = saved.get("result")
        self.progress: Any = saved.get("progress")

    @property
    def is_due(self) -> bool:
        return self._path is not None and time.perf_counter() > self._due

    def note(self, progress: list[Any]) -> None:
        began = time.perf_counter()
        self._write({"progress": progress})
        self._due = time.perf_counter() + max(_SECONDS, (time.perf_counter() - began) / _WRITING)

    def finish(self, result: list[Any]) -> None:
        self._write({"result": result})

    def _write(self, content: dict[str, Any]) -> None:
        if self._path is not None and is_lead_process():
            plain = jax.tree.map(lambda a: fetch(a) if isinstance(a, jax.Array) else a, content)
            files.write(self._path, "checkpoint", plain)


@dataclasses.dataclass(frozen=True)
class Journal:
    """`folder` belongs to one equation. With none, nothing is kept."""

    folder: pathlib.Path | None = None

    @classmethod
    def claimed(
        cls, folder: pathlib.Path, equation: Equation, problem: Problem, course: Course
    ) -> Self:
        if is_lead_process():
            Checkpoint(folder).claim(equation, problem, course)
        return cls(folder)

    def within(self, name: str) -> Self:
        return dataclasses.replace(self, folder=self.folder and self.folder / name)

    def page(self, *sizes: Tree) -> Page:
        """That of the lattice which these arrays describe."""
        if self.folder is None:
            return Page(None)
        digest = hashlib.sha256()
        for array in jax.tree.leaves(sizes):
            digest.update(np.ascontiguousarray(array).tobytes())
        return Page(self.folder / f"lattice-{digest.hexdigest()[:16]}.dbr")
