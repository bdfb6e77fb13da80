"""A Neumann or Robin condition: a path is pushed back at the boundary, along the conormal σσᵀn.

For each unit of that push it collects the flux. With a mirror's push, this is the method of ghost
points: u beyond the face is u at the image, plus the flux times the distance between the two.
"""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from dbr_jax.boundaries import Reflecting
from dbr_jax.equation import Equation, edges, starting_point
from dbr_jax.numerics.calculus import finite_or_zero, finite_slope, unit, value_and_jacobian
from dbr_jax.parts.boundary import Boundary, Faces, mills_ratio
from dbr_jax.runtime.arrays import Array, Flag, Scalar, State, Tree, Value
from dbr_jax.runtime.programs import stored
from dbr_jax.stepping.crossing import Landing
from dbr_jax.stepping.part import Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import Increment, Measure, Transition
from dbr_jax.tracing.traced import Role, Traced, UserFunction, trace

_MOST_DRIFT = 0.75  # In deviations of a step. More would push a mirrored end out again.
_WORK_PER_FACE = 48
_MOST_CONTACTS = 3  # Faces whose flux one step collects. It seldom meets more.
_FOR_FLUX = 6  # In faces, for each contact.
_NEWTON_STEPS = 2  # One is exact for a linear flux that damps u.
_NO_PUSH = 1e-6  # Of the distance from the face.


class Contact(NamedTuple):
    """Of one step with one face. Lengths are along its inward normal."""

    push: Scalar
    foot: State
    distance: Scalar  # Of the step's end.


class ReflectingBoundary(Boundary):
    flux: Traced | None

    reflects: ClassVar[bool] = True
    signed: ClassVar[dict[str, bool]] = {"inside": True, "flux": False}

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        if not (own := edges(equation, Reflecting)):
            return None
        x0 = starting_point(equation)
        has_flux = any(edge.flux is not None for edge in own)
        fluxes = [_trace_flux(edge, problem) for edge in own if has_flux]
        part = cls(*cls.trace_edges([edge.inside for edge in own], fluxes, x0, "flux"))
        part.check_start(problem.x0)
        return part

    @property
    def functions(self) -> list[UserFunction]:
        own = (
            []
            if self.flux is None
            else [UserFunction("flux", self.flux, ("t", "x", "y"), Role.FLUX)]
        )
        return super().functions + own

    def traits(self, problem: Problem) -> Traits:
        has_flux = self.flux is not None
        contacts = min(self.count, _MOST_CONTACTS) if has_flux else 0
        shared = super().traits(problem)
        return shared._replace(
            opposes_drift=True,
            has_flux=has_flux,
            mixes_components=has_flux,
            work=_WORK_PER_FACE * (self.count + _FOR_FLUX * contacts),
        )

    def contains(self, x: State) -> Array:
        return self.levels(x).min() >= 0

    def admits(self, x: State) -> Array:
        return self.nearly_contains(x)

    def may_start(self, x: State) -> Array:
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
        depth, after = jnp.maximum(-after, 0), jnp.abs(after)
        touches = jnp.exp(-2 * before * after)
        extra = 2 * drift * after * mills_ratio(before + after) * touches / (1 + touches)
        step = self.mirrored(dynamics, faces, x, increment, so_far, stored(root * extra))
        if self.flux is None:
            return step
        pushes = root * (2 * depth + extra)
        return step._replace(contacts=self._contacts(problem, faces, t + h, step.x, pushes))

    def before_step_end(self, t: Scalar, contacts: Tree, y: Value) -> Value:
        if contacts is None:
            return y

        def collected(contact: Contact) -> Value:
            amount = contact.push * self.flux_on_face(t, contact.foot, contact.distance, y)
            return jnp.where(contact.push == 0, 0, amount)

        return y + sum(map(collected, contacts))

    def on_landing(self, t: Scalar, target: State, origin: State, so_far: Landing) -> Landing:
        """A few mirrors can leave a path just outside a corner, which is no fault of its move."""
        is_inside = self.nearly_contains(target, slack=2 * jnp.maximum(-self.levels(origin), 0))
        return so_far._replace(x=jnp.where(is_inside, so_far.x, origin))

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
        slope = unit(jax.jacrev(self.levels)(foot)[face])
        flux = self._flux(t, foot, u(foot)) * jnp.linalg.norm(dynamics.z(t, foot, slope[None]))
        return z_foot @ normal + flux, jnp.linalg.norm(z, axis=1), is_found

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        x = jnp.asarray(point["x"])
        flux = {} if self.flux is None else {"flux": self._flux(point["t"], x, point["y"])}
        return flux | {"inside": self.levels(x)}

    def _flux(self, t: Scalar, x: State, y: Value) -> Value:
        if self.flux is None:
            return jnp.zeros_like(y)
        flux = self.flux(t, x, y.reshape(self.flux.inputs[2].shape))
        return jnp.broadcast_to(flux.reshape(-1), y.shape)

    def flux_on_face(self, t: Scalar, x: State, distance: Scalar, y: Value) -> Value:
        """The q with q = flux(y + distance · q), from u at that distance from the face.

        Newton's method takes the part of the flux that damps u, so a step is stable however stiff
        that is: in the limit the mirror is odd, as for a Dirichlet condition.
        """
        flux, q = functools.partial(self._flux, t, x), jnp.zeros_like(y)
        if self.flux is None or not self.flux.reads(2):
            return flux(y)
        identity = jnp.eye(len(y))
        for _ in range(_NEWTON_STEPS):
            value, slope = value_and_jacobian(flux, y + distance * q)
            slope = finite_or_zero(slope)
            # By Gershgorin's theorem, no part of u grows faster than this.
            growth = jnp.where(identity, slope, jnp.abs(slope)).sum(axis=1).clip(min=0)
            matrix = identity - jnp.abs(distance) * (slope - jnp.diag(growth))
            q += (value - q) / matrix[0] if len(y) == 1 else jnp.linalg.solve(matrix, value - q)
        return q

    def _contacts(
        self, problem: Problem, faces: Faces, t: Scalar, x: State, pushes: Array
    ) -> list[Contact]:
        """With the faces that pushed the end x most. `pushes` are in units of noise."""
        dynamics, x, contacts = problem.dynamics, finite_slope(x), []
        levels, pullback = jax.vjp(self.levels, x)
        for _ in range(min(self.count, _MOST_CONTACTS)):
            is_face = jnp.arange(self.count) == jnp.argmax(jnp.abs(pushes))
            normal = unit(pullback(is_face.astype(x.dtype))[0])
            noise = dynamics.real(dynamics.z(t, x, normal[None])[0])
            speed, distance = noise @ unit(noise), is_face @ faces.distance(levels)
            push = is_face @ pushes
            push = jnp.where(jnp.abs(push) > _NO_PUSH * distance, push, 0)
            pushes = pushes * ~is_face
            foot = dynamics.shift(t, x, -distance * (push != 0) * unit(noise))
            contacts.append(Contact(speed * push, foot, speed * distance))
        return contacts


def _trace_flux(edge: Reflecting, problem: Problem) -> Traced:
    given = 0.0 if edge.flux is None else edge.flux
    function = given if callable(given) else lambda t, x, y: given
    flux = trace("flux", function, t=(), x=(problem.dim,), y=problem.shape)
    return flux if flux.shape in ((), (1,)) else problem.like_u("flux", flux)
