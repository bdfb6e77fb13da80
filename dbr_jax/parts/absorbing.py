"""A Dirichlet condition: a path ends where it leaves the domain, and collects the value there.

Between the ends of a step, at distances a and b from a face, the path is a Brownian bridge, which
touches the face with the chance exp(−2ab / h). It goes on with the rest of its weight, so all that
it collects is continuous in x.
"""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments.validation import brief
from dbr_jax.boundaries import Absorbing
from dbr_jax.dynamics.base import Dynamics
from dbr_jax.equation import TIME_ROUNDING, Equation, edges, is_american, starting_point
from dbr_jax.errors import SolverError
from dbr_jax.numerics.calculus import finite_or_zero, finite_slope
from dbr_jax.parts.boundary import Boundary, BoundaryObserver, mills_ratio
from dbr_jax.parts.decisions import Decisions
from dbr_jax.runtime.arrays import TINY, Array, Batch, Flag, Noise, Scalar, State, Value
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random
from dbr_jax.stepping.crossing import Instant, Landing
from dbr_jax.stepping.observer import Findings, Observer
from dbr_jax.stepping.part import Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import (
    INNER_SAMPLES,
    Exit,
    Increment,
    Measure,
    Transition,
    transition,
)
from dbr_jax.tracing.traced import SCALAR, Role, Traced, UserFunction, trace

_JOIN = 0.5  # In deviations of the noise that is to come: the layer in which u joins its value.
_FEW_FACES = 16  # More are taken as flat.
_FLAT = 0.1  # A curvature, in a step's deviations, that no path notices.
_LAYER_RADII = 2  # Beside a small obstacle, u leaves its value there within so many of its radii.
_SHY = 1e-3  # Keeps a point of the boundary inside, whatever the rounding.
_LIKELY = 1e-3  # A chance of an exit above which its spot is on the boundary.
_RARE_EXITS, _UNSEEN_EXITS = 1e-3, 1e-5  # Below the first share, the second may be missed.


