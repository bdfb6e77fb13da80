"""A solution as a file: arrays and plain values, with no code."""

import dataclasses
import os
from typing import Any

import flax.linen as nn
import numpy as np

from dbr_jax.checking.estimate import Bounds, Estimate
from dbr_jax.config import Config, describe
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.planning.grid import stopping_flags
from dbr_jax.planning.plan import Plan
from dbr_jax.planning.profile import Profile
from dbr_jax.regression.features import Features
from dbr_jax.runtime.devices import is_lead_process
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.base import Report
from dbr_jax.storage import files, signature
from dbr_jax.storage.record import Record
from dbr_jax.traced.problem import Problem


def save(path: str | os.PathLike[str], problem: Problem, record: Record) -> None:
    if not is_lead_process():
        return
    plan = record.plan
    features = _fields(plan.features) | {"kinds": list(plan.features.kinds)}
    content = _fields(record) | {
        "plan": _fields(plan)
        | {"config": describe(plan.config), "profile": _fields(plan.profile), "features": features},
        "reports": record.reports._asdict(),
        "extents": record.extents._asdict(),
        "estimate": record.estimate and dataclasses.asdict(record.estimate),
        "signature": signature.sign(problem, plan.witnesses),
    }
    files.write(path, "solution", content)


def load(
    path: str | os.PathLike[str],
    equation: Equation,
    problem: Problem,
    scheme: type | None,
    network: nn.Module | None,
) -> Record:
    content = files.read(path, "solution")
    saved, features = content["plan"], content["plan"]["features"]
    plan = Plan(
        **saved
        | {
            "config": _restore_config(saved["config"], scheme=scheme, network=network),
            "profile": Profile(**saved["profile"]),
            "features": Features(**features | {"kinds": tuple(features["kinds"])}),
        }
    )
    different = signature.first_difference(content.pop("signature"), problem, plan.witnesses)
    flags = stopping_flags(equation, plan.times)
    if different is None and (flags is None or not np.array_equal(flags, plan.exercise)):
        different = "exercise_times"
    if different:
        raise InputError(
            f"{os.fspath(path)!r} solves a different equation: its `{different}` differs"
        )
    estimate = content["estimate"]
    if estimate is not None:
        bounds = estimate["bounds"] and Bounds(**estimate["bounds"])
        estimate = Estimate(**estimate | {"bounds": bounds})
    content.update(
        plan=plan,
        estimate=estimate,
        reports=Report(**content["reports"]),
        extents=Extent(**content["extents"]),
    )
    return Record(**content)


def _restore_config(saved: dict[str, Any], **own_code: Any) -> Config:
    for name, given in own_code.items():
        if isinstance(saved[name], dict):
            if given is None:
                raise InputError(
                    f"the solution used your own `{name}`, {saved[name]['own']}: "
                    f"pass it as `load(path, equation, {name}=...)`"
                )
            saved[name] = given
    saved["optimizer"] = None  # Evaluation does not need it.
    return Config(**saved)


def _fields(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
