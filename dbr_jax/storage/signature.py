"""Recognises an equation, or a user's network, by its values, which outlast any change of JAX.

The points lie where the paths go, far beyond that, and on both sides of each discontinuity. So a
distant strike counts, and so does a small move of a digital's.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.equation import INSTANT, Equation, cut_off, is_american
from dbr_jax.numerics import comparison
from dbr_jax.numerics.comparison import Arrays
from dbr_jax.parts import PARTS
from dbr_jax.planning import grid
from dbr_jax.planning.breaks import find_breaks
from dbr_jax.planning.plan import Course
from dbr_jax.planning.samples import CoefficientSamples
from dbr_jax.runtime.arrays import TINY, Array, Tree
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.schemes.base import BaseScheme
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Mover

Signature = dict[str, Any]

_STRETCHES = (1.0, 2.5, 6.0)  # Of the paths' spread, for each group of points.
_GROUP_NUMBERS = 2**12  # In each array of a group, which bounds the size of the file.
_GROUP_POINTS = (8, 64)
_PROCESS_NUMBERS = 2**12  # The process gives d values a point, so only some points are kept.
_STEP_SHARE = 1 / 16  # Of the horizon: the length of the step that is compared.
_SCANNED_POINTS = 2048  # As in the pilot run.
_POINTS_BETWEEN = 4
_NUMBER_ROUNDINGS = 4
_NUMBER_SHARE_OF_SCALE = 1e-6  # An entry of x0 that should be zero may be rounding error.
# For each key of the values: the part that it tells of, and whether it has one for each state.
_KEYS = {
    **dict.fromkeys(("drift", "sigma", "step", "coupled"), ("process", True)),
    **{name: (name, False) for name in ("terminal", "driver")},
    **{
        key: (key if key in Equation.__dataclass_fields__ else kind.keyword, is_wide)
        for kind in PARTS
        for key, is_wide in kind.signed.items()
    },
}


def sign(problem: Problem, plan: Course) -> Signature:
    """The equation's numbers, and its functions' values at points chosen for it."""
    with comparison.evaluating(problem.x0):
        points, groups, breaks = _choose_points(problem, plan)
        values = _read_equation(problem, points, groups)
        own = dict.fromkeys(kind.signature_key for kind in PARTS if issubclass(kind, Mover))
        own |= {p.signature_key: p.sign(problem, points, groups) for p in problem.parts_in(Mover)}
    return own | {
        "stationary": not problem.timeline.has_terminal,
        "x0": problem.x0,
        "region": np.stack([problem.low, problem.high]),
        "horizon": problem.horizon,
        "scale": plan.cloud.scale,
        "logarithmic": problem.chart.logarithmic,
        "times": plan.times,
        "exercise": plan.exercise,
        "american": plan.american,
        "points": points,
        "groups": groups,
        "values": values,
        "dates": plan.dates,
        "breaks": breaks,
    }


def first_difference(saved: Signature, equation: Equation, problem: Problem) -> str | None:
    """The name of a part of the equation that is not the saved one, if there is one."""
    points, groups = saved["points"], saved["groups"]
    if part := different_shape(points, problem):
        return part
    if saved["stationary"] == problem.timeline.has_terminal:
        return "horizon"
    horizon = saved["horizon"]
    equation, problem = cut_off(equation, horizon), problem.lasting(horizon, horizon)
    unit = saved["scale"] * (saved["x0"] if saved["logarithmic"] else 1)
    if part := different_number(saved, problem, unit):
        return part
    if saved["logarithmic"] != problem.chart.logarithmic:
        return "process"  # The networks' inputs are in its chart.
    with comparison.evaluating(problem.x0):
        found = _read_equation(problem, points, groups)
        for name, (part, _) in _KEYS.items():
            on_paths = groups[_kept_rows(name, points)] == 0
            # A file that is older than a part of the equation does not have it.
            absent = {key: array[:, :0] for key, array in found[name].items()}
            if not comparison.agree(saved["values"].get(name, absent), found[name], on_paths):
                return part
        if "breaks" in saved and (part := _part_with_other_breaks(saved, problem)):
            return part
        dates = grid.event_dates(equation, saved["times"])
        if dates is None or not np.array_equal(dates, saved["dates"]):
            return "events"
        for own in problem.parts:
            if isinstance(own, Mover) and not own.agrees(problem, saved[own.signature_key]):
                return own.keyword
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
    kept = slice(-1 if equation.constraint is None else None)  # Stopping at T changes nothing.
    same_dates = flags is not None and np.array_equal(flags[kept], saved["exercise"][kept])
    return same_dates and saved["american"] == is_american(equation)


def sign_networks(signature: Signature, scheme: BaseScheme, params: Tree) -> dict[str, Arrays]:
    """The networks' values where the paths go, for parameters stacked over the times."""
    near = signature["groups"] == 0
    points = {name: signature["points"][name][near] for name in ("t", "x")}
    with comparison.evaluating(scheme.problem.x0):
        last_fitted = scheme.prepare(jax.tree.map(lambda array: array[-2], params), 0.0)
        return comparison.take(
            lambda points: fetch(_network_values(scheme, last_fitted, points)),
            points,
            signature["groups"][near],
            scheme.problem.x0.dtype,
        )


