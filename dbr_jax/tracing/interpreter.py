"""The one walk through a program. What is read from it is a table of `Rules` over that walk.

A step that holds other programs is replaced by them: a call by its body, a `cond` by its branches
and a selection, and a short `scan` by its turns. So a table sees the same primitives however the
user has wrapped a function. A primitive that a table does not know may give anything.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

Fact = TypeVar("Fact")  # What a table knows of one array.
Jaxpr = core.Jaxpr | core.ClosedJaxpr

CUSTOM_VJP = "custom_vjp_call"
HIGH_LEVEL = "call_hi_primitive"  # Such as `lax.custom_root`, from JAX 0.12.
_WITH_RULE = {"custom_jvp_call", CUSTOM_VJP, HIGH_LEVEL}
_CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2", "custom_vmap_call", *_WITH_RULE}
_NO_REVERSE_MODE = {"while", "pure_callback", "io_callback", "ffi_call"}
_RESHAPES = {"reshape", "squeeze", "broadcast_in_dim", "slice", "dynamic_slice", "stack", "unstack"}
_MOST_ADDED_STEPS = 256  # By unrolling one loop. Some tables compile all that they read.


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One primitive of a program, with its parameters."""

    equation: core.JaxprEqn
    parent: core.Jaxpr

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def inputs(self) -> list[Any]:
        """The shape and type of each."""
        return [atom.aval for atom in self.equation.invars]

    @property
    def outputs(self) -> list[Any]:
        return [atom.aval for atom in self.equation.outvars]

    @property
    def has_rule(self) -> bool:
        """Whether its derivative is given, and is not that of its body."""
        return self.name in _WITH_RULE

    @property
    def only_reshapes(self) -> bool:
        """Whether it only adds or drops axes of length one."""
        if self.name not in _RESHAPES or (self.name == "reshape" and self.params["dimensions"]):
            return False
        before, after = ([n for n in a[0].shape if n != 1] for a in (self.inputs, self.outputs))
        return before == after

    def __call__(self, *arrays: Any) -> list[Any]:
        inputs: list[Any] = [core.Var(aval) for aval in self.inputs]
        outputs = [core.Var(aval) for aval in self.outputs]
        alone = self.equation.replace(invars=inputs, outvars=outputs)
        jaxpr = self.parent.replace(constvars=[], invars=inputs, eqns=[alone], outvars=outputs)
        return evaluate(jaxpr, *arrays)

    @functools.cached_property
    def body(self) -> Jaxpr | None:
        """The program that a call runs."""
        if self.name == HIGH_LEVEL:
            shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in self.inputs]
            return jax.jit(lambda *arrays: self(*arrays)).trace(*shapes).lojax.jaxpr  # type: ignore[attr-defined]
        return next(self.programs) if self.name in _CALLS else None

    @property
    def programs(self) -> Iterator[Jaxpr]:
        """Those among its parameters."""
        for value in self.params.values():
            for each in value if isinstance(value, tuple) else (value,):
                if isinstance(each, Jaxpr):
                    yield each


