"""Users' functions as data: a program, and the numbers that it closes over.

Two closures that differ only in their numbers give the same program, so they share compiled
code. Tracing afresh at each solve also means that a changed global variable is never stale.
"""

import contextlib
import dataclasses
import enum
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.extend import core
from jax.interpreters import partial_eval

from dbr_jax.arguments import validation
from dbr_jax.errors import InputError
from dbr_jax.numerics.calculus import finite_slope
from dbr_jax.tracing import cost, interpreter
from dbr_jax.tracing.dependence import Dependence, dependence
from dbr_jax.tracing.extremes import EXTREMES, StoringOperands
from dbr_jax.tracing.identity import Identity, identify, is_key
from dbr_jax.tracing.indices import find_index_beyond
from dbr_jax.tracing.modes import first_line, in_both_modes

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
SCALAR = ((), (1,))  # The shapes in which a user may return one number.


@dataclasses.dataclass(frozen=True)
class _Program:
    identity: Identity
    jaxpr: Any = dataclasses.field(compare=False, repr=False)  # Takes the numbers first.
    evaluate: Callable[..., jax.Array] = dataclasses.field(compare=False, repr=False)
    dependence: list[Dependence] = dataclasses.field(compare=False, repr=False)  # On each argument.


class Traced(struct.PyTreeNode):
    """A function of arrays that can be an argument of a jitted function.

    It can be differentiated in forward and in reverse mode, to any order that its rules allow.
    """

    numbers: list[Any]
    program: _Program = struct.field(pytree_node=False)

    def __call__(self, *arguments: Any) -> jax.Array:
        pairs = zip(arguments, self._parameters, strict=True)
        arrays = [jnp.asarray(argument, variable.aval.dtype) for argument, variable in pairs]
        result = self.program.evaluate(*self.numbers, *arrays)
        # A caller that computes in float64 goes on so.
        is_wider = any(getattr(argument, "dtype", None) == np.float64 for argument in arguments)
        return result.astype(float) if is_wider else result

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape

    @property
    def inputs(self) -> list[Any]:
        """The shape and type of each argument."""
        return [variable.aval for variable in self._parameters]

    def returning(self, name: str, *shapes: tuple[int, ...], like: str = "") -> "Traced":
        """Itself, if its result has one of the shapes. A message names the first, and its cause."""
        result = jax.ShapeDtypeStruct(self.shape, float)
        for shape in shapes:
            with contextlib.suppress(AssertionError):
                chex.assert_shape(result, shape)
                return self
        wanted = f"shape {shapes[0]}" if shapes[0] else "a scalar"
        raise InputError(f"{name} must return {wanted}{like}, found shape {self.shape}")

    def reads(self, position: int) -> bool:
        """Whether the result depends on the argument at this position, as far as its form shows."""
        return self.program.dependence[position] != Dependence.NONE

    def is_elementwise(self, position: int) -> bool:
        """Whether each entry of the result reads only that entry of the argument."""
        return self.program.dependence[position] != Dependence.MIXED

    def is_affine(self, *positions: int) -> bool:
        """Whether its slopes in these arguments read none of them. It may still jump."""

        def slope(numbers: list[Any], point: list[Any], moves: list[Any], *others: Any) -> Any:
            def along(*values: Any) -> jax.Array:
                arguments = dict(enumerate(others)) | dict(zip(positions, values, strict=True))
                return self.program.evaluate(*numbers, *arguments.values())

            return jax.jvp(along, point, moves)[1]

        count, point = len(self.numbers), [self.inputs[position] for position in positions]
        numbers = interpreter.inputs_of(self.program.jaxpr)[:count]
        program = jax.make_jaxpr(slope)(numbers, point, point, *self.inputs)
        return not any(partial_eval.dce_jaxpr(program.jaxpr, [True])[1][count:][: len(point)])

    def with_finite_slopes(self) -> "Traced":
        """For use within one program. An infinite slope counts as none, in either mode."""
        count, evaluate = len(self.numbers), self.program.evaluate

        def guarded(*values: jax.Array) -> jax.Array:
            return finite_slope(evaluate(*values[:count], *map(finite_slope, values[count:])))

        return self.replace(program=dataclasses.replace(self.program, evaluate=guarded))

    @property
    def _parameters(self) -> list[Any]:
        return self.program.jaxpr.invars[len(self.numbers) :]


class Row(Traced):
    """One row of a function's result, whose index may vary within a program."""

    index: Any

    def __call__(self, *arguments: Any) -> jax.Array:
        return super().__call__(*arguments)[self.index]

    @property
    def shape(self) -> tuple[int, ...]:
        return super().shape[1:]


class Role(enum.Enum):
    """How a function enters the equation, which is all that its readers need to know of it."""

    PAYOFF = enum.auto()  # It acts at an instant: g, a reward, a payment, the move of an event.
    DRIVER = enum.auto()
    DRIFT = enum.auto()
    VOLATILITY = enum.auto()
    STEP = enum.auto()  # The user's own step of the process.
    LEVELS = enum.auto()  # Its zeros bound the domain.
    EXIT_VALUE = enum.auto()  # It is collected where a path leaves the domain.
    FLUX = enum.auto()  # It is collected where a boundary pushes a path back.
    RATE = enum.auto()  # Of random moves.
    RANDOM_MOVE = enum.auto()
    IMPULSE = enum.auto()  # A move that an action makes at once, or its payment.
    OF_SOLUTION = enum.auto()  # A term of the generator that reads u or its derivatives.


