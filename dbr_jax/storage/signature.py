"""Recognises an equation by the values of its functions, which outlast any change of JAX."""

from typing import Any

import jax
import numpy as np

from dbr_jax.runtime.devices import full_precision
from dbr_jax.traced.problem import Problem

Arrays = dict[str, Any]


def sign(problem: Problem, points: Arrays) -> Arrays:
    """The equation's numbers and its functions' values, under the names that users know."""
    with full_precision(), jax.transfer_guard("allow"):
        points = {name: array.astype(problem.x0.dtype) for name, array in points.items()}
        values = jax.device_get(_values(problem, points))
    region = np.stack([problem.low, problem.high])
    return {"x0": problem.x0, "horizon": problem.horizon, "region": region, **values}


def first_difference(saved: Arrays, problem: Problem, points: Arrays) -> str | None:
    """The name of a part of the equation that is not the saved one, if there is one."""
    shapes = {
        "x0": points["x"].shape[1] == problem.dim,
        "terminal": points["y"].shape[1] == problem.outputs,
        "process": points["dw"].shape[1] == problem.noises,
    }
    for name, fits in shapes.items():
        if not fits:
            return name
    for name, values in sign(problem, points).items():
        expected = saved[name]
        rounding = (
            1e-5 * np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).mean()
            if expected.size
            else 0
        )
        if values.shape != expected.shape:
            return name
        if not np.allclose(values, expected, rtol=1e-5, atol=rounding, equal_nan=True):
            return name
    return None


@jax.jit
def _values(problem: Problem, points: Arrays) -> Arrays:
    def at(p: Arrays) -> Arrays:
        t, x = p["t"], p["x"]
        return {
            "process": problem.dynamics.step(t, problem.horizon / 16, x, p["dw"]) - x,
            "terminal": problem.g(x),
            "driver": problem.f(t, x, p["y"], p["z"]),
            "obstacle": x[:0] if problem.obstacle is None else problem.reward(t, x),
        }

    return jax.vmap(at)(points)
