"""Tells from a program whether each entry of its result reads only that entry of an argument."""

from collections.abc import Sequence
from typing import Any

from jax.extend import core

from dbr_jax.tracing.traced import Traced

# Any other operation counts as mixing, which only costs time.
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "select_n", "clamp", "sign"),
    *("exp", "log", "log1p", "expm1", "sin", "cos", "tanh", "logistic", "sqrt", "square"),
    *("pow", "integer_pow", "lt", "le", "gt", "ge", "convert_element_type", "copy"),
}


def is_elementwise(function: Traced, position: int) -> bool:
    jaxpr = function.program.jaxpr
    place = len(function.numbers) + position
    return _reached(jaxpr, [index == place for index in range(len(jaxpr.invars))]) is not None


def _reached(jaxpr: Any, marks: Sequence[bool]) -> list[bool] | None:
    """Which results the marked inputs reach; `None` if their entries are mixed on the way."""
    marked = {variable for variable, mark in zip(jaxpr.invars, marks, strict=True) if mark}

    def are_marked(atoms: Sequence[Any]) -> list[bool]:
        return [isinstance(atom, core.Var) and atom in marked for atom in atoms]

    for step in jaxpr.eqns:
        if not any(reads := are_marked(step.invars)):
            continue
        results = [True] if step.primitive.name in _ELEMENTWISE else None
        if step.primitive.name == "jit":
            results = _reached(getattr(step.params["jaxpr"], "jaxpr", step.params["jaxpr"]), reads)
        if results is None:
            return None
        marked.update(v for v, mark in zip(step.outvars, results, strict=True) if mark)
    return are_marked(jaxpr.outvars)
