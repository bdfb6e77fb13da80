"""Sets of unit directions: without repeats, and filled in where two of them interact."""

from collections.abc import Sequence

import numpy as np

from dbr_jax.planning.structure import Points, Ridge
from dbr_jax.runtime.arrays import TINY64

SAME = 1 - 1e-6  # A cosine.
_NEARLY_SAME = 0.985  # Ten degrees: splines on both add nothing to a spline on one.
_NEIGHBOURLY = 0.3  # Directions with a smaller cosine share too little noise to interact.
_MOST_RIDGES = 1024
_RIDGES_PER_DIRECTION = 16  # A point gives one equation for each, too few to fix more splines.
_MOST_FANNED = 512
_FAN_PER_DIRECTION = 5  # With two axes and their difference, this fills a plane with seven.
_PER_PLANE = 6  # They hold every polynomial of degree five in it.
_LEAST_FAN = 24  # For few dimensions, where every pair interacts.


def sort_ridges(
    ridges: Sequence[Ridge], points: Points, subspace: np.ndarray | None
) -> tuple[np.ndarray, list[Ridge]]:
    """The distinct directions, and the distinct other ridges, that lie within the subspace."""
    points, dim = points.at(slice(0, 4, 2)), len(points.typical)
    slopes = np.reshape([ridge.slopes(points) for ridge in ridges], (len(ridges), 2, dim))
    slopes /= np.linalg.norm(slopes, axis=(1, 2), keepdims=True) + TINY64
    inside = np.ones(len(ridges), bool)
    if subspace is not None:
        inside = np.sum((slopes @ subspace.T) ** 2, axis=(1, 2)) > SAME
    is_line = np.abs(np.sum(_unit(slopes[:, 0]) * _unit(slopes[:, 1]), axis=1)) > SAME
    others = np.flatnonzero(inside & ~is_line)
    others = others[_are_new(slopes[others].reshape(-1, 2 * dim), SAME)]
    lines = distinct(slopes[inside & is_line, 0], dim)
    most = min(_RIDGES_PER_DIRECTION * (dim if subspace is None else len(subspace)), _MOST_RIDGES)
    if len(lines) > most:
        lines = lines[_are_new(lines, _NEARLY_SAME)]
    return lines[:most], [ridges[index] for index in others[:most]]


def distinct(rows: Sequence[np.ndarray] | np.ndarray, dim: int) -> np.ndarray:
    """Unit rows, without those that repeat an earlier one."""
    units = _unit(np.reshape(rows, (-1, dim)).astype(float))
    return units[_are_new(units, SAME)]


def is_single(lines: np.ndarray) -> np.ndarray:
    """Which directions are those of one state."""
    return np.abs(lines).max(axis=1, initial=0) > SAME


def overlap(lines: np.ndarray, with_axes: bool) -> bool:
    """Whether some two directions are close enough to interact."""
    cosines = np.triu(np.abs(lines @ lines.T), 1)
    return max(cosines.max(initial=0), with_axes * np.abs(lines).max(initial=0)) > _NEIGHBOURLY


def fan(
    lines: np.ndarray, with_axes: bool, planes: Sequence[np.ndarray], rank: int, breadth: int
) -> np.ndarray:
    """Directions between others. Splines on them hold terms in two directions at once.

    They fill the program's `planes`, and then bisect the closest pairs, since a driver that is
    nonlinear in z joins two directions in proportion to their cosine.
    """
    dim = lines.shape[1]
    room = min(breadth * max(_FAN_PER_DIRECTION * rank - len(lines), _LEAST_FAN), _MOST_FANNED)
    if not room or len(lines) + dim * with_axes > 2 * _MOST_RIDGES:
        return lines[:0]
    rows = known = np.concatenate([np.eye(dim * with_axes, dim), lines])
    filled = np.concatenate([known, *(_fill(plane, known) for plane in planes[:_MOST_FANNED])])
    rows = filled[_are_new(filled, _NEARLY_SAME, len(known))][: len(known) + _MOST_FANNED]
    room = max(room, len(rows) - len(known))
    every_pair = rank * (rank - 1) <= room
    for _ in range(3 if every_pair else 1):
        # Rounded, so that equal cosines keep the order of the program.
        cosines = np.triu(np.abs(rows @ rows.T) + every_pair, 1).round(3)
        order = np.argsort(-cosines, axis=None, kind="stable")[: 2 * room]
        first, second = np.unravel_index(order[cosines.flat[order] > _NEIGHBOURLY], cosines.shape)
        between = np.stack([rows[first] + rows[second], rows[first] - rows[second]], axis=1)
        both = np.concatenate([rows, _unit(between.reshape(-1, dim))])
        rows = both[_are_new(both, _NEARLY_SAME, len(rows))][: len(known) + room]
    return rows[len(known) :]


def _fill(plane: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Directions at even angles in a plane, starting from a known one if it has any."""
    within = np.concatenate([known @ plane.T, [[0.5, 0.0]]])
    start = np.arctan2(*within[np.sum(within**2, axis=1).argmax()][::-1])
    angles = start + np.pi * np.arange(_PER_PLANE) / _PER_PLANE
    return np.stack([np.cos(angles), np.sin(angles)], axis=1) @ plane


def _unit(rows: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(sizes > 1e-12, sizes, np.inf)


def _are_new(units: np.ndarray, cosine: float, settled: int = 0) -> np.ndarray:
    close, kept = np.abs(units @ units.T) > cosine, np.arange(len(units)) < settled
    for index in range(settled, len(units)):
        kept[index] = close[index, index] and not close[index, kept].any()
    return kept
