"""Finds the discontinuities whose effect on a derivative cannot be had, and says so."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.derivatives.numbers import Numbers
from dbr_jax.derivatives.step import Watched
from dbr_jax.errors import InputError
from dbr_jax.numerics.discontinuities import find_discontinuities
from dbr_jax.runtime.arrays import Array, Batch, Noise, Scalar, State, Value
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import INNER_SAMPLES, Increment, transition
from dbr_jax.tracing.interpreter import Evaluation
from dbr_jax.tracing.switches import Reach, reach, switches
from dbr_jax.tracing.traced import Role, Traced, UserFunction

_ON_SWITCH = 2e-3  # Of the switch's mean size. Bisection ends a tenth as far from a discontinuity.
_SAME_SLOPE = 1e-3  # A relative difference that is rounding.
_UNREADABLE = (
    "jumps where no comparison shows it, as inside a `while_loop`, a lookup or a callback, so the "
    "derivative cannot see it. Write the jump with `jnp.where` and a comparison"
)
_OF_PATHS = (
    Role.DRIFT,
    Role.VOLATILITY,
    Role.STEP,
    Role.LEVELS,
    Role.RATE,
    Role.RANDOM_MOVE,
    Role.OF_SOLUTION,
)
Arguments = dict[str, np.ndarray]


def find_watched(numbers: Numbers, sample: Callable[[], Arguments]) -> Watched:
    """Which functions have switches to watch. Raises for a discontinuity that is not handled.

    `sample` gives points of the paths, as arrays named t, h, x, dw, y and z.
    """
    sample = functools.cache(sample)
    pairs = zip(fetch(numbers.problem).functions, numbers.marks.functions, strict=True)
    roles = {
        function.role
        for function, marked in pairs
        if _has_switches(function, marked.traced, sample)
    }
    if Role.EXIT_VALUE in roles and _exits_are_discontinuous(numbers.problem, sample()):
        raise InputError(
            "the boundary's `value` jumps along the edge, where the derivative cannot see it. "
            "Smooth the jump"
        )
    return Watched(payoffs=Role.PAYOFF in roles, driver=Role.DRIVER in roles)


def _has_switches(
    user_function: UserFunction, marks: Traced, sample: Callable[[], Arguments]
) -> bool:
    """Whether the function has switches in the state that may be discontinuities."""
    name, function, names, role = user_function
    name = f"jumps.{name}" if role == Role.RANDOM_MOVE else name
    unmarked = jax.tree.map(lambda _: False, marks)

    def reached(*varied: str, marks: Traced = unmarked) -> Reach:
        arguments = (function, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in function.inputs))
        return reach(Traced.__call__, arguments, (marks, *(n in varied for n in names)))

    def points() -> Arguments:
        found = sample() | {"seed": np.full((len(sample()["x"]), *function.inputs[0].shape), 0.5)}
        if "hessian" in names:
            found["hessian"] = found["z"][:, 0, :, None] * np.eye(found["x"].shape[1])
        return {name: found[name] for name in names}

    def jumps(*varied: str, but_on_switches: bool = False) -> bool:
        return _is_discontinuous(function, points(), varied, but_on_switches)

    def reads(*names: str) -> bool:
        return any(map(user_function.reads, names))

    # Only values show every discontinuity: any primitive or custom rule may hold one.
    by_state, is_process = reached("x", "dw", "y"), role in _OF_PATHS
    if is_process and reads("x", "dw") and jumps("x", "dw"):
        raise InputError(f"`{name}` jumps in x, so paths have no derivative. Smooth the jump")
    if reads("z") and jumps("z"):
        raise InputError("`driver` jumps in z, so u may have no derivative. Smooth the jump")
    if role == Role.PAYOFF and reads("y") and jumps("y"):
        raise InputError(f"`{name}` jumps in y, so u may have no derivative. Smooth the jump")
    by_numbers = reached(marks=marks)
    if role == Role.RANDOM_MOVE and by_numbers:
        raise InputError(
            f"`{name}` makes a choice that depends on a number that is being differentiated, where "
            "the derivative cannot see it. Let that number set the `rate` instead"
        )
    if role == Role.FLUX:  # It differs from face to face.
        return False
    if role == Role.EXIT_VALUE:
        return reads("x")
    if reads("x", "y") and not is_process and jumps("x", "y", but_on_switches=True):
        raise InputError(f"`{name}` {_UNREADABLE}")
    is_ruled_jump = not is_process and Reach.RULED in by_state and jumps("x", "y")
    if is_ruled_jump and not _rules_give_slopes(function, points()):
        raise InputError(
            f"`{name}` jumps within a function whose custom rule is not its slope, so the "
            "derivative would count the jump twice. Drop the rule, or smooth the jump"
        )
    if (
        Reach.OPAQUE in by_numbers
        and "t" in names
        and Reach.OPAQUE in reached("t")
        and jumps("t", but_on_switches=True)
    ):
        raise InputError(f"`{name}` {_UNREADABLE}")
    if role == Role.STEP and by_numbers & reached("t", "h") & Reach.LISTED:
        raise InputError(
            "`step` compares the time with other numbers. Write its jump as an `Event`"
        )
    return is_ruled_jump or (Reach.BARE in by_state and not is_process)


def _rules_give_slopes(function: Traced, points: Arguments) -> bool:
    """Whether its custom rules agree with the bodies that they stand for, between the jumps."""
    by_rules, by_bodies = fetch(_slopes(*LOCAL.put((function, list(points.values())))))
    is_known = np.isfinite(by_rules) & np.isfinite(by_bodies)
    gap, size = (np.abs(a[is_known]).sum() for a in (by_rules - by_bodies, by_rules))
    return bool(gap <= _SAME_SLOPE * size)


def _is_discontinuous(
    function: Traced, points: Arguments, varied: tuple[str, ...], but_on_switches: bool
) -> bool:
    count = len(points["x"])
    columns = [array.reshape(count, -1).astype(float) for array in points.values()]
    packed = np.concatenate(columns, axis=1)
    widths = [column.shape[1] for column in columns]
    is_varied = np.repeat([name in varied for name in points], widths)
    packed = np.where(is_varied, packed, packed[count // 2])

    def read(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        columns = np.split(np.resize(rows, packed.shape), np.cumsum(widths)[:-1], axis=1)
        return fetch(_read(*LOCAL.put((function, columns))))

    found = find_discontinuities(lambda rows: read(rows)[0], packed)
    if not (len(found) and but_on_switches):
        return bool(len(found))
    sizes = np.abs(read(packed)[1]).mean(axis=0)
    levels = np.abs(read(found)[1][: len(found)])
    return not (levels < _ON_SWITCH * sizes).any(axis=1).all()


def _exits_are_discontinuous(problem: Problem, points: Arguments) -> bool:
    """Whether what a step collects on the boundary is. Between far-apart faces it is not."""
    t, h = np.median(points["t"]), np.median(points["h"])

    def collected(x: np.ndarray) -> np.ndarray:
        return fetch(_collected(problem, *LOCAL.put((t, h, x, points["dw"]))))

    return len(find_discontinuities(collected, points["x"])) > 0


@program
def _collected(problem: Problem, t: Scalar, h: Scalar, x: Batch, dw: Batch) -> Batch:
    def at(x: State, dw: Noise) -> Value:
        (exit_,) = transition(problem, INNER_SAMPLES, x, Increment(t, h, dw, 0 * dw)).exits
        return exit_.chance * exit_.value

    return jax.vmap(at)(x, dw)


@program
def _read(function: Traced, columns: list[Array]) -> tuple[Array, Array]:
    def at(*flat: Array) -> tuple[Array, Array]:
        arguments = [a.reshape(b.shape) for a, b in zip(flat, function.inputs, strict=True)]
        return jnp.ravel(function(*arguments)), switches(Traced.__call__, function, *arguments)

    return jax.vmap(at)(*columns)


@program
def _slopes(function: Traced, columns: list[Array]) -> list[Array]:
    def without_rules(*arguments: Array) -> Array:
        return Evaluation().read(function.program.jaxpr, [*function.numbers, *arguments])[0]

    def at(*flat: Array) -> list[Array]:
        point = [a.reshape(b.shape) for a, b in zip(flat, function.inputs, strict=True)]
        return [jax.jvp(each, point, point)[1] for each in (function, without_rules)]

    return jax.vmap(at)(*columns)
