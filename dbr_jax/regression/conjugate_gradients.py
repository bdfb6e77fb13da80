"""Preconditioned conjugate gradients, on weights that the host holds, for all outputs at once."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dbr_jax.regression.preconditioner import Preconditioner, Weights
from dbr_jax.runtime import hosts

_LEAST_GAIN = 2e-3  # Two iterations in a row that remove a smaller share of the loss are the last.
_ROUNDING = 1e-11  # A relative loss that float32 cannot tell from zero.
_DAMPING = 1e-4  # Without it, rounding would drive weights that cancel each other far apart.


def minimise(
    residual: Callable[..., Any], preconditioner: Preconditioner, weights: Weights, iterations: int
) -> Weights:
    """Minimises |goal − A w|² + penalty(w) + damping · |w − `weights`|².

    `residual` gives the pull and the square of goal − A w, or with `has_goal=False` of −A w.
    The last norm is that of the preconditioner M, whose products follow from the recurrence.
    """
    if not iterations:
        return weights
    pull, loss, *_ = residual(weights)
    search: Weights = {}
    m_search, m_moved, last_promise, was_slow = search, search, np.inf + loss, False
    earlier = _Earlier(pull, iterations)
    for _ in range(iterations):
        downhill = _add(_add(pull, -1, preconditioner.penalty(weights)), -_DAMPING, m_moved)
        downhill = earlier.removed_from(downhill)
        direction = preconditioner.solve(downhill)
        promise = dot(downhill, direction)
        earlier.add(downhill, direction, promise)
        memory = _ratio(promise, last_promise)
        search = _add(direction, memory, search)
        m_search = _add(downhill, memory, m_search)
        change, square, *_ = residual(search, has_goal=False)
        curvature = square + dot(preconditioner.penalty(search), search)
        length = _ratio(promise, curvature + _DAMPING * dot(m_search, search)).clip(min=0)
        loss = loss + length * (length * square - 2 * dot(pull, search))
        weights, pull = _add(weights, length, search), _add(pull, length, change)
        m_moved = _add(m_moved, length, m_search)
        is_slow = hosts.decide(functools.partial(_is_slow, length * promise, loss))
        if is_slow and was_slow:
            break
        last_promise, was_slow = promise, is_slow
    return weights


class _Earlier:
    """The slopes so far. Each new one is orthogonal to them, but for rounding.

    Left in, that rounding triples with each iteration, and soon steers the fit.
    """

    def __init__(self, like: Weights, most: int) -> None:
        self._shapes = {name: array.shape for name, array in like.items()}
        outputs, size = self._flat(like).shape
        self._slopes, self._duals = np.empty((2, outputs, most, size))
        self._count = 0

    def add(self, slope: Weights, direction: Weights, promise: np.ndarray) -> None:
        self._slopes[:, self._count] = self._flat(slope)
        self._duals[:, self._count] = self._flat(direction) * _ratio(1.0, promise)[:, None]
        self._count += 1

    def removed_from(self, slope: Weights) -> Weights:
        flat = self._flat(slope)
        shares = np.matvec(self._duals[:, : self._count], flat)
        flat -= np.vecmat(shares, self._slopes[:, : self._count])
        ends = np.cumsum([math.prod(shape[1:]) for shape in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(flat, ends[:-1], axis=1), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def _flat(self, weights: Weights) -> np.ndarray:
        arrays = (weights[name] for name in self._shapes)
        return np.hstack([array.reshape(len(array), array[0].size) for array in arrays])


def _is_slow(gain: np.ndarray, loss: np.ndarray) -> bool:
    return not (gain > _LEAST_GAIN * np.maximum(loss, 0) + _ROUNDING).any()


def _ratio(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    return np.nan_to_num(numerator / denominator, posinf=0, neginf=0)


def _add(first: Weights, factor: np.ndarray | float, second: Weights) -> Weights:
    return first | {name: first.get(name, 0) + (factor * a.T).T for name, a in second.items()}


def dot(first: Weights, second: Weights) -> np.ndarray:
    """One for each output."""
    rows = ((a.reshape(len(a), a[0].size), second[name]) for name, a in first.items())
    return np.sum([np.vecdot(a, b.reshape(a.shape)) for a, b in rows], axis=0)
