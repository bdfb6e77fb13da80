"""The counted work of collocation, in the units of `planning.work`."""

from dbr_jax.collocation.model import Model
from dbr_jax.collocation.walk import PATHS, SITES, STRIDE
from dbr_jax.stepping.problem import Problem

_PER_POINT, _PER_WEIGHT, _PER_OPERATION = 300, 0.3, 0.3  # The last is of the user's functions.
_PER_ROW = 6  # Times a point, for its slopes in the weights and the trials of a step.
_PER_PRODUCT, _PER_FACTORISED = 0.02, 0.02  # Of two weights in a row; and of three.
_OF_JUMPS, _OF_RESTRAINT = 8, 10  # In evaluations of the model, and of the search for an action.


def of_points(problem: Problem, model: Model, count: int) -> float:
    """Of so many residuals, or steps of a path."""
    searched = 0 if problem.intervener is None else problem.intervener.evaluations
    of_model = (
        _PER_WEIGHT * model.count * (1 + searched + _OF_JUMPS * problem.traits.is_nonlocal / 4)
    )
    of_functions = _PER_OPERATION * sum(function.operations for function in problem.functions)
    return count * (_PER_POINT + of_model + of_functions + problem.traits.work)


def of_walk(problem: Problem, model: Model) -> float:
    return of_points(problem, model, PATHS * SITES * STRIDE)


def of_rows(model: Model, rows: int) -> float:
    """Of a step of the fit, without the equation's own functions."""
    of_algebra = model.count**2 * (_PER_PRODUCT * rows + _PER_FACTORISED * model.count)
    return of_algebra + _PER_ROW * _PER_WEIGHT * model.count * rows


def of_fit(problem: Problem, model: Model, rows: int) -> float:
    return of_rows(model, rows) + _PER_ROW * of_points(problem, model, rows)
