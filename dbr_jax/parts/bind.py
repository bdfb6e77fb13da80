"""From an equation as users write it to a `Problem`, with errors that name the part at fault."""

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.dynamics.bind import allow_ruin, bind_process
from dbr_jax.dynamics.exact import Geometric
from dbr_jax.equation import (
    Equation,
    PathPayoff,
    horizon_of,
    starting_box,
    starting_point,
    with_plain_numbers,
)
from dbr_jax.errors import InputError
from dbr_jax.parts import PARTS
from dbr_jax.parts.infinite_horizon import first_guess
from dbr_jax.runtime.arrays import Array
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import SCALAR, Traced, trace


def bind(equation: Equation) -> Problem:
    """Traces the user's functions and checks their shapes. The arrays stay on the host."""
    problem = bind_live(equation)
    if validation.is_traced(problem) or with_plain_numbers(equation) is not equation:
        raise InputError(
            "the equation holds numbers that are being differentiated, which only `solve` and "
            "`expectation` allow"
        )
    return problem


def bind_live(equation: Equation) -> Problem:
    """As `bind`, but numbers that are being differentiated stay so. The times do not."""
    if not isinstance(equation, Equation):
        raise InputError(f"`equation` must be an Equation, found {equation!r}")
    if isinstance(equation.terminal, PathPayoff):
        raise InputError(
            "only `expectation` takes a PathPayoff. For u(t, x), keep what the payoff needs of the "
            "path in further states, which `events` move"
        )
    x0, restated = starting_point(equation), []
    for kind in PARTS:
        equation, part = kind.restate(equation)
        restated.append(part)

    def suits_driver(shape: tuple[int, ...]) -> bool:
        try:
            zero = trace("terminal", lambda x: jnp.zeros(shape), x=x0.shape)
            _trace_driver(equation, shape, bind_process(equation, zero).noises)
        except InputError:
            return False
        return True

    g = first_guess(equation, suits_driver) if equation.terminal is None else equation.terminal
    terminal = trace("terminal", g, x=x0.shape)
    if len(terminal.shape) > 1 or terminal.shape == (0,):
        raise InputError(
            f"`terminal` must return a scalar, or shape (n,) for a system, found {terminal.shape}"
        )
    (low, high), dynamics = starting_box(equation), bind_process(equation, terminal)
    problem = Problem(
        dynamics=dynamics,
        x0=validation.live(equation.x0, x0),
        low=low,
        high=high,
        horizon=np.asarray(horizon_of(equation)),
        settling=np.asarray(horizon_of(equation)),
        terminal=terminal,
        driver=_trace_driver(equation, terminal.shape, dynamics.noises),
        parts=tuple(filter(None, restated)),
        shape=terminal.shape,
    )
    for kind in PARTS:
        if (part := kind.bind(equation, problem)) is not None:
            problem = problem.replace(parts=(*problem.parts, part))
    if isinstance(dynamics, Geometric) and problem.can_be_ruined:
        problem = problem.replace(dynamics=allow_ruin(equation, dynamics))
    for part in problem.parts:
        problem = part.adjusted(problem)
    return jax.tree.map(_canonical, problem)


def _canonical(array: Array) -> Array:
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    return array.astype(dtype) if validation.is_traced(array) else np.asarray(array, dtype)


def _trace_driver(equation: Equation, shape: tuple[int, ...], noises: int) -> Traced | None:
    if equation.driver is None:
        return None
    driver = trace("driver", equation.driver, t=(), x=(equation.dim,), y=shape, z=(*shape, noises))
    is_constant = not driver.shape and not any(driver.reads(i) for i in range(4))
    if is_constant:
        return driver
    return driver.returning(
        "`driver`", *(SCALAR if shape in SCALAR else [shape]), like=" like `terminal`"
    )
