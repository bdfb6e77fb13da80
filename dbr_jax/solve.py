"""The entry point."""

import time

import jax

from dbr_jax.arguments import validation
from dbr_jax.config import Config
from dbr_jax.derivatives.numbers import Live
from dbr_jax.equation import Equation, with_plain_numbers
from dbr_jax.errors import InputError
from dbr_jax.runtime.devices import at_once, full_precision, one_blas_thread
from dbr_jax.sizes.feasibility import check_steps
from dbr_jax.sizes.memory import check_dimension
from dbr_jax.solution import Solution
from dbr_jax.solving.routes import solve_by_route
from dbr_jax.solving.start import Start


def solve(
    equation: Equation, config: Config | None = None, start: Solution | None = None
) -> Solution:
    """Solves an equation.

    Args:
        equation: The PDE, BSDE or stopping problem.
        config: The settings. Whatever is unset is chosen from the equation.
        start: The solution of a nearby equation with the same shapes, or of this one. The solve
            begins from its sizes, model and policy, and checks its own result on fresh paths.

    Returns:
        The solution, with `y0` = u(0, x0), a bound on its error, and u and its gradient at any
        time. Under `jax.grad`, `y0` has derivatives in the numbers that built the equation.

    Raises:
        InputError: An argument is wrong, or the sizes cannot fit in memory or in the time limit.
        SolverError: A function returned a NaN, or the solution blew up.

    Example:
        >>> equation = Equation(Brownian(1.0), [0.0, 0.0], 1.0, terminal=lambda x: x @ x)
        >>> round(solve(equation).y0, 2)
        2.0
    """
    started = time.perf_counter()
    if isinstance(equation, Equation) and isinstance(config, Config | None):
        check_dimension(equation.dim, config or Config())
        check_steps(with_plain_numbers(equation), config or Config())
    # Tracing reads whatever arrays the user's functions close over.
    with full_precision(), jax.transfer_guard("allow"):
        live = Live.of(equation)
    solution = solve_live(live, config, started, start)
    if validation.is_traced(live.arrays):
        solution._follow(live)
    return solution


def solve_live(
    live: Live, config: Config | None, started: float, start: Solution | None = None
) -> Solution:
    """The solution for the plain values of an equation's numbers."""
    config, equation = Config() if config is None else config, live.equation
    if not isinstance(config, Config):
        raise InputError(f"`config` must be a Config, found {config!r}")
    if not isinstance(start, Solution | None):
        raise InputError(f"`start` must be what `solve` or `load` returned, found {start!r}")
    problem = live.numbers.problem
    earlier = None if start is None else Start(problem, start._problem, start._record)
    with at_once(), one_blas_thread():
        return Solution(equation, solve_by_route(equation, problem, config, started, earlier))
