"""When two programs may share compiled code: only if nothing that they compute can differ.

Neither the printed nor the lowered text tells. Both leave out derivative rules and callbacks, and
abbreviate constants. So this reads the program itself, and traces each rule to see what it does.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# A rule can call a function that has a rule, for ever. The solver needs two orders, and the third
# is for users who differentiate a Hessian.
_RULE_ORDERS = 3
CUSTOM_JVP, CUSTOM_VJP = "custom_jvp_call", "custom_vjp_call"
_HIGH_LEVEL = "call_hi_primitive"  # As `lax.custom_root` is from JAX 0.12.


@dataclasses.dataclass(frozen=True)
class Identity:
    """Equal for programs that compute the same values and derivatives.

    Attributes:
        digest: a hash of the structure and of every constant.
        objects: what has no text, such as callbacks. They compare as in JAX's own caches.
        differentiated: the names of the primitives that derivatives of the program pass through.
        hides_tracer: whether a rule closes over a traced number.
    """

    digest: str
    objects: tuple[Hashable, ...] = dataclasses.field(hash=False, repr=False)
    differentiated: frozenset[str] = dataclasses.field(compare=False, repr=False)
    hides_tracer: bool = dataclasses.field(compare=False, repr=False)


def identify(program: Any) -> Identity:
    """The identity of a jaxpr, open or closed."""
    reader = _Reader()
    reader.read(program, _RULE_ORDERS)
    objects, primitives = tuple(reader.objects), frozenset(reader.primitives)
    return Identity(reader.hash.hexdigest(), objects, primitives, reader.met_tracer)


def is_key(array: Any) -> bool:
    return jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)


class _Reader:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.objects: dict[Any, int] = {}
        self.primitives: set[str] = set()
        self.met_tracer = False

    def read(self, value: Any, orders: int) -> None:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            self._read_program(value, orders)
        elif isinstance(value, tuple | list):
            self._write(type(value).__name__, len(value))
            for item in value:
                self.read(item, orders)
        elif value is None or type(value) in (bool, int, float, complex, str):
            self._write(value)
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._read_constant(value)
        else:
            self._set_aside(value)

    def _read_program(self, program: Any, orders: int) -> None:
        jaxpr = getattr(program, "jaxpr", program)
        places: dict[core.Var, int] = {}

        def mention(atoms: Any) -> None:
            self._write(len(atoms))
            for atom in atoms:
                self._write(atom.aval.str_short(), getattr(atom.aval, "weak_type", None))
                if isinstance(atom, core.Literal):
                    self._read_constant(atom.val)
                else:
                    self._write(places.setdefault(atom, len(places)))

        for constant in getattr(program, "consts", ()):
            self._read_constant(constant)
        mention([*jaxpr.constvars, *jaxpr.invars])
        self._write(len(jaxpr.eqns))
        for equation in jaxpr.eqns:
            self.primitives.add(equation.primitive.name)
            self._set_aside(equation.primitive)
            self._set_aside(equation.ctx)
            mention(equation.invars)
            mention(equation.outvars)
            if equation.primitive.name in (CUSTOM_JVP, CUSTOM_VJP):
                self._read_custom_call(jaxpr, equation, orders)
            elif equation.primitive.name == _HIGH_LEVEL:
                self._read_high_level_call(jaxpr, equation, orders)
            else:
                self.read(sorted(equation.params.items()), orders)
        mention(jaxpr.outvars)

    def _read_custom_call(self, parent: core.Jaxpr, equation: core.JaxprEqn, orders: int) -> None:
        outside = set(self.primitives)
        self.read(equation.params["call_jaxpr"], 0)
        self.primitives = outside  # Derivatives pass through the rule instead.
        if orders:
            try:
                rule = _trace_rule(parent, equation)
            except Exception:  # It may never be needed. If it is, JAX raises this again.
                self._set_aside(object())
            else:
                self.read(rule, orders - 1)

    def _read_high_level_call(
        self, parent: core.Jaxpr, equation: core.JaxprEqn, orders: int
    ) -> None:
        """Its parameters are new closures at each trace, but what it expands to is not."""
        outside = set(self.primitives)
        try:
            for program in (_alone(parent, equation), _trace_rule(parent, equation))[
                : 1 + bool(orders)
            ]:
                self.primitives = set(outside)  # Derivatives pass through the rule.
                run = functools.partial(
                    jax.core.eval_jaxpr,
                    getattr(program, "jaxpr", program),
                    getattr(program, "consts", ()),
                )
                inputs = [jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype) for a in equation.invars]  # type: ignore[attr-defined]
                self.read(jax.jit(run).trace(*inputs).lojax.jaxpr, 0)  # type: ignore[attr-defined]
        except Exception:
            self._set_aside(object())
        self.primitives = outside

    def _read_constant(self, value: Any) -> None:
        if isinstance(value, jax.core.Tracer):
            self.met_tracer = True
            return self._set_aside(object())
        array = np.asarray(jax.device_get(jax.random.key_data(value) if is_key(value) else value))
        self._write(array.dtype, array.shape)
        self.hash.update(array.tobytes())

    def _set_aside(self, value: Any) -> None:
        try:
            place = self.objects.setdefault((type(value), value), len(self.objects))
        except TypeError:  # What cannot be hashed equals nothing.
            place = self.objects.setdefault(object(), len(self.objects))
        self._write("object", place)

    def _write(self, *words: Any) -> None:
        self.hash.update(repr(words).encode())


def _alone(parent: core.Jaxpr, equation: core.JaxprEqn) -> core.Jaxpr:
    inputs: list[Any] = [core.Var(atom.aval) for atom in equation.invars]
    outputs = [core.Var(atom.aval) for atom in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    return parent.replace(constvars=[], invars=inputs, eqns=[alone], outvars=outputs)


def _trace_rule(parent: core.Jaxpr, equation: core.JaxprEqn) -> Any:
    """The derivative of one call of a function that has its own rule, as a program."""
    jaxpr = _alone(parent, equation)
    inputs: list[Any] = jaxpr.invars
    places = range(equation.params.get("num_consts", 0), len(inputs))
    moving = [i for i in places if jnp.issubdtype(inputs[i].aval.dtype, jnp.inexact)]

    def derivative(*values: jax.Array) -> Any:
        def call(*moved: jax.Array) -> list[jax.Array]:
            arguments = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
            results = jax.core.eval_jaxpr(jaxpr, (), *arguments.values())
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        point = [values[i] for i in moving]
        if equation.primitive.name != CUSTOM_VJP:
            return jax.jvp(call, point, point)
        results, pullback = jax.vjp(call, *point)
        return results, pullback(results)

    return jax.make_jaxpr(derivative)(*(variable.aval for variable in inputs))
