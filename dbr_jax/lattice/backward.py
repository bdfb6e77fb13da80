"""The backward loop on one lattice, from the horizon to the start."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dbr_jax.lattice import jumps, step
from dbr_jax.lattice.geometry import Lattice
from dbr_jax.lattice.times import Times
from dbr_jax.runtime.arrays import Array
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


class Setting(NamedTuple):
    """What all the lattices of one solve share."""

    problem: Problem
    is_american: bool
    is_noisy: np.ndarray  # (d,): the states in which a kink is soon smoothed.
    rule: jumps.Quadrature | None


class Level(NamedTuple):
    """The table at one time, after any events there."""

    place: int  # Among the times.
    stepped: step.Stepped
    landings: jumps.Landings | None


def backward(setting: Setting, lattice: Lattice, times: Times) -> Iterator[Level]:
    problem, is_american, is_noisy, rule = setting
    are_instants, landings = times.are_instants, None
    offsets = cell_offsets(is_noisy[list(lattice.nodes.continuous)], are_instants[1:-1].sum() + 1)
    is_timed = any(f.reads("t") for f in problem.functions if f.role in _OF_LANDINGS)

    def before(index: int, table: Array | None) -> Array:
        may_stop = is_american or bool(times.exercise[index])
        instant = Instant(times.times[index], times.dates[index], may_stop, table is None)
        return step.before(problem, lattice, instant, offsets, table)

    u = before(-1, None)
    push = nothing = np.zeros(u.shape)
    for index in range(len(times.is_damped))[::-1]:
        t, h = times.times[index], times.times[index + 1] - times.times[index]
        if rule is not None and (landings is None or is_timed):
            landings = jumps.land(problem, lattice, rule, t + h / 2)
        given = (is_american, t, h, times.is_damped[index], u, push)
        stepped = step.step(problem, lattice, landings, *given)
        yield Level(index, stepped, landings)
        u, push = stepped.u, stepped.push
        if index and are_instants[index]:
            u, push = before(index, readable(problem, lattice, t, stepped.waiting)), nothing


def readable(problem: Problem, lattice: Lattice, t: float, u: Array) -> Array:
    return u if lattice.nearest is None else step.readable(problem, lattice, t, u)


def samples_per_cell(states: int, instants: int) -> int:
    count = 2 ** int(np.log2(max(_SAMPLES_IN_ALL[states > 1] / max(instants, _LEAST_INSTANTS), 1)))
    return count if count >= _LEAST_SAMPLES else 1


def cell_offsets(is_noisy: np.ndarray, instants: int) -> np.ndarray:
    """Points that are even along each noisy state, and symmetric about the node."""
    count = samples_per_cell(len(is_noisy), instants) if is_noisy.any() else 1
    generators = np.resize([int(count * share) | 1 for share in _GENERATORS], len(is_noisy))
    return (np.outer(np.arange(count) + 0.5, generators) / count % 1 - 0.5) * is_noisy
