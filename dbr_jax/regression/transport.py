"""Takes the model's directions one step back in time, along the flow of the process."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.model import Params, input_key
from dbr_jax.runtime.arrays import Array, Batch, Scalar, State
from dbr_jax.runtime.devices import Layout, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem


def transported(
    params: Params, basis: Basis, problem: Problem, layout: Layout, end: Instant, h: float, x: Batch
) -> Params:
    """Through the moves at the `end` of a step from the block x, and then through its drift."""
    is_constant = problem.dynamics.is_constant or problem.dynamics.is_constant_along_paths
    if is_constant and not problem.traits.moves_state:
        return params
    moving = problem if problem.traits.moves_state else problem.without_payoffs

    def flow(rows: np.ndarray) -> np.ndarray:
        return fetch(_pull_back(moving, *layout.put((end, h, basis.scale, rows)), x))

    weights = dict(params["weights"])
    for index, input_ in enumerate(basis.inputs):
        if (name := input_key(index)) in weights:
            weights[name] = input_.carried(weights[name], flow)
    return params | {"weights": weights}


@program
def _pull_back(
    problem: Problem, end: Instant, h: Scalar, scale: Array, rows: Array, block: Batch
) -> Array:
    x = block[-1]
    unit = scale * problem.chart.unit(x.mean(axis=0))

    def pull(function: Callable[[State], State], rows: Array) -> Array:
        pullback = jax.vjp(jax.vmap(function), x)[1]
        slopes = jax.vmap(lambda row: pullback(jnp.broadcast_to(row / unit, x.shape))[0])(rows)
        return unit[None] * finite_or_zero(slopes).mean(axis=1)

    if problem.traits.moves_state:
        rows = pull(lambda x: problem.cross(end, x).x, rows)
    if problem.dynamics.is_constant:
        return rows
    no_noise = jnp.zeros(problem.noises)
    return pull(lambda x: problem.dynamics.step(end.time - h, h, x, no_noise), rows)
