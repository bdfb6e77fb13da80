"""Tells a function that is zero by its form, as `0 * x` is, from one that is zero where tried."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dbr_jax.tracing.identity import is_key
from dbr_jax.tracing.interpreter import Rules, Step
from dbr_jax.tracing.traced import Traced

_ZERO_IF_ANY_IS = {"mul", "dot_general"}
_ZERO_IF_ALL_ARE = {"add", "add_any", "sub", "max", "min", "concatenate", "stack", "pad"}
_ZERO_IF_FIRST_IS = {
    *("abs", "neg", "div", "convert_element_type", "copy", "reduce_sum", "cumsum"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile"),
    *("slice", "dynamic_slice", "split", "unstack"),
}


def vanishes(function: Traced, zero_arguments: Sequence[bool]) -> bool:
    """Whether it is zero wherever the marked arguments are. False if its form does not show it."""
    rules = _Zeros()
    inputs = [*map(rules.constant, function.numbers), *zero_arguments]
    return all(rules.read(function.program.jaxpr, inputs))


class _Zeros(Rules[bool]):
    def constant(self, value: Any) -> bool:
        return not is_key(value) and not np.any(value)

    def primitive(self, step: Step, inputs: list[bool]) -> list[bool]:
        is_zero = (
            (step.name in _ZERO_IF_ANY_IS and any(inputs))
            or (step.name in _ZERO_IF_ALL_ARE and all(inputs))
            or (step.name in _ZERO_IF_FIRST_IS and inputs[0])
            or (step.name == "select_n" and all(inputs[1:]))
        )
        return [is_zero] * len(step.outputs)
