"""Finds the discontinuities of a function by bisection. Applied to a slope, it finds kinks."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import Array


def find_discontinuities(
    function: Callable[..., np.ndarray],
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

    def mix(share: np.ndarray) -> list[np.ndarray]:
        return [end + (share.astype(span.dtype) * span.T).T for end, span in segments]

    low, high = np.zeros(len(points[0])), np.ones(len(points[0]))
    at_low, at_high = function(*mix(low)), function(*mix(high))
    known = np.nan_to_num(at_low, posinf=0, neginf=0).astype(float)
    size = known.std(axis=0) + 1e-2 * np.abs(known).max(axis=0) + 1e-30
    changes = []
    with np.errstate(invalid="ignore"):
        for _ in range(halvings):
            middle = (low + high) / 2
            at_middle = function(*mix(middle))
            left, right = (np.abs((at_middle - e) / size).max(axis=1) for e in (at_low, at_high))
            in_left = left > right
            low, high = np.where(in_left, low, middle), np.where(in_left, middle, high)
            at_low = np.where(in_left[:, None], at_low, at_middle)
            at_high = np.where(in_left[:, None], at_middle, at_high)
            changes.append(np.maximum(left, right))
            if not np.any(changes[-1] > 2e-3):
                return points[0][:0]
        survives = (changes[-1] > 0.6 * changes[-5]) & (changes[-1] > 2e-3)
    return mix((low + high) / 2)[0][survives]


def neighbours(points: np.ndarray) -> np.ndarray:
    """For each point another one, skipping its antithetic twin."""
    return np.roll(points, 2, axis=0)


def kernel(distance: Array) -> Array:
    """Stands in for δ. It is of fourth order, and zero beyond ±1."""
    square = jnp.minimum(distance**2, 1)
    return 105 / 64 * (1 - square) ** 2 * (1 - 3 * square)
