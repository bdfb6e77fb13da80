"""Finished steps on disk. Everything else about a solve is remade from its seed."""

import dataclasses
import hashlib
import json
import pathlib
from typing import Any, Self

import jax

from dbr_jax.config import Config, describe
from dbr_jax.errors import InputError
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.devices import is_lead_process
from dbr_jax.schemes.base import Report
from dbr_jax.storage import files, signature
from dbr_jax.traced.problem import Problem

_NO_EFFECT_ON_STEPS = ("checkpoint_dir", "progress", "time_limit", "tolerance", "check_paths")


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A folder of finished steps, or nothing if `folder` is `None`."""

    folder: pathlib.Path | None
    finished: frozenset[str] = frozenset()

    @classmethod
    def open(cls, problem: Problem, plan: Plan, config: Config) -> Self:
        """Claims the user's folder for this equation, before any work is done."""
        if config.checkpoint_dir is None:
            return cls(None)
        folder = pathlib.Path(config.checkpoint_dir)
        marker = folder / "equation.dbr"
        if marker.exists():
            saved = files.read(marker, "checkpoint")
            if different := signature.first_difference(saved["values"], problem, saved["points"]):
                raise InputError(
                    f"`checkpoint_dir` {str(folder)!r} belongs to a different equation: its "
                    f"`{different}` differs. Choose another folder, or delete that one"
                )
        elif is_lead_process():
            values = signature.sign(problem, plan.witnesses)
            files.write(marker, "checkpoint", {"points": plan.witnesses, "values": values})
        return cls(folder)

    def for_plan(self, plan: Plan, attempt: int) -> Self:
        """Each configuration has a folder of its own, so that none resumes from another's steps."""
        if self.folder is None:
            return self
        settings = {k: v for k, v in describe(plan.config).items() if k not in _NO_EFFECT_ON_STEPS}
        grid = [plan.times.tolist(), plan.exercise.tolist(), str(jax.dtypes.result_type(float))]
        digest = hashlib.sha256(json.dumps([settings, grid], sort_keys=True).encode()).hexdigest()
        folder = self.folder / f"pass{attempt}-{digest[:16]}"
        # Listed once, so that all processes agree on which steps are done.
        return type(self)(folder, frozenset(path.name for path in folder.glob("step*.dbr")))

    def load(self, index: int) -> tuple[Any, Report] | None:
        if self.folder is None or f"step{index}.dbr" not in self.finished:
            return None
        content = files.read(self.folder / f"step{index}.dbr", "checkpoint")
        return content["params"], Report(**content["report"])

    def save(self, index: int, params: Any, report: Report) -> None:
        if self.folder is not None and is_lead_process():
            content = {"params": jax.device_get(params), "report": report._asdict()}
            files.write(self.folder / f"step{index}.dbr", "checkpoint", content)
