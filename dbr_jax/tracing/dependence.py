"""Which inputs of a program its result depends on, and whether entry by entry."""

import enum
from typing import Any

from dbr_jax.tracing.interpreter import Jaxpr, Rules, Step, inputs_of

# Any other operation counts as mixing, which only costs time.
_ELEMENTWISE = {
    *("add", "sub", "mul", "div", "neg", "abs", "max", "min", "select_n", "clamp", "sign"),
    *("exp", "log", "log1p", "expm1", "sin", "cos", "tanh", "logistic", "sqrt", "square"),
    *("pow", "integer_pow", "lt", "le", "gt", "ge", "convert_element_type", "copy"),
}


class Dependence(enum.IntEnum):
    NONE = 0
    ELEMENTWISE = 1  # Each entry reads only the same entry of the input.
    MIXED = 2


def dependence(program: Jaxpr, count: int) -> list[Dependence]:
    """Of the program's one result on each of its last `count` inputs."""
    first = len(inputs_of(program)) - count
    marks = [{place: Dependence.ELEMENTWISE} for place in range(count)]
    (result,) = _Dependence().read(program, [{}] * first + marks)
    return [result.get(place, Dependence.NONE) for place in range(count)]


class _Dependence(Rules[dict[int, Dependence]]):
    def constant(self, value: Any) -> dict[int, Dependence]:
        return {}

    def primitive(
        self, step: Step, inputs: list[dict[int, Dependence]]
    ) -> list[dict[int, Dependence]]:
        keeps_entries = step.name in _ELEMENTWISE or step.only_reshapes
        found: dict[int, Dependence] = {}
        for aval, marks in zip(step.inputs, inputs, strict=True):
            is_aligned = keeps_entries and aval.size == step.outputs[0].size
            for place, kind in marks.items():
                kind = kind if is_aligned else Dependence.MIXED
                found[place] = max(found.get(place, kind), kind)
        return [found] * len(step.outputs)
