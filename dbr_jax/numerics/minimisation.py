"""The least of a function of a few numbers in a box, at one point of a batch.

Every method does a fixed amount of work, so that all points of a batch take the same steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import TINY, Array, Index

Objective = Callable[[Array], Array]

_NODES, _BISECTIONS = 17, 14
_DECADES = 16.0  # In e-foldings: from the nearest node of an infinite side to the farthest.
_STARTS = 8
_STEP_LENGTHS = np.array([1, 0.5, 0.2, 0.03, 0.002, 8, 200])  # The long ones cross a flat stretch.
_DAMPING = 1e-5
NEWTON_STEPS = 10


class SearchBox(NamedTuple):
    low: Array  # (k,), and perhaps infinite.
    high: Array
    inner: Array  # A finite point within it.
    reach: Array  # (): how far from that an infinite side is searched.

    @property
    def searched(self) -> tuple[Array, Array]:
        low = jnp.where(jnp.isfinite(self.low), self.low, self.inner - self.reach)
        return low, jnp.where(jnp.isfinite(self.high), self.high, self.inner + self.reach)

    def at(self, shares: Array) -> Array:
        """Points from shares in [0, 1], (..., k). Towards an infinite side they spread out."""
        low, high, inner = (jnp.broadcast_to(a, shares.shape) for a in (*self.searched, self.inner))
        has_low, has_high = (jnp.broadcast_to(jnp.isfinite(a), shares.shape) for a in self[:2])

        def spread(share: Array) -> Array:
            return jnp.sinh(_DECADES * share) / np.sinh(_DECADES)

        one_sided = jnp.where(has_low, spread(shares), 1 - spread(1 - shares))
        inside = low + (high - low) * jnp.where(has_low & has_high, shares, one_sided)
        return jnp.where(has_low | has_high, inside, inner + self.reach * spread(2 * shares - 1))

    def at_limits(self, point: Array) -> Array:
        """The same point, whose entries at a limit move with it."""
        return jnp.where(
            point <= self.low, self.low, jnp.where(point >= self.high, self.high, point)
        )


def inner_point(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Off a single limit, shares of a whole then add up to a half."""
    has_low, has_high, aside = np.isfinite(low), np.isfinite(high), 0.5 / len(low)
    low, high = np.where(has_low, low, 0), np.where(has_high, high, 0)
    return np.where(has_low == has_high, (low + high) / 2, low + high + aside * (2 * has_low - 1))


def separable_quadratic(objective: Objective, box: SearchBox) -> Array:
    """Exact. Where a coordinate is linear or concave, it takes the better end."""
    inner, (low, high) = jnp.asarray(box.inner), box.searched
    slope, curvature = jax.jvp(jax.grad(objective), (inner,), (jnp.ones_like(inner),))
    is_convex = curvature > 0
    stationary = inner - slope / jnp.where(is_convex, curvature, 1)
    end = jnp.where(slope + curvature * ((low + high) / 2 - inner) > 0, low, high)
    return jnp.where(is_convex, jnp.clip(stationary, box.low, box.high), end)


def free_quadratic(objective: Objective, box: SearchBox) -> Array:
    """Exact. A Hessian that is the same for all points is inverted once."""
    inner = jnp.asarray(box.inner)
    return inner - jnp.linalg.inv(jax.hessian(objective)(inner)) @ jax.grad(objective)(inner)


def separable(objective: Objective, box: SearchBox) -> Array:
    """For a sum of functions of single coordinates, which may have kinks and several minima.

    Its slopes on a grid, added up, choose the best cell of each. Bisection does the rest.
    """
    size, slope_at = len(box.inner), jax.grad(objective)
    nodes = box.at(jnp.asarray(np.linspace(0, 1, _NODES).repeat(size).reshape(_NODES, size)))
    slopes = jax.vmap(slope_at)(nodes)
    inward = np.sign(np.arange(_NODES) - _NODES / 2)[:, None]  # As a barrier at an end has it.
    slopes = jnp.where(jnp.isfinite(slopes), slopes, inward * jnp.abs(slopes[_NODES // 2])[None])
    rises = (slopes[1:] + slopes[:-1]) / 2 * jnp.diff(nodes, axis=0)
    values = jnp.cumsum(jnp.pad(rises, ((1, 0), (0, 0))), axis=0)
    # The ends are cells of no width.
    falls = jnp.pad(slopes < 0, ((1, 1), (0, 0)), constant_values=((True, False), (False, False)))
    nodes, values = (jnp.pad(a, ((1, 1), (0, 0)), "edge") for a in (nodes, values))
    least = jnp.where(falls[:-1] & ~falls[1:], jnp.minimum(values[:-1], values[1:]), jnp.inf)
    cell = jnp.argmin(least, axis=0)[None]

    def bisect(_: Index, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_left = slope_at(middle) < 0
        return jnp.where(is_left, middle, ends[0]), jnp.where(is_left, ends[1], middle)

    ends = tuple(jnp.take_along_axis(nodes, cell + side, axis=0)[0] for side in (0, 1))
    left, right = jax.lax.fori_loop(0, _BISECTIONS, bisect, ends)
    return (left + right) / 2


def best_start(objective: Objective, box: SearchBox) -> Array:
    """Among the inner point and a few others that are spread evenly."""
    primes = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53])
    shares = np.outer(np.arange(1, _STARTS), np.resize(primes, len(box.inner))) % 1
    return best_of(objective, jnp.concatenate([box.inner[None], box.at(jnp.asarray(shares))]))


def projected_newton(objective: Objective, box: SearchBox, start: Array, steps: int) -> Array:
    """With a line search that never goes uphill (Bertsekas 1982)."""
    low, high = box.searched

    def step(_: Index, point: Array) -> Array:
        slope, push = jax.linearize(jax.grad(objective), point)
        is_free = ~(((point <= low) & (slope > 0)) | ((point >= high) & (slope < 0)))
        slope = jnp.where(is_free, slope, 0)
        hessian = jax.vmap(push)(jnp.eye(len(point)))
        # Without curvature, a step is as long as the way to the inner point, or across the box.
        length = jnp.minimum(high - low, 1 + jnp.abs(point - box.inner))
        sizes = jnp.maximum(jnp.abs(jnp.diag(hessian)), _DAMPING * jnp.abs(slope) / length) + TINY
        hessian = jnp.where(is_free[:, None] & is_free[None], hessian, 0)
        root = jnp.linalg.cholesky(hessian + jnp.diag(jnp.where(is_free, _DAMPING * sizes, 1)))
        newton = -jax.scipy.linalg.cho_solve((root, True), slope)
        descent = -slope / jnp.maximum(sizes, jnp.abs(slope) / length)
        move = jnp.where(jnp.isfinite(newton).all(), newton, descent)
        moves = jnp.concatenate(
            [_STEP_LENGTHS[:, None] * move[None], descent[None], descent[None] / 8]
        )
        tried = jnp.clip(point[None] + moves, low[None], high[None])
        return best_of(objective, jnp.concatenate([tried, point[None]]))

    return jax.lax.fori_loop(0, steps, step, jnp.asarray(start))


def best_of(objective: Objective, points: Array) -> Array:
    values = jax.vmap(objective)(points)
    return points[jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))]
