"""An equation with checked shapes, in the form that jitted functions take as an argument."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.traced.calculus import finite_or_zero
from dbr_jax.traced.coupling import Coupled, Coupling
from dbr_jax.traced.dynamics import Dynamics
from dbr_jax.traced.events import Crossing, Events
from dbr_jax.traced.leaps import Leaps
from dbr_jax.traced.tracing import Traced
from dbr_jax.traced.walls import Walls


class Problem(struct.PyTreeNode):
    """Every equation as a system: here y is always (n,) and z is always (n, m)."""

    dynamics: Dynamics
    x0: Any
    low: Any
    high: Any
    horizon: Any
    terminal: Traced
    driver: Traced | None
    obstacle: Traced | None
    events: Events | None = None
    walls: Walls | None = None
    leaps: Leaps | None = None
    # Of a path of a stationary problem, whose `horizon` is the time after which none matters.
    lifetime: Any = None
    coupling: Coupling | None = None
    # Set for one step of such a problem by `tangents.enter`, which also replaces `dynamics`.
    tangent: Any = None
    reference: Dynamics | None = None

    @property
    def is_stationary(self) -> bool:
        return self.lifetime is not None

    @property
    def settling(self) -> Any:
        """The time over which paths spread."""
        return self.horizon if self.lifetime is None else self.lifetime

    @property
    def absorbs(self) -> bool:
        return self.walls is not None and self.walls.absorbs

    @property
    def extensions(self) -> list[str]:
        """The names of the parts that only the default scheme solves."""
        parts = {"boundary": self.walls, "jumps": self.leaps, "horizon": self.lifetime}
        parts["hessian_driver"] = self.coupling and self.coupling.hessian_driver
        parts["process"] = self.dynamics if isinstance(self.dynamics, Coupled) else None
        return [name for name, part in parts.items() if part is not None]

    @property
    def dim(self) -> int:
        return self.x0.shape[0]

    @property
    def noises(self) -> int:
        return self.dynamics.noises

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of u as the user sees it."""
        return self.terminal.shape

    @property
    def outputs(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def reads_z(self) -> bool:
        """Whether what a step leaves to the driver reads the gradient of u."""
        process = self.reference or self.dynamics
        if isinstance(process, Coupled) and any(map(process.drift_function.reads, range(4))):
            return True
        has_hessian = self.coupling is not None and self.coupling.hessian_driver is not None
        return has_hessian or (self.driver is not None and self.driver.reads(3))

    @property
    def is_driven(self) -> bool:
        """Whether a step leaves anything to a driver."""
        return self.driver is not None or self.coupling is not None

    @property
    def has_moves(self) -> bool:
        return self.events is not None and bool(self.events.moves.kinds)

    @property
    def uses_kick(self) -> bool:
        """A driver that reads z shifts the noise, and the kick's mean is then unknown."""
        return self.dynamics.has_kick and not self.reads_z

    def lasting(self, horizon: Any, lifetime: Any) -> "Problem":
        """A stationary problem with these times. Any other stays as it is."""
        if not self.is_stationary:
            return self
        horizon, lifetime = (np.asarray(time, self.x0.dtype) for time in (horizon, lifetime))
        return self.replace(horizon=horizon, lifetime=lifetime)

    def g(self, x: jax.Array) -> jax.Array:
        return self.terminal(x).reshape(-1)

    def f(self, t: Any, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        if self.driver is None:
            return jnp.zeros_like(y)
        value = self.driver(t, x, y.reshape(self.shape), z.reshape(*self.shape, -1))
        return jnp.broadcast_to(value, y.shape)

    def reward(self, t: Any, x: jax.Array) -> jax.Array:
        """The obstacle, with shape (1,)."""
        assert self.obstacle is not None
        return self.obstacle(t, x).reshape(1)

    def edge_value(self, t: Any, x: jax.Array) -> jax.Array:
        """u on and beyond an absorbing edge, with shape (n,)."""
        assert self.walls is not None and self.walls.value is not None
        return jnp.broadcast_to(self.walls.value(t, x).reshape(-1), self.outputs)

    def on_edge(self, t: Any, x: jax.Array) -> jax.Array:
        """The limit of u at an absorbing edge. An American holder stops first if that pays."""
        assert self.walls is not None
        value = self.edge_value(t, x)
        return jnp.maximum(value, self.reward(t, x)) if self.walls.american else value

    def contains(self, x: jax.Array) -> Any:
        return self.walls is None or self.walls.contains(x)

    def or_else(self, x: jax.Array, inner: jax.Array) -> jax.Array:
        """x if it is in the domain."""
        return x if self.walls is None else jnp.where(self.walls.contains(x), x, inner)

    def brought_inside(self, x: jax.Array) -> jax.Array:
        """x, or a point of the domain on the way to x0."""
        found = self.x0
        for share in () if self.walls is None else (0.25, 0.5, 0.75):
            found = self.or_else(self.x0 + share * (x - self.x0), found)
        return self.or_else(x, found)

    def cross(self, date: Any, t: Any, x: jax.Array) -> Crossing:
        """Applies the events of a date, which falls at the time t. Every path crosses by this."""
        if self.events is None:
            return Crossing(x, jnp.zeros(self.outputs), jnp.full(1, -jnp.inf))
        reward = None if self.obstacle is None else functools.partial(self.reward, t)
        return self.events.cross(date, x, self.outputs, reward)

    def slopes(self, t: Any, x: jax.Array, y: jax.Array, z: jax.Array) -> tuple[Any, Any]:
        """∂f/∂y with shape (n, n), and ∂f/∂z with shape (n, n, m)."""
        slopes = jax.jacrev(self.f, (2, 3))(t, x, y, z)
        return jax.tree.map(finite_or_zero, slopes)


def common_drift(z_slope: jax.Array) -> jax.Array:
    """The drift that ∂f/∂z adds to the noise; for a system, its mean over the components."""
    return jnp.einsum("iim->m", z_slope) / len(z_slope)
