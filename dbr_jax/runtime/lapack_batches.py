"""Keeps batches of matrix factorisations from deadlocking a CPU.

Before 0.11.2, jaxlib spreads a large batch over XLA's threads and waits for them, from one of those
threads. If as many batches start at once as there are cores, none ever ends. A small batch runs in
the thread that calls it, so each large one is replaced by a loop over small ones.
"""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend import core
from jaxlib import version

from dbr_jax.runtime.arrays import Array

CAN_DEADLOCK = version.__version_info__ < (0, 11, 2)
# Of a batch. jaxlib spreads one from 2e5, and counts three times as many for complex numbers.
_MOST_OPERATIONS = 2**16
# At least what jaxlib counts for a matrix of size n, over n³.
_OPERATIONS = dict.fromkeys(("cholesky", "lu", "triangular_solve", "tridiagonal_solve"), 1) | {
    **dict.fromkeys(("qr", "geqrf", "geqp3", "householder_product", "ormqr"), 8),
    **dict.fromkeys(("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"), 64),
}


def in_small_batches(
    function: Callable[..., Any], static: Sequence[str] = ()
) -> Callable[..., Any]:
    """The same function, to be jitted. It takes its arguments by position."""
    if not CAN_DEADLOCK:
        return function
    inlined = jax.jit(function, static_argnames=static, inline=True)
    names = inspect.signature(function).parameters
    positions = [position for position, name in enumerate(names) if name in static]

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if jax.default_backend() != "cpu":
            return function(*arguments)
        traced = inlined.trace(*arguments)
        if not _has_large_batch(traced.jaxpr.jaxpr):
            return inlined(*arguments)  # It reuses that trace.
        arrays = jax.tree.leaves([a for i, a in enumerate(arguments) if i not in positions])
        results = core.jaxpr_as_fun(_rewritten(traced.jaxpr))(*arrays)
        return jax.tree.unflatten(traced.out_tree, results)

    return run


def _batch(equation: core.JaxprEqn) -> tuple[tuple[int, ...], int]:
    """The shape of a factorisation's batch, and how many matrices a small one may have."""
    shapes = [variable.aval.shape for variable in equation.invars]  # type: ignore[attr-defined]
    batch = max(shapes, key=len)[:-2]
    size = max(1, *(length for shape in shapes for length in shape[len(batch) :]))
    return batch, max(_MOST_OPERATIONS // (_OPERATIONS[equation.primitive.name] * size**3), 1)


def _is_large(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name not in _OPERATIONS:
        return False
    batch, most = _batch(equation)
    return math.prod(batch) > most


def _has_large_batch(jaxpr: core.Jaxpr) -> bool:
    return any(_is_large(equation) or _calls_large_batch(equation) for equation in jaxpr.eqns)


def _calls_large_batch(equation: core.JaxprEqn) -> bool:
    return any(map(_has_large_batch, core.jaxprs_in_params(equation.params)))


def _rewritten(parameter: Any) -> Any:
    """A program, or any other parameter of an equation."""
    if isinstance(parameter, core.Jaxpr):
        return parameter.replace(eqns=[_rewritten_equation(each) for each in parameter.eqns])
    if isinstance(parameter, core.ClosedJaxpr):
        return parameter.replace(jaxpr=_rewritten(parameter.jaxpr))
    return jax.tree.map(_rewritten, parameter) if isinstance(parameter, tuple) else parameter


def _rewritten_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    if _calls_large_batch(equation):
        return equation.replace(params={k: _rewritten(v) for k, v in equation.params.items()})
    if not _is_large(equation):
        return equation
    batch, most = _batch(equation)

    def of_one(operands: list[Array]) -> Any:
        return equation.primitive.bind(*operands, **equation.params)

    def loop(*operands: Array) -> Any:
        flat = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
        results = jax.lax.map(of_one, flat, batch_size=most)
        return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), results)

    (call,) = jax.make_jaxpr(jax.jit(loop))(*(variable.aval for variable in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
