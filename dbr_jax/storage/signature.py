"""Recognises an equation, or a user's network, by its values, which outlast any change of JAX.

The points lie where the paths go, far beyond that, and on both sides of each jump. So a
distant strike counts, and so does a small move of a digital's.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.equation import Equation, cut_off
from dbr_jax.planning import grid
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.compiling import kernel
from dbr_jax.schemes.base import BaseScheme
from dbr_jax.storage import event_signature, leap_signature, readings
from dbr_jax.storage.readings import Arrays
from dbr_jax.traced.coupling import Coupled
from dbr_jax.traced.problem import Problem

Signature = dict[str, Any]

_STRETCHES = (1.0, 2.5, 6.0)  # Of the paths' spread, for each group of points.
_GROUP_NUMBERS = 2**12  # In each array of a group, which bounds the size of the file.
_GROUP_POINTS = (8, 64)
_PROCESS_NUMBERS = 2**12  # The process gives d values a point, so only some points are kept.
_STEP_SHARE = 1 / 16  # Of the horizon: the length of the step that is compared.
_NUMBER_ROUNDINGS = 4
_NUMBER_SHARE_OF_SCALE = 1e-6  # An entry of x0 that should be zero may be rounding error.
_PARTS = {
    "drift": "process",
    "sigma": "process",
    "step": "process",
    "terminal": "terminal",
    "driver": "driver",
    "obstacle": "obstacle",
    "inside": "boundary",
    "value": "boundary",
    "rate": "jumps",
    "coupled": "process",
    "hessian_driver": "hessian_driver",
}


def sign(problem: Problem, plan: Plan) -> Signature:
    """The equation's numbers, and its functions' values at points chosen for it."""
    with readings.evaluating(problem):
        points, groups = _choose_points(problem, plan)
        values = _read_equation(problem, points, groups)
        events = event_signature.sign(problem, points["x"][groups >= 0], groups[groups >= 0])
        leaps = leap_signature.sign(problem, points["t"][groups == 0], points["x"][groups == 0])
    return {
        "stationary": problem.is_stationary,
        "leaps": leaps,
        "x0": problem.x0,
        "region": np.stack([problem.low, problem.high]),
        "horizon": problem.horizon,
        "scale": plan.cloud.scale,
        "logarithmic": problem.dynamics.logarithmic,
        "times": plan.times,
        "exercise": plan.exercise,
        "american": plan.american,
        "points": points,
        "groups": groups,
        "values": values,
        "dates": plan.dates,
        "events": events,
    }


def first_difference(saved: Signature, equation: Equation, problem: Problem) -> str | None:
    """The name of a part of the equation that is not the saved one, if there is one."""
    points, groups = saved["points"], saved["groups"]
    if part := different_shape(points, problem):
        return part
    if saved["stationary"] != problem.is_stationary:
        return "horizon"
    horizon = saved["horizon"]
    equation, problem = cut_off(equation, horizon), problem.lasting(horizon, horizon)
    unit = saved["scale"] * (saved["x0"] if saved["logarithmic"] else 1)
    if part := different_number(saved, problem, unit):
        return part
    if saved["logarithmic"] != problem.dynamics.logarithmic:
        return "process"  # The networks' inputs are in its chart.
    with readings.evaluating(problem):
        found = _read_equation(problem, points, groups)
        for name, part in _PARTS.items():
            on_paths = groups[_kept_rows(name, points)] == 0
            if not readings.agree(saved["values"][name], found[name], on_paths):
                return part
        same_dates = np.array_equal(grid.event_dates(equation, saved["times"]), saved["dates"])  # type: ignore[arg-type]
        if not (same_dates and event_signature.agree(saved["events"], problem)):
            return "events"
        if not leap_signature.agree(saved["leaps"], problem):
            return "jumps"
    return None if stops_alike(saved, equation) else "exercise_times"


def different_shape(points: Arrays, problem: Problem) -> str | None:
    fits = {
        "x0": points["x"].shape[1] == problem.dim,
        "terminal": points["y"].shape[1] == problem.outputs,
        "process": points["dw"].shape[1] == problem.noises,
    }
    return next((part for part, is_same in fits.items() if not is_same), None)


def different_number(saved: Signature, problem: Problem, unit: np.ndarray) -> str | None:
    """Compares each entry on its own scale. `unit` is how far each state moves."""
    region = np.stack([problem.low, problem.high])
    for part, found in (("x0", problem.x0), ("horizon", problem.horizon), ("region", region)):
        precision = max(np.finfo(array.dtype).eps for array in (saved[part], found))
        slack = _NUMBER_SHARE_OF_SCALE * (found if part == "horizon" else unit)
        slack = slack + _NUMBER_ROUNDINGS * precision * np.abs(found)
        if (np.abs(saved[part].astype(float) - found) > slack).any():
            return part
    return None


def stops_alike(saved: Signature, equation: Equation) -> bool:
    flags = grid.stopping_flags(equation, saved["times"])
    # Stopping at the horizon changes nothing.
    same_dates = flags is not None and np.array_equal(flags[:-1], saved["exercise"][:-1])
    return same_dates and saved["american"] == grid.is_american(equation)


def sign_networks(signature: Signature, scheme: BaseScheme, params: Any) -> dict[str, Arrays]:
    """The networks' values where the paths go, for parameters stacked over the times."""
    near = signature["groups"] == 0
    points = {name: signature["points"][name][near] for name in ("t", "x")}
    last_fitted = jax.tree.map(lambda array: array[-2], params)
    with readings.evaluating(scheme.problem):
        return readings.take(
            lambda points: jax.device_get(_network_values(scheme, last_fitted, points)),
            points,
            signature["groups"][near],
            scheme.problem.x0.dtype,
        )


