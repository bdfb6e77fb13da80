"""Recognises the operands of a user's program, from their slopes at a few points of the paths."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import TINY, Array, Batch, Scalar, State, Tree, Value, Z
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.operands import Operand, operands
from dbr_jax.tracing.traced import Role

POINTS = 8
_MOST_NUMBERS = 2**22  # In the slopes at one point. Later operands are left to the network.
_MOST_ROWS = 4096
_MOST_PROGRAMS = 4  # Of one name, such as the payments of different events.
_EXACT = 1e-3  # A relative error below this is rounding.


class Ridge(NamedTuple):
    """A sum over the states of weights times lifts, as `regression.inputs.Ridges` evaluates it."""

    weights: dict[str, np.ndarray]
    minor: bool = False  # Only a larger model has a use for it.

    @property
    def is_direction(self) -> bool:
        return list(self.weights) == ["linear"]

    def values(self, points: "Points") -> np.ndarray:
        return np.sum([points.lift(name)[0] @ w for name, w in self.weights.items()], axis=0)

    def slopes(self, points: "Points") -> np.ndarray:
        return np.sum([points.lift(name)[1] * w for name, w in self.weights.items()], axis=0)


class Group(NamedTuple):
    """The members of maxima: `gain` · ridge + `bias`. With no ridges, the coordinates."""

    ridges: list[Ridge]
    gain: np.ndarray  # (groups, size)
    bias: np.ndarray


@dataclasses.dataclass
class Structure:
    """What the programs of g, f, Φ, μ, σ and the events are built on."""

    ridges: list[Ridge] = dataclasses.field(default_factory=list)
    maxima: list[Group] = dataclasses.field(default_factory=list)
    # Each (2, d): two directions of which some operand or product is a joint function.
    planes: list[np.ndarray] = dataclasses.field(default_factory=list)
    axes: bool = False  # Single states feed functions other than squares.
    quadratic: bool = False
    irregular: bool = False  # Some operand is none of these.
    # u varies along these too, though the slopes that the probe saw may not show it: the places
    # of discontinuities, and the members of maxima.
    hidden: list[Ridge] = dataclasses.field(default_factory=list)
    hides_axes: bool = False  # Or along any state at all.


class Points(NamedTuple):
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

    def at(self, points: slice) -> "Points":
        return Points(self.x[points], self.coordinates[points], self.unit[points], *self[3:])


def find_structure(
    problem: Problem, points: Points, y: np.ndarray, z: np.ndarray, is_continuous: np.ndarray
) -> Structure:
    """Reads the programs at the points of `points`, of which there should be `POINTS`."""
    t = np.full(len(points.x), problem.horizon)
    try:
        read = fetch(_read(*LOCAL.put((problem, t, points.x, y, z))))
    except (ValueError, TypeError, NotImplementedError):
        # Parts of it, such as a loop, have no slope apart from the whole.
        return Structure(irregular=True)
    found, slopes, quadratic = read
    structure, first = Structure(quadratic=bool(quadratic.any())), 0
    for operand, size in zip(found, _row_counts(found, problem.dim, axes=1), strict=True):
        rows = np.nan_to_num(slopes[:, first : first + size].astype(float), posinf=0, neginf=0)
        rows, first = rows * is_continuous, first + size
        recognised = [_recognise(row * points.unit, points) for row in rows.swapaxes(0, 1)]
        exact = [ridges[0] for ridges in recognised if ridges and not ridges[0].minor]
        for row, ridges in zip(rows.swapaxes(0, 1), recognised, strict=True):
            if row.any() and not ridges:
                planes = _plane(row * points.unit)
                structure.planes += planes
                structure.irregular |= not (planes or operand.minor)
        if operand.discontinuous or operand.extremum:
            structure.hidden += exact
            unknown = sum(bool(row.any()) for row in rows.swapaxes(0, 1)) > len(exact)
            structure.hides_axes |= operand.separate or (operand.discontinuous and unknown)
        if operand.extremum:
            groups = _group(operand, exact, points)
            structure.maxima += [
                g for g in groups if not any(_alike(g, p) for p in structure.maxima)
            ]
        elif operand.separate:
            structure.axes |= not operand.minor
        else:
            ridges = [*itertools.chain.from_iterable(recognised)]
            structure.ridges += [f._replace(minor=f.minor or operand.minor) for f in ridges]
    # A log-sum-exp takes the exponential of each member too, and has no use for its spline.
    members = [
        ridge for group in structure.maxima for ridge in group.ridges if not ridge.is_direction
    ]
    if members:
        near = points.at(slice(1))
        lines = np.stack([ridge.slopes(near)[0] for ridge in members])
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        slopes = [ridge.slopes(near)[0] for ridge in structure.ridges]
        is_member = [np.abs(lines @ s).max() > (1 - _EXACT**2) * np.linalg.norm(s) for s in slopes]
        structure.ridges = [f for f, m in zip(structure.ridges, is_member, strict=True) if not m]
    return structure


def _recognise(slopes: np.ndarray, points: Points) -> list[Ridge]:
    """The ridge of which an operand with these slopes is a function, and then any near ones."""
    sizes = np.linalg.norm(slopes, axis=1)
    moving = sizes > 1e-6 * sizes.max()
    if moving.sum() < 3:
        return []
    other = "level" if points.logarithmic else "logarithm" if (points.x > 0).all() else None
    for name in filter(None, ("linear", other)):
        rows = (slopes / points.lift(name)[1])[moving]
        spectrum, axes = _span(rows)
        if spectrum[1] < _EXACT * spectrum[0]:
            # A spread of two prices is smoothed along their ratio as much as along itself.
            is_spread = np.count_nonzero(np.abs(axes[0]) > _EXACT) == 2
            linear = Ridge({"linear": axes[0] * points.lift(name)[1].mean(axis=0)}, not is_spread)
            return [Ridge({name: axes[0]}), *[linear] * (name != "linear")]

    offset = points.coordinates - points.coordinates.mean(axis=0)
    rise = np.sum(offset * slopes, axis=0) / (np.sum(offset**2, axis=0) + TINY)
    start = slopes.mean(axis=0) - rise * points.coordinates.mean(axis=0)
    if np.linalg.norm(start + rise * points.coordinates - slopes) < _EXACT * np.linalg.norm(slopes):
        return [Ridge({"linear": start, "square": rise / 2})]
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


def _group(operand: Operand, ridges: list[Ridge], points: Points) -> Iterator[Group]:
    """Fits each member as a multiple of its ridge plus a constant."""
    values = np.asarray(operand.value, float)
    if not operand.in_order and len(ridges) < values[0].size:
        return
    against = np.stack([f.values(points) for f in ridges], 1) if ridges else points.coordinates
    against = against.reshape(values.shape)
    if points.logarithmic and (values > 0).all() and all("level" not in f.weights for f in ridges):
        values = np.log(values)
    offset = against - against.mean(axis=0)
    gain = np.sum(offset * values, axis=0) / (np.sum(offset**2, axis=0) + TINY)
    bias = values.mean(axis=0) - gain * against.mean(axis=0)
    if np.isfinite([gain, bias]).all() and gain.any():
        yield Group(ridges, operand.extremum * gain, operand.extremum * bias)


def _alike(first: Group, second: Group) -> bool:
    """g and Φ often take the same maximum."""

    def numbers(group: Group) -> np.ndarray:
        weights = [w for ridge in group.ridges for w in ridge.weights.values()]
        return np.concatenate([group.gain.ravel() / np.abs(group.gain).max(), *weights])

    mine, theirs = numbers(first), numbers(second)
    return mine.shape == theirs.shape and np.allclose(mine, theirs, rtol=0, atol=_EXACT)


def _row_counts(found: list[Operand], dim: int, axes: int = 0) -> list[int]:
    """How many entries of each operand are differentiated, after `axes` axes of points."""
    sizes = [0 if o.separate else int(np.prod(o.value.shape[axes:])) for o in found]
    ends = np.minimum(np.cumsum([0, *sizes]), min(_MOST_NUMBERS // dim, _MOST_ROWS))
    return [int(end - start) for start, end in itertools.pairwise(ends)]


@program
def _read(problem: Problem, *points: Batch) -> Tree:
    def gather(t: Scalar, x: State, y: Value, z: Z) -> tuple[Array, Tree]:
        found, quadratic, counted = [], [], collections.Counter[str]()
        for name, traced, arguments, role in problem.functions:
            counted[name] += 1
            if role in (Role.STEP, Role.RANDOM_MOVE) or counted[name] > _MOST_PROGRAMS:
                continue
            given = {"t": t, "x": x, "y": y, "z": z}
            each, is_quadratic = operands(
                traced, **{a: given[a] if a in given else jnp.eye(len(x)) for a in arguments}
            )
            if role == Role.LEVELS:  # u has a kink at each face.
                each.append(Operand(traced(x).reshape(-1), separate=False, discontinuous=True))
            elif role == Role.VOLATILITY:  # u depends on it little, so it waits for a larger model.
                each = [o.replace(minor=True) for o in each if not o.extremum]
            elif role == Role.OF_SOLUTION:  # What it makes of u need not be a direction of u.
                each = [
                    o if o.plain else o.replace(minor=True, discontinuous=False)
                    for o in each
                    if not o.extremum
                ]
            found += each
            quadratic.append(is_quadratic and role not in (Role.DRIFT, Role.VOLATILITY))
        found.sort(key=lambda operand: operand.minor)
        counts = _row_counts(found, problem.dim)
        rows = [o.value.reshape(-1)[:count] for o, count in zip(found, counts, strict=True)]
        return jnp.concatenate([x[:0], *rows]), (found, jnp.array(quadratic))

    slopes, (found, quadratic) = jax.vmap(jax.jacrev(gather, 1, has_aux=True))(*points)
    return found, slopes, quadratic
