"""Walks through a user's program, and lists what its nonlinear operations are applied to.

If g sums cos(w·x) over some w, then u varies along those w, and they are there in the program.
Only planning reads programs: a model holds plain arrays, and outlasts any change of JAX.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from dbr_jax.tracing.interpreter import Jaxpr, Rules, Step
from dbr_jax.tracing.traced import Traced

_KEEPS_PLACES = {"add", "add_any", "sub", "neg", "convert_element_type", "copy", "stop_gradient"}
_MOVES = {
    *("broadcast_in_dim", "reshape", "squeeze", "slice", "dynamic_slice", "gather", "transpose"),
    *("rev", "concatenate", "pad", "split", "tile", "stack", "unstack"),
}
_SUMS = {"reduce_sum", "cumsum", "scatter", "scatter-add", "scatter_add", "dynamic_update_slice"}
_PRODUCTS = {"mul", "dot_general", "square"}
_DISCONTINUOUS = {"gt", "ge", "lt", "le", "sign", "floor", "ceil", "round"}
_CONTRASTS = {"gt", "ge", "lt", "le", "max", "min"}
_EXTREMA = {"reduce_max": (1,), "reduce_min": (-1,), "sort": (1, -1), "top_k": (1,)}
_LOGIC = {"select_n", "eq", "ne", "is_finite", "and", "or", "not"}
_BEYOND_QUADRATIC = 3


class Operand(struct.PyTreeNode):
    """An array that depends on x and feeds a nonlinear operation."""

    value: jax.Array
    # Each entry depends on one state, and many states take part.
    separate: bool = struct.field(pytree_node=False)
    # It is only squared or multiplied, which a quadratic form can hold.
    minor: bool = struct.field(pytree_node=False, default=False)
    discontinuous: bool = struct.field(pytree_node=False, default=False)
    # 1 for a maximum and −1 for a minimum along the last of two axes; otherwise 0.
    extremum: int = struct.field(pytree_node=False, default=0)
    in_order: bool = struct.field(pytree_node=False, default=False)  # Entry i reads state i.
    plain: bool = struct.field(pytree_node=False, default=False)  # It is at most quadratic in x.


@dataclasses.dataclass(frozen=True, eq=False)
class _Value:
    array: Any
    degree: int = 0  # As a polynomial in x. y and z are functions of x of any degree.
    reads_x: bool = False
    places: object = None  # Shared by arrays whose entries each read the same single state.
    quadratic: bool = False  # It has a term of degree two.
    reads_u: bool = False


def operands(function: Traced, **arguments: Any) -> tuple[list[Operand], bool]:
    """Calls `function`; returns its operands, and whether its result has a quadratic term."""
    rules = _Operands(len(arguments["x"]))
    kinds: dict[str, Any] = {
        "x": (1, True, rules),
        "y": (_BEYOND_QUADRATIC, False, None, False, True),
        "z": (_BEYOND_QUADRATIC,),
        "hessian": (_BEYOND_QUADRATIC,),
    }
    values = [_Value(number) for number in function.numbers] + [
        _Value(jnp.asarray(array, aval.dtype).reshape(aval.shape), *kinds.get(name, ()))
        for (name, array), aval in zip(arguments.items(), function.inputs, strict=True)
    ]
    (result,) = rules.read(function.program.jaxpr, values)
    return rules.found, result.quadratic


class _Operands(Rules[_Value]):
    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.found: list[Operand] = []

    def constant(self, value: Any) -> _Value:
        return _Value(value)

    def call(self, step: Step, body: Jaxpr, inputs: list[_Value]) -> list[_Value]:
        """The body shows the operands. The results keep the slopes that a custom rule gives."""
        results = super().call(step, body, inputs)
        if not step.has_rule:
            return results
        arrays = step(*(value.array for value in inputs))
        return [dataclasses.replace(r, array=a) for r, a in zip(results, arrays, strict=True)]

    def primitive(self, step: Step, inputs: list[_Value]) -> list[_Value]:
        arrays = self.compute(step, [value.array for value in inputs])
        reads_u = any(value.reads_u for value in inputs)
        results = [self._describe(step, inputs, array) for array in arrays]
        return [dataclasses.replace(result, reads_u=reads_u) for result in results]

    def _describe(self, step: Step, values: list[_Value], array: Any) -> _Value:
        name, varying = step.name, [v for v in values if v.reads_x]
        degrees = [value.degree for value in values]
        if not varying:
            return _Value(array, _BEYOND_QUADRATIC * any(degrees))
        aligned = all(v.places is varying[0].places for v in varying)
        is_elementwise = name not in {"dot_general", "sort", "scan", "while", *_SUMS}
        is_elementwise &= all(jnp.shape(v.array) == jnp.shape(array) for v in varying)
        places = varying[0].places if aligned and is_elementwise else None
        if step.only_reshapes and varying == values[:1]:
            places = varying[0].places
        elif name in _MOVES:
            places = object() if all(v.places is not None for v in varying) else None

        degree = max(degrees)
        if name in _PRODUCTS or (name == "integer_pow" and step.params["y"] in (1, 2)):
            degree = sum(degrees) * step.params.get("y", 1 + (name == "square"))
        is_scaling = (name in _PRODUCTS and degree == max(degrees)) or (
            name == "div" and not degrees[1]
        )
        is_fixed_choice = name == "select_n" and not degrees[0]
        if is_scaling or is_fixed_choice or name in _KEEPS_PLACES | _MOVES | _SUMS:
            return _Value(array, degree, True, places, any(v.quadratic for v in varying))
        if degree == 2 > max(degrees):
            self._note(varying, minor=True)
            return _Value(array, 2, True, places, quadratic=True)
        # The best of several values of u is no maximum of states.
        is_decision = any(value.reads_u for value in varying)
        if is_decision and name in (*_EXTREMA, "max", "min"):
            self._note(varying)
        elif name in _EXTREMA:
            self._note_extremum(name, step.params, varying[0])
        elif name in _CONTRASTS and len(varying) == 2:
            pair = jnp.broadcast_arrays(*(v.array for v in varying))
            self._note(
                [_Value(pair[0] - pair[1], places=places)], discontinuous=name in _DISCONTINUOUS
            )
            if name not in _DISCONTINUOUS and places is None:
                members = jnp.stack(pair, axis=-1).reshape(-1, 2)
                self.found.append(Operand(members, False, extremum=1 if name == "max" else -1))
        elif name not in _LOGIC:
            self._note(varying, discontinuous=name in _DISCONTINUOUS)
        if name == "mul" and len(varying) == 2 and places is None:
            self._note([_Value(array)], minor=True)  # It may join two directions in a plane.
        return _Value(array, _BEYOND_QUADRATIC, True, places)

    def _note(self, values: Sequence[_Value], **role: bool) -> None:
        for value in values:
            if jnp.issubdtype(value.array.dtype, jnp.floating):
                separate = value.places is not None and 4 * value.array.size >= self.dim
                self.found.append(
                    Operand(
                        value.array.reshape(-1),
                        separate,
                        plain=0 < value.degree < _BEYOND_QUADRATIC,
                        **role,
                    )
                )

    def _note_extremum(self, name: str, params: dict[str, Any], value: _Value) -> None:
        array = value.array
        if not jnp.issubdtype(array.dtype, jnp.floating):
            return
        axes = params.get("axes", (params.get("dimension", array.ndim - 1),))
        array = jnp.moveaxis(array, axes, range(array.ndim - len(axes), array.ndim))
        members = array.reshape(-1, jnp.size(array[(0,) * (array.ndim - len(axes))]))
        in_order = value.places is self
        for sign in _EXTREMA[name] if members.shape[1] > 1 else ():
            self.found.append(Operand(members, in_order, extremum=sign, in_order=in_order))
        if members.shape[1] == 1:
            self._note([value])
