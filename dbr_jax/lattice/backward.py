"""The backward loop on one lattice, from the horizon to the start."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dbr_jax.lattice import jumps, step
from dbr_jax.lattice.geometry import Lattice
from dbr_jax.lattice.times import Times
from dbr_jax.runtime.arrays import Array, Scalar
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import Role

_LEAST_SAMPLES = 8  # In each cell, at an instant. With fewer, its node alone is read.
# Over all instants, for one state and for more. The errors at very many instants average out.
_SAMPLES_IN_ALL, _LEAST_INSTANTS = (2048, 256), 4
_GENERATORS = (1, 0.41, 0.29, 0.17)  # Of a lattice rule, as shares of its count.
_OF_LANDINGS = (Role.RATE, Role.RANDOM_MOVE, Role.EXIT_VALUE)


class Unstable(Exception):
    """A solve on a lattice did not stay finite."""


class Unsuitable(Exception):
    """No lattice can be had for this equation. Its argument says why."""


class Setting(NamedTuple):
    """What all the lattices of one solve share."""

    problem: Problem
    is_american: bool
    is_noisy: np.ndarray  # (d,): the states in which a kink is soon smoothed.
    rule: jumps.Quadrature | None
    rivals: np.ndarray  # Those of a `Contest` that can change a stencil.
    is_correlated: bool


class Start(NamedTuple):
    """What the step to the time at this place begins with."""

    place: int
    u: Array
    push: Array


class Level(NamedTuple):
    """The table at one time, after any events there."""

    start: Start
    stepped: step.Stepped
    landings: jumps.Landings | None


def backward(
    setting: Setting, lattice: Lattice, times: Times, start: Start | None = None
) -> Iterator[Level]:
    problem, lattice = LOCAL.put((setting.problem, lattice))
    are_instants, landings, offsets = times.are_instants, None, offsets_of(setting, lattice, times)
    is_timed = any(f.reads("t") for f in problem.functions if f.role in _OF_LANDINGS)

    def before(index: int, table: Array | None) -> Array:
        return step.before(problem, lattice, instant_at(setting, times, index), offsets, table)

    nothing = LOCAL.put(np.zeros((problem.outputs, len(lattice.is_live))))
    last, u, push = start or (len(times.is_damped) - 1, before(len(times.is_damped), None), nothing)
    for index in range(last, -1, -1):
        span = step_at(times, index)
        if setting.rule is not None and (landings is None or is_timed):
            landings = jumps.land(problem, lattice, setting.rule, span.t + span.h / 2)
        given = (setting.is_american, setting.rivals, span, u, push)
        stepped = step.step(problem, lattice, landings, *given)
        yield Level(Start(index, u, push), stepped, landings)
        u, push = stepped.u, stepped.push
        if index and are_instants[index]:
            u, push = before(index, readable(problem, lattice, span.t, stepped.waiting)), nothing


def rehearse(setting: Setting, lattice: Lattice, times: Times) -> Array:
    """Compiles the programs of `backward`."""
    u = next(backward(setting, lattice, times)).stepped.waiting
    for index in np.flatnonzero(times.are_instants[1:-1])[:1] + 1:
        instant, offsets = instant_at(setting, times, index), offsets_of(setting, lattice, times)
        step.before(*LOCAL.put((setting.problem, lattice)), instant, offsets, u)
    return u


def step_at(times: Times, index: int) -> step.Step:
    t, later = times.times[index : index + 2]
    return step.Step(t, later - t, times.is_damped[index])


def instant_at(setting: Setting, times: Times, index: int) -> Instant:
    may_stop = setting.is_american or bool(times.exercise[index])
    return Instant(times.times[index], times.dates[index], may_stop, index == len(times.is_damped))


def readable(problem: Problem, lattice: Lattice, t: Scalar, u: Array) -> Array:
    return u if lattice.nearest is None else step.readable(problem, lattice, np.float64(t), u)


def samples_per_cell(states: int, instants: int) -> int:
    count = 2 ** int(np.log2(max(_SAMPLES_IN_ALL[states > 1] / max(instants, _LEAST_INSTANTS), 1)))
    return count if count >= _LEAST_SAMPLES else 1


def offsets_of(setting: Setting, lattice: Lattice, times: Times) -> np.ndarray:
    """Points of a cell that are even along each noisy state, and symmetric about the node."""
    is_noisy = setting.is_noisy[list(lattice.nodes.continuous)]
    instants = times.are_instants[1:-1].sum() + 1
    count = samples_per_cell(len(is_noisy), instants) if is_noisy.any() else 1
    generators = np.resize([int(count * share) | 1 for share in _GENERATORS], len(is_noisy))
    return (np.outer(np.arange(count) + 0.5, generators) / count % 1 - 0.5) * is_noisy
