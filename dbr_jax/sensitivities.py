"""Derivatives of u(0, x0) in the numbers from which an equation is built, with bounds."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.config import Config
from dbr_jax.derivatives.numbers import Live
from dbr_jax.equation import Equation
from dbr_jax.runtime.devices import fetch, full_precision
from dbr_jax.solution import Solution
from dbr_jax.solve import solve_live


@dataclasses.dataclass(frozen=True)
class Sensitivities:
    """What `sensitivities` returns. For a system, each array gains a leading axis of length n.

    Attributes:
        solution: The solution at the given parameters.
        grad: The derivatives of `y0`, shaped like the parameters.
        error: A 95% bound on the absolute error of each entry of `grad`.
    """

    solution: Solution
    grad: Any
    error: Any


def sensitivities(
    make: Callable[[Any], Equation], params: Any, config: Config | None = None
) -> Sensitivities:
    """Solves `make(params)`, and differentiates `y0` in every entry of `params`.

    Args:
        make: Builds the equation from the parameters, with `jax.numpy`.
        params: A pytree of numbers and arrays.
        config: The settings of the solve.

    Raises:
        InputError: As for `solve`, or the equation jumps in a way that has no derivative here.

    Example:
        >>> from dbr_jax import Brownian
        >>> make = lambda sigma: Equation(Brownian(sigma), [0.0, 0.0], 1.0, lambda x: x @ x)
        >>> round(sensitivities(make, 0.5).grad, 2)
        2.0
    """
    validation.function("make", make, "the parameters")
    params = jax.tree.map(lambda p: jnp.asarray(validation.finite_array("params", p)), params)
    found, started = [], time.perf_counter()

    def bind(params: Any) -> list[Any]:
        found.append(Live.of(make(params)))
        return found[0].arrays

    with full_precision():
        arrays, pullback = jax.vjp(bind, params)
    live = found[0]._replace(equation=make(params), arrays=arrays)
    solution = solve_live(live, config, started)

    def pull(slopes: list[np.ndarray]) -> Any:
        rows = [jnp.asarray(s, jnp.result_type(a)) for s, a in zip(slopes, arrays, strict=True)]
        pulled = fetch(jax.vmap(jax.vmap(pullback))(rows)[0])
        return jax.tree.map(
            lambda a: np.asarray(a if np.ndim(solution.y0) else a[:, 0], float), pulled
        )

    with full_precision():
        estimate = solution._result.slopes(live)[0].map(pull)
    plain = jax.tree.map(lambda a: a if np.ndim(a) else float(a), (estimate.mean, estimate.bound))
    return Sensitivities(solution, *plain)
