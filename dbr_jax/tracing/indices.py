"""Finds fixed indices that lie beyond an array, which JAX clamps or drops without a word."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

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


def find_index_beyond(jaxpr: Any, inputs: Sequence[Any]) -> tuple[int, int] | None:
    """An index and the length that it exceeds. `inputs` are those of the program, or `None`."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], map(_if_whole, inputs), strict=True))
    for step in jaxpr.eqns:
        name = step.primitive.name
        values = [
            known.get(a) if isinstance(a, core.Var) else _if_whole(a.val) for a in step.invars
        ]
        if name in _ON_INDICES and all(value is not None for value in values):
            known[step.outvars[0]] = _if_whole(_ON_INDICES[name](step.params, *values))
        elif name == "jit":
            inner = step.params["jaxpr"]
            given = [*getattr(inner, "consts", ()), *values]
            if found := find_index_beyond(getattr(inner, "jaxpr", inner), given):
                return found
        for indices, length in _accesses(step, values):
            if indices is not None and (beyond := (indices < 0) | (indices >= length)).any():
                index = int(indices[beyond].flat[0])
                return index - length * (index < 0), length
    return None


def _if_whole(value: Any) -> np.ndarray | None:
    is_plain = value is not None and not isinstance(value, jax.core.Tracer)
    kind = getattr(getattr(value, "dtype", None), "kind", "i" * isinstance(value, int))
    return np.asarray(value) if is_plain and kind and kind in "iub" else None


def _accesses(step: Any, values: list[Any]) -> list[tuple[np.ndarray | None, int]]:
    """For each axis that is indexed: the indices if they are fixed, and its length."""
    name, params = step.primitive.name, step.params
    if name == "dynamic_slice":
        axes = zip(values[1:], step.invars[0].aval.shape, params["slice_sizes"], strict=False)
        return [(index, length) for index, length, size in axes if size == 1]
    if name == "gather" and params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        indexed = params["dimension_numbers"].start_index_map
    elif name.startswith("scatter") and values[1] is not None and values[1].ndim == 1:
        indexed = params["dimension_numbers"].scatter_dims_to_operand_dims
    else:
        return []
    shape = step.invars[0].aval.shape
    return [(values[1][..., i], shape[a]) for i, a in enumerate(indexed) if values[1] is not None]
