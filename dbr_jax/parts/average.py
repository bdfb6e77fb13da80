"""The long-run average cost λ, and the relative value u:  G(u) = λ,  u(x0) = 0.

G must not change when a constant is added to u, so that λ is the only other unknown.
"""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.parts.infinite_horizon import InfiniteHorizon, require_no_time
from dbr_jax.runtime.arrays import ROUNDING, Array, Batch
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.part import Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import Traced, UserFunction

_POINTS = 64


class LongRunAverage(InfiniteHorizon):
    keyword: ClassVar[str] = "average"
    signed: ClassVar[dict[str, bool]] = {"average": False}
    is_average: ClassVar[bool] = True

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if not equation.average:
            return None
        require_no_time(problem)
        return cls()

    def adjusted(self, problem: Problem) -> Problem:
        for function in problem.functions:
            if function.reads("y") and not _ignores_level(function, problem):
                raise InputError(
                    f"with `average`, `{function.name}` must not depend on y, which is known only "
                    "up to a constant. Drop any discount. A system may read differences of y"
                )
        return problem

    @property
    def description(self) -> str:
        return "`average`"

    def traits(self, problem: Problem) -> Traits:
        return super().traits(problem)._replace(needs_collocation=True)

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        return {"average": jnp.ones(1)}

    def completed(self, problem: Problem) -> Problem:
        """How long paths take to settle depends on the policy, so each route measures it."""
        return problem


def _ignores_level(function: UserFunction, problem: Problem) -> bool:
    """Whether its slopes in the components of y add up to zero, or for a constraint to one."""
    random, place = np.random.default_rng(0), function.arguments.index("y")
    traced, x0 = validation.primal(function.name, (function.traced, problem.x0))
    points = [random.normal(size=(_POINTS, *each.shape)) for each in traced.inputs]
    noise = points[function.arguments.index("x")] / 2
    points[function.arguments.index("x")] = np.where(x0 == 0, noise, x0 * np.exp(noise))
    moves = [np.full(array.shape, float(i == place)) for i, array in enumerate(points)]
    uneven = [move * random.normal(size=move.shape) for move in moves]
    with at_once():
        level, usual = (np.nan_to_num(fetch(_slopes(traced, points, m))) for m in (moves, uneven))
    expected = function.name == "constraint"
    return bool(np.abs(level - expected).max() <= ROUNDING * np.abs(usual).max())


@program
def _slopes(function: Traced, points: list[Batch], moves: list[Batch]) -> Batch:
    return jax.jvp(jax.vmap(function), points, moves)[1]
