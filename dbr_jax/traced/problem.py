"""An equation with checked shapes, in the form that jitted functions take as an argument."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax import validation
from dbr_jax.equation import Equation, horizon_of, starting_box, starting_point, with_plain_numbers
from dbr_jax.errors import InputError
from dbr_jax.traced.binding import bind_process
from dbr_jax.traced.calculus import finite_or_zero
from dbr_jax.traced.dynamics import Dynamics
from dbr_jax.traced.events import Crossing, Events, bind_events
from dbr_jax.traced.tracing import Traced, trace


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
        return self.driver is not None and self.driver.reads(3)

    @property
    def has_moves(self) -> bool:
        return self.events is not None and bool(self.events.moves.kinds)

    @property
    def uses_kick(self) -> bool:
        """A driver that reads z shifts the noise, and the kick's mean is then unknown."""
        return self.dynamics.has_kick and not self.reads_z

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
    process = bind_process(equation)
    terminal = trace("terminal", equation.terminal, x=x0.shape)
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
    )
    return jax.tree.map(_canonical, problem)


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
