"""An equation whose u varies along one direction, restated in the one state s along it.

With constant coefficients s is itself a Brownian motion with drift. Labels and the check are then
taken in s, so that an inner sample no longer carries d numbers from one program to the next.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.base import in_noise
from dbr_jax.dynamics.exact import Arithmetic, Geometric
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.inputs import Input, Ridges
from dbr_jax.runtime.arrays import Array
from dbr_jax.stepping.part import Part
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Decider
from dbr_jax.tracing.traced import Traced, trace

_LEAST_DIMENSION = 8  # With fewer states, a sample costs about what one state does.


def applies(problem: Problem, basis: Basis) -> bool:
    return bool(
        basis.rank == 1
        and problem.dim >= _LEAST_DIMENSION
        and isinstance(problem.dynamics, Arithmetic | Geometric)
        and not (basis.deep or problem.has_region)
        and all(isinstance(part, Decider) for part in problem.parts)
        and all(input_.column or _is_fixed_direction(input_) for input_ in basis.inputs)
        and _drift_and_noise(problem, basis)[1].any()
    )


def restated_problem(problem: Problem, basis: Basis) -> Problem:
    """s is the model's coordinate along its direction."""
    dtype, direction = problem.x0.dtype, np.asarray(basis.directions, float)[:, 0]
    start = np.asarray(problem.x0, float)
    charted = np.log(start) if problem.chart.logarithmic else start
    s0 = np.array([(charted - basis.centre) / basis.scale @ direction], dtype)
    drift, noise = _drift_and_noise(problem, basis)
    volatility = np.linalg.norm(noise)
    move, noise_axis = (basis.scale * direction).astype(dtype), (noise / volatility).astype(dtype)

    widen = {
        "x": lambda s: problem.chart.moved(problem.x0, (s[0] - s0[0]) * move),
        "z": lambda z: z * noise_axis.reshape(*[1] * len(problem.shape), -1),
    }
    shapes = {"t": (), "x": (1,), "y": problem.shape, "z": (*problem.shape, 1)}

    def on_line(name: str, function: Traced, arguments: Sequence[str]) -> Traced:
        """It takes s for x, and z along the one noise. What it ignores stays unread."""

        def restated(*values: Array) -> Array:
            given: list[Any] = [np.zeros(each.shape, dtype) for each in function.inputs]
            for index in filter(function.reads, range(len(given))):
                given[index] = widen.get(arguments[index], jnp.asarray)(values[index])
            return function(*given)

        return trace(name, restated, **{argument: shapes[argument] for argument in arguments})

    def part_on_line(part: Part) -> Part:
        changed = {f.name: on_line(f.name, f.traced, f.arguments) for f in part.functions}
        return part.replace(**changed)

    assert problem.terminal is not None
    return problem.replace(
        dynamics=Arithmetic(1, np.array([drift], dtype), np.array(volatility, dtype)),
        x0=s0,
        low=s0,
        high=s0,
        terminal=on_line("terminal", problem.terminal, "x"),
        driver=problem.driver and on_line("driver", problem.driver, "txyz"),
        parts=tuple(map(part_on_line, problem.parts)),
    )


def restated_noises(problem: Problem, basis: Basis, noises: np.ndarray) -> np.ndarray:
    """From (..., m) to the one noise of s."""
    axis = _drift_and_noise(problem, basis)[1]
    return noises @ (axis / np.linalg.norm(axis))[:, None]


def restated_basis(basis: Basis) -> Basis:
    def on_line(input_: Input) -> Input:
        if not isinstance(input_, Ridges):
            return input_
        return input_.replace(matrix=input_.matrix @ basis.directions, typical=np.ones(1))

    return basis.replace(
        centre=np.zeros(1),
        scale=np.ones(1),
        directions=np.ones((1, 1)),
        inputs=tuple(map(on_line, basis.inputs)),
    )


def _is_fixed_direction(input_: Input) -> bool:
    return isinstance(input_, Ridges) and input_.lifts == ("linear",) and not input_.trained


def _drift_and_noise(problem: Problem, basis: Basis) -> tuple[float, Array]:
    """ds = drift dt + noise · dW."""
    dynamics = problem.dynamics
    in_chart = dynamics.logarithm if isinstance(dynamics, Geometric) else dynamics
    assert isinstance(in_chart, Arithmetic)
    row = np.asarray(basis.directions, float).T / basis.scale
    return float(row[0] @ in_chart.rate), in_noise(in_chart.volatility, row)[0]
