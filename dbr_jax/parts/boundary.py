"""What both kinds of boundary share: how far a point is from each face, and how to move it there.

Distances are measured in units of noise, so that over a step each is nearly a Brownian motion.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.dynamics.base import Dynamics
from dbr_jax.errors import InputError
from dbr_jax.numerics.calculus import finite_or_zero, finite_slope, unit
from dbr_jax.runtime.arrays import TINY, Array, Batch, Index, Noise, Scalar, State
from dbr_jax.runtime.devices import LOCAL, at_once, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random
from dbr_jax.stepping.observer import Findings, Observed, Observer
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain
from dbr_jax.stepping.transition import Increment, Transition
from dbr_jax.tracing.level_sets import with_faces_apart
from dbr_jax.tracing.traced import Role, Traced, UserFunction, trace

_NUDGE = 1e-3  # Of a step's noise. It takes a point off a ridge of `inside`, such as a centre.
_FARTHEST = 1e6  # In a step's deviations: the distance of a face that no noise leads to.
_LEAST_SLOPE = 3e-3  # On a face, beside that at a point. Rounding hides less.
_ROUNDINGS = 16
_ON_FACE = 1e-4  # Of the distance from which a point was brought there.
_LONGEST_PUSH = 8  # Times what the faces lead one to expect. Opposite ones can cancel each other.
_LEAST_STEPS = 16  # Curved faces and corners leave an error of first order.
_WORK_PER_FACE = 16
_CROSSINGS = 2  # At this rate over the squared room, a step seldom reaches two opposite faces.


class Faces(NamedTuple):
    """Each of the K faces' levels as a parabola in the distance from it."""

    slope: Array  # (K,), on the face.
    curvature: Array  # (K,)

    def slope_at(self, levels: Array) -> Array:
        return jnp.sqrt(
            jnp.maximum(self.slope**2 + 2 * self.curvature * levels, self.slope**2 / 16)
        )

    def distance(self, levels: Array) -> Array:
        return 2 * levels / (self.slope + self.slope_at(levels))


