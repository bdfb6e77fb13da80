"""The static description of the default scheme's model, `Plan.model`, in a file.

Each kind of model has a name in the file. A released name keeps its meaning for ever.
"""

import dataclasses
from typing import Any

from dbr_jax.errors import InputError
from dbr_jax.planning.plan import Plan
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.compression import Compression
from dbr_jax.regression.inputs import (
    Axes,
    BoundaryLayer,
    Input,
    LogSumExp,
    Ridges,
    SourceTerm,
    TensorProduct,
    TerminalValue,
)
from dbr_jax.regression.modes import Modes
from dbr_jax.runtime.devices import Layout
from dbr_jax.schemes import scheme_class
from dbr_jax.schemes.base import BaseScheme
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.format1 import model as released
from dbr_jax.whole_paths.design import Design
from dbr_jax.whole_paths.scheme import WholePaths

# The names in a file, which are also those of the attributes.
_BASIS = ("centre", "scale", "emphasis", "cells", "closed", "quadratic", "deep")
_LATER = ("has_parameters", "trusted")  # Older files lack them.
_DESIGN = [field.name for field in dataclasses.fields(Design)]
_MODES = ("is_discrete", "values", "weights", "anchors")
_INPUTS: dict[str, tuple[type[Input], tuple[str, ...]]] = {
    "axes": (Axes, ()),
    "forms": (Ridges, ("matrix", "offset", "typical", "lifts", "trained")),
    "gated": (TensorProduct, ("members", "across", "offset", "reach", "powers")),
    "pool": (LogSumExp, ("members", "gain", "bias")),
    "terminal": (TerminalValue, ()),
    "source": (SourceTerm, ("y",)),
    "walled": (BoundaryLayer, ("members", "depth", "slope")),
}


def build_scheme(problem: Problem, layout: Layout, plan: Plan) -> BaseScheme:
    """The scheme that evaluates parameters fitted under this plan, on the layout's devices."""
    if isinstance(plan.model, Design):
        return WholePaths.build(problem, layout, plan)
    is_released = isinstance(plan.model, released.Inputs)
    kind = released.ReleasedDbr2 if is_released else scheme_class(plan.config.scheme)
    return kind.build(problem, layout, plan)


def write(model: Any) -> dict[str, Any]:
    if model is None:
        return {"name": "none"}
    if isinstance(model, released.Inputs):
        return {"name": "format1", **model.write()}
    if isinstance(model, Design):
        return {"name": "whole paths"} | {name: getattr(model, name) for name in _DESIGN}
    if model.compression is not None:  # Under a name of its own, which older releases refuse.
        plain = write(model.replace(compression=None))
        return {"name": "compressed", "scale": model.compression.scale, "model": plain}
    if model.has_own_splines:
        return {"name": "book", **_write_current(model)}
    if model.modes is None:
        return {"name": "dictionary", **_write_current(model)}
    modes = {name: getattr(model.modes, name) for name in _MODES}
    return {"name": "modes", "modes": modes, **_write_current(model)}


def read(saved: dict[str, Any]) -> Any:
    readers = {
        "none": lambda _: None,
        "format1": released.Inputs.read,
        "dictionary": _read_current,
        "book": lambda saved: _read_current(saved).replace(has_own_splines=True),
        "whole paths": lambda saved: Design(**{name: saved[name] for name in _DESIGN}),
        "modes": lambda saved: _read_current(saved).replace(modes=Modes(**saved["modes"])),
        "compressed": lambda saved: read(saved["model"]).replace(
            compression=Compression(saved["scale"])
        ),
    }
    if saved["name"] not in readers:
        raise InputError(f"the file holds the unknown model {saved['name']!r}: upgrade dbr-jax")
    return readers[saved["name"]](saved)


def _write_current(model: Basis) -> dict[str, Any]:
    inputs = [_write_input(input_) for input_ in model.inputs]
    return {name: getattr(model, name) for name in (*_BASIS, *_LATER)} | {
        "basis": model.directions,
        "inputs": inputs,
    }


def _read_current(saved: dict[str, Any]) -> Basis:
    inputs = tuple(_read_input(input_) for input_ in saved["inputs"])
    given = {name: saved[name] for name in (*_BASIS, *_LATER) if name in _BASIS or name in saved}
    return Basis(**given, directions=saved["basis"], inputs=inputs)


def _write_input(input_: Input) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, Input):
            return _write_input(value)
        return list(value) if isinstance(value, tuple) else value

    kind = next(kind for kind, (known, _) in _INPUTS.items() if type(input_) is known)
    return {"kind": kind} | {name: plain(getattr(input_, name)) for name in _INPUTS[kind][1]}


def _read_input(saved: dict[str, Any]) -> Input:
    def restored(value: Any) -> Any:
        if isinstance(value, dict):
            return _read_input(value)
        return tuple(value) if isinstance(value, list) else value

    kind, names = _INPUTS[saved["kind"]]
    return kind(**{name: restored(saved[name]) for name in names})
