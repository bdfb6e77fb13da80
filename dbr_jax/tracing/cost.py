"""About how long a program takes, in units of one addition."""

import math

from dbr_jax.tracing.interpreter import Jaxpr, Rules, Step, inputs_of

# For each entry of the result, as measured on a CPU. XLA has vector code for the second kind only.
_OF_ENTRY = {
    **dict.fromkeys(("sin", "cos", "tan", "pow", "atan2", "lgamma", "digamma", "sort"), 50),
    **dict.fromkeys(("asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh"), 50),
    **dict.fromkeys(("exp", "log", "log1p", "expm1", "tanh", "logistic", "erf", "erfc"), 8),
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim", "slice", "convert_element_type"), 0),
}
_OF_PRODUCT = 0.3  # Within a product of matrices.
_FACTORISATIONS = {"cholesky", "lu", "qr", "eigh", "svd", "triangular_solve"}
_TURNS = 10  # Of a loop whose length is not known.


def operations(program: Jaxpr, varying: list[bool]) -> float:
    """What reads no varying input is computed once for all points, and does not count."""
    rules = _Cost()
    rules.read(program, varying)
    return rules.total


class _Cost(Rules[bool]):
    def __init__(self) -> None:
        self.total = 0.0

    def constant(self, value: object) -> bool:
        return False

    def unrolls(self, step: Step) -> bool:
        return False

    def primitive(self, step: Step, inputs: list[bool]) -> list[bool]:
        if any(inputs):
            self.total += _of_step(step)
        return [any(inputs)] * len(step.outputs)


def _of_step(step: Step) -> float:
    if inner := [each for each in step.programs if not step.name.startswith("scatter")]:
        turns = step.params.get("length", _TURNS)
        return turns * sum(operations(each, [True] * len(inputs_of(each))) for each in inner)
    sizes = [math.prod(getattr(aval, "shape", ())) for aval in step.outputs]
    if step.name == "dot_general":
        summed = step.params["dimension_numbers"][0][0]
        return _OF_PRODUCT * sizes[0] * math.prod(step.inputs[0].shape[axis] for axis in summed)
    if step.name in _FACTORISATIONS:
        return step.inputs[0].size * step.inputs[0].shape[-1]
    if step.name.startswith(("reduce", "arg")):
        return step.inputs[0].size
    return _OF_ENTRY.get(step.name, 1) * max(sizes, default=0)
