"""The rule for the derivative of the mean, and the discontinuities that it has to refuse."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from dbr_jax.arguments import validation
from dbr_jax.errors import InputError
from dbr_jax.linear.mean import Mean, Sizes, inputs_of, mean
from dbr_jax.linear.path import IN_BLOCK, Claim, Watched, collect
from dbr_jax.runtime.arrays import TINY, Array, Batch, Flag, Scalar, Tree
from dbr_jax.runtime.programs import program_with_static
from dbr_jax.stepping.transition import INNER_SAMPLES, Increment, transition
from dbr_jax.tracing.switches import Reach, reach_in, switches
from dbr_jax.tracing.traced import Role, Traced, UserFunction

_SEGMENTS, _HALVINGS = 256, 14
_LOOK_BACK, _SURVIVES = 4, 0.6  # Over so many halvings, a jump keeps this share of its size.
_NEGLIGIBLE = 2e-3  # Of a function's size.


class _Suspect(NamedTuple):
    """A function that may jump, in one argument, where the derivative would not see it."""

    place: int  # In `_functions`.
    argument: str
    is_watched: bool  # Then a jump on one of its switches is counted.


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def differentiable_mean(claim: Claim, key: Array, sizes: Sizes) -> Mean:
    return mean.anywhere(claim, key, sizes, False)


@functools.partial(differentiable_mean.defjvp, symbolic_zeros=True)
def _rule(sizes: Sizes, primals: Tree, tangents: Tree) -> tuple[Mean, Mean]:
    (claim, key), moves = primals, jax.tree.leaves(tangents[0])
    leaves, structure = jax.tree.flatten(claim)
    is_moved = [not isinstance(move, SymbolicZero) for move in moves]
    places = np.flatnonzero(is_moved)
    for place in places:
        leaves[place] = _once_differentiable(leaves[place])
    claim = jax.tree.unflatten(structure, leaves)
    watched, suspects = _read(claim, jax.tree.unflatten(structure, is_moved))

    def value(*numbers: Array) -> Array:
        changed = dict(enumerate(leaves)) | dict(zip(places, numbers, strict=True))
        moved = jax.tree.unflatten(structure, list(changed.values()))
        return mean.anywhere(moved.replace(watched=watched), key, sizes, True).value

    spoiler = _refusal(claim, suspects)
    slope = jax.jvp(value, [leaves[i] for i in places], [moves[i] for i in places])[1]
    if validation.is_traced(spoiler):
        slope += spoiler * sum(jnp.sum(moves[place]) for place in places)
    zeros = jnp.zeros(slope.shape, slope.dtype)
    return mean.anywhere(claim, key, sizes, False), Mean(slope, zeros, zeros)


@jax.custom_jvp
def _once_differentiable(number: Array) -> Array:
    return number


@_once_differentiable.defjvp
def _refuse_second_derivative(primals: Tree, tangents: Tree) -> Tree:
    raise InputError(
        "`expectation` has only first derivatives, since paths miss what a kink adds to a second "
        "one. Take a difference of two gradients with one seed"
    )


def _functions(claim: Claim) -> list[UserFunction]:
    if claim.payoff is None:
        return claim.problem.functions
    return [*claim.problem.functions, UserFunction("payoff", claim.payoff, ("path",), Role.PAYOFF)]


def _read(claim: Claim, marks: Claim) -> tuple[Watched, tuple[_Suspect, ...]]:
    """`marks` has, for each array, whether it is differentiated by."""
    roles, suspects = set(), []
    pairs = zip(_functions(claim), _functions(marks), strict=True)
    for place, (function, marked) in enumerate(pairs):
        _, traced, arguments, role = function
        by_numbers = reach_in(traced, numbers=[bool(mark) for mark in marked.traced.numbers])
        if role == Role.RANDOM_MOVE and by_numbers:
            raise InputError(
                "the `move` of jumps makes a choice that depends on a number that is being "
                "differentiated, where the derivative cannot see it. Let that number set the `rate`"
            )
        state = "x" if "x" in arguments else "path"
        by_state = reach_in(traced, arguments.index(state))
        is_watched = role in (Role.PAYOFF, Role.DRIVER) and Reach.BARE in by_state
        roles |= {role} if is_watched else set()
        unseen = by_state & ~Reach.BARE if is_watched else by_state
        if unseen and role != Role.FLUX:  # A flux differs from face to face.
            suspects.append(_Suspect(place, state, is_watched))
        if by_numbers and "t" in arguments and reach_in(traced, arguments.index("t")):
            suspects.append(_Suspect(place, "t", False))
    return Watched(Role.PAYOFF in roles, Role.DRIVER in roles), tuple(suspects)


def _refusal(claim: Claim, suspects: tuple[_Suspect, ...]) -> Scalar:
    """Zero, or an error. Under `jit` that has to be a NaN."""
    if not suspects:
        return 0.0
    jumps = _find_jumps.anywhere(claim, suspects)
    if validation.is_traced(jumps):
        return jnp.where(jumps.any(), jnp.nan, 0)
    if jumps.any():
        place, argument, _ = suspects[jumps.argmax()]
        raise InputError(
            f"`{_functions(claim)[place].name}` jumps in {argument}, where the derivative cannot "
            "see it. Smooth the jump. In a payoff, write it with `jnp.where` and a comparison"
        )
    return 0.0


@program_with_static("suspects")
def _find_jumps(claim: Claim, suspects: tuple[_Suspect, ...]) -> Array:
    """On segments between the points of a few paths."""
    problem, grid = claim.problem, claim.grid
    keys = jax.random.split(jax.random.key(0), 4)
    normals = jax.random.normal(keys[0], (_SEGMENTS, grid.pieces * grid.steps, problem.noises))
    inputs = inputs_of(claim, normals, keys[1])
    states = jax.vmap(collect, (None, IN_BLOCK))(claim, inputs).states
    h, rows = inputs.h.mean(), np.arange(_SEGMENTS)
    points = {
        "t": grid.ends[-1] * jax.random.uniform(keys[2], (_SEGMENTS,)),
        "h": jnp.full(_SEGMENTS, h),
        "x": states[rows, 1 + rows % grid.pieces],
        "path": states[:, grid.observed],
        "dw": jnp.sqrt(h) * normals[:, 0],
    }

    def found() -> Iterator[Flag]:
        for place, argument, is_watched in suspects:
            function = _functions(claim)[place]
            others = {
                name: jax.random.uniform(keys[3], (_SEGMENTS, *given.shape))
                for name, given in zip(function.arguments, function.traced.inputs, strict=True)
            }
            read = functools.partial(_results, claim, function, is_watched)
            yield _jumps(jax.vmap(read), others | points, argument)

    return jnp.array(list(found()))


def _results(
    claim: Claim, function: UserFunction, is_watched: bool, point: dict[str, Array]
) -> tuple[Array, Array]:
    """Its values, and the signs of its switches if those are watched."""
    arguments = [point[name] for name in function.arguments]
    values: Array = function.traced(*arguments)
    if function.role == Role.EXIT_VALUE:  # It may jump between faces that are far apart.
        increment = Increment(point["t"], point["h"], point["dw"], 0 * point["dw"])
        (exit_,) = transition(claim.problem, INNER_SAMPLES, point["x"], increment).exits
        values = exit_.chance * exit_.value
    levels = switches(Traced.__call__, function.traced, *arguments) if is_watched else jnp.zeros(0)
    return values.ravel(), levels > 0


def _jumps(read: Callable[[Tree], tuple[Batch, Batch]], points: Tree, argument: str) -> Flag:
    """As `find_discontinuities` does on the host: each segment is halved to its largest change."""

    start = points[argument]
    span = jnp.roll(start, 1, axis=0) - start

    def at(shares: Array) -> tuple[Batch, Batch]:
        return read(points | {argument: start + jax.vmap(jnp.multiply)(shares, span)})

    def halve(low: jax.Array, turn: Array) -> tuple[jax.Array, tuple[Array, Array]]:
        width = 0.5 ** (turn + 1)
        values, signs = jax.vmap(at)(low[None] + width * np.arange(3)[:, None])
        changes = jnp.abs(jnp.diff(values, axis=0) / size[None, None]).max(axis=2)
        is_switched = (signs[0] != signs[2]).any(axis=1)
        return low + width * (changes[1] > changes[0]), (changes.max(axis=0), is_switched)

    size = jnp.abs(read(points)[0]).max(axis=0) + TINY
    changes, is_switched = jax.lax.scan(halve, jnp.zeros(_SEGMENTS), np.arange(_HALVINGS))[1]
    survives = changes[-1] > jnp.maximum(_SURVIVES * changes[-1 - _LOOK_BACK], _NEGLIGIBLE)
    return jnp.any(survives & ~is_switched[-1])
