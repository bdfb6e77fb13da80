"""The derivatives of one lattice's u(0, x0) in the chosen arrays and in the times of its grid.

Each step is run again from its stored table, and differentiated under the policy that it chose. A
stationary problem takes one solve with the transpose of its last Newton matrix.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.derivatives.numbers import Numbers
from dbr_jax.lattice import backward, jumps, stationary, step
from dbr_jax.lattice.generator import Slopes
from dbr_jax.lattice.geometry import Lattice
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.times import Times
from dbr_jax.runtime.arrays import Array, Flag, Scalar, Tree
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program, program_with_static
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem


def slopes(
    numbers: Numbers, ladder: Ladder, solved: Solved, shape: tuple[int, ...]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The first have a leading axis for the components of u, and the second a last one."""
    setting, times = ladder.setting, ladder.times(solved.level)
    lattice = ladder.lattice(solved.level, shape)
    if times is None:
        settled = stationary.settle(setting, lattice, ladder.guess(solved)(np.asarray(lattice.x).T))
        each = [
            _settled(numbers, setting, lattice, settled, unit) for unit in np.eye(len(solved.value))
        ]
    else:
        kept = [
            (done.start, done.stepped.waiting)
            for done in backward.backward(setting, lattice, times)
        ]
        numbers, lattice = LOCAL.put((numbers, lattice))
        each = [
            _through_steps(numbers, lattice, setting, times, kept[::-1], unit)
            for unit in np.eye(len(solved.value))
        ]
    found, in_times = jax.tree.map(lambda *arrays: np.stack(arrays), *each)
    return found, in_times.T


def _through_steps(
    numbers: Numbers,
    lattice: Lattice,
    setting: backward.Setting,
    times: Times,
    kept: list[tuple[backward.Start, Array]],
    unit: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """From the start to the horizon. `to_…` are the derivatives of the value in those tables."""
    may_stop, offsets = (
        setting.is_american or times.exercise[0],
        backward.offsets_of(setting, lattice, times),
    )
    total, to_waiting = _of_reading(numbers, lattice, times.times[0], may_stop, kept[0][1], unit)
    to_u = to_push = nothing = jnp.zeros_like(to_waiting)
    terms, in_times = [total], np.zeros(len(times.times))
    for index, (start, _) in enumerate(kept):
        span, later = backward.step_at(times, index), index + 1
        given = (setting.rule, setting.is_american, setting.rivals, span, start.u, start.push)
        *found, to_u, to_push = _of_step(numbers, lattice, *given, (to_u, to_waiting, to_push))
        term, to_t, to_h = fetch(found)
        in_times[index : later + 1] += to_t - to_h, to_h
        terms, to_waiting = [*terms, term], nothing
        if later == len(kept) or times.are_instants[later]:
            instant = backward.instant_at(setting, times, later)
            waiting = kept[later][1] if later < len(kept) else None
            term, to_t, to_waiting = _of_instant(numbers, lattice, instant, offsets, waiting, to_u)
            in_times[later] += fetch(to_t)
            terms, to_u, to_push = [*terms, term], nothing, nothing
        terms = [jax.tree.map(lambda *each: sum(np.asarray(a, float) for a in each), *terms)]
    return terms[0], in_times


def _settled(
    numbers: Numbers,
    setting: backward.Setting,
    lattice: Lattice,
    settled: stationary.Settled,
    unit: np.ndarray,
) -> tuple[list[np.ndarray], np.ndarray]:
    """For the residual R(u) = 0 and the reading v, the slope is ∂v − λ ∂R, with λ R_u = v_u."""
    direct, to_u = fetch(_of_reading(numbers, lattice, 0.0, False, settled.u, unit))
    given = (numbers, lattice, setting.rule, settled.u, settled.turn.linearised.slopes)
    weights = stationary.solve_transposed(
        lattice, settled, to_u, lambda weights: fetch(_of_residual(*given, weights)[1])
    )
    through_u = fetch(_of_residual(*given, weights)[0])
    return [a - b.astype(float) for a, b in zip(direct, through_u, strict=True)], np.zeros(0)


def _pulled(function: Tree, numbers: Numbers, arguments: tuple, cotangent: Tree) -> tuple:
    """The derivatives of cotangent · function(problem, *arguments), first in the chosen arrays."""

    def of_values(values: list[Array], *arguments: Tree) -> Tree:
        return function(numbers.with_values(values), *arguments)

    return jax.vjp(of_values, numbers.pick(numbers.problem), *arguments)[1](cotangent)


def _readable(problem: Problem, lattice: Lattice, t: Scalar, u: Array) -> Array:
    return u if lattice.nearest is None else step.readable.function(problem, lattice, t, u)


@program
def _of_reading(
    numbers: Numbers, lattice: Lattice, t: Scalar, may_stop: Flag, waiting: Array, unit: Array
) -> tuple:
    def value(problem: Problem, waiting: Array) -> Array:
        if lattice.pin is not None:
            return jnp.full(len(waiting), waiting[0, lattice.pin])
        y = lattice.nodes.read(_readable(problem, lattice, t, waiting), problem.x0)
        return problem.decide(problem.choice(Instant(t, may_stop=may_stop), problem.x0), y)

    return _pulled(value, numbers, (waiting,), unit)


@program_with_static("is_american")
def _of_step(
    numbers: Numbers,
    lattice: Lattice,
    rule: jumps.Quadrature | None,
    is_american: bool,
    rivals: Array,
    span: step.Step,
    u: Array,
    push: Array,
    cotangent: tuple[Array, ...],
) -> tuple:
    def stepped(problem: Problem, t: Scalar, h: Scalar, u: Array, push: Array) -> tuple:
        landings = rule and jumps.land.function(problem, lattice, rule, t + h / 2)
        given = (is_american, rivals, span._replace(t=t, h=h), u, push)
        return step.step.function(problem, lattice, landings, *given, is_differentiated=True)[:3]

    return _pulled(stepped, numbers, (span.t, span.h, u, push), cotangent)


@program
def _of_instant(
    numbers: Numbers,
    lattice: Lattice,
    instant: Instant,
    offsets: Array,
    waiting: Array | None,
    cotangent: Array,
) -> tuple:
    def before(problem: Problem, t: Scalar, waiting: Array | None) -> Array:
        later = None if waiting is None else _readable(problem, lattice, t, waiting)
        return step.before.function(problem, lattice, instant.replace(time=t), offsets, later)

    return _pulled(before, numbers, (instant.time, waiting), cotangent)


@program
def _of_residual(
    numbers: Numbers,
    lattice: Lattice,
    rule: jumps.Quadrature | None,
    u: Array,
    policy: Slopes | None,
    cotangent: Array,
) -> tuple:
    def residual(problem: Problem, u: Array) -> Array:
        landings = rule and jumps.land.function(problem, lattice, rule, 0.0)
        return stationary.turn_under(problem, lattice, landings, u, policy).residual

    return _pulled(residual, numbers, (u,), cotangent)
