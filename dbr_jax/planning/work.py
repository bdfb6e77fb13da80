"""Work is counted, and never timed, so that a seed decides the result."""

import math

import jax

from dbr_jax.planning import single_index
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.inputs import (
    Axes,
    BoundaryLayer,
    LogSumExp,
    Ridges,
    TensorProduct,
    TerminalValue,
)
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.traced import Role

SECONDS_PER_WORK = 2e-9  # On two CPU cores.
# The work of a sample: itself, each state, each spline, and each weight of a matrix product.
_PER_SAMPLE, _PER_STATE, _PER_SPLINE, _PER_WEIGHT = 60, 8, 8, 0.04
_PER_READ_STATE = 1.0  # One that only the user's function sees, within its own program.
_PER_SEPARATE = 3  # For the value and each slope of a component that shares its paths and knots.
_PER_STIFF_STATE = 12
_PER_KNOT = 0.5  # Of the model of whole paths, which evaluates them all.
_PER_HESSIAN_ENTRY = 3
_PER_COEFFICIENT = 50  # In weights. A skewed step reads the whole of σ several times.
_FOR_EXTRAPOLATION = 2  # An inexact step is taken twice.
# In samples: a label, a point in one pass of least squares, a point in one iteration of training.
_PER_LABEL, _PER_FITTED, _PER_TRAINED = 1.5, 1.0, 4.0
_PER_JACOBIAN_ENTRY, _PER_PRODUCT = 2.0, 0.012
_PER_VALUE = 0.65  # With no gradient.
# Whatever the sizes: the host's part of a backward step, of such a pass, and of a check's step.
_PER_STEP, _PER_PASS, _PER_CHECK_STEP = 5e6, 2e5, 1.5e6
LEAST_OF_STEP = _PER_STEP + 2 * _PER_CHECK_STEP
# For an addition in a user's function, with its slope. So many for each state are in `_PER_STATE`.
_PER_OPERATION, _USUAL_OPERATIONS = 0.1, 30


def of_step(each: float, labels: float, fitted: float, trained: float, passes: float) -> float:
    samples = _PER_LABEL * labels + _PER_FITTED * fitted + _PER_TRAINED * trained
    return _PER_STEP + _PER_PASS * passes + each * samples


def of_training(each: float, points: int) -> float:
    """On whole paths, where a label costs as much as a point in one iteration."""
    return _PER_TRAINED * (each + _PER_SAMPLE) * points


def of_ansatz(problem: Problem, width: int, copies: int, knots: int) -> float:
    """As `work`, for the model of whole paths."""
    g = next(function for function in problem.functions if function.name == "terminal")
    of_copy = _PER_OPERATION * g.operations + _PER_READ_STATE * problem.dim
    own = copies * of_copy + _PER_KNOT * knots * problem.dim
    return work(problem, None, width, is_exact=True) + own * problem.outputs


def of_normal_equations(rows: float, weights: int) -> float:
    return rows * weights * (_PER_JACOBIAN_ENTRY + _PER_PRODUCT * weights)


def of_check_step(each: float, evaluations: int, with_gradient: bool = True) -> float:
    return _PER_CHECK_STEP + each * evaluations * (1 if with_gradient else _PER_VALUE)


def work(problem: Problem, basis: Basis | None, width: int, is_exact: bool = False) -> float:
    """Of evaluating u and its gradient after one step. An exact one is never taken twice."""
    if basis is not None and single_index.applies(problem, basis):
        reads_all = problem.driver is not None and (problem.reads_z or problem.driver.reads(1))
        per_state = _PER_READ_STATE * (reads_all or problem.traits.decides)
        each = _PER_SAMPLE + _PER_STATE + _PER_SPLINE + per_state * problem.dim
        return float(each * problem.outputs + _of_functions(problem, basis))
    splines, weights, traits = 0, width * (problem.dim + width), problem.traits
    if basis is not None:
        rank, fed = basis.directions.shape[1], len(basis.emphasis)
        weights = basis.quadratic * rank * (problem.dim + rank)
        weights += basis.deep * (fed * problem.dim + width * (fed + 4 * width))
        for input_ in basis.inputs:
            summed = input_.members if isinstance(input_, LogSumExp | BoundaryLayer) else input_
            splines += (
                summed.size(problem) if isinstance(summed, Axes | Ridges | TensorProduct) else 0
            )
            weights += summed.matrix.size if isinstance(summed, Ridges) else 0
    weights += sum(
        array.size for array in jax.tree.leaves((problem.without_payoffs, problem.terminal))
    )
    if problem.dynamics.is_skewed:
        sigma = next(f.traced for f in problem.functions if f.role == Role.VOLATILITY)
        weights += _PER_COEFFICIENT * math.prod(sigma.shape)
    if basis is not None:
        splines = 1 if basis.has_own_splines else splines * basis.anchors
    total = _PER_SAMPLE + _PER_STATE * problem.dim + _PER_SPLINE * splines + _PER_WEIGHT * weights
    total += _PER_STIFF_STATE * problem.dim * problem.dynamics.is_linearised
    total = traits.work_factor * (total + traits.work) + _PER_HESSIAN_ENTRY * traits.hessian_entries
    shares = float(problem.outputs)
    if problem.has_separate_components:
        own = _PER_SEPARATE * (1 + problem.dim) + _PER_SPLINE * splines
        shares = 1 + (problem.outputs - 1) * min(own / total, 1)
    is_doubled = problem.dynamics.extrapolated and not is_exact
    total = total * shares + _of_functions(problem, basis)
    return float(total * (_FOR_EXTRAPOLATION if is_doubled else 1))


def _of_functions(problem: Problem, basis: Basis | None) -> float:
    """What the user's functions cost beyond simple ones, and beyond what the parts have counted."""
    reads_g = basis is not None and any(isinstance(each, TerminalValue) for each in basis.inputs)
    operations = sum(
        function.operations
        for function in problem.functions
        if function.name != "terminal" or reads_g
    )
    usual = _USUAL_OPERATIONS * (problem.dim + problem.outputs)
    return max(_PER_OPERATION * (operations - usual) - problem.traits.work, 0.0)