def evaluate(problem: Problem, points: Arrays) -> Arrays:
    """The equation's functions at each point, with `step` as the distance moved."""
    dtype = problem.x0.dtype
    return jax.device_get(_values(problem, {k: a.astype(dtype) for k, a in points.items()}))


def _read_equation(problem: Problem, points: Arrays, groups: np.ndarray) -> dict[str, Arrays]:
    dtype = problem.x0.dtype
    found = readings.take(functools.partial(evaluate, problem), points, groups, dtype)
    found["step"]["slack"] += step_rounding(points["x"], dtype)
    return {
        name: {key: array[_kept_rows(name, points)] for key, array in reading.items()}
        for name, reading in found.items()
    }


def step_rounding(x: np.ndarray, dtype: Any) -> np.ndarray:
    """The distance moved is a difference of states, and has their rounding error."""
    return _NUMBER_ROUNDINGS * np.finfo(dtype).eps * np.abs(x)


def _kept_rows(name: str, points: Arrays) -> slice:
    is_wide = _PARTS[name] == "process" or name == "inside"
    stride = -(-points["x"].size // _PROCESS_NUMBERS) if is_wide else 1
    return slice(None, None, stride)


def _choose_points(problem: Problem, plan: Plan) -> tuple[Arrays, np.ndarray]:
    cloud, groups = _cloud(problem, plan)
    names = [name for name, values in evaluate(problem, cloud).items() if values.size]
    brackets = [_bracket_jumps(problem, cloud, name) for name in names if name != "step"]
    points = {
        name: np.concatenate([part[name] for part in (cloud, *brackets)]).astype(problem.x0.dtype)
        for name in cloud
    }
    return points, np.pad(groups, (0, len(points["t"]) - len(groups)), constant_values=-1)


def _cloud(problem: Problem, plan: Plan) -> tuple[Arrays, np.ndarray]:
    """Points around the paths, and for each the index of its stretch."""
    dim, outputs, noises = problem.dim, problem.outputs, problem.noises
    size = int(np.clip(_GROUP_NUMBERS // (outputs * max(dim, noises)), *_GROUP_POINTS))
    groups = np.arange(len(_STRETCHES), dtype=np.int8).repeat(size)
    count, random, cloud = len(groups), np.random.default_rng(0), plan.cloud
    stretch = np.take(_STRETCHES, groups)[:, None]
    # Independent states never take a large basket far from its mean, so half move together too.
    together = random.normal(size=(count, 1)) * (np.arange(count) % 2)[:, None]
    offset = stretch * cloud.scale * (random.normal(size=(count, dim)) + together)
    start = np.log(problem.x0) if problem.dynamics.logarithmic else problem.x0
    chart = cloud.centre + (start - cloud.centre) * random.random((count, 1)) ** 2 + offset
    y_scale, z_scale = plan.scales["y_scale"], plan.scales["z_scale"][:, None]
    points = {
        "t": problem.horizon * random.random(count),
        "x": np.exp(chart) if problem.dynamics.logarithmic else chart,
        "y": plan.scales["y_centre"] + stretch * y_scale * random.normal(size=(count, outputs)),
        "z": stretch[..., None] * z_scale * random.normal(size=(count, outputs, noises)),
        "dw": np.sqrt(_STEP_SHARE * problem.horizon) * random.normal(size=(count, noises)),
    }
    return points, groups


def _bracket_jumps(problem: Problem, cloud: Arrays, name: str) -> Arrays:
    """Pairs of points on the two sides of jumps of one function, found by bisection."""
    count = len(cloud["t"])

    def between(share: np.ndarray) -> Arrays:
        return {k: (a.T + share * (np.roll(a, 1, axis=0) - a).T).T for k, a in cloud.items()}

    def at(share: np.ndarray) -> np.ndarray:
        return evaluate(problem, between(share))[name].astype(float)

    low, high, change = readings.bisect(at, count)
    # Over four halvings a continuous function's change shrinks sixteen times.
    jumps = np.flatnonzero(change[-1] > change[-5] / 2)[: count // len(_STRETCHES)]
    gap = high - low  # Stepping back by this keeps both ends clear of the jump.
    ends = between(low - gap), between(high + gap)
    return {k: np.concatenate([end[k][jumps] for end in ends]) for k in cloud}


@kernel
def _values(problem: Problem, points: Arrays) -> dict[str, jax.Array]:
    dynamics = problem.dynamics

    def at(point: dict[str, Any]) -> dict[str, jax.Array]:
        t, x, dw = point["t"], point["x"], point["dw"]
        return {
            "drift": jnp.broadcast_to(dynamics.drift(t, x), x.shape),
            "sigma": dynamics.diffuse(t, x, dw),
            "step": dynamics.stated_step(t, _STEP_SHARE * problem.horizon, x, dw) - x,
            "terminal": problem.g(x),
            "driver": problem.f(t, x, point["y"], point["z"]),
            "obstacle": x[:0] if problem.obstacle is None else problem.reward(t, x),
            **_coupled_values(problem, point),
            "inside": x[:0] if problem.walls is None else problem.walls.levels(x),
            "value": problem.edge_value(t, x) if problem.absorbs else x[:0],
            "rate": x[:0] if problem.leaps is None else problem.leaps.rate(t, x)[None],
        }

    return jax.vmap(at)(points)


def _coupled_values(problem: Problem, point: dict[str, Any]) -> dict[str, jax.Array]:
    t, x, y, z, dw = (point[name] for name in ("t", "x", "y", "z", "dw"))
    values, process = {"coupled": x[:0], "hessian_driver": x[:0]}, problem.dynamics
    if isinstance(process, Coupled):
        sigma = process.sigma_at(t, x, y)
        moves = process.drift_at(t, x, y, z), sigma @ dw if sigma.ndim == 2 else sigma * dw
        values["coupled"] = jnp.concatenate(moves)
    if problem.coupling is not None and (driver := problem.coupling.hessian_driver) is not None:
        # Of each sign, of mixed signs, and of about the size that z suggests.
        slope = jnp.abs(z[0]).mean() / process.chart_unit(x) ** 2 / problem.horizon
        noise = dw * jnp.sqrt(slope / _STEP_SHARE / problem.horizon)
        bowl = jnp.outer(noise, noise) + jnp.diag(slope)
        hessians = jnp.stack([bowl, -bowl, bowl - jnp.diag(2 * slope + noise**2 / 2)])
        values["hessian_driver"] = jax.vmap(lambda h: driver(t, x, y[0], z[0], h))(hessians).ravel()
    return values


@kernel
def _network_values(scheme: BaseScheme, params: Any, points: Any) -> dict[str, jax.Array]:
    functions = {"y": scheme.y, "z": scheme.z} if scheme.has_z_network else {"y": scheme.y}
    return {
        name: jax.vmap(function, (None, 0, 0))(params, points["t"], points["x"])
        for name, function in functions.items()
    }
