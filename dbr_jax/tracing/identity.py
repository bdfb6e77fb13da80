"""When two programs may share compiled code: only if nothing that they compute can differ.

Neither the printed nor the lowered text tells. Both leave out derivative rules and callbacks, and
abbreviate constants. So this reads the program itself, and traces each rule to see what it does.
"""

import contextlib
import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.tracing.interpreter import CUSTOM_VJP, HIGH_LEVEL, Jaxpr, Rules, Step, inputs_of

# A rule can call a function that has a rule, for ever. The solver needs two orders, and the third
# is for users who differentiate a Hessian.
_RULE_ORDERS = 3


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


def identify(program: Jaxpr) -> Identity:
    reader = _Reader()
    reader.describe(program)
    objects, primitives = tuple(reader.objects), frozenset(reader.primitives)
    return Identity(reader.hash.hexdigest(), objects, primitives, reader.met_tracer)


def is_key(array: Any) -> bool:
    return jnp.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)


class _Reader(Rules[int]):
    """Numbers the arrays as they appear, and writes down each step in terms of those numbers."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.objects: dict[Any, int] = {}
        self.primitives: set[str] = set()
        self.met_tracer = False
        self._count, self._orders = itertools.count(), _RULE_ORDERS

    def describe(self, value: Any) -> None:
        """A program, or any other parameter of a step."""
        if isinstance(value, Jaxpr):
            self._write("results", self.read(value, self._numbered(inputs_of(value))))
        elif isinstance(value, tuple | list):
            self._write(type(value).__name__, len(value))
            for item in value:
                self.describe(item)
        elif value is None or type(value) in (bool, int, float, complex, str):
            self._write(value)
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            self._read_constant(value)
        else:
            self._set_aside(value)

    def constant(self, value: Any) -> int:
        self._read_constant(value)
        return next(self._count)

    def step(self, step: Step, inputs: list[int]) -> list[int]:
        """Each is taken as it stands, since any parameter may change the compiled code."""
        self.primitives.add(step.name)
        self._set_aside(step.equation.primitive)
        self._set_aside(step.equation.ctx)
        self._write(inputs, [_type(aval) for aval in step.inputs])
        if step.has_rule:  # Its parameters are new closures at each trace.
            self._describe_with_rule(step)
        else:
            self.describe(sorted(step.params.items()))
        return self._numbered(step.outputs)

    def _describe_with_rule(self, step: Step) -> None:
        outside, orders = set(self.primitives), self._orders
        self._orders = 0
        self.describe(step.body)
        self.primitives = outside  # Derivatives pass through the rule instead.
        if orders:
            self._orders = orders - 1
            self.describe(self._rule(step))
        self._orders = orders

    def _rule(self, step: Step) -> object:
        """Its derivative as a program. Without one, the step equals nothing."""
        modes = {CUSTOM_VJP: [_pullback], HIGH_LEVEL: [_pushforward, _pullback]}
        for mode in modes.get(step.name, [_pushforward]):
            # The rule may never be needed. If it is, JAX raises this again.
            with contextlib.suppress(Exception):
                rule = _trace_rule(step, mode)
                if mode is _pullback:
                    self.primitives.add(CUSTOM_VJP)
                return rule
        return object()

    def _numbered(self, avals: list[Any]) -> list[int]:
        self._write([_type(aval) for aval in avals])
        return [next(self._count) for _ in avals]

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


def _type(aval: Any) -> tuple[str, bool | None]:
    return aval.str_short(), getattr(aval, "weak_type", None)


def _pushforward(function: Callable[..., Any], point: list[jax.Array]) -> Any:
    return jax.jvp(function, point, point)


def _pullback(function: Callable[..., Any], point: list[jax.Array]) -> Any:
    results, pullback = jax.vjp(function, *point)
    return results, pullback(results)


def _trace_rule(step: Step, mode: Callable[..., Any]) -> Jaxpr:
    places = range(step.params.get("num_consts", 0), len(step.inputs))
    moving = [i for i in places if jnp.issubdtype(step.inputs[i].dtype, jnp.inexact)]

    def derivative(*values: jax.Array) -> Any:
        def call(*moved: jax.Array) -> list[jax.Array]:
            arguments = dict(enumerate(values)) | dict(zip(moving, moved, strict=True))
            return [r for r in step(*arguments.values()) if jnp.issubdtype(r.dtype, jnp.inexact)]

        return mode(call, [values[i] for i in moving])

    return jax.make_jaxpr(derivative)(*step.inputs)
