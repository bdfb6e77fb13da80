"""Plans and finished steps on disk. Paths and labels are remade from the seed.

Only the lead process touches the folder.
"""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import os
import pathlib

import jax

from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.planning.plan import Course, Plan
from dbr_jax.runtime import hosts
from dbr_jax.runtime.arrays import Tree
from dbr_jax.schemes.base import Report
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import files, fingerprint, format2, signature
from dbr_jax.storage.format1 import steps as format1

_NO_EFFECT_ON_STEPS = (
    "checkpoint_dir",
    "progress",
    "time_limit",
    "tolerance",
    "field_tolerance",
    "check_paths",
)


@dataclasses.dataclass
class Checkpoint:
    """The user's folder, or nothing if `root` is `None`. It has a subfolder for each pass."""

    root: pathlib.Path | None
    _folder: pathlib.Path | None = None
    _released_folder: pathlib.Path | None = None

    def claim(self, equation: Equation, problem: Problem, plan: Course) -> None:
        """On the lead process: takes the folder for this equation, before any work is done."""
        if self.root is None:
            return
        marker = self.root / "signature.dbr"
        if is_claimed := marker.exists():
            saved = files.read(marker, "checkpoint")[1]
            different = signature.first_difference(saved, equation, problem)
        else:
            different = format1.first_difference(self.root, problem)
        if different:
            raise InputError(
                f"`checkpoint_dir` {str(self.root)!r} belongs to a different equation: its "
                f"`{different}` differs. Choose another folder, or delete that one"
            )
        if not is_claimed:
            files.write(marker, "checkpoint", signature.sign(problem, plan))

    def begin_pass(self, problem: Problem, sizes: Config, plan: Plan, attempt: int) -> Plan:
        """On the lead process: the plan that an earlier run made from `sizes`, or else `plan`.

        A plan depends on rounding, and saved weights mean nothing under another one.
        """
        if self.root is None:
            return plan
        for variant in itertools.count():
            self._folder = self.root / f"pass{attempt}-{_digest(sizes)}-{variant}"
            if not (self._folder / "plan.dbr").exists():
                break
            try:
                saved = files.read(self._folder / "plan.dbr", "checkpoint")[1]
            except files.Damaged:  # Its steps mean nothing without it.
                continue
            earlier = format2.read_plan(saved["plan"], format2.own_code_of(sizes))
            suits = earlier.small == plan.small and earlier.block_shape[1] % jax.device_count() == 0
            if suits and fingerprint.agree(saved["own_code"], fingerprint.take(problem, earlier)):
                self._released_folder = saved["released"] and self.root / saved["released"]
                current = {name: getattr(sizes, name) for name in _NO_EFFECT_ON_STEPS}
                config = dataclasses.replace(earlier.config, **current)
                return dataclasses.replace(earlier, config=config)

        assert self._folder is not None
        if any(self._folder.glob("step*.dbr")):
            raise InputError(
                f"the steps in {str(self._folder)!r} have lost their plan: delete them"
            )
        released = self._released_folder = format1.find(self.root, plan, attempt)
        content = {
            "plan": format2.write_plan(plan),
            "own_code": fingerprint.take(problem, plan),
            "released": released and released.name,
        }
        files.write(self._folder / "plan.dbr", "checkpoint", content)
        return plan

    def load(self, index: int) -> tuple[Tree, Report] | None:
        """On all processes."""
        if self.root is None:
            return None
        return hosts.decide(lambda: self._read(index), format2.write_step, format2.read_step)

    def save(self, index: int, params: Tree, report: Report) -> None:
        """On all processes."""
        if self.root is not None:
            hosts.decide(lambda: self._write(index, (params, report)))

    def _read(self, index: int) -> tuple[Tree, Report] | None:
        for folder, read in (
            (self._folder, format2.read_step),
            (self._released_folder, format1.read),
        ):
            if folder is not None and (path := folder / f"step{index}.dbr").exists():
                with contextlib.suppress(files.Damaged):  # The step is then computed again.
                    return read(files.read(path, "checkpoint")[1])
        return None

    def _write(self, index: int, step: tuple[Tree, Report]) -> None:
        assert self._folder is not None
        files.write(self._folder / f"step{index}.dbr", "checkpoint", format2.write_step(step))


def holds_passes(folder: str | os.PathLike[str] | None) -> bool:
    """Whether a regression has begun in this folder, of this release or of an earlier one."""
    return folder is not None and any(pathlib.Path(folder).glob("pass*"))


def _digest(sizes: Config) -> str:
    """Of the settings that shape the steps. The user's own code is told by its fingerprint."""
    settings = {
        name: "own" if isinstance(value, dict) else value
        for name, value in format2.write_config(sizes).items()
        if name not in _NO_EFFECT_ON_STEPS
    }
    settings["without"] = sorted(set(sizes.without))
    text = json.dumps([settings, str(jax.dtypes.result_type(float))], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
