"""Compares an equation with one that release 0.1.0 saved, as closely as its files allow.

They hold the functions' values at up to 128 points. Those points, and the scales of the networks,
came from a probe with a fixed seed, which is repeated here to get at what it saw.
"""

import functools
from typing import Any

import jax
import numpy as np

from dbr_jax.dynamics.coupled import CoupledDynamics
from dbr_jax.numerics import comparison
from dbr_jax.numerics.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.numerics.comparison import Arrays
from dbr_jax.runtime.arrays import Array
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import signature

_PARTS = {"step": "process", "terminal": "terminal", "driver": "driver", "obstacle": "obstacle"}
_REPLAY_ERROR = 1e-3  # Of a spread. Rounding adds up along the paths of a repeated probe.
_PATH_ROUNDING = 1e-5  # The same, as a share of a value.
_NEAR_KINKS = 0.1  # The share of points whose slope may differ between two roundings.
_FAR_FROM_CENTRE = 6  # In spreads. No typical point lies there, unless its chart is another.


def first_difference(
    saved: Arrays, points: Arrays, problem: Problem, plan: dict[str, Any] | None = None
) -> str | None:
    """The name of a part that is not the saved one. Solutions have a `plan`; checkpoints do not."""
    if isinstance(problem.dynamics, CoupledDynamics):
        return "process"
    if newer := [part.keyword for part in problem.parts if part.keyword not in _PARTS]:
        return newer[0]
    if part := signature.different_shape(points, problem):
        return part
    if part := signature.different_number(saved, problem, points["x"].std(axis=0, dtype=float)):
        return part
    with comparison.evaluating(problem.x0):
        if plan is not None and not _is_same_chart(plan["features"], points["x"], problem):
            return "process"
        return _different_value(saved, points, problem) or _different_probe(points, problem, plan)


def _is_same_chart(features: Arrays, x: np.ndarray, problem: Problem) -> bool:
    chart = np.log(x) if problem.chart.logarithmic else x
    distance = np.abs(chart - features["centre"]) / features["scale"]
    return bool(np.median(distance) < _FAR_FROM_CENTRE)


def _different_value(saved: Arrays, points: Arrays, problem: Problem) -> str | None:
    # The points are float32, so the slack is that of float32 at either precision.
    everywhere = np.ones(len(points["t"]), bool)
    evaluate = functools.partial(signature.evaluate, problem)
    found = comparison.take(evaluate, points, everywhere, np.float32)
    found["step"]["slack"] += signature.step_rounding(points["x"], np.float32)
    for name, part in _PARTS.items():
        expected = {"value": saved[part], "slack": 0 * saved[part]}
        if not comparison.agree(expected, found[name], everywhere):
            return part
    return None


def _different_probe(points: Arrays, problem: Problem, plan: dict[str, Any] | None) -> str | None:
    probed = _repeat_paths(problem, points["x"])
    if probed is None:
        return None
    t, x = (array.astype(problem.x0.dtype) for array in probed)
    g, g_z = (a.astype(float) for a in fetch(_probe_values(problem, t, x)))

    if plan is not None:
        # A point within rounding of a discontinuity may have fallen on its other side.
        nudge = _PATH_ROUNDING * np.abs(x)
        moved = [_probe_values(problem, t, x + way * nudge)[0] for way in (-1, 1)]
        change = np.abs(np.asarray(moved) - g).max(axis=0)
        slack = (
            change.mean(axis=0)
            + _REPLAY_ERROR * g.std(axis=0)
            + _PATH_ROUNDING * np.abs(g).mean(axis=0)
        )
        if (np.abs(g.mean(axis=0) - plan["scales"]["y_centre"]) > slack).any():
            return "terminal"

    # Each saved z is σᵀ∇g plus known noise, and so tells σ apart from the process's `step`.
    count, random = len(points["t"]), np.random.default_rng(0)
    random.random(count)
    random.normal(size=points["y"].shape)
    z = g_z[:count] + (g_z[:count].std() or 1) * random.normal(size=points["z"].shape) / 2
    gaps = np.abs(z - points["z"]) > 10 * _REPLAY_ERROR * np.sqrt(np.mean(z**2))
    return "process" if gaps.any(axis=(1, 2)).mean() > _NEAR_KINKS else None


def _repeat_paths(problem: Problem, first: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The probe's times and points, or `None` if they do not begin with the saved points."""
    count, dtype = 2048 if problem.dim <= 512 else 256, problem.x0.dtype
    seed = np.random.SeedSequence(0, spawn_key=(0,)).generate_state(1)
    random = np.random.default_rng(seed)
    start = _starting_points(problem, random, count // 2).repeat(2, axis=0)
    slack = _REPLAY_ERROR * first.std(axis=0) + _PATH_ROUNDING * np.abs(first)
    for steps in (1,) if problem.dynamics.is_constant else (64, 512):
        h, x = float(problem.horizon) / steps, start
        for index in range(steps):
            noise = random.normal(size=(count // 2, 1, problem.noises)) * [[1], [-1]]
            dw = np.sqrt(h) * noise.reshape(count, -1)
            x = np.asarray(_step(problem, *(np.asarray(a, dtype) for a in (index * h, h, x, dw))))
            if not np.isfinite(x).all():
                break
        if (np.abs(x[: len(first)] - first) <= slack).all():
            return float(problem.horizon) * random.random(count), x
    return None


def _starting_points(problem: Problem, random: np.random.Generator, count: int) -> np.ndarray:
    if (problem.low == problem.x0).all() and (problem.high == problem.x0).all():
        return np.tile(problem.x0, (count, 1))
    together = (2 * random.random((count, 1)) - 0.7).clip(0, 1)
    position = together * random.random((count, 1))
    position = position + (1 - together) * random.random((count, problem.dim))
    points = problem.low + (problem.high - problem.low) * (1.2 * position - 0.1).clip(0, 1)
    points[::4] = problem.x0
    return points


@program
def _step(problem: Problem, t: Any, h: Any, x: Array, dw: Array) -> Array:
    return jax.vmap(lambda x, dw: problem.dynamics.stated_step(t, h, x, dw))(x, dw)


@program
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _probe_values(problem: Problem, t: Array, x: Array) -> tuple[Array, Array]:
    g, slope = value_and_jacobian(problem.g, x)
    return g, finite_or_zero(problem.dynamics.z(t, x, slope))
