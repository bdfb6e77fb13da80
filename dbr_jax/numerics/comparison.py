"""Values of a function that another process, precision or release of JAX can be compared with."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from dbr_jax.runtime.devices import at_once

Arrays = dict[str, np.ndarray]  # Each has one row for each point.

_HALVINGS = 14  # They bracket a discontinuity to 1e-4 of the spread, which float32 resolves.
_NUDGE = 8  # How far inputs move to show the effect of rounding, in units of their precision.
_ROUNDINGS = 84  # What the operations within a function may add: 1e-5 in float32.
_SHARE_OF_SPREAD = 1e-5  # Covers cancellation where a function passes through zero.
_MOST_OF_SPREAD = 1e-3  # Huge values far away must not excuse a change near the paths.


@contextlib.contextmanager
def evaluating(x0: Any) -> Iterator[None]:
    """The settings for evaluating now, in the precision of `x0`, whatever is switched on since."""
    with at_once(), jax.enable_x64(x0.dtype == np.float64):
        yield


def take(
    function: Callable[[Arrays], Arrays], points: Arrays, groups: np.ndarray, dtype: Any
) -> dict[str, Arrays]:
    """For each output, its `value` at the points and the `slack` that rounding could explain.

    The slack is large at a discontinuity, so a point that may fall on either side does not count.
    Points of one group have values of a like size.
    """
    points = {name: array.astype(dtype) for name, array in points.items()}
    precision, random = float(np.finfo(dtype).eps), np.random.default_rng(0)

    def nudged(signs: dict[str, Any], size: float) -> Arrays:
        return function({k: (a * (1 + size * signs[k])).astype(dtype) for k, a in points.items()})

    # Moving all inputs together shakes a sum, and moving them apart shakes a difference.
    patterns: list[dict[str, Any]] = [dict.fromkeys(points, 1.0)]
    patterns += [{k: random.uniform(-1, 1, a.shape) for k, a in points.items()} for _ in range(3)]
    perturbed = [nudged(signs, way * _NUDGE * precision) for signs in patterns for way in (-1, 1)]
    samples = {}
    for name, value in function(points).items():
        jitter = np.max([np.abs(other[name] - value) for other in perturbed], axis=0)
        slack = 2 * jitter + _ROUNDINGS * precision * np.abs(value)
        known = np.ma.masked_invalid(value.astype(float))
        for group in np.unique(groups):
            rows = groups == group
            slack[rows] += _cancellation(known[rows], jitter[rows], known, precision)
        samples[name] = {"value": value, "slack": slack}
    return samples


def _cancellation(group: Any, jitter: np.ndarray, everywhere: Any, precision: float) -> np.ndarray:
    """The error of values near zero that are differences of large terms, for one group."""
    spread = np.ma.filled(np.abs(group - group.mean(axis=0)).mean(axis=0), 0)
    # Such terms can round to the same value at a few points by chance.
    usual = np.quantile(np.nan_to_num(jitter, posinf=0), 0.75, axis=0)
    # Constant terms show no jitter at all. Their size shows where they stop cancelling.
    hidden = _NUDGE * precision * np.ma.filled(np.abs(everywhere).max(axis=0), 0)
    hidden = np.where(spread > 0, np.minimum(hidden, _MOST_OF_SPREAD * spread), hidden)
    return _SHARE_OF_SPREAD * spread + usual + hidden


def bracket(at: Callable[[np.ndarray], np.ndarray], count: int) -> tuple[np.ndarray, ...]:
    """Halves [0, 1] towards the larger change of `at`, in each of `count` rows.

    Returns a share on each side of where that ends, and whether a discontinuity lies between them.
    """
    low, high, changes = np.zeros(count), np.ones(count), []
    at_low, at_high = at(low), at(high)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        at_middle = at(middle)
        left, right = (np.abs(at_middle - e).max(axis=1, initial=0) for e in (at_low, at_high))
        in_left = left > right
        low, high = np.where(in_left, low, middle), np.where(in_left, middle, high)
        at_low = np.where(in_left[:, None], at_low, at_middle)
        at_high = np.where(in_left[:, None], at_middle, at_high)
        changes.append(np.maximum(left, right))
    # Stepping back by the gap keeps both ends clear. Over four halvings, the change of a
    # continuous function shrinks sixteen times.
    return 2 * low - high, 2 * high - low, changes[-1] > changes[-5] / 2


def agree(saved: Arrays, found: Arrays, must_be_finite: np.ndarray) -> bool:
    """Where either is not finite, they agree, unless the saved one is and the row is marked."""
    if saved["value"].shape != found["value"].shape:
        return False
    gap = np.abs(saved["value"].astype(float) - found["value"])
    lost = np.isfinite(saved["slack"]) & ~np.isfinite(found["value"])
    differs = np.isfinite(gap) & (gap > saved["slack"] + found["slack"])
    return not (differs.any() or lost[must_be_finite].any())