class AbsorbingBoundary(Boundary):
    value_function: Traced
    # Those that may be taken at any time, and so just before a face that pays less.
    decisions: Decisions | None

    signed: ClassVar[dict[str, bool]] = {"inside": True, "value": False}

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if not (own := edges(equation, Absorbing)):
            return None
        x0 = starting_point(equation)
        values = [trace_value(edge, problem.dim) for edge in own]
        for value in values:
            value.returning("the boundary's `value`", problem.shape, *SCALAR, like=" like u")
        inside, nearest = cls.trace_edges([edge.inside for edge in own], values, x0, "value")
        assert nearest is not None
        decisions = next(iter(problem.parts_in(Decisions)), None) if is_american(equation) else None
        part = cls(inside, nearest, decisions)
        part.check_start(problem.x0)
        return part

    @property
    def functions(self) -> list[UserFunction]:
        value = UserFunction("value", self.value_function, ("t", "x"), Role.EXIT_VALUE)
        return [*super().functions, value]

    def traits(self, problem: Problem) -> Traits:
        return super().traits(problem)._replace(ends_paths=True, hides_range=True)

    def observer(self, problem: Problem, start: np.ndarray, random: Random) -> Observer:
        return _Observer(self, problem, len(start))

    def is_flat(self, dynamics: Dynamics) -> bool:
        return dynamics.noises == 1 or self.count > _FEW_FACES

    def contains(self, x: State) -> Array:
        return self.levels(x).min() > 0

    def may_start(self, x: State) -> Array:
        return self.contains(x)

    def beyond(self, problem: Problem, t: Scalar, x: State) -> Value:
        """u on and beyond the boundary."""
        return jnp.broadcast_to(self.value_function(t, x).reshape(-1), problem.outputs)

    def limit(self, problem: Problem, t: Scalar, x: State) -> Value:
        """The limit of u at the boundary, from within."""
        value = self.beyond(problem, t, x)
        if self.decisions is None:
            return value
        choice = self.decisions.choice(problem, Instant(t, may_stop=True), x, is_before=False)
        return self.decisions.decide(choice, value)

    def during_step(
        self, problem: Problem, measure: Measure, x: State, increment: Increment, so_far: Transition
    ) -> Transition:
        (t, h, dw, push, *_), dynamics = increment, problem.dynamics
        faces = self.faces(dynamics, t, h, x)
        if measure.explores:
            mirrored = self.mirrored(dynamics, faces, x, increment, so_far)
            return mirrored._replace(x=jnp.where(problem.admits(mirrored.x), mirrored.x, x))
        before, after = self.distances(faces, h, x, so_far.x)
        touches = jnp.exp(-2 * before * jnp.maximum(after, 0))
        is_inside = after.min() > 0
        if not self.is_flat(dynamics):
            # A path can pass a small obstacle. This is exact for a ball in three dimensions.
            curvatures = self.mean_curvatures(dynamics, *jax.lax.stop_gradient((t, x, faces)))
            radius = 2 / jnp.maximum(curvatures * jnp.sqrt(h), _FLAT)
            passes = jnp.exp(-2 * (before + radius) * (jnp.maximum(after, 0) + radius))
            touches = (touches - passes) / jnp.maximum(1 - passes, 1e-6)
        survival = jnp.exp(jnp.sum(jnp.log(jnp.maximum(1 - touches, TINY))))
        survival = jnp.where(is_inside, survival, 0)
        # The mean share of the step that a bridge lives, given that it touches.
        shares = before * mills_ratio(before + jnp.abs(after))
        share = jnp.clip(touches @ shares / (touches.sum() + 1e-12), 1e-6, 1)
        # Along the face the noise is independent of the exit, and only its variance matters.
        free = dynamics.part_of_step(t, h, share, x, dw, push)
        spot = self.project(dynamics, faces, t, free, jnp.argmax(touches * (2 - shares)))
        spot = finite_slope(jnp.where(jnp.isfinite(spot), spot, x))
        value = finite_or_zero(self.limit(problem, finite_slope(t + share * h), spot))
        exit_ = Exit(so_far.weigh(1 - survival), share * h, spot, spot, value)
        return so_far._replace(
            x=jnp.where(is_inside, so_far.x, x),
            weight=so_far.weigh(survival),
            exits=(*so_far.exits, exit_),
        )

    def on_landing(self, t: Scalar, target: State, origin: State, so_far: Landing) -> Landing:
        is_inside = self.contains(target)
        # The value may have no slope within the domain.
        t, spot = (jnp.where(is_inside, jax.lax.stop_gradient(a), a) for a in (t, target))
        value = jnp.where(is_inside, so_far.exit_value, self.value_function(t, spot).reshape(-1))
        return Landing(jnp.where(is_inside, so_far.x, origin), so_far.is_lost | ~is_inside, value)

    def extend(
        self, problem: Problem, u: Callable[[Scalar, State], Value], t: Scalar, x: State
    ) -> Value:
        landing = problem.land(t, x, jnp.asarray(problem.x0))
        return jnp.where(
            landing.is_lost, landing.exit_value, self._joined(problem, u, t, landing.x)
        )

    def mismatch(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> tuple[Value, Value, Flag]:
        foot, _, is_found = self.foot(problem, t, x)
        allowed = jnp.stack([self.beyond(problem, t, foot), self.limit(problem, t, foot)])
        return jnp.abs(u(foot)[None] - allowed).min(axis=0), u(x), is_found

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        x = jnp.asarray(point["x"])
        return {"inside": self.levels(x), "value": self.beyond(problem, point["t"], x)}

    def _joined(
        self, problem: Problem, u: Callable[[Scalar, State], Value], t: Scalar, x: State
    ) -> Value:
        """u, less a fading share of what the model misses on the nearest face."""
        dynamics, x0 = problem.dynamics, jnp.asarray(problem.x0)
        now, here = jax.lax.stop_gradient((t, x))
        rounding = TIME_ROUNDING * problem.horizon
        left = jnp.minimum(problem.settling, problem.timeline.time_left(problem, now))
        is_running, left = left > rounding, jnp.maximum(left, rounding)
        faces, at_start = (self.faces(dynamics, now, left, point) for point in (here, x0))
        distances = faces.distance(self.levels(x))
        room = at_start.distance(self.levels(x0)).min()  # The layer never holds x0, where u is y0.
        width = jnp.minimum(_JOIN * jnp.sqrt(left), room)
        if not self.is_flat(dynamics):  # What is missed on a small obstacle fades in its radius.
            curvatures = self.mean_curvatures(dynamics, now, here, faces)
            width = 1 / jnp.maximum(1 / width, curvatures[distances.argmin()] / 2)
        share = jnp.maximum(1 - distances.min() / width, 0) ** 2
        foot = self.project(dynamics, faces, now, here, jnp.argmin(distances))
        miss = self.limit(problem, now, foot) - u(now, foot + _SHY * (here - foot))
        return u(t, x) + share * is_running * finite_or_zero(miss)


def trace_value(boundary: Absorbing, dim: int) -> Traced:
    given = boundary.value
    return trace("value", given if callable(given) else lambda t, x: given, t=(), x=(dim,))


class _Observer(BoundaryObserver):
    """The probe's paths are mirrored, so this keeps the chance that each would still be alive."""

    def __init__(self, boundary: AbsorbingBoundary, problem: Problem, count: int) -> None:
        super().__init__(boundary, problem)
        self._alive, self._paid = np.ones(count), np.zeros((count, problem.outputs))
        self._values = [np.zeros(0)]
        self._curvatures: list[np.ndarray] = []

    def step(self, t: float, h: float, x: np.ndarray, noise: np.ndarray) -> None:
        super().step(t, h, x, noise)
        exits, curvatures = fetch(_exits(self.boundary, self.problem, *LOCAL.put((t, h)), x, noise))
        self._curvatures.append(curvatures)
        is_finite = np.isfinite(exits.value).all(axis=1)
        if (bad := ~is_finite & (exits.chance > _LIKELY)).any():
            raise SolverError(
                f"the boundary's `value` is not finite at t = {t:.4g}, "
                f"x = {brief(exits.spot[bad.argmax()])}"
            )
        self._values.append(exits.value[is_finite].ravel())
        value = np.nan_to_num(exits.value, posinf=0, neginf=0)
        self._paid += (self._alive * exits.chance)[:, None] * value
        self._alive *= 1 - exits.chance

    def report(self, findings: Findings, line: np.ndarray) -> None:
        super().report(findings, line)
        if len(values := np.concatenate(self._values)):
            findings.exit_range = (float(values.min()), float(values.max()))
        if 1 - self._alive.mean() < _RARE_EXITS:
            findings.unseen += _UNSEEN_EXITS * max(map(abs, findings.exit_range))
        findings.paid += self._paid
        slope = np.mean(self.slopes, axis=0)
        radius = 2 / np.median(self._curvatures, axis=0).clip(1e-15)
        depth = np.minimum(np.max(self.depths, axis=0), _LAYER_RADII * radius * slope)
        findings.boundary_layer = np.maximum(depth, 1e-15), slope


@program
def _exits(
    boundary: AbsorbingBoundary, problem: Problem, t: Scalar, h: Scalar, x: Batch, noise: Batch
) -> tuple[Exit, Array]:
    """With their values as the user's function gives them, finite or not.

    Also returns each face's curvature, as seen from the point that is nearest to it.
    """

    def at(x: State, noise: Noise) -> Exit:
        increment = Increment(t, h, jnp.sqrt(h) * noise, 0 * noise)
        (exit_,) = transition(problem, INNER_SAMPLES, x, increment).exits
        return exit_._replace(value=boundary.limit(problem, t + exit_.lived, exit_.spot))

    dynamics = problem.dynamics

    def curvatures_at(x: State) -> Array:
        return boundary.mean_curvatures(dynamics, t, x, boundary.faces(dynamics, t, h, x))

    if boundary.is_flat(dynamics):
        return jax.vmap(at)(x, noise), np.zeros(boundary.count)
    nearest = x[jax.vmap(boundary.levels)(x).argmin(axis=0)]
    return jax.vmap(at)(x, noise), jnp.diagonal(jax.vmap(curvatures_at)(nearest))
