"""An equation with checked shapes, in the form that jitted functions take as an argument."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax import processes, validation
from dbr_jax.boundaries import Absorbing
from dbr_jax.equation import (
    Equation,
    horizon_of,
    is_stationary,
    starting_box,
    starting_point,
    with_plain_numbers,
)
from dbr_jax.errors import InputError
from dbr_jax.runtime.devices import at_once
from dbr_jax.traced.binding import bind_process
from dbr_jax.traced.calculus import finite_or_zero
from dbr_jax.traced.coupling import Coupled, Coupling, bind_coupled, bind_coupling
from dbr_jax.traced.dynamics import Dynamics
from dbr_jax.traced.events import Crossing, Events, bind_events
from dbr_jax.traced.faces import with_faces_apart
from dbr_jax.traced.leaps import Leaps, bind_leaps
from dbr_jax.traced.tracing import Traced, trace
from dbr_jax.traced.walls import Walls

_LARGEST_SYSTEM = 32  # That is looked for, where only the driver can tell the shape of u.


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


def bind(equation: Equation) -> Problem:
    """Traces the user's functions and checks their shapes. The arrays stay on the host."""
    problem = bind_live(equation)
    if validation.is_traced(problem) or with_plain_numbers(equation) is not equation:
        raise InputError(
            "the equation holds numbers that are being differentiated, which only `solve` allows"
        )
    return problem


def bind_live(equation: Equation) -> Problem:
    """As `bind`, but numbers that are being differentiated stay so. The times do not."""
    if not isinstance(equation, Equation):
        raise InputError(f"`equation` must be an Equation, found {equation!r}")
    x0 = starting_point(equation)
    low, high = starting_box(equation)
    leaps = bind_leaps(equation.jumps, len(x0))
    if isinstance(equation.process, processes.Coupled):
        assert equation.terminal is not None
        shaped = trace("terminal", equation.terminal, x=x0.shape)
        process: Dynamics = bind_coupled(equation.process, shaped, len(x0))
    else:
        process = bind_process(equation, leaps)
    walls = _bind_walls(equation, x0)
    g = _first_guess(equation, process, walls) if equation.terminal is None else equation.terminal
    terminal = trace("terminal", g, x=x0.shape)
    if len(terminal.shape) > 1 or terminal.shape == (0,):
        raise InputError(
            f"`terminal` must return a scalar, or shape (n,) for a system, found {terminal.shape}"
        )
    problem = Problem(
        process,
        validation.live(equation.x0, x0),
        low,
        high,
        np.asarray(horizon_of(equation)),
        terminal,
        _trace_driver(equation, terminal.shape, process.noises),
        _trace_obstacle(equation, terminal.shape),
        bind_events(equation, terminal.shape),
        walls,
        leaps,
        np.ones(()) if is_stationary(equation) else None,
        bind_coupling(equation.hessian_driver, process, terminal.shape, x0),
    )
    _check_parts(problem)
    return jax.tree.map(_canonical, problem)


def _bind_walls(equation: Equation, x0: np.ndarray) -> Walls | None:
    if (boundary := equation.boundary) is None:
        return None
    inside, value = trace("inside", boundary.inside, x=x0.shape), None
    if 0 in inside.shape:
        raise InputError("`inside` must return at least one number")
    if isinstance(boundary, Absorbing):
        given = boundary.value
        value = trace("value", given if callable(given) else lambda t, x: given, t=(), x=x0.shape)
    american = equation.obstacle is not None and equation.exercise_times is None
    walls = Walls(with_faces_apart(inside, x0), value, american)
    plain = validation.primal("inside", walls)
    with at_once(), jax.transfer_guard("allow"):
        levels, is_near, slopes = jax.device_get(_at_start(plain, x0))
    if not (levels.min() > 0 if walls.absorbs else is_near):
        raise InputError(
            f"`x0` must lie within the domain, where `inside` is positive; found {levels.min():g}"
        )
    if not slopes.any():
        raise InputError(
            "`inside` must fall smoothly to zero at the edge, and is flat at `x0`. Return a "
            "difference, such as `x[0] - barrier`, and not the result of a comparison"
        )
    return walls


@jax.jit
def _at_start(walls: Walls, x0: jax.Array) -> tuple[jax.Array, ...]:
    aside = (1e-2 * jnp.abs(x0) + 1e-3) * jnp.cos(1.0 + np.arange(len(x0)))
    return (
        walls.levels(x0),
        walls.nearly_contains(x0),
        jax.jvp(walls.levels, (x0 + aside,), (aside,))[1],
    )


def _first_guess(equation: Equation, dynamics: Dynamics, walls: Walls | None) -> Any:
    """Takes the place of g in a stationary problem: zero, in the shape of u, or the obstacle."""
    if (obstacle := equation.obstacle) is not None:
        return lambda x: jnp.maximum(jnp.squeeze(obstacle(jnp.zeros(()), x)), 0)

    def fits(shape: tuple[int, ...]) -> bool:
        try:
            _trace_driver(equation, shape, dynamics.noises)
        except InputError:
            return False
        return True

    shape = walls.value.shape if walls and walls.value else ()
    shapes = [shape] if shape else [(), *((n,) for n in range(2, _LARGEST_SYSTEM))]
    shape = next(filter(fits, shapes), shape)
    return lambda x: jnp.zeros(shape)


def _check_parts(problem: Problem) -> None:
    value = problem.walls and problem.walls.value
    if value and value.shape not in (problem.shape, (), (1,)):
        raise InputError(
            f"the boundary's `value` must have shape {problem.shape} like u, found {value.shape}"
        )
    timed = {
        **problem.dynamics.programs,
        "driver": problem.driver,
        "obstacle": problem.obstacle,
        "value": value,
        "rate": problem.leaps and problem.leaps.rate_function,
        "move": problem.leaps and problem.leaps.move_function,
    }
    for name, function in timed.items():
        if problem.is_stationary and function and function.reads(name == "move"):
            raise InputError(f"`horizon` is infinite, so `{name}` must not depend on t")


def _canonical(array: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    return array.astype(dtype) if validation.is_traced(array) else np.asarray(array, dtype)


def _trace_driver(equation: Equation, shape: tuple[int, ...], noises: int) -> Traced | None:
    if equation.driver is None:
        return None
    driver = trace("driver", equation.driver, t=(), x=(equation.dim,), y=shape, z=(*shape, noises))
    single = {driver.shape, shape} <= {(), (1,)}
    constant = not driver.shape and not any(driver.reads(i) for i in range(4))
    if driver.shape != shape and not single and not constant:
        raise InputError(
            f"`driver` must return shape {shape} like `terminal`, found shape {driver.shape}"
        )
    return driver


def _trace_obstacle(equation: Equation, shape: tuple[int, ...]) -> Traced | None:
    if equation.obstacle is None:
        return None
    if shape not in ((), (1,)):
        raise InputError(
            f"`obstacle` needs a scalar equation, but `terminal` returns a system of shape {shape}"
        )
    obstacle = trace("obstacle", equation.obstacle, t=(), x=(equation.dim,))
    if obstacle.shape not in ((), (1,)):
        raise InputError(f"`obstacle` must return a scalar, found shape {obstacle.shape}")
    return obstacle
