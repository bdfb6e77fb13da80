"""The faces of a domain: how far a point is from each, and how to move it towards them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.traced.calculus import finite_or_zero, finite_slope, unit
from dbr_jax.traced.dynamics import Dynamics
from dbr_jax.traced.tracing import Traced

_NUDGE = 1e-3  # Of a step's noise. It takes a point off a ridge of `inside`, such as a centre.
_FARTHEST = 1e6  # In a step's deviations: the distance of a face that no noise leads to.
_ROUNDINGS = 16
_LONGEST_PUSH = 8  # Times what the faces lead one to expect. Opposite ones can cancel each other.


class Faces(NamedTuple):
    """Each face's level as a parabola in the distance from it, which is measured in noise."""

    slope: jax.Array  # (K,), on the face.
    bend: jax.Array

    def slope_at(self, levels: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.maximum(self.slope**2 + 2 * self.bend * levels, self.slope**2 / 16))

    def distance(self, levels: jax.Array) -> jax.Array:
        return 2 * levels / (self.slope + self.slope_at(levels))


class Walls(struct.PyTreeNode):
    inside: Traced
    value: Traced | None  # `None` if they reflect.
    # Whether the holder may stop at any time, and so just before an edge that pays less.
    american: bool = struct.field(pytree_node=False)

    @property
    def absorbs(self) -> bool:
        return self.value is not None

    @property
    def count(self) -> int:
        return int(np.prod(self.inside.shape))

    def levels(self, x: jax.Array) -> jax.Array:
        return self.inside(x).reshape(-1)

    def contains(self, x: jax.Array) -> jax.Array:
        """An absorbing edge is outside, and a reflecting one inside."""
        lowest = self.levels(x).min()
        return lowest > 0 if self.absorbs else lowest >= 0

    def nearly_contains(self, x: jax.Array) -> jax.Array:
        """Whether x is inside or on the edge, as far as rounding lets that be told."""
        levels, rounding = self.levels(x), _ROUNDINGS * jnp.finfo(x.dtype).eps
        return jnp.all(levels >= -jnp.abs(self.levels(x * (1 + rounding)) - levels))

    def faces(self, dynamics: Dynamics, t: Any, h: Any, x: jax.Array) -> Faces:
        """As seen from x, for a step of length h."""
        nudge = _NUDGE * jnp.cos(1.0 + np.arange(dynamics.noises)) * jnp.sqrt(h)
        x = dynamics.shift(t, finite_slope(x, 1.0), nudge)

        def along_normal(face: jax.Array) -> tuple[jax.Array, jax.Array]:
            normal = unit(self._steepest(dynamics, t, x, face))

            def slope(distance: jax.Array) -> jax.Array:
                there = dynamics.shift(t, x, distance * normal)
                return self._steepest(dynamics, t, there, face) @ normal

            return jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),))

        slope, bend = map(finite_or_zero, jax.vmap(along_normal)(jnp.eye(self.count)))
        levels = self.levels(x)
        least = jnp.abs(levels) / (_FARTHEST * jnp.sqrt(h) + 1e-15) + 1e-15
        on_face = jnp.maximum(slope**2 - 2 * bend * levels, slope**2 / 16)
        return Faces(jnp.sqrt(on_face + jax.lax.stop_gradient(least) ** 2), bend)

    def mirror(
        self, dynamics: Dynamics, faces: Faces, t: Any, x: Any, extra: Any = 0.0
    ) -> jax.Array:
        """Reflects x in the faces that it is beyond, and adds `extra` to its distances.

        In a sharp corner it may remain outside.
        """

        def push(turn: Any, x: jax.Array) -> jax.Array:
            more = (turn == 0) * extra
            return self._push(dynamics, faces, t, x, lambda a: 2 * jnp.maximum(-a, 0) + more)

        return jax.lax.fori_loop(0, 2 + (self.count > 1), push, x)

    def project(self, dynamics: Dynamics, faces: Faces, t: Any, x: Any, face: Any) -> jax.Array:
        """Moves x along the conormal onto the face with this index."""
        for _ in range(2):
            x = self._push(dynamics, faces, t, x, lambda a: -a * (jnp.arange(len(a)) == face))
        return x

    def _push(self, dynamics: Dynamics, faces: Faces, t: Any, x: Any, gain: Any) -> jax.Array:
        """Adds `gain(distances)` to the distances, exactly so for faces at right angles."""
        x = finite_slope(x, 1.0)
        levels = self.levels(x)
        gains = gain(faces.distance(levels))
        noise = finite_or_zero(self._steepest(dynamics, t, x, gains / faces.slope_at(levels)))
        moves = noise @ noise > 1e-18
        length = jnp.where(moves, gains @ gains / jnp.where(moves, noise @ noise, 1), 0)
        return dynamics.shift(t, x, jnp.minimum(length, _LONGEST_PUSH) * noise)

    def _steepest(self, dynamics: Dynamics, t: Any, x: jax.Array, weights: jax.Array) -> jax.Array:
        """σᵀ∇ of a weighted sum of the levels."""
        return dynamics.z(t, x, jax.vjp(self.levels, x)[1](weights)[0][None])[0]
