"""From an equation as users write it to a `Problem`, with errors that name the part at fault."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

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
from dbr_jax.traced.coupling import bind_coupled, bind_coupling
from dbr_jax.traced.dynamics import Dynamics
from dbr_jax.traced.events import bind_events
from dbr_jax.traced.faces import with_faces_apart
from dbr_jax.traced.leaps import bind_leaps
from dbr_jax.traced.problem import Problem
from dbr_jax.traced.processes import bind_process
from dbr_jax.traced.tracing import Traced, trace
from dbr_jax.traced.walls import Walls

_LARGEST_SYSTEM = 32  # That is looked for, where only the driver can tell the shape of u.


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
