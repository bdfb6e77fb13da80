"""Finds fixed indices that lie beyond an array, which JAX clamps or drops without a word."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from dbr_jax.tracing.interpreter import Jaxpr, Rules, Step, inputs_of

# The steps by which JAX wraps a negative index and shapes it.
_ON_INDICES: dict[str, Any] = {
    "lt": lambda params, a, b: a < b,
    "add": lambda params, a, b: a + b,
    "select_n": lambda params, which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda params, a: a,
    "concatenate": lambda params, *arrays: np.concatenate(arrays, params["dimension"]),
    "broadcast_in_dim": lambda params, a: np.broadcast_to(
        np.expand_dims(
            a, [i for i in range(len(params["shape"])) if i not in params["broadcast_dimensions"]]
        ),
        params["shape"],
    ),
}


def find_index_beyond(program: Jaxpr, inputs: Sequence[Any]) -> tuple[int, int] | None:
    """An index and the length that it exceeds. `inputs` are those of the program, or `None`."""
    rules = _Indices()
    rules.read(program, [_if_whole(value) for value in inputs])
    return next(iter(rules.beyond), None)


class _Indices(Rules[np.ndarray | None]):
    """Knows the values of fixed whole numbers."""

    def __init__(self) -> None:
        self.beyond: list[tuple[int, int]] = []

    def constant(self, value: Any) -> np.ndarray | None:
        return _if_whole(value)

    def primitive(self, step: Step, inputs: list[np.ndarray | None]) -> list[np.ndarray | None]:
        for indices, length in _accesses(step, inputs):
            if indices is not None and (beyond := (indices < 0) | (indices >= length)).any():
                index = int(indices[beyond].flat[0])
                self.beyond.append((index - length * (index < 0), length))
        if step.name in _ON_INDICES and all(value is not None for value in inputs):
            return [_if_whole(_ON_INDICES[step.name](step.params, *inputs))]
        return [None] * len(step.outputs)

    def unrolls(self, step: Step) -> bool:
        """A loop often reads one entry too far in its last turn, and masks the result."""
        return False

    def repeated(self, program: Jaxpr, invariants: list[np.ndarray | None]) -> None:
        self.read(program, invariants + [None] * (len(inputs_of(program)) - len(invariants)))


def _if_whole(value: Any) -> np.ndarray | None:
    is_plain = value is not None and not isinstance(value, jax.core.Tracer)
    kind = getattr(getattr(value, "dtype", None), "kind", "i" * isinstance(value, int))
    return np.asarray(value) if is_plain and kind and kind in "iub" else None


def _accesses(step: Step, values: list[Any]) -> list[tuple[np.ndarray | None, int]]:
    """For each axis that is indexed: the indices if they are fixed, and its length."""
    name, params = step.name, step.params
    if name == "dynamic_slice":
        axes = zip(values[1:], step.inputs[0].shape, params["slice_sizes"], strict=False)
        return [(index, length) for index, length, size in axes if size == 1]
    if name == "gather" and params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        indexed = params["dimension_numbers"].start_index_map
    elif name.startswith("scatter") and values[1] is not None and values[1].ndim == 1:
        indexed = params["dimension_numbers"].scatter_dims_to_operand_dims
    else:
        return []
    shape = step.inputs[0].shape
    return [(values[1][..., i], shape[a]) for i, a in enumerate(indexed) if values[1] is not None]
