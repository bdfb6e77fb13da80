"""Recognises the operands of a user's program, from their slopes at a few points of the paths."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.planning.operands import Operand, operands
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import local_layout
from dbr_jax.traced.coupling import Coupled
from dbr_jax.traced.problem import Problem

POINTS = 8
_MOST_NUMBERS = 2**22  # In the slopes at one point. Later operands are left to the network.
_MOST_ROWS = 4096
_MOST_EVENT_PROGRAMS = 4
_EXACT = 1e-3  # A relative misfit below this is rounding.


class Form(NamedTuple):
    """A sum over the states of weights times lifts, as `regression.inputs.Forms` evaluates it."""

    weights: dict[str, np.ndarray]
    minor: bool = False  # Only a larger model has a use for it.

    @property
    def is_direction(self) -> bool:
        return list(self.weights) == ["linear"]

    def values(self, chart: "Chart") -> np.ndarray:
        return np.sum([chart.lift(name)[0] @ w for name, w in self.weights.items()], axis=0)

    def slopes(self, chart: "Chart") -> np.ndarray:
        return np.sum([chart.lift(name)[1] * w for name, w in self.weights.items()], axis=0)


class Group(NamedTuple):
    """The members of maxima: `gain` · form + `bias`. With no forms, the coordinates."""

    forms: list[Form]
    gain: np.ndarray  # (groups, size)
    bias: np.ndarray


@dataclasses.dataclass
class Structure:
    """What the programs of g, f, Φ, μ, σ and the events are built on."""

    forms: list[Form] = dataclasses.field(default_factory=list)
    pools: list[Group] = dataclasses.field(default_factory=list)
    # Each (2, d): two directions of which some operand or product is a joint function.
    planes: list[np.ndarray] = dataclasses.field(default_factory=list)
    axes: bool = False  # Single states feed functions other than squares.
    quadratic: bool = False
    tangled: bool = False  # Some operand is none of these.
    # u varies along these too, though the slopes that the probe saw may not show it: the places
    # of jumps, and the members of maxima.
    hidden: list[Form] = dataclasses.field(default_factory=list)
    hides_axes: bool = False  # Or along any state at all.


class Chart(NamedTuple):
    """The probe's points, in the terms of a model."""

    x: np.ndarray  # (points, d)
    coordinates: np.ndarray
    unit: np.ndarray  # How far x moves per unit of each coordinate.
    typical: np.ndarray  # (d,): the size of each state.
    logarithmic: bool

    def lift(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A lift's values, and its slopes in the coordinates."""
        if name == "linear":
            return self.coordinates, np.ones_like(self.coordinates)
        if name == "square":
            return self.coordinates**2, 2 * self.coordinates
        if name == "level":
            return self.x / self.typical, self.unit / self.typical
        return np.log(self.x / self.typical), self.unit / self.x

    def at(self, points: slice) -> "Chart":
        return Chart(self.x[points], self.coordinates[points], self.unit[points], *self[3:])


def find_structure(problem: Problem, chart: Chart, y: np.ndarray, z: np.ndarray) -> Structure:
    """Reads the programs at the points of `chart`, of which there should be `POINTS`."""
    t = np.full(len(chart.x), problem.horizon)
    try:
        read = jax.device_get(_read(*local_layout().put((problem, t, chart.x, y, z))))
    except (ValueError, TypeError, NotImplementedError):
        return Structure(
            tangled=True
        )  # Parts of it, such as a loop, have no slope apart from the whole.
    found, slopes, quadratic = read
    structure, first = Structure(quadratic=bool(quadratic.any())), 0
    for operand, size in zip(found, _row_counts(found, problem.dim, axes=1), strict=True):
        rows = np.nan_to_num(slopes[:, first : first + size].astype(float), posinf=0, neginf=0)
        first += size
        recognised = [_recognise(row * chart.unit, chart) for row in rows.swapaxes(0, 1)]
        exact = [forms[0] for forms in recognised if forms and not forms[0].minor]
        for row, forms in zip(rows.swapaxes(0, 1), recognised, strict=True):
            if row.any() and not forms:
                planes = _plane(row * chart.unit)
                structure.planes += planes
                structure.tangled |= not (planes or operand.minor)
        if operand.jumps or operand.pooled:
            structure.hidden += exact
            unknown = sum(bool(row.any()) for row in rows.swapaxes(0, 1)) > len(exact)
            structure.hides_axes |= operand.separate or (operand.jumps and unknown)
        if operand.pooled:
            groups = _group(operand, exact, chart)
            structure.pools += [g for g in groups if not any(_alike(g, p) for p in structure.pools)]
        elif operand.separate:
            structure.axes |= not operand.minor
        else:
            forms = [*itertools.chain.from_iterable(recognised)]
            structure.forms += [f._replace(minor=f.minor or operand.minor) for f in forms]
    # A log-sum-exp takes the exponential of each member too, and has no use for its spline.
    members = [form for group in structure.pools for form in group.forms if not form.is_direction]
    if members:
        near = chart.at(slice(1))
        lines = np.stack([form.slopes(near)[0] for form in members])
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        slopes = [form.slopes(near)[0] for form in structure.forms]
        is_member = [np.abs(lines @ s).max() > (1 - _EXACT**2) * np.linalg.norm(s) for s in slopes]
        structure.forms = [f for f, m in zip(structure.forms, is_member, strict=True) if not m]
    return structure


def _recognise(slopes: np.ndarray, chart: Chart) -> list[Form]:
    """The form of which an operand with these slopes is a function, and then any near ones."""
    sizes = np.linalg.norm(slopes, axis=1)
    moving = sizes > 1e-6 * sizes.max()
    if moving.sum() < 3:
        return []
    other = "level" if chart.logarithmic else "logarithm" if (chart.x > 0).all() else None
    for name in filter(None, ("linear", other)):
        rows = (slopes / chart.lift(name)[1])[moving]
        spectrum, axes = _span(rows)
        if spectrum[1] < _EXACT * spectrum[0]:
            # A spread of two prices is smoothed along their ratio as much as along itself.
            is_spread = np.count_nonzero(np.abs(axes[0]) > _EXACT) == 2
            tangent = Form({"linear": axes[0] * chart.lift(name)[1].mean(axis=0)}, not is_spread)
            return [Form({name: axes[0]}), *[tangent] * (name != "linear")]

    offset = chart.coordinates - chart.coordinates.mean(axis=0)
    rise = np.sum(offset * slopes, axis=0) / (np.sum(offset**2, axis=0) + 1e-30)
    start = slopes.mean(axis=0) - rise * chart.coordinates.mean(axis=0)
    if np.linalg.norm(start + rise * chart.coordinates - slopes) < _EXACT * np.linalg.norm(slopes):
        return [Form({"linear": start, "square": rise / 2})]
    return []


def _plane(slopes: np.ndarray) -> list[np.ndarray]:
    """The two directions that these slopes span, if they span just two."""
    rows = slopes[np.linalg.norm(slopes, axis=1) > 1e-6 * np.abs(slopes).max()]
    if len(rows) < POINTS // 2:
        return []
    spectrum, axes = _span(rows)
    return [axes[:2]] if spectrum[2] < _EXACT * spectrum[0] <= spectrum[1] else []


def _span(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    _, spectrum, axes = np.linalg.svd(rows, full_matrices=False)
    return np.pad(spectrum, (0, 2)), axes


def _group(operand: Operand, forms: list[Form], chart: Chart) -> Iterator[Group]:
    """Fits each member as a multiple of its form plus a constant."""
    values = operand.value.astype(float)
    if not operand.in_order and len(forms) < values[0].size:
        return
    against = np.stack([f.values(chart) for f in forms], 1) if forms else chart.coordinates
    against = against.reshape(values.shape)
    if chart.logarithmic and (values > 0).all() and all("level" not in f.weights for f in forms):
        values = np.log(values)
    offset = against - against.mean(axis=0)
    gain = np.sum(offset * values, axis=0) / (np.sum(offset**2, axis=0) + 1e-30)
    bias = values.mean(axis=0) - gain * against.mean(axis=0)
    if np.isfinite([gain, bias]).all() and gain.any():
        yield Group(forms, operand.pooled * gain, operand.pooled * bias)


def _alike(first: Group, second: Group) -> bool:
    """g and Φ often take the same maximum."""

    def numbers(group: Group) -> np.ndarray:
        weights = [w for form in group.forms for w in form.weights.values()]
        return np.concatenate([group.gain.ravel() / np.abs(group.gain).max(), *weights])

    mine, theirs = numbers(first), numbers(second)
    return mine.shape == theirs.shape and np.allclose(mine, theirs, rtol=0, atol=_EXACT)


def _row_counts(found: list[Operand], dim: int, axes: int = 0) -> list[int]:
    """How many entries of each operand are differentiated, after `axes` axes of points."""
    sizes = [0 if o.separate else int(np.prod(o.value.shape[axes:])) for o in found]
    ends = np.minimum(np.cumsum([0, *sizes]), min(_MOST_NUMBERS // dim, _MOST_ROWS))
    return [int(end - start) for start, end in itertools.pairwise(ends)]


def _coupled_calls(problem: Problem, **point: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    if isinstance(process := problem.dynamics, Coupled):
        yield process.drift_function, point
        yield process.sigma_function, {name: point[name] for name in "txy"}
    if problem.coupling is not None and problem.coupling.hessian_driver is not None:
        yield problem.coupling.hessian_driver, point | {"hessian": jnp.eye(problem.dim)}


@kernel
def _read(problem: Problem, *points: jax.Array) -> Any:
    def gather(t: Any, x: jax.Array, y: Any, z: Any) -> tuple[jax.Array, Any]:
        calls = [
            (problem.terminal, {"x": x}),
            (problem.obstacle, {"t": t, "x": x}),
            (problem.driver, {"t": t, "x": x, "y": y, "z": z}),
        ]
        if (events := problem.events) is not None:
            for functions in (events.payments, events.moves):
                kinds = range(min(len(functions.kinds), _MOST_EVENT_PROGRAMS))
                calls += [(functions.member(kind, -1), {"x": x}) for kind in kinds]
        if problem.walls is not None:
            calls += [(problem.walls.inside, {"x": x}), (problem.walls.value, {"t": t, "x": x})]
        if problem.leaps is not None:
            calls.append((problem.leaps.rate_function, {"t": t, "x": x}))
        walks = [operands(function, **named) for function, named in calls if function is not None]
        found = [operand for each, _ in walks for operand in each]
        if problem.walls is not None:  # u bends at each face, as it would at a jump.
            found.append(Operand(problem.walls.levels(x), separate=False, jumps=True))
        for name, function in problem.dynamics.programs.items():
            # u depends on σ far less than on the drift, so its operands wait for a larger model.
            each = operands(function, t=t, x=x)[0]
            found += (
                each if name == "drift" else [o.replace(minor=True) for o in each if not o.pooled]
            )
        for function, named in _coupled_calls(problem, t=t, x=x, y=y, z=z):
            # What these make of u and its derivatives need not be a direction of u.
            each, is_quadratic = operands(function, **named)
            kept = [o for o in each if not o.pooled]
            found += [o if o.plain else o.replace(minor=True, jumps=False) for o in kept]
            walks.append(([], is_quadratic))
        found.sort(key=lambda operand: operand.minor)
        counts = _row_counts(found, problem.dim)
        rows = [o.value.reshape(-1)[:count] for o, count in zip(found, counts, strict=True)]
        return jnp.concatenate([x[:0], *rows]), (found, jnp.array([q for _, q in walks]))

    slopes, (found, quadratic) = jax.vmap(jax.jacrev(gather, 1, has_aux=True))(*points)
    return found, slopes, quadratic
