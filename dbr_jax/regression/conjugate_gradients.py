"""Preconditioned conjugate gradients, on weights that the host holds, for all outputs at once."""

import functools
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
    for _ in range(iterations):
        downhill = _add(_add(pull, -1, preconditioner.penalty(weights)), -_DAMPING, m_moved)
        direction = preconditioner.solve(downhill)
        promise = dot(downhill, direction)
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


def _is_slow(gain: np.ndarray, loss: np.ndarray) -> bool:
    return not (gain > _LEAST_GAIN * np.maximum(loss, 0) + _ROUNDING).any()


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.nan_to_num(numerator / denominator, posinf=0, neginf=0)


def _add(first: Weights, factor: np.ndarray | float, second: Weights) -> Weights:
    return first | {name: first.get(name, 0) + (factor * a.T).T for name, a in second.items()}


def dot(first: Weights, second: Weights) -> np.ndarray:
    """One for each output."""
    rows = ((a.reshape(len(a), a[0].size), second[name]) for name, a in first.items())
    return np.sum([np.vecdot(a, b.reshape(a.shape)) for a, b in rows], axis=0)
