"""Ridge regression of noisy values on a box, with a polynomial and Gaussian bumps."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import TINY, TINY64, Array, Batch

_MOST_BUMPS, _POINTS_PER_BUMP = 384, 2
_BUMPS_PER_AXIS = 14
_MOST_BUMPED = 32  # Dimensions. In more, no bump reaches a second point.
_WIDTHS = (0.2, 0.45, 1.0)  # Of a bump, over the usual distance between two points.
_PENALTIES = 10.0 ** np.arange(-7, 3, 0.5)  # For each point, beside features of order one.
_SQUARES = 0.3  # Their size beside the slopes'.


class Smooth(NamedTuple):
    states: Array  # (k,): the indices of those that it reads.
    centre: Array  # (k,)
    radius: Array  # (k,)
    bumps: Array  # (count, k): their centres, with the box as [−1, 1]ᵏ.
    sharpness: Array  # ()
    weights: Array  # (features, n)

    def features(self, x: Batch, xp: Any = jnp) -> Batch:
        """Beyond the box they level off."""
        position = (x[:, self.states] - self.centre[None]) / self.radius[None]
        position = position / (1 + (position / 2) ** 8) ** (1 / 8)
        squares = xp.sum(position**2, axis=1, keepdims=True) + xp.sum(self.bumps**2, axis=1)[None]
        bumps = xp.exp(-self.sharpness * (squares - 2 * position @ self.bumps.T))
        return xp.hstack([xp.ones((len(x), 1)), position, _SQUARES * position**2, bumps])

    def __call__(self, x: Array) -> Array:
        return self.features(x[None])[0] @ self.weights


def smoothed(
    x: np.ndarray, values: np.ndarray, precisions: np.ndarray, states: np.ndarray
) -> tuple[Smooth, np.ndarray, float]:
    """The fit that best predicts each point from the others, what those predictions miss, and its
    degrees of freedom."""
    low, high = x[:, states].min(axis=0), x[:, states].max(axis=0)
    centre = (low + high) / 2
    radius = (high - low) / 2 + TINY
    roots = np.sqrt(precisions)[:, None]
    count = min(len(x) // _POINTS_PER_BUMP, _MOST_BUMPS, _BUMPS_PER_AXIS ** min(len(states), 3))
    count *= len(states) <= _MOST_BUMPED
    bumps = (x[:count, states] - centre) / radius
    scale, best = np.sqrt(np.mean(values**2, axis=0)) + TINY64, None
    for width in _WIDTHS[: 1 + 2 * bool(len(bumps))]:
        sharpness = np.asarray(3 / (4 * len(states) * width**2))
        shape = Smooth(states, centre, radius, bumps, sharpness, np.zeros(0))
        left, sizes, right = np.linalg.svd(roots * shape.features(x, np), full_matrices=False)
        projected = left.T @ (roots * values)
        for penalty in itertools.chain(len(x) * _PENALTIES, [np.inf]):
            kept = sizes**2 / (sizes**2 + penalty)
            misses = values - left @ (kept[:, None] * projected) / roots
            misses /= np.maximum(1 - left**2 @ kept, 1e-9)[:, None]
            score = np.mean((misses / scale) ** 2)
            if best is None or score < best[0]:
                weights = right.T @ ((sizes / (sizes**2 + penalty))[:, None] * projected)
                best = score, shape._replace(weights=weights), misses, float(kept.sum())
    assert best is not None
    return best[1:]
