"""What the form of an equation's functions shows, whatever its numbers: under `jit` it has none."""

import functools

from dbr_jax.arguments import validation
from dbr_jax.dynamics.diffusion import General
from dbr_jax.dynamics.exponential import SeparableDrift
from dbr_jax.dynamics.lognormal import as_lognormal
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.processes import Controlled, Coupled
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.switches import reach_in
from dbr_jax.tracing.traced import Traced, UserFunction

_NONLINEAR = ("obstacle", "constraint", "hessian_driver", "impulses")


def require_linear_parts(equation: Equation) -> None:
    if isinstance(equation.process, Controlled | Coupled):
        raise _nonlinear(f"a {type(equation.process).__name__} `process` is not")
    for name in _NONLINEAR:
        if getattr(equation, name) is not None:
            raise _nonlinear(f"one with its `{name}` set is not")


def require_linear_functions(problem: Problem) -> None:
    for function in problem.functions:
        read = tuple(name for name in "yz" if function.reads(name))
        if read and not is_affine(function, *read):
            raise _nonlinear(f"`{function.name}` is not linear in {' and '.join(read)}")


def with_exact_steps(problem: Problem) -> tuple[Problem, bool]:
    """Also returns whether one step from each date to the next leaves no error."""
    dynamics, is_exact = problem.dynamics, problem.dynamics.exact
    if isinstance(dynamics, General):
        is_simple = dynamics.step_function is None and all(
            not each.reads("t") and is_affine(each, "x") for each in dynamics.functions
        )
        # Binding has only seen the drift near x0, and with the numbers that it has now.
        may_couple = isinstance(dynamics, SeparableDrift) and validation.is_traced(
            dynamics.drift_function
        )
        is_exact &= is_simple and not (may_couple and not dynamics.drift_function.is_elementwise(1))
        if is_simple and not is_exact and (lognormal := as_lognormal(dynamics, problem.dim)):
            problem, is_exact = problem.replace(dynamics=lognormal), True
    return problem, is_exact and has_constant_driver(problem) and not problem.extensions


def has_constant_driver(problem: Problem) -> bool:
    """Whether it is c − r y in each component, which a step of any length takes exactly."""
    if (driver := problem.driver) is None:
        return True
    is_diagonal = problem.outputs == 1 or problem.has_separate_components
    return is_diagonal and not any(driver.reads(position) for position in (0, 1, 3))


def is_affine(function: UserFunction, *names: str) -> bool:
    positions = tuple(function.arguments.index(name) for name in names)
    return _is_affine(
        function.traced.replace(numbers=(None,) * len(function.traced.numbers)), positions
    )


@functools.lru_cache(maxsize=256)
def _is_affine(form: Traced, positions: tuple[int, ...]) -> bool:
    return not reach_in(form, *positions) and form.is_affine(*positions)


def _nonlinear(reason: str) -> InputError:
    return InputError(f"`expectation` needs a linear equation, and {reason}. Call `solve`")
