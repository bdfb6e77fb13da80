"""The numbers of an equation by which u is differentiated."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation, horizon_of, with_plain_numbers
from dbr_jax.parts.bind import bind_live
from dbr_jax.runtime.arrays import Array
from dbr_jax.stepping.problem import Problem


class NamedTimes(NamedTuple):
    """The times that an equation names: the horizon, its events', and those of exercise."""

    times: Array
    moves: np.ndarray  # For each, whether it is differentiated by.
    events: int = 0


def _dates_of(equation: Equation) -> NamedTimes:
    named = [
        equation.horizon if validation.is_traced(equation.horizon) else horizon_of(equation),
        *(event.time for event in equation.events),
    ]
    listed = equation.exercise_times
    if listed is not None:
        named += listed if isinstance(listed, list | tuple) else [listed]
    xp: Any = jnp if validation.is_traced(named) else np
    pieces = [xp.ravel(xp.asarray(time, float)) for time in named]
    moves = [np.full(len(p), validation.is_traced(t)) for p, t in zip(pieces, named, strict=True)]
    return NamedTimes(xp.concatenate(pieces), np.concatenate(moves), len(equation.events))


class Numbers(struct.PyTreeNode):
    """A problem, with some of its arrays singled out."""

    problem: Problem
    chosen: tuple[int, ...] = struct.field(pytree_node=False)  # Places among its leaves.

    @classmethod
    def of(cls, live: Problem) -> Self:
        """Singles out the arrays that are traced, and keeps only their values."""
        chosen = [i for i, leaf in enumerate(jax.tree.leaves(live)) if validation.is_traced(leaf)]
        return cls(validation.primal("equation", live), tuple(chosen))

    @classmethod
    def of_start(cls, problem: Problem) -> Self:
        marked = jax.tree.leaves(problem.replace(x0=...))
        return cls(problem, tuple(i for i, leaf in enumerate(marked) if leaf is ...))

    def pick(self, problem: Problem) -> list[Array]:
        leaves = jax.tree.leaves(problem)
        return [leaves[place] for place in self.chosen]

    def with_values(self, values: list[Array]) -> Problem:
        leaves, structure = jax.tree.flatten(self.problem)
        for place, value in zip(self.chosen, values, strict=True):
            leaves[place] = value
        return jax.tree.unflatten(structure, leaves)

    @property
    def marks(self) -> Problem:
        """The problem with, for each array, whether it is chosen."""
        leaves, structure = jax.tree.flatten(self.problem)
        return jax.tree.unflatten(structure, [place in self.chosen for place in range(len(leaves))])


class Live(NamedTuple):
    """An equation whose numbers may be under differentiation, taken apart into plain values."""

    equation: Equation
    numbers: Numbers
    dates: NamedTimes
    arrays: list[Array]  # The chosen arrays and then the dates, with their derivatives attached.

    @classmethod
    def of(cls, equation: Equation) -> Self:
        problem = bind_live(equation)
        numbers, dates = Numbers.of(problem), _dates_of(equation)
        plain = dates._replace(times=validation.primal("horizon", dates.times))
        arrays = [*numbers.pick(problem), dates.times]
        return cls(with_plain_numbers(equation), numbers, plain, arrays)
