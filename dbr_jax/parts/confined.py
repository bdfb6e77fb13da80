"""A state constraint (Soner 1986). The PDE holds up to the edge, where fewer actions are allowed.

So a path needs no rule of its own there. A step may still overshoot, and is then brought back.
"""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from dbr_jax.boundaries import Confined
from dbr_jax.equation import Equation, edges, starting_point
from dbr_jax.errors import InputError
from dbr_jax.numerics.calculus import finite_or_zero, unit
from dbr_jax.parts.boundary import Boundary
from dbr_jax.processes import Coupled
from dbr_jax.runtime.arrays import Array, Flag, Index, Scalar, State, Value
from dbr_jax.stepping.crossing import Landing
from dbr_jax.stepping.part import Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Restraint
from dbr_jax.stepping.transition import Increment, Measure, Transition

_PROJECTIONS = 4  # One is exact for flat faces at right angles.
_ROUNDINGS = 4  # Of x: how far inside a path is put, and a quarter of what counts as on the face.
_NEAR_ZERO = 1e-2  # For a face through the origin, whose points have no size of their own.


class Confinement(Boundary, Restraint):
    signed: ClassVar[dict[str, bool]] = {"confined": True}

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if not (own := edges(equation, Confined)):
            return None
        if not (problem.traits.has_actions or equation.impulses):
            raise InputError(
                "a Confined `boundary` needs a Controlled `process` or `impulses`, to keep the "
                "state inside. To push it back for free, use Reflecting"
            )
        if isinstance(equation.process, Coupled) or equation.hessian_driver is not None:
            raise InputError(
                "a Confined `boundary` cannot be combined with a Coupled `process` or a "
                "`hessian_driver`. State the actions with Controlled"
            )
        insides = [edge.inside for edge in own]
        part = cls(cls.trace_edges(insides, [], starting_point(equation), "inside")[0])
        part.check_start(problem.x0)
        return part

    @property
    def description(self) -> str:
        return "a Confined `boundary`"

    def traits(self, problem: Problem) -> Traits:
        return super().traits(problem)._replace(needs_collocation=True)

    def contains(self, x: State) -> Array:
        return self.levels(x).min() >= 0

    def admits(self, x: State) -> Array:
        return self.nearly_contains(x)

    def may_start(self, x: State) -> Array:
        return self.nearly_contains(x)

    def touched(self, x: State) -> Array:
        slopes = jax.jacrev(self.levels)(x)
        is_touched = self.levels(x) <= 4 * self._rounding(x, slopes)
        return jax.vmap(unit)(slopes) * is_touched[:, None]

    def during_step(
        self, problem: Problem, measure: Measure, x: State, increment: Increment, so_far: Transition
    ) -> Transition:
        return so_far._replace(x=self._brought_back(so_far.x, x))

    def on_landing(self, t: Scalar, target: State, origin: State, so_far: Landing) -> Landing:
        return so_far._replace(x=jnp.where(self.nearly_contains(target), so_far.x, origin))

    def extend(
        self, problem: Problem, u: Callable[[Scalar, State], Value], t: Scalar, x: State
    ) -> Value:
        return u(t, x) * jnp.where(self.admits(x), 1, jnp.nan)

    def mismatch(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> tuple[Value, Value, Flag]:
        """The condition on the face is the PDE's own."""
        return 0 * u(x), u(x), False

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        return {"confined": self.levels(jnp.asarray(point["x"]))}

    def _brought_back(self, end: State, start: State) -> State:
        """To the nearest point of the faces, so that a path slides along them."""

        def project(_: Index, x: State) -> State:
            levels, slopes = self.levels(x), jax.jacrev(self.levels)(x)
            depths = jnp.where(levels < 0, self._rounding(x, slopes) - levels, 0)
            return x + finite_or_zero(depths / jnp.sum(slopes**2, axis=1)) @ slopes

        end = jax.lax.fori_loop(0, _PROJECTIONS, project, end)
        return jnp.where(self.contains(end), end, start)

    def _rounding(self, x: State, slopes: Array) -> Array:
        """Of each level. The user's function may have less precision than x."""
        precision = jnp.finfo(self.inside.inputs[0].dtype).eps
        return _ROUNDINGS * precision * jnp.abs(slopes) @ (jnp.abs(x) + _NEAR_ZERO)