class Rules(Generic[Fact]):
    """A table gives `constant` and `primitive`. The other methods say how steps are entered."""

    is_within_rule = False

    def constant(self, value: Any) -> Fact:
        raise NotImplementedError

    def primitive(self, step: Step, inputs: list[Fact]) -> list[Fact]:
        raise NotImplementedError

    def read(self, program: Jaxpr, inputs: Sequence[Fact]) -> list[Fact]:
        """What is known of the program's results, from what is known of its inputs."""
        jaxpr, constants = _opened(program)
        known = dict(zip(jaxpr.constvars, map(self.constant, constants), strict=True))
        known.update(zip(jaxpr.invars, inputs, strict=True))

        def fact(atom: Any) -> Fact:
            return known[atom] if isinstance(atom, core.Var) else self.constant(_literal(atom))

        for equation in jaxpr.eqns:
            results = self.step(Step(equation, jaxpr), [fact(atom) for atom in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [fact(atom) for atom in jaxpr.outvars]

    def step(self, step: Step, inputs: list[Fact]) -> list[Fact]:
        if step.name == "optimization_barrier":  # It only tells the compiler what to store.
            return inputs
        if step.body is not None:
            return self.call(step, step.body, inputs)
        if step.name == "cond" and isinstance(index := step.equation.invars[0], core.Literal):
            return self.read(step.params["branches"][int(index.val)], inputs[1:])
        if step.name == "cond":
            return self.branches(step, inputs)
        if step.name == "scan" and self.unrolls(step):
            return self.read(_unrolled(step), inputs)
        if step.name == "scan":
            return self.long_scan(step, inputs)
        return self._whole(step, inputs)

    def long_scan(self, step: Step, inputs: list[Fact]) -> list[Fact]:
        return self._whole(step, inputs)

    def _whole(self, step: Step, inputs: list[Fact]) -> list[Fact]:
        for program, invariants in _repeated(step, inputs):
            self.repeated(program, invariants)
        return self.primitive(step, inputs)

    def call(self, step: Step, body: Jaxpr, inputs: list[Fact]) -> list[Fact]:
        outside, self.is_within_rule = self.is_within_rule, self.is_within_rule or step.has_rule
        results = self.read(body, inputs)
        self.is_within_rule = outside
        return results

    def branches(self, step: Step, inputs: list[Fact]) -> list[Fact]:
        def select(index: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
            results = [evaluate(branch, *arrays) for branch in step.params["branches"]]
            return [jax.lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

        return self.read(jax.make_jaxpr(select)(*step.inputs), inputs)

    def unrolls(self, step: Step) -> bool:
        length = step.params["length"]
        size = len(primitives(step.params["jaxpr"])) + len(step.inputs) + len(step.outputs)
        return length > 0 and (length - 1) * size <= _MOST_ADDED_STEPS

    def repeated(self, program: Jaxpr, invariants: list[Fact]) -> None:
        """Sees the body of any other step, such as a long loop, before `primitive` sees the step.

        Only its first inputs are known: those that are the same in every turn.
        """

    def compute(self, step: Step, arrays: list[Any]) -> list[Any]:
        """For a table that holds arrays. A custom rule often covers what has no derivative."""
        is_held = self.is_within_rule and step.name in _NO_REVERSE_MODE
        return step(*(jax.lax.stop_gradient(arrays) if is_held else arrays))


class Evaluation(Rules[Any]):
    """Computes the program's arrays. Their derivatives pass through no custom rule."""

    def constant(self, value: Any) -> Any:
        return value

    def primitive(self, step: Step, inputs: list[Any]) -> list[Any]:
        return self.compute(step, inputs)


def evaluate(program: Jaxpr, *arrays: Any) -> list[Any]:
    return jax.core.eval_jaxpr(*_opened(program), *arrays)


def inputs_of(program: Jaxpr) -> list[Any]:
    """The shape and type of each."""
    return [variable.aval for variable in _opened(program)[0].invars]


def primitives(program: Jaxpr) -> list[str]:
    """The names of its steps and of all within them, with each loop's body once."""
    names = []
    jaxpr = _opened(program)[0]
    for equation in jaxpr.eqns:
        step = Step(equation, jaxpr)
        inner = step.programs if step.body is None else [step.body]
        names += [step.name, *(name for each in inner for name in primitives(each))]
    return names


def with_operands(jaxpr: core.Jaxpr, change: Callable[[Any], Any]) -> core.Jaxpr:
    """With each variable or literal that it reads or returns replaced. Inner programs stay."""
    equations = [each.replace(invars=list(map(change, each.invars))) for each in jaxpr.eqns]
    return jaxpr.replace(eqns=equations, outvars=list(map(change, jaxpr.outvars)))


def _opened(program: Jaxpr) -> tuple[core.Jaxpr, Sequence[Any]]:
    if isinstance(program, core.ClosedJaxpr):
        return program.jaxpr, program.consts
    return program, ()


def _literal(atom: Any) -> np.ndarray:
    return np.asarray(atom.val, atom.aval.dtype)


def scan_counts(step: Step) -> tuple[int, int]:
    """Of its invariant inputs and of its carried ones. The others gain an axis for the turns."""
    body = step.params["jaxpr"]
    whole, carried = (
        sum(outer.ndim == inner.ndim for outer, inner in zip(*pair, strict=True))
        for pair in ((step.inputs, body.in_avals), (step.outputs, body.out_avals))
    )
    return whole - carried, carried


def _unrolled(step: Step) -> Jaxpr:
    invariant, carried = scan_counts(step)
    order = slice(None, None, -1 if step.params["reverse"] else 1)

    def turns(*arrays: jax.Array) -> list[jax.Array]:
        carry, rows = list(arrays[invariant : invariant + carried]), list[list[jax.Array]]()
        for turn in range(step.params["length"])[order]:
            own = [jax.lax.index_in_dim(a, turn, 0, False) for a in arrays[invariant + carried :]]
            results = evaluate(step.params["jaxpr"], *arrays[:invariant], *carry, *own)
            carry, rows = results[:carried], [*rows, results[carried:]]
        return carry + [jnp.stack(column) for column in zip(*rows[order], strict=True)]

    return jax.make_jaxpr(turns)(*step.inputs)


def _repeated(step: Step, inputs: list[Fact]) -> list[tuple[Jaxpr, list[Fact]]]:
    params = step.params
    if step.name == "scan":
        return [(params["jaxpr"], inputs[: scan_counts(step)[0]])]
    if step.name == "while":
        first, count = params["cond_nconsts"], params["body_nconsts"]
        return [
            (params["cond_jaxpr"], inputs[:first]),
            (params["body_jaxpr"], inputs[first : first + count]),
        ]
    return [(program, []) for program in step.programs]
