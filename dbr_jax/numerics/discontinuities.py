"""Finds the discontinuities of a function by bisection. Applied to a slope, it finds kinks."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import TINY, Array
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.resident import is_on_accelerator, namespace, near, resident

_NOTICED = 2e-3  # A change, in the spread of the values.
_SURVIVING, _OVER_HALVINGS = 0.6, 4


class _Brackets(NamedTuple):
    """On each segment. Places are shares of it."""

    low: Array
    high: Array
    at_low: Array
    at_high: Array
    size: Array
    changes: Array  # (1 + `_OVER_HALVINGS`, points): the last ones.


def find_discontinuities(
    function: Callable[..., Array],
    *points: np.ndarray,
    halvings: int = 13,
    ends: np.ndarray | None = None,
) -> np.ndarray:
    """Returns the first argument at each discontinuity that lies between two of the points.

    `function` maps batches of arguments to shape (points, values). Each segment is halved towards
    its largest change. Over the last four halvings a continuous function's change shrinks sixteen
    times, and the change across a discontinuity does not. A segment leads from a point to a
    neighbour, or for a function of one argument to any given `ends`.
    """
    segments = [(start, (neighbours(start) if ends is None else ends) - start) for start in points]
    ones = np.ones(len(points[0]))
    brackets = _opened(*(function(*_on_segments(segments, share)) for share in (0 * ones, ones)))
    with np.errstate(invalid="ignore"):
        for _ in range(halvings):
            middles = _on_segments(segments, brackets.low, brackets.high)
            brackets = _halved(brackets, function(*middles))
            if not (is_on_accelerator(brackets) or np.any(brackets.changes[-1] > _NOTICED)):
                return points[0][:0]
        low, high, (earlier, *_, last) = fetch((brackets.low, brackets.high, brackets.changes))
        survives = (last > _SURVIVING * earlier) & (last > _NOTICED)
    return _on_segments(segments, low, high)[0][survives]


@resident
def _on_segments(segments: list[tuple[Array, Array]], *ends: Array) -> list[Array]:
    """Midway between the ends."""
    share = sum(ends[1:], ends[0]) / len(ends)
    return [start + (share.astype(span.dtype) * span.T).T for start, span in segments]


@resident
def _opened(at_low: Array, at_high: Array) -> _Brackets:
    xp, (at_low, at_high) = namespace(), near((at_low, at_high))
    known, zeros = xp.nan_to_num(at_low, posinf=0, neginf=0).astype(float), xp.zeros(len(at_low))
    size = known.std(axis=0) + 1e-2 * xp.abs(known).max(axis=0) + TINY
    return _Brackets(
        zeros, zeros + 1, at_low, at_high, size, xp.stack([zeros] * (1 + _OVER_HALVINGS))
    )


@resident
def _halved(brackets: _Brackets, at_middle: Array) -> _Brackets:
    xp, (low, high, at_low, at_high, size, changes) = namespace(), brackets
    middle, at_middle = (low + high) / 2, near(at_middle)
    left, right = (xp.abs((at_middle - end) / size).max(axis=1) for end in (at_low, at_high))
    in_left = left > right
    return _Brackets(
        xp.where(in_left, low, middle),
        xp.where(in_left, middle, high),
        xp.where(in_left[:, None], at_low, at_middle),
        xp.where(in_left[:, None], at_middle, at_high),
        size,
        xp.vstack([changes[1:], xp.maximum(left, right)]),
    )


def neighbours(points: np.ndarray) -> np.ndarray:
    """For each point another one, skipping its antithetic twin."""
    return np.roll(points, 2, axis=0)


def kernel(distance: Array) -> Array:
    """Stands in for δ. It is of fourth order, and zero beyond ±1."""
    square = jnp.minimum(distance**2, 1)
    return 105 / 64 * (1 - square) ** 2 * (1 - 3 * square)