class Boundary(Part, Domain, Observed):
    inside: Traced

    keyword: ClassVar[str] = "boundary"

    @staticmethod
    def trace_edges(
        insides: Sequence[Callable[..., Array]], data: Sequence[Traced], x0: np.ndarray, name: str
    ) -> tuple[Traced, Traced | None]:
        """The levels of all the edges' faces, and the data of whichever edge a point is on."""
        levels = [with_faces_apart(_trace_inside(inside, x0), x0) for inside in insides]
        if len(levels) == 1:
            return levels[0], next(iter(data), None)
        joined = trace("inside", lambda x: jnp.hstack([f(x).ravel() for f in levels]), x=x0.shape)
        if not data:
            return joined, None

        def nearest(t: Scalar, x: State, *y: Array) -> Array:
            values = jnp.stack(jnp.broadcast_arrays(*(f(t, x, *y).reshape(-1) for f in data)))
            return values[jnp.argmin(jnp.stack([f(x).min() for f in levels]))]

        shapes = {key: aval.shape for key, aval in zip("txy", data[0].inputs, strict=False)}
        return joined, trace(name, nearest, **shapes)

    def check_start(self, start: Array) -> None:
        plain, x0 = validation.primal("inside", (self, start))
        if validation.is_unknown((self, start)):
            return
        with at_once():
            levels, may_start, slopes = fetch(_at_start(plain, x0))
        if not may_start:
            raise InputError(
                f"`x0` must lie within the domain, where `inside` is positive; "
                f"found {levels.min():g}"
            )
        if not slopes.any():
            raise InputError(
                "`inside` must fall smoothly to zero at the edge, and is flat at `x0`. Return a "
                "difference, such as `x[0] - barrier`, and not the result of a comparison"
            )

    @property
    def functions(self) -> list[UserFunction]:
        return [UserFunction("inside", self.inside, ("x",), Role.LEVELS)]

    @property
    def count(self) -> int:
        return int(np.prod(self.inside.shape))

    def traits(self, problem: Problem) -> Traits:
        return Traits(
            confines_paths=True,
            extends_generator=True,
            first_order=True,
            least_steps=_LEAST_STEPS,
            work=_WORK_PER_FACE * self.count,
            face_entries=self.count * problem.dim,
        )

    def observer(self, problem: Problem, start: np.ndarray, random: Random) -> Observer:
        return BoundaryObserver(self, problem)

    def levels(self, x: State) -> Array:
        return self.inside(x).reshape(-1)

    def may_start(self, x: State) -> Array:
        raise NotImplementedError

    def nearly_contains(self, x: State, slack: Array | float = 0.0) -> Array:
        """Whether x is inside or on the boundary, as far as rounding lets that be told."""
        levels, rounding = self.levels(x), _ROUNDINGS * jnp.finfo(x.dtype).eps
        # Scaling x alone would not leave a face through the origin.
        nudged = x[None] * (
            1 + rounding * jnp.stack([jnp.ones_like(x), jnp.cos(jnp.arange(len(x)))])
        )
        return jnp.all(
            levels + slack >= -sum(jnp.abs(self.levels(near) - levels) for near in nudged)
        )

    def faces(self, dynamics: Dynamics, t: Scalar, h: Scalar, x: State) -> Faces:
        """As seen from x, for a step of length h."""
        nudge = _NUDGE * jnp.cos(1.0 + np.arange(dynamics.noises)) * jnp.sqrt(h)
        x = dynamics.shift(t, finite_slope(x), nudge)

        def along_normal(face: Array) -> tuple[Array, Array]:
            normal = unit(self._steepest(dynamics, t, x, face))

            def slope(distance: Array) -> Array:
                there = dynamics.shift(t, x, distance * normal)
                return self._steepest(dynamics, t, there, face) @ normal

            return jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),))

        slope, curvature = finite_or_zero(jax.vmap(along_normal)(jnp.eye(self.count)))
        levels = self.levels(x)
        least = jnp.abs(levels) / (_FARTHEST * jnp.sqrt(h) + 1e-15) + 1e-15
        on_face = slope**2 - 2 * curvature * levels  # If negative, the parabola misses zero.
        on_face = jnp.where(on_face > 0, on_face, jnp.minimum(-on_face, slope**2 / 16))
        on_face = jnp.maximum(on_face, _LEAST_SLOPE**2 * slope**2)
        return Faces(jnp.sqrt(on_face + jax.lax.stop_gradient(least) ** 2), curvature)

    def mean_curvatures(self, dynamics: Dynamics, t: Scalar, x: State, faces: Faces) -> Array:
        """Summed over the directions along each face; positive where it bulges into the domain.

        One such direction stands for all, as it does on a sphere.
        """

        def along_tangent(face: Array) -> Array:
            normal = unit(self._steepest(dynamics, t, x, face))
            generic = jnp.cos(1.0 + np.arange(dynamics.noises))
            tangent = unit(generic - (generic @ normal) * normal)

            def slope(distance: Array) -> Array:
                there = dynamics.shift(t, x, distance * tangent)
                return self._steepest(dynamics, t, there, face) @ tangent

            return jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),))[1]

        curvatures = finite_or_zero(jax.vmap(along_tangent)(jnp.eye(self.count)))
        return (dynamics.noises - 1) * curvatures / faces.slope

    def distances(self, faces: Faces, h: Scalar, x: State, end: State) -> tuple[Array, ...]:
        """Of both ends of a step from each face, in its deviations."""
        root = jnp.sqrt(h) + 1e-15
        before, after = (faces.distance(self.levels(finite_slope(y))) / root for y in (x, end))
        return jnp.maximum(before, 0), jnp.where(jnp.isfinite(after), after, -1)

    def mirrored(
        self,
        dynamics: Dynamics,
        faces: Faces,
        x: State,
        increment: Increment,
        free: Transition,
        extra: Scalar = 0.0,
    ) -> Transition:
        """Reflects the end of a step in the faces that it is beyond, and adds `extra` to its
        distances. In a sharp corner it may remain outside, and the path then stays at x."""
        # A push depends on the faces only through the unit of `extra`, and their slopes are dear.
        extra = extra * (faces.slope / jax.lax.stop_gradient(faces.slope))
        faces = jax.lax.stop_gradient(faces)

        def push(turn: Index, end: State) -> State:
            more, t = (turn == 0) * extra, increment.t + increment.h
            return self._push(dynamics, faces, t, end, lambda a: 2 * jnp.maximum(-a, 0) + more)

        end = jax.lax.fori_loop(0, 2 + (self.count > 1), push, free.x)
        return free._replace(x=jnp.where(self.contains(end), end, x))

    def project(self, dynamics: Dynamics, faces: Faces, t: Scalar, x: State, face: Index) -> State:
        """Moves x along the conormal onto the face with this index."""
        for _ in range(2):
            x = self._push(dynamics, faces, t, x, lambda a: -a * (jnp.arange(len(a)) == face))
        return x

    def foot(self, problem: Problem, t: Scalar, x: State) -> tuple[State, Array, Array]:
        """The nearest point of the boundary, the index of its face, and whether it was found."""
        faces = self.faces(problem.dynamics, t, problem.settling, x)
        face, foot = jnp.argmin(faces.distance(self.levels(x))), x
        for _ in range(3):
            foot = self.project(problem.dynamics, faces, t, foot, face)
        left = faces.distance(self.levels(foot)).min()
        return foot, face, jnp.abs(left) < _ON_FACE * faces.distance(self.levels(x))[face]

    def _push(
        self,
        dynamics: Dynamics,
        faces: Faces,
        t: Scalar,
        x: State,
        gain: Callable[[Array], Array],
    ) -> State:
        """Adds `gain(distances)` to the distances, exactly so for faces at right angles."""
        x = finite_slope(x)
        levels = self.levels(x)
        gains = gain(faces.distance(levels))
        noise = finite_or_zero(self._steepest(dynamics, t, x, gains / faces.slope_at(levels)))
        square = jnp.sum(noise**2)
        moves = square > 1e-18
        length = jnp.where(moves, jnp.sum(gains**2) / jnp.where(moves, square, 1), 0)
        return dynamics.shift(t, x, jnp.minimum(length, _LONGEST_PUSH) * noise)

    def _steepest(self, dynamics: Dynamics, t: Scalar, x: State, weights: Array) -> Noise:
        """σᵀ∇ of a weighted sum of the levels."""
        return dynamics.real(dynamics.z(t, x, jax.vjp(self.levels, x)[1](weights)[0][None])[0])