def evaluate(problem: Problem, points: Arrays) -> Arrays:
    """The equation's functions at each point, with `step` as the distance moved."""
    dtype = problem.x0.dtype
    return fetch(_values(problem, {k: a.astype(dtype) for k, a in points.items()}))


def _read_equation(problem: Problem, points: Arrays, groups: np.ndarray) -> dict[str, Arrays]:
    dtype = problem.x0.dtype
    found = comparison.take(functools.partial(evaluate, problem), points, groups, dtype)
    found["step"]["slack"] += step_rounding(points["x"], dtype)
    return {
        name: {key: array[_kept_rows(name, points)] for key, array in samples.items()}
        for name, samples in found.items()
    }


def step_rounding(x: np.ndarray, dtype: Any) -> np.ndarray:
    """The distance moved is a difference of states, and has their rounding error."""
    return _NUMBER_ROUNDINGS * np.finfo(dtype).eps * np.abs(x)


def _kept_rows(name: str, points: Arrays) -> slice:
    stride = -(-points["x"].size // _PROCESS_NUMBERS) if _KEYS[name][1] else 1
    return slice(None, None, stride)


def _breaks(problem: Problem, points: Arrays) -> np.ndarray:
    """The times at which the equation is discontinuous, as the first few points show them."""
    if not any(function.reads("t") for function in problem.functions):
        return np.zeros(0)
    rows = np.arange(_SCANNED_POINTS) % _GROUP_POINTS[0]
    samples = CoefficientSamples(LOCAL.put(problem), *(points[name][rows] for name in "txyz"))
    return find_breaks(problem, samples)[0]


def _part_with_other_breaks(saved: Signature, problem: Problem) -> str | None:
    """A window that only this equation has may lie between all the saved points."""
    found = _breaks(problem, saved["points"])
    distances = np.abs(found[:, None] - saved["breaks"]).min(axis=1, initial=np.inf)
    if not len(new := found[distances > 5 * INSTANT * saved["horizon"]]):
        return None
    point = {name: array[: _GROUP_POINTS[0]] for name, array in saved["points"].items()}
    before, after = (
        evaluate(problem, point | {"t": np.full(len(point["t"]), new[0] + side * saved["horizon"])})
        for side in (-INSTANT, INSTANT)
    )
    changes = {
        name: np.nan_to_num(
            np.abs(after[name] - values) / (np.abs(after[name]) + np.abs(values) + TINY)
        ).max(initial=0)
        for name, values in before.items()
    }
    return _KEYS[max(changes, key=changes.__getitem__)][0]


def _between(breaks: np.ndarray, cloud: Arrays) -> Arrays:
    """Some points midway between each two breaks, however near those are."""
    t = np.repeat((breaks[1:] + breaks[:-1]) / 2, _POINTS_BETWEEN)
    return {name: array[np.arange(len(t)) % _GROUP_POINTS[0]] for name, array in cloud.items()} | {
        "t": t
    }


def _choose_points(problem: Problem, plan: Course) -> tuple[Arrays, np.ndarray, np.ndarray]:
    cloud, groups = _cloud(problem, plan)
    names = [name for name, values in evaluate(problem, cloud).items() if values.size]
    brackets = [_bracket_discontinuities(problem, cloud, name) for name in names if name != "step"]
    breaks = _breaks(problem, cloud)
    brackets.append(_between(breaks, cloud))
    points = {
        name: np.concatenate([part[name] for part in (cloud, *brackets)]).astype(problem.x0.dtype)
        for name in cloud
    }
    return points, np.pad(groups, (0, len(points["t"]) - len(groups)), constant_values=-1), breaks


def _cloud(problem: Problem, plan: Course) -> tuple[Arrays, np.ndarray]:
    """Points around the paths, and for each the index of its stretch."""
    dim, outputs, noises = problem.dim, problem.outputs, problem.noises
    size = int(np.clip(_GROUP_NUMBERS // (outputs * max(dim, noises)), *_GROUP_POINTS))
    groups = np.arange(len(_STRETCHES), dtype=np.int8).repeat(size)
    count, random, cloud = len(groups), np.random.default_rng(0), plan.cloud
    stretch = np.take(_STRETCHES, groups)[:, None]
    # Independent states never take a large basket far from its mean, so half move together too.
    together = random.normal(size=(count, 1)) * (np.arange(count) % 2)[:, None]
    offset = stretch * cloud.scale * (random.normal(size=(count, dim)) + together)
    start = np.log(problem.x0) if problem.chart.logarithmic else problem.x0
    chart = cloud.centre + (start - cloud.centre) * random.random((count, 1)) ** 2 + offset
    y_scale, z_scale = plan.scales["y_scale"], plan.scales["z_scale"][:, None]
    points = {
        "t": problem.horizon * random.random(count),
        "x": np.exp(chart) if problem.chart.logarithmic else chart,
        "y": plan.scales["y_centre"] + stretch * y_scale * random.normal(size=(count, outputs)),
        "z": stretch[..., None] * z_scale * random.normal(size=(count, outputs, noises)),
        "dw": np.sqrt(_STEP_SHARE * problem.horizon) * random.normal(size=(count, noises)),
    }
    return points, groups


def _bracket_discontinuities(problem: Problem, cloud: Arrays, name: str) -> Arrays:
    """Pairs of points on the two sides of discontinuities of one function, found by bisection."""
    count = len(cloud["t"])

    def between(share: np.ndarray) -> Arrays:
        return {k: (a.T + share * (np.roll(a, 1, axis=0) - a).T).T for k, a in cloud.items()}

    def at(share: np.ndarray) -> np.ndarray:
        return evaluate(problem, between(share))[name].astype(float)

    *sides, found = comparison.bracket(at, count)
    rows = np.flatnonzero(found)[: count // len(_STRETCHES)]
    return {k: np.concatenate([between(side)[k][rows] for side in sides]) for k in cloud}


@program
def _values(problem: Problem, points: Arrays) -> dict[str, Array]:
    dynamics = problem.dynamics

    def at(point: dict[str, Any]) -> dict[str, Array]:
        t, x, dw = point["t"], point["x"], point["dw"]
        h = _STEP_SHARE * problem.horizon
        values = dict.fromkeys(_KEYS, x[:0]) | {
            "drift": jnp.broadcast_to(dynamics.drift(t, x), x.shape),
            "sigma": dynamics.diffuse(t, x, dw),
            "step": dynamics.stated_step(t, h, x, dw) - x,
            "terminal": problem.g(x),
            "driver": problem.generator.stated_f(problem, t, x, point["y"], point["z"]),
        }
        for part in problem.parts:
            own = part.signature_values(problem, point | {"h": h})
            values |= {key: jnp.concatenate([values[key], value]) for key, value in own.items()}
        return values

    return jax.vmap(at)(points)


@program
def _network_values(scheme: BaseScheme, params: Tree, points: Arrays) -> dict[str, Array]:
    functions = {"y": scheme.y, "z": scheme.z} if scheme.has_z_network else {"y": scheme.y}
    return {
        name: jax.vmap(function, (None, 0, 0))(params, points["t"], points["x"])
        for name, function in functions.items()
    }
