"""Finds the jumps whose effect on a derivative cannot be had, and says so."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.derivatives.numbers import Numbers
from dbr_jax.derivatives.step import Jumpy
from dbr_jax.derivatives.switches import Reach, reach, switches
from dbr_jax.errors import InputError
from dbr_jax.planning.discontinuities import find_jumps
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import local_layout
from dbr_jax.traced import passage
from dbr_jax.traced.leaps import SEED
from dbr_jax.traced.problem import Problem
from dbr_jax.traced.tracing import Traced

_ON_SWITCH = 2e-3  # Of the switch's mean size. Bisection ends a tenth as far from a jump.
_UNREADABLE = (
    "jumps inside a loop, a lookup, an `argmax`, a callback or a custom rule, where the derivative "
    "cannot see it. Write the jump with `jnp.where` and a comparison"
)
_LEAP = "jumps.move"
_OF_PATHS = ("drift", "sigma", "step", "inside", "rate", _LEAP)
Arguments = dict[str, np.ndarray]


def refuse_coupling(problem: Problem, what: str) -> None:
    if problem.coupling is not None:
        part = "a Coupled `process`" if "process" in problem.extensions else "a `hessian_driver`"
        raise InputError(
            f"{what} cannot be had with {part}. Solve again from another point, or with other "
            "numbers and the same seed"
        )


def find_jumpy(numbers: Numbers, sample: Callable[[], Arguments]) -> Jumpy:
    """Which functions have switches to watch. Raises if one jumps in a way that is not handled.

    `sample` gives points of the paths, as arrays named t, h, x, dw, y and z.
    """
    sample, functions = functools.cache(sample), _functions(jax.device_get(numbers.problem))
    has_switch = {
        name
        for (name, function, names), marked in zip(
            functions, _functions(numbers.marks), strict=True
        )
        if _vet(name, function, names, marked[1], sample)
    }
    if "value" in has_switch and _jumps_on_edge(numbers.problem, sample()):
        raise InputError(
            "the boundary's `value` jumps along the edge, where the derivative cannot see it. "
            "Smooth the jump"
        )
    has_switch.discard("value")
    return Jumpy(payoffs=bool(has_switch - {"driver"}), driver="driver" in has_switch)


def _vet(
    name: str, function: Traced, names: Any, marks: Traced, sample: Callable[[], Arguments]
) -> bool:
    """Whether the function has switches in the state that may be jumps."""
    unmarked = jax.tree.map(lambda _: False, marks)

    def reached(*varied: str, marks: Traced = unmarked) -> Reach:
        arguments = (function, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in function.inputs))
        return reach(Traced.__call__, arguments, (marks, *(n in varied for n in names)))

    def jumps(*varied: str, but_on_switches: bool = False) -> bool:
        points = sample() | {"seed": np.full((len(sample()["x"]), SEED), 0.5)}
        return _jumps(function, {n: points[n] for n in names}, varied, but_on_switches)

    by_state, is_process = reached("x", "dw", "y"), name in _OF_PATHS
    if is_process and any(by_state) and jumps("x", "dw"):
        raise InputError(f"`{name}` jumps in x, so paths have no derivative. Smooth the jump")
    if any(reached("z")) and jumps("z"):
        raise InputError("`driver` jumps in z, so u may have no derivative. Smooth the jump")
    by_numbers = reached(marks=marks)
    if name == _LEAP and any(by_numbers):
        raise InputError(
            f"`{name}` makes a choice that depends on a number that is being differentiated, where "
            "the derivative cannot see it. Let that number set the `rate` instead"
        )
    if name == "value":
        return any(by_state)
    if by_state.opaque and not is_process and jumps("x", "y", but_on_switches=True):
        raise InputError(f"`{name}` {_UNREADABLE}")
    if (
        by_numbers.opaque
        and "t" in names
        and reached("t").opaque
        and jumps("t", but_on_switches=True)
    ):
        raise InputError(f"`{name}` {_UNREADABLE}")
    if name == "step" and by_numbers.listed and reached("t", "h").listed:
        raise InputError(
            "`step` compares the time with other numbers. Write its jump as an `Event`"
        )
    return by_state.listed and not is_process


def _functions(problem: Problem) -> list[tuple[str, Any, tuple[str, ...]]]:
    found = [
        ("terminal", problem.terminal, ("x",)),
        ("driver", problem.driver, ("t", "x", "y", "z")),
        ("obstacle", problem.obstacle, ("t", "x")),
        ("step", getattr(problem.dynamics, "step_function", None), ("t", "h", "x", "dw")),
        *((name, program, ("t", "x")) for name, program in problem.dynamics.programs.items()),
    ]
    if (walls := problem.walls) is not None:
        found += [("inside", walls.inside, ("x",)), ("value", walls.value, ("t", "x"))]
    if (leaps := problem.leaps) is not None:
        found.append(("rate", leaps.rate_function, ("t", "x")))
        found.append((_LEAP, leaps.move_function, ("seed", "t", "x")))
    if (events := problem.events) is not None:
        for name, functions in (("move", events.moves), ("payment", events.payments)):
            firsts = jax.tree.map(lambda a: a[0] if np.ndim(a) else a, functions.kinds)
            found += [(name, first, ("x",)) for first in firsts]
    return [row for row in found if row[1] is not None]


def _jumps(function: Traced, points: Arguments, varied: Any, but_on_switches: bool) -> bool:
    count = len(points["x"])
    columns = [array.reshape(count, -1).astype(float) for array in points.values()]
    packed, widths = np.concatenate(columns, axis=1), [column.shape[1] for column in columns]
    is_varied = np.repeat([name in varied for name in points], widths)
    packed = np.where(is_varied, packed, packed[count // 2])

    def read(rows: np.ndarray) -> Any:
        columns = np.split(np.resize(rows, packed.shape), np.cumsum(widths)[:-1], axis=1)
        return jax.device_get(_read(*local_layout().put((function, columns))))

    found = find_jumps(lambda rows: read(rows)[0], packed)
    if not (len(found) and but_on_switches):
        return bool(len(found))
    sizes = np.abs(read(packed)[1]).mean(axis=0)
    levels = np.abs(read(found)[1][: len(found)])
    return not (levels < _ON_SWITCH * sizes).any(axis=1).all()


def _jumps_on_edge(problem: Problem, points: Arguments) -> bool:
    """Whether what a step collects on the edge jumps. Between far-apart faces it does not."""
    t, h = np.median(points["t"]), np.median(points["h"])

    def collected(x: np.ndarray) -> np.ndarray:
        return jax.device_get(_collected(problem, *local_layout().put((t, h, x, points["dw"]))))

    return len(find_jumps(collected, points["x"])) > 0


@kernel
def _collected(problem: Problem, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
    def at(x: jax.Array, dw: jax.Array) -> jax.Array:
        exit_ = passage.step(problem, t, h, x, dw, 0 * dw).exit
        assert exit_ is not None
        return exit_.chance * exit_.value

    return jax.vmap(at)(x, dw)


@kernel
def _read(function: Traced, columns: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
    def at(*flat: jax.Array) -> tuple[jax.Array, jax.Array]:
        arguments = [a.reshape(b.shape) for a, b in zip(flat, function.inputs, strict=True)]
        return jnp.ravel(function(*arguments)), switches(Traced.__call__, function, *arguments)

    return jax.vmap(at)(*columns)
