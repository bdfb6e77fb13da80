"""Finds the steps that release 0.1.0 left in a checkpoint folder. Its files are only ever read."""

import hashlib
import json
import pathlib
import warnings
from typing import Any

import jax

from dbr_jax.errors import AccuracyWarning
from dbr_jax.planning.plan import Plan
from dbr_jax.schemes.base import Report
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import files
from dbr_jax.storage.format1 import signature
from dbr_jax.storage.format1.reader import SETTINGS

_MARKER = "equation.dbr"
_NO_EFFECT_ON_STEPS = ("checkpoint_dir", "progress", "time_limit", "tolerance", "check_paths")


def first_difference(folder: pathlib.Path, problem: Problem) -> str | None:
    if not (folder / _MARKER).exists():
        return None
    _, saved = files.read(folder / _MARKER, "checkpoint")
    return signature.first_difference(saved["values"], saved["points"], problem)


def find(folder: pathlib.Path, plan: Plan, attempt: int) -> pathlib.Path | None:
    """The subfolder with this plan's steps, if there is one and they can be trusted."""
    config = plan.config
    if config.scheme == "dbr2":
        reason = "the inputs of the default scheme's networks"
    elif config.optimizer or not (
        isinstance(config.scheme, str) and isinstance(config.network, str)
    ):
        reason = "what your own scheme, network or optimiser computed"
    else:
        steps = folder / _subfolder(plan, attempt)
        return steps if steps.is_dir() else None
    if (folder / _MARKER).exists() and any(folder.glob(f"pass{attempt}-{'?' * 16}/step*.dbr")):
        warnings.warn(
            f"`checkpoint_dir` {str(folder)!r} holds steps from release 0.1.0, which did not "
            f"store {reason}. This solve does every step again, and leaves those files as they are",
            AccuracyWarning,
            stacklevel=2,
        )
    return None


def read(saved: dict[str, Any]) -> tuple[Any, Report]:
    return saved["params"], Report(loss=saved["report"]["loss"], growth=saved["report"]["growth"])


def _subfolder(plan: Plan, attempt: int) -> str:
    settings = {k: getattr(plan.config, k) for k in SETTINGS if k not in _NO_EFFECT_ON_STEPS}
    grid = [plan.times.tolist(), plan.exercise.tolist(), str(jax.dtypes.result_type(float))]
    digest = hashlib.sha256(json.dumps([settings, grid], sort_keys=True).encode()).hexdigest()
    return f"pass{attempt}-{digest[:16]}"