def _trace_inside(inside: Callable[..., Array], x0: np.ndarray) -> Traced:
    traced = trace("inside", inside, x=x0.shape)
    if 0 in traced.shape:
        raise InputError("`inside` must return at least one number")
    return traced


def mills_ratio(z: Array) -> Array:
    """The normal tail over the normal density, for z ≥ 0, within about one percent."""
    return np.pi / ((np.pi - 1) * z + jnp.sqrt(z**2 + 2 * np.pi))


class BoundaryObserver(Observer):
    def __init__(self, boundary: Boundary, problem: Problem) -> None:
        self.boundary, self.problem = LOCAL.put((boundary, problem.without_payoffs))
        self.depths: list[np.ndarray] = []
        self.slopes: list[np.ndarray] = []
        self._room = 0.0  # The largest distance from the nearest face.

    def step(self, t: float, h: float, x: np.ndarray, noise: np.ndarray) -> None:
        found = _measure(self.boundary, self.problem.dynamics, *LOCAL.put((t, h)), x)
        levels, slopes, distances = fetch(found)
        self.depths.append(levels.max(axis=0))
        self.slopes.append(slopes.mean(axis=0))
        self._room = max(self._room, float(distances.min(axis=1).max()))

    def report(self, findings: Findings, line: np.ndarray) -> None:
        findings.boundary_rate = max(findings.boundary_rate, _CROSSINGS / (self._room**2 + TINY))
        earlier = np.zeros(0) if findings.face_slopes is None else findings.face_slopes
        findings.face_slopes = np.append(earlier, np.mean(self.slopes, axis=0))


@program
@functools.partial(jax.vmap, in_axes=(None, None, None, None, 0))
def _measure(
    boundary: Boundary, dynamics: Dynamics, t: Scalar, h: Scalar, x: Batch
) -> tuple[Batch, ...]:
    faces, levels = boundary.faces(dynamics, t, h, x), boundary.levels(x)
    return levels, faces.slope, faces.distance(levels)


@program
def _at_start(boundary: Boundary, x0: State) -> tuple[Array, ...]:
    aside = (1e-2 * jnp.abs(x0) + 1e-3) * jnp.cos(1.0 + np.arange(len(x0)))
    slopes = jax.jvp(boundary.levels, (x0 + aside,), (aside,))[1]
    return boundary.levels(x0), boundary.may_start(x0), slopes
