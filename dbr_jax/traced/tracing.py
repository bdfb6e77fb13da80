"""Users' functions as data: a program, and the numbers that it closes over.

Two closures that differ only in their numbers give the same program, so they share compiled
code. Tracing afresh at each solve also means that a changed global variable is never stale.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.extend import core

from dbr_jax.errors import InputError

_REWRITES = (
    (
        jax.errors.TracerBoolConversionError,
        "uses a Python `if`, `max` or `min` on a traced value. Write `jnp.where(condition, a, b)`, "
        "`jnp.maximum` or `jnp.minimum` instead",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "passes a traced value to NumPy. Use `jax.numpy` instead: `jnp.exp(x)` for `np.exp(x)`",
    ),
    (
        (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError),
        "turns a traced value into a Python number, as `float` and `math` do. Use `jax.numpy`",
    ),
)


@dataclasses.dataclass(frozen=True)
class _Program:
    digest: str
    jaxpr: Any = dataclasses.field(compare=False, repr=False)  # Takes the numbers first.


class Traced(struct.PyTreeNode):
    """A function of arrays that can be an argument of a jitted function."""

    numbers: list[Any]
    program: _Program = struct.field(pytree_node=False)

    def __call__(self, *arguments: Any) -> jax.Array:
        pairs = zip(arguments, self._parameters, strict=True)
        arrays = [jnp.asarray(argument, variable.aval.dtype) for argument, variable in pairs]
        return jax.core.eval_jaxpr(self.program.jaxpr, (), *self.numbers, *arrays)[0]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape

    def reads(self, position: int) -> bool:
        """Whether the function touches its argument at this position."""
        jaxpr = self.program.jaxpr
        inputs = [*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars)]
        return any(v is self._parameters[position] for v in inputs)

    @property
    def _parameters(self) -> list[Any]:
        return self.program.jaxpr.invars[len(self.numbers) :]


def trace(name: str, function: Callable[..., Any], **shapes: tuple[int, ...]) -> Traced:
    """Traces `function` on arguments of the given names and shapes."""
    dtype = jnp.result_type(float)
    arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes.values()]

    def as_float(*values: jax.Array) -> jax.Array:
        result = function(*values)
        if result is None or jnp.iscomplexobj(jnp.asarray(result)):
            raise TypeError(f"it must return real numbers, found {result!r}")
        return jnp.asarray(result, dtype)

    try:
        closed = jax.make_jaxpr(as_float)(*arguments)
    except Exception as error:
        for kind, advice in _REWRITES:
            if isinstance(error, kind):
                raise InputError(f"`{name}` {advice}") from error
        given = ", ".join(f"{argument} of shape {shape}" for argument, shape in shapes.items())
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
        raise InputError(f"`{name}` failed when called with {given}: {cause}") from error

    jaxpr, numbers = _lift_literals(closed)
    draft = Traced(numbers, _Program("", jaxpr))
    # The lowered text also spells out constants inside nested functions, which stay in place.
    lowered = jax.jit(lambda n, a: draft.replace(numbers=n)(*a), keep_unused=True)
    text = lowered.lower(numbers, arguments).as_text()
    return Traced(numbers, _Program(hashlib.sha256(text.encode()).hexdigest(), jaxpr))


def _lift_literals(closed: Any) -> tuple[core.Jaxpr, list[np.ndarray]]:
    """Turns constants and real literals into leading inputs, and returns their values too."""
    variables = list(closed.jaxpr.constvars)
    numbers = [np.asarray(n, v.aval.dtype) for n, v in zip(closed.consts, variables, strict=True)]

    def lift(atom: Any) -> Any:
        if isinstance(atom, core.Var) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):
            return atom
        variables.append(core.Var(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))
        return variables[-1]

    equations = [e.replace(invars=[lift(v) for v in e.invars]) for e in closed.jaxpr.eqns]
    outputs = [lift(v) for v in closed.jaxpr.outvars]
    inputs = [*variables, *closed.jaxpr.invars]
    lifted = closed.jaxpr.replace(constvars=[], invars=inputs, eqns=equations, outvars=outputs)
    return lifted, numbers
