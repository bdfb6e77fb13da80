"""A Neumann condition: a path is pushed back at the boundary, along the conormal σσᵀn."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from dbr_jax.arrays import Array, Flag, Scalar, State, Value
from dbr_jax.boundaries import Reflecting
from dbr_jax.equation import Equation, starting_point
from dbr_jax.numerics.calculus import finite_or_zero, finite_slope, unit
from dbr_jax.parts.boundary import Boundary, mills_ratio
from dbr_jax.runtime.programs import stored
from dbr_jax.stepping.crossing import Landing
from dbr_jax.stepping.part import Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import Increment, Measure, Transition

_MOST_DRIFT = 0.75  # In deviations of a step. More would push a mirrored end out again.
_WORK_PER_FACE = 48


class ReflectingBoundary(Boundary):
    signed: ClassVar[dict[str, bool]] = {"inside": True}

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if not isinstance(equation.boundary, Reflecting):
            return None
        x0 = starting_point(equation)
        part = cls(cls.trace_inside(equation.boundary.inside, x0))
        part.check_start(x0)
        return part

    def traits(self, problem: Problem) -> Traits:
        return (
            super().traits(problem)._replace(opposes_drift=True, work=_WORK_PER_FACE * self.count)
        )

    def contains(self, x: State) -> jax.Array:
        return self.levels(x).min() >= 0

    def admits(self, x: State) -> jax.Array:
        return self.nearly_contains(x)

    def may_start(self, x: State) -> jax.Array:
        return self.nearly_contains(x)

    def during_step(
        self, problem: Problem, measure: Measure, x: State, increment: Increment, so_far: Transition
    ) -> Transition:
        """A mirror reflects the drift too, and a boundary does not. To first order in the drift,
        an extra move of the end turns the one law into the other."""
        (t, h, dw, push, *_), dynamics = increment, problem.dynamics
        faces = stored(self.faces(dynamics, t, h, x))
        if measure.explores:
            return self.mirrored(dynamics, faces, x, increment, so_far)
        root = jnp.sqrt(h) + 1e-15
        before, after = stored(self.distances(faces, h, x, so_far.x))
        antithetic = finite_slope(dynamics.step_and_martingale(t, h, x, -dw, push)[0])
        drift = (after + faces.distance(self.levels(antithetic)) / root) / 2 - before
        drift = stored(jnp.clip(finite_or_zero(drift), -_MOST_DRIFT, _MOST_DRIFT))
        after = jnp.abs(after)
        touches = jnp.exp(-2 * before * after)
        extra = 2 * drift * after * mills_ratio(before + after) * touches / (1 + touches)
        return self.mirrored(dynamics, faces, x, increment, so_far, stored(root * extra))

    def on_landing(self, t: Scalar, target: State, origin: State, so_far: Landing) -> Landing:
        return so_far._replace(x=jnp.where(self.contains(target), so_far.x, origin))

    def extend(
        self, problem: Problem, u: Callable[[Scalar, State], Value], t: Scalar, x: State
    ) -> Value:
        return u(t, x) * jnp.where(self.admits(x), 1, jnp.nan)

    def mismatch(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> tuple[Value, Value, Flag]:
        """The flux through the nearest face, beside the size of z."""
        (foot, face, is_found), dynamics = self.foot(problem, t, x), problem.dynamics
        normal = unit(dynamics.z(t, foot, jax.jacrev(self.levels)(foot)[face][None])[0])
        z_foot, z = (dynamics.z(t, point, jax.jacrev(u)(point)) for point in (foot, x))
        return z_foot @ normal, jnp.linalg.norm(z, axis=1), is_found

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, jax.Array]:
        return {"inside": self.levels(jnp.asarray(point["x"]))}
