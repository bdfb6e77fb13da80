"""The errors of what users read, from how it changed with the last level."""

import numpy as np

from dbr_jax.checking.answer import FieldError
from dbr_jax.lattice import points
from dbr_jax.lattice.reading import POINTS, Reader
from dbr_jax.lattice.refinement import limit
from dbr_jax.numerics.estimates import COVERED
from dbr_jax.runtime.arrays import TINY64

_SHARES_OF_HORIZON = (0.1, 0.5, 0.8)
_BESIDE = 0.05  # Of a cell, for a slope.
_LEAST_SHARE = 0.2  # Of the change. A read is of third order at best.
_UNRESOLVED = 0.05  # Of u, as an error along the paths.


def measure(earlier: Reader, later: Reader, share: float, size: float) -> tuple[FieldError, float]:
    """Along the paths; and that of u in its own units if the cells do not resolve it, or zero.

    `share` is that of `refinement.Limit`, and `size` that of the answer.
    """
    problem, random = later.ladder.setting.problem, np.random.default_rng(0)
    share = max(share, _LEAST_SHARE) if share else 1.0
    states, of_u, of_gradient = later.survey.continuous, [0.0], [0.0]
    unresolved = 0.0
    for t in map(later.time_at, _SHARES_OF_HORIZON):
        x, cells = later.points_at(t, random)
        moves = _BESIDE * cells * np.eye(problem.dim)[states, None]
        both = [each.u(t, np.vstack([x[None], x + moves])) for each in (earlier, later)]
        slopes = [(each[:, 1:] - each[:, :1]) / moves.sum(axis=2) for each in both]
        sizes = np.sqrt(np.mean(slopes[1] ** 2, axis=(1, 2)))
        of_gradient += _relative(np.sqrt(np.mean(np.subtract(*slopes) ** 2, axis=(1, 2))), sizes)
        changes = np.sqrt(np.mean(np.subtract(*both)[:, 0] ** 2, axis=1))
        # On the way to a rare payoff, u is far larger than the answer.
        size_here = max(size, np.sqrt(np.mean(both[1][:, 0] ** 2, axis=1)).max())
        if share * changes.max() > _UNRESOLVED * size_here:
            unresolved = max(unresolved, share * changes.max())
        of_u += _relative(changes, both[1][:, 0].std(axis=1))
    grad = share * max(of_gradient)
    causes = {"time_step": 0.0, "approximation": grad, "estimation": 0.0}
    return FieldError(share * max(of_u), grad, causes), unresolved


def on_region(reader: Reader) -> np.ndarray:
    """u at the start, at points that are always the same: (n, points). There may be none."""
    problem = reader.ladder.setting.problem
    if not problem.has_region:
        return np.zeros((problem.outputs, 0))
    shares = np.random.default_rng(0).random((POINTS, problem.dim))
    return reader.u(reader.time_at(0), points.of_region(problem, shares))


def region_error(levels: list[np.ndarray], read: np.ndarray, is_rough: bool) -> float | None:
    """From `on_region` of each level's own tables, and of those that users will read."""
    if not read.size:
        return None
    found = limit(np.reshape(levels, (len(levels), -1)), is_rough)
    errors = (found.bound + np.abs(found.value - read.ravel())).reshape(read.shape)
    return float(np.quantile(errors.max(axis=0), COVERED))


def _relative(errors: np.ndarray, sizes: np.ndarray) -> list[float]:
    """A component that has nearly vanished is judged beside the largest."""
    return list(errors / (np.maximum(sizes, errors).clip(min=1e-3 * sizes.max()) + TINY64))
