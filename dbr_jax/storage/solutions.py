"""A solution as a file: arrays and plain values, with no code."""

import os
from typing import Any

import numpy as np

from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.numerics import comparison
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.devices import LOCAL, is_lead_process
from dbr_jax.schemes.base import BaseScheme
from dbr_jax.schemes.levels import Levels
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import files, format2, format3, models, signature
from dbr_jax.storage.format1 import reader as format1
from dbr_jax.storage.format3 import AnyRecord, LatticeRecord
from dbr_jax.storage.record import Record


def save(path: str | os.PathLike[str], problem: Problem, record: AnyRecord) -> None:
    if not is_lead_process():
        return
    if not isinstance(record, Record):
        content = (
            format3.write(record)
            if isinstance(record, LatticeRecord)
            else format3.write_collocated(record)
        )
        files.write(
            path, "solution", content | {"signature": signature.sign(problem, record.course)}
        )
        return
    signed, networks = signature.sign(problem, record.plan), None
    if _own_parts(record.plan):
        networks = signature.sign_networks(signed, _scheme(problem, record), record.params)
    content = format2.write_record(record) | {"signature": signed, "networks": networks}
    files.write(path, "solution", content)


def load(
    path: str | os.PathLike[str], equation: Equation, problem: Problem, own_code: format2.OwnCode
) -> AnyRecord:
    version, saved = files.read(path, "solution")
    if version == 1:
        different = format1.first_difference(saved, equation, problem)
    else:
        different = signature.first_difference(saved["signature"], equation, problem)
    if different:
        raise InputError(
            f"{os.fspath(path)!r} solves a different equation: its `{different}` differs"
        )
    if format3.holds_lattice(saved):
        return format3.read(saved)
    if format3.holds_collocated(saved):
        return format3.read_collocated(saved)
    if version == 1:
        record = format1.read_record(saved, own_code, problem)
    else:
        record = format2.read_record(saved, own_code)

    if parts := _own_parts(record.plan):
        computes_the_same = format1.computes_the_same if version == 1 else _computes_the_same
        refusal = f"{os.fspath(path)!r} was solved with a different {' or '.join(parts)}"
        scheme = _scheme(problem, record)
        try:
            is_same = computes_the_same(saved, record, scheme)
        except Exception as error:  # The user's code may raise anything on weights not its own.
            raise InputError(f"{refusal}: the saved weights do not fit this one") from error
        if not is_same:
            raise InputError(f"{refusal}: this one does not reproduce it")
    return record


def levels_of(problem: Problem, record: Record) -> Levels:
    return Levels(_scheme(problem, record), record.plan, record.params)


def _computes_the_same(saved: dict[str, Any], record: Record, scheme: BaseScheme) -> bool:
    expected = saved["networks"]
    found = signature.sign_networks(saved["signature"], scheme, record.params)
    everywhere = np.ones(len(found["y"]["value"]), bool)
    return expected.keys() == found.keys() and all(
        comparison.agree(expected[name], found[name], everywhere) for name in found
    )


def _own_parts(plan: Plan) -> list[str]:
    """The user's code that the weights belong to."""
    if plan.training_work:
        return ["way of writing `terminal`"]
    parts = {"`scheme`": plan.config.scheme, "`network`": plan.config.network}
    return [name for name, code in parts.items() if not isinstance(code, str)]


def _scheme(problem: Problem, record: Record) -> BaseScheme:
    with comparison.evaluating(problem.x0):
        return models.build_scheme(problem, LOCAL, record.plan)
