"""One step backwards in time, and one instant, for a whole table.

The step is Hundsdorfer and Verwer's (2003), with P = Π (1 − θ h Aᵢ) over the states:

    P k₁ = h F(u),    P k₂ = h (F(u) + F(u + k₁)) / 2 − k₁,    u ← u + k₁ + k₂.

It is of second order whatever A is, so A holds only the monotone weights along each state. A
decision that is always open, or an impulse, enters by the splitting of Ikonen and Toivanen (2004).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.lattice.differences import continued, differences, limited
from dbr_jax.lattice.generator import (
    Coefficients,
    Contest,
    Linearised,
    Slopes,
    Weights,
    is_linear_in_slopes,
    linearised,
    upwind_rates,
)
from dbr_jax.lattice.geometry import EDGE, OPEN, Lattice
from dbr_jax.lattice.impulses import Acts, best_acts
from dbr_jax.lattice.interpolation import CUBIC
from dbr_jax.lattice.jumps import Landings
from dbr_jax.runtime.arrays import ABSENT, Array, Flag, Scalar, State, Value
from dbr_jax.runtime.programs import program, program_with_static
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem

# It is stable for any drift, and reads F at the two Gauss points of the step.
_THETA = 0.5 + 3**0.5 / 6
# Of cells in a step. Where a policy would be faster, time passes more slowly: from about 3 on, it
# would feed on overshoots.
MOST_CROSSINGS = 2.0
_NEARLY_ALL = 0.999  # Of a step. At its very end a coefficient may have jumped.


class Step(NamedTuple):
    """From t + h to t. A damped step is Euler's implicit one, by two turns of Newton's method."""

    t: Scalar
    h: Scalar
    is_damped: Flag


class Stepped(NamedTuple):
    u: Array
    waiting: Array  # u, if nothing is decided at this time.
    push: Array  # The rate at which decisions add to u.
    last: Linearised
    acts: Acts | None = None


@program_with_static("is_american")
def step(
    problem: Problem,
    lattice: Lattice,
    landings: Landings | None,
    is_american: bool,
    rivals: Array,
    span: Step,
    u: Array,
    push: Array,
    is_differentiated: bool = False,
) -> Stepped:
    """The second stage keeps the policy of the first, whose error is of second order."""
    t, h, is_damped = span
    theta, lateness = jnp.where(is_damped, 1, _THETA), jnp.where(is_damped, 1, 0.5)
    shares = jnp.where(is_damped, _NEARLY_ALL, jnp.array([_THETA, 1 - _THETA]))
    only_earlier = np.arange(len(rivals)) == len(rivals) - 1

    def stage(state: tuple, share: Scalar) -> tuple[tuple, None]:
        is_first, change, first, earlier = state
        contest = Contest(jnp.where(is_first | is_damped, rivals, only_earlier), earlier.slopes)
        given = (problem, lattice, landings, t + (1 - share) * h, u + change)
        if is_differentiated:  # To first order, the value does not notice a change of policy.
            chosen = linearised(*jax.lax.stop_gradient((*given, contest)))
            own = linearised(*given, chosen.slopes)._replace(
                slopes=chosen.slopes, matter=chosen.matter
            )
        else:
            own = linearised(*given, contest)
        first, rate = jnp.where(is_first, own.value, first), own.coefficients.own_rate
        length = h
        if not is_linear_in_slopes(problem):
            fastest = functools.reduce(jnp.maximum, upwind_rates(lattice, own.coefficients))
            length = h * jax.lax.stop_gradient(jnp.minimum(1, MOST_CROSSINGS / (h * fastest)))[None]
        wanted = length * (first + lateness * (own.value - first)) + h * push - change
        wanted /= 1 - theta * length * jnp.minimum(rate, 0)
        for row, state_index in enumerate(lattice.nodes.continuous):
            lower, diagonal, upper = (-theta * length * weights[row] for weights in own.weights)
            wanted = _solve_along(lattice.nodes.shape, state_index, lower, diagonal, upper, wanted)
        matter = None if own.matter is None else own.matter | earlier.matter
        return (False, change + wanted, first, own._replace(value=ABSENT, matter=matter)), None

    start = (True, jnp.zeros_like(u), u, _placeholder(problem, lattice, u, rivals))
    _, change, _, last = jax.lax.scan(stage, start, shares)[0]
    free = waiting = u + change - h * push
    u, acts = decided(problem, lattice, t, free) if is_american else free, None
    if problem.traits.intervenes:
        acts = best_acts(problem, lattice, t, u)
        u = u + acts.gain(u)
        waiting = jnp.where(acts.is_acting, u, free)
    return Stepped(u, waiting, (u - free) / h, last, acts)


def _placeholder(problem: Problem, lattice: Lattice, u: Array, rivals: Array) -> Linearised:
    """Of the shapes that a stage leaves. With them its code is compiled once for both."""
    (n, nodes), dim, is_linear = u.shape, problem.dim, is_linear_in_slopes(problem)
    rows = 1 if is_linear else n
    weights = [jnp.zeros((rows, nodes))] * len(lattice.strides)
    slopes = Slopes(jnp.zeros((rows, dim, nodes)), jnp.zeros((rows, dim, dim, nodes)))
    rate = jnp.zeros((n, 1 if problem.has_separate_components else n, nodes))
    return Linearised(
        value=ABSENT,
        weights=Weights([*weights], [*weights], [*weights]),
        coefficients=Coefficients(slopes.hessian, slopes.gradient, rate, u),
        slopes=None if is_linear else slopes,
        matter=None if is_linear else jnp.zeros_like(rivals),
    )


def decided(problem: Problem, lattice: Lattice, t: Scalar, u: Array) -> Array:
    def at(x: State, y: Value) -> Value:
        return problem.decide(problem.choice(Instant(t, may_stop=True), x), y)

    return jnp.where(lattice.is_live[None], jax.vmap(at, -1, -1)(lattice.x, u), u)


def _solve_along(
    shape: tuple[int, ...], state: int, lower: Array, diagonal: Array, upper: Array, given: Array
) -> Array:
    """With one added to the diagonal, on all the lines of a state at once (Thomas's algorithm)."""

    def lines(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(len(array), *shape), 1 + state, 0)

    def eliminate(last: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple, tuple]:
        lower, diagonal, upper, given = row
        pivot = 1 / (1 + diagonal - lower * last[0])
        return ((upper * pivot, (given - lower * last[1]) * pivot),) * 2

    def substitute(following: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
        return (row[1] - row[0] * following,) * 2

    rows = tuple(map(lines, (lower, diagonal, upper, given)))
    zeros = jnp.zeros_like(rows[0][0]), jnp.zeros_like(rows[3][0])
    reduced = jax.lax.scan(eliminate, zeros, rows)[1]
    found = jax.lax.scan(substitute, zeros[1], reduced, reverse=True)[1]
    return jnp.moveaxis(found, 0, 1 + state).reshape(given.shape)


@program
def readable(problem: Problem, lattice: Lattice, t: Scalar, u: Array) -> Array:
    return continued(lattice, u, differences(problem, lattice, t, u))


@program
def before(
    problem: Problem, lattice: Lattice, instant: Instant, offsets: Array, u: Array | None
) -> Array:
    """The table just before an instant, from the `readable` one after it, or else from g."""
    u = _across_instant(problem, lattice, instant, offsets, u)
    return u + best_acts(problem, lattice, instant.time, u).gain(u) if problem.intervener else u


def _across_instant(
    problem: Problem, lattice: Lattice, instant: Instant, offsets: Array, u: Array | None
) -> Array:
    """A node takes the mean over `offsets`, (samples, continuous states), within its cell. Wherever
    a kink or a jump then lies, the error falls evenly from level to level (Kreiss, Thomée and
    Widlund 1970). What the mean does to a smooth u is taken out again.
    """
    states = np.array(lattice.nodes.continuous)
    widths = lattice.arms.mean(axis=1) * (lattice.links != EDGE).all(axis=1)
    along = [] if u is None else differences(problem, lattice, instant.time, u, False).along

    def at_offset(offset: Array) -> Array:
        moves = offset[:, None] * widths
        x = jnp.asarray(lattice.x).at[states].add(moves)
        is_inside = jax.vmap(lambda x: jnp.asarray(problem.contains(x)), 1)(x)[None]
        moves, x = moves * is_inside, jnp.where(is_inside, x, lattice.x)
        crossings = jax.vmap(functools.partial(problem.cross, instant), 1)(x)
        if u is None:
            later = jax.vmap(problem.g, 0, 1)(crossings.x)
        elif problem.traits.moves_state:
            later = _read_within_range(lattice, u, crossings.x)
        else:
            pairs = zip(along, moves[:, None], strict=True)
            later = u + sum(m * (own.slope + m * own.curvature / 2) for own, m in pairs)
        return jax.vmap(functools.partial(problem.value_before, instant), (0, 1), 1)(
            crossings, later
        )

    def add(total: jax.Array, offset: Array) -> tuple[jax.Array, None]:
        return total + at_offset(offset) / len(offsets), None

    if len(offsets) == 1:
        return jnp.where(lattice.is_live[None], at_offset(0 * offsets[0]), 0)
    mean = jax.lax.scan(add, jnp.zeros((problem.outputs, len(lattice.is_live))), offsets)[0]
    mean = jnp.where(lattice.is_live[None], mean, 0)
    blurs = jnp.mean(offsets**2, axis=0)[:, None] * widths**2 / 2
    blurs *= (lattice.links == OPEN).all(axis=1)
    curved = differences(problem, lattice, instant.time, mean, False).along
    for blur, own in zip(blurs, curved, strict=True):
        # Beside a kink or a jump, the curvature on one side is small or has the other sign.
        mean -= blur[None] * limited(limited(own.curvature, own.near[0]), own.near[1])
    return mean


def _read_within_range(lattice: Lattice, u: Array, x: Array) -> Array:
    """A cubic, but never beyond the values that it reads."""
    places, weights = lattice.nodes.stencil(x, CUBIC)
    values = u[:, jnp.stack(places)]
    return jnp.clip(jnp.sum(values * jnp.stack(weights)[None], 1), values.min(1), values.max(1))
