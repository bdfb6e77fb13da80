"""Tells a function that is zero by its form, as `0 * x` is, from one that is zero where tried."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend import core

from dbr_jax.tracing.traced import Traced

_ZERO_IF_ANY_IS = {"mul", "dot_general"}
_ZERO_IF_ALL_ARE = {"add", "sub", "max", "min", "concatenate"}
_ZERO_IF_FIRST_IS = {
    "abs",
    "broadcast_in_dim",
    "convert_element_type",
    "div",
    "neg",
    "reduce_sum",
    "reshape",
    "slice",
    "squeeze",
}


def vanishes(function: Traced, zero_arguments: Sequence[bool]) -> bool:
    """Whether it is zero wherever the marked arguments are. False if its form does not show it."""
    inputs = [*(not np.any(number) for number in function.numbers), *zero_arguments]
    return all(_zero_outputs(function.program.jaxpr, inputs))


def _zero_outputs(jaxpr: Any, inputs: Sequence[bool]) -> list[bool]:
    known = dict(zip(jaxpr.invars[len(jaxpr.invars) - len(inputs) :], inputs, strict=True))

    def is_zero(atom: Any) -> bool:
        return known.get(atom, False) if isinstance(atom, core.Var) else not np.any(atom.val)

    for step in jaxpr.eqns:
        name, zeros = step.primitive.name, [is_zero(atom) for atom in step.invars]
        if name == "jit":
            inner = step.params["jaxpr"]
            results = _zero_outputs(getattr(inner, "jaxpr", inner), zeros)
            known |= zip(step.outvars, results, strict=True)
        elif step.outvars:
            known[step.outvars[0]] = (
                (name in _ZERO_IF_ANY_IS and any(zeros))
                or (name in _ZERO_IF_ALL_ARE and all(zeros))
                or (name in _ZERO_IF_FIRST_IS and zeros[0])
                or (name == "select_n" and all(zeros[1:]))
            )
    return [is_zero(atom) for atom in jaxpr.outvars]