class UserFunction(NamedTuple):
    name: str  # In messages.
    traced: Traced
    arguments: tuple[str, ...]  # Among t, h, x, y, z, hessian, dw, seed and a.
    role: Role

    def reads(self, argument: str) -> bool:
        return argument in self.arguments and self.traced.reads(self.arguments.index(argument))

    @property
    def operations(self) -> float:
        """At one point. All the points of a batch share their times."""
        varying = [name not in ("t", "h") for name in self.arguments]
        return cost.operations(
            self.traced.program.jaxpr, [False] * len(self.traced.numbers) + varying
        )


def trace(
    name: str, function: Callable[..., Any], is_vetted: bool = False, /, **shapes: tuple[int, ...]
) -> Traced:
    """Traces `function` on arguments of the given names and shapes.

    `is_vetted` says that a closure of the same code was seen to draw no numbers at its calls.
    """
    dtype = jnp.result_type(float)
    arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes.values()]

    given = ", ".join(f"{argument} of shape {shape}" for argument, shape in shapes.items())

    def as_float(*values: jax.Array) -> jax.Array:
        result = function(*values)
        if result is None or jnp.iscomplexobj(jnp.asarray(result)):
            raise TypeError(f"it must return real numbers, found {result!r}")
        return jnp.asarray(result, dtype)

    try:  # A new function each time, since JAX would reuse the trace of an old one.
        closed, *again = (
            jax.make_jaxpr(lambda *values: as_float(*values))(*arguments)
            for _ in range(1 if is_vetted else 2)
        )
    except Exception as error:
        if _passed_through_pandas(error):
            raise InputError(
                f"`{name}` combines a traced value with a pandas object. Convert that first, as in "
                "`weights = series[labels].to_numpy()`, with the labels in the order of `x0`"
            ) from error
        for kind, advice in _REWRITES:
            if isinstance(error, kind):
                raise InputError(f"`{name}` {advice}") from error
        raise InputError(
            f"`{name}` failed when called with {given}: {first_line(error)}"
        ) from error

    validation.primal(name, closed.consts)
    jaxpr, numbers = _lift_literals(_with_keys_as_integers(closed))
    if again and _differ(numbers, _lift_literals(_with_keys_as_integers(*again))[1]):
        raise InputError(
            f"`{name}` uses other numbers at each call, as `np.random` makes it do. It is traced "
            "once, which would freeze one draw. Put the noise in the `process` or in `jumps`, or "
            "draw fixed numbers outside the function"
        )
    if beyond := find_index_beyond(jaxpr, [*numbers, *[None] * len(shapes)]):
        raise InputError(
            f"`{name}` uses the index {beyond[0]} on an axis of length {beyond[1]}, when called "
            f"with {given}. JAX would take the nearest entry instead"
        )

    def evaluate(*values: jax.Array) -> jax.Array:
        if identity.differentiated & EXTREMES:
            return StoringOperands().read(jaxpr, values)[0]
        return interpreter.evaluate(jaxpr, *values)[0]

    identity = identify(jaxpr)
    if identity.hides_tracer:
        raise InputError(
            f"`{name}` calls a `custom_jvp` or `custom_vjp` function that closes over a number "
            "that is being differentiated, which its rule would ignore. Pass it as an argument"
        )
    inputs = [variable.aval for variable in jaxpr.invars]
    depends = dependence(jaxpr, len(shapes))
    read = [place for place, kind in enumerate(depends, len(numbers)) if kind != Dependence.NONE]
    differentiable = in_both_modes(name, evaluate, inputs, identity.differentiated, read)
    return Traced(numbers, _Program(identity, jaxpr, differentiable, depends))


def _passed_through_pandas(error: Exception) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    return "pandas." in str(error) or any(module.startswith("pandas.") for module in modules)


def _differ(first: list[Any], second: list[Any]) -> bool:
    """A first call may also fill a cache, which can change the count of numbers but not them."""
    pairs = zip(first, second, strict=True) if len(first) == len(second) else ()
    plain = ((a, b) for a, b in pairs if not validation.is_traced((a, b)))
    return not all(np.array_equal(a, b, equal_nan=True) for a, b in plain)


def _with_keys_as_integers(closed: Any) -> Any:
    """NumPy cannot hold a PRNG key, so the program makes each one from its integers."""
    if not any(map(is_key, closed.consts)):
        return closed
    plain = [jax.random.key_data(c) if is_key(c) else c for c in closed.consts]

    def evaluate(*arguments: jax.Array) -> jax.Array:
        constants = [
            jax.random.wrap_key_data(data, impl=jax.random.key_impl(c)) if is_key(c) else c
            for c, data in zip(closed.consts, plain, strict=True)
        ]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *arguments)[0]

    return jax.make_jaxpr(evaluate)(*closed.in_avals)


def _lift_literals(closed: Any) -> tuple[core.Jaxpr, list[Any]]:
    """Turns constants and real literals into leading inputs, and returns their values too."""
    variables = list(closed.jaxpr.constvars)
    numbers = [  # Copies, since the user may change theirs.
        n if validation.is_traced(n) else np.array(jax.device_get(n), v.aval.dtype)
        for n, v in zip(closed.consts, variables, strict=True)
    ]

    def lift(atom: Any) -> Any:
        if isinstance(atom, core.Var) or not jnp.issubdtype(atom.aval.dtype, jnp.floating):
            return atom
        variables.append(core.Var(atom.aval))
        numbers.append(np.asarray(atom.val, atom.aval.dtype))
        return variables[-1]

    lifted = interpreter.with_operands(closed.jaxpr, lift)
    return lifted.replace(constvars=[], invars=[*variables, *closed.jaxpr.invars]), numbers
