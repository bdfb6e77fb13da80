"""The parameters of a family. They are its last states, and say where the others start."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.parametric import Parametric
from dbr_jax.equation import Equation
from dbr_jax.runtime.arrays import TINY, Array, Batch, State
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Starter
from dbr_jax.tracing.traced import Traced, trace

_BEYOND = 0.04  # Of the box: so many paths start on each face, where a fit is otherwise weakest.


@dataclasses.dataclass(frozen=True, eq=False)
class FamilyEquation(Equation):
    start: Callable[..., Any] | None = None  # From all the states to the x0 of their parameters.


class Parameters(Part, Starter):
    start: Traced

    keyword: ClassVar[str] = "x0"
    signed: ClassVar[dict[str, bool]] = {"start": True}

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if not isinstance(equation, FamilyEquation) or equation.start is None:
            return None
        return cls(trace("x0", equation.start, x=(problem.dim,)))

    def traits(self, problem: Problem) -> Traits:
        return Traits(parameters=problem.dim - self.start.shape[0])

    def adjusted(self, problem: Problem) -> Problem:
        dynamics = problem.dynamics
        if isinstance(dynamics, Parametric) and problem.can_be_ruined:
            return problem.replace(dynamics=dynamics.replace(has_log_chart=False))
        return problem

    def starts(
        self, problem: Problem, random: np.random.Generator, x: np.ndarray, is_fair: bool
    ) -> np.ndarray:
        """Any region of the other states moves with x0."""
        x0, low, high = fetch((problem.x0, problem.low, problem.high))
        moving = self.start.shape[0]
        shares = random.uniform(-_BEYOND, 1 + _BEYOND, x.shape).clip(0, 1)
        drawn = low + (high - low) * shares
        # In many dimensions, points of a region lie on a shell far from its centre.
        sizes = np.minimum(3 * random.random((len(x), 1)), 1)
        offsets = np.where(sizes < 1, sizes * (drawn - x0), x - x0)[:, :moving] * (not is_fair)
        own = fetch(_starts(self, drawn.astype(x0.dtype)))
        if problem.dynamics.keeps_positive:
            offsets = np.where(x0[:moving] > 0, offsets * own / (x0[:moving] + TINY), offsets)
        return np.hstack([own + offsets, drawn[:, moving:]])

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        return {"start": self.start(point["x"])}


@program
def _starts(parameters: Parameters, x: Batch) -> Batch:
    def start(x: State) -> Array:
        return jnp.asarray(parameters.start(x))

    return jax.vmap(start)(x)
