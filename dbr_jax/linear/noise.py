"""The noise of a block of paths, with the largest variance in the first Sobol coordinates.

A path's normals are a sum of waves in time, which are the principal components of a Brownian
motion, along the principal axes of σ. Pseudo-random numbers fill in what those leave out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.errors import InputError
from dbr_jax.linear import sobol
from dbr_jax.linear.grid import Grid
from dbr_jax.numerics.calculus import finite_or_zero, unit
from dbr_jax.runtime.arrays import TINY, Array, Batch, Index
from dbr_jax.runtime.programs import stored
from dbr_jax.runtime.randomness import normal_quantile, normals
from dbr_jax.stepping.problem import Problem

# Later waves, and further coordinates, are no more even than random numbers.
_MOST_WAVES, _MOST_COORDINATES = 32, 4096
_MOST_AXES = 256  # With more noises only the first axis is found.
_POWER_STEPS = 5
_IDLE = 1e-3
_AXIS_DECAY = 1.5  # The variance along an axis is taken to fall as this power of its rank.


class Noise(NamedTuple):
    waves: Array  # (steps, waves), with orthonormal columns.
    axes: Array  # (m, m), orthogonal; or the normal of a mirror that does for the first axis.
    rows: Array  # Of `sobol.directions`, with a column for each wave and axis.
    is_lead: Array  # For each of those columns, whether it is the first coordinate.
    first_block: Array
    words: Array
    key: jax.Array

    @classmethod
    def of(cls, problem: Problem, grid: Grid, key: jax.Array, size: int, blocks: int) -> Self:
        """For so many `blocks` in each scramble, each of a `size` that is a power of two."""
        problem, grid = jax.lax.stop_gradient((problem, grid))
        m, steps = problem.noises, grid.pieces * grid.steps
        if m > sobol.MOST_DIMENSIONS:
            raise InputError(
                f"`sigma` may have at most {sobol.MOST_DIMENSIONS:,} noises, found {m}"
            )
        count = max(min(steps, _MOST_WAVES, _MOST_COORDINATES // m), 1)
        axes, is_idle = _axes(problem)
        # Measured variances would reorder the coordinates as σ changes, and make the mean jump.
        of_axes = jnp.where(is_idle, 0, jnp.cumsum(~is_idle) ** -_AXIS_DECAY)
        variances = jnp.outer((np.arange(count) + 0.5) ** -2, of_axes)
        ranks = jnp.argsort(jnp.argsort(-variances.ravel()))
        rows = jnp.asarray(sobol.directions(count * m, math.ceil(math.log2(size * blocks))))[
            :, ranks
        ]
        first_block = sobol.points(rows, jnp.arange(size, dtype=jnp.uint32))
        words = jax.random.bits(key, (sobol.SCRAMBLES + 1, count * m), jnp.uint32)
        return cls(_waves(grid, count), axes, rows, ranks == 0, first_block, words, key)

    def block(self, index: Index, stretch: Array) -> tuple[Batch, Batch, jax.Array]:
        """Standard normals, (paths, steps, m), with each path's `stretch` of the first coordinate.

        Also returns the weights that undo that, and a key for the block's other draws.
        """
        (steps, count), size = self.waves.shape, len(self.first_block)
        place, scramble = jnp.divmod(jnp.uint32(index), np.uint32(sobol.SCRAMBLES))
        points = self.first_block ^ stored(sobol.points(self.rows, size * place[None]))
        shares = sobol.scrambled(points, self.words, scramble, len(self.rows))
        amplitudes = stored(normal_quantile(stored(shares)))
        lead = amplitudes[:, self.is_lead.argmax()]
        weights = stretch * jnp.exp((1 - stretch**2) * lead**2 / 2)
        amplitudes *= jnp.where(self.is_lead[None], stretch[:, None], 1)
        amplitudes = amplitudes.reshape(size, count, -1)
        if self.axes.ndim == 2:
            amplitudes @= self.axes.T
        else:
            amplitudes -= 2 * (amplitudes @ self.axes)[..., None] * self.axes[None, None]
        own, other = jax.random.split(jax.random.fold_in(self.key, index))
        if count == steps:
            return jnp.einsum("sw,pwm->psm", self.waves, amplitudes), weights, other
        rest = normals(own, (size, steps, amplitudes.shape[2]))
        amplitudes -= jnp.einsum("sw,psm->pwm", self.waves, rest)
        return rest + jnp.einsum("sw,pwm->psm", self.waves, amplitudes), weights, other


def _waves(grid: Grid, count: int) -> Array:
    """The path counts at all times, and on each date in units of its own spread there."""
    starts, h = (array.ravel() for array in grid.steps_at())
    if len(h) == 1:
        return np.ones((1, 1))
    phases = np.pi * (starts + h / 2) / (grid.ends[-1] + h.mean() / 2)
    waves = jnp.cos(phases[:, None] * (np.arange(count) + 0.5)[None])
    roots, ends = jnp.sqrt(h)[:, None], starts + h
    is_date = (grid.dates > 0)[:, None] & (np.arange(grid.steps) == grid.steps - 1)[None]
    of_dates = is_date.ravel() * grid.ends[-1] / (ends + h.mean() / 2)
    weights = (of_dates + h / grid.ends[-1])[:, None]

    def covariance(waves: Array) -> Array:
        return roots * jax.lax.cumsum(weights * jnp.cumsum(roots * waves, axis=0), reverse=True)

    return _iterated(covariance, roots * waves)


def _axes(problem: Problem) -> tuple[Array, Array]:
    """By orthogonal iteration from the direction that raises all states, which is the one to take
    where they are independent. Unlike eigenvectors, these move smoothly with σ.

    Also returns which of them carry no noise at x0."""
    dynamics, x0, m = problem.dynamics, jnp.asarray(problem.x0), problem.noises
    if m == 1:
        return np.ones((1, 1)), np.zeros(1, bool)
    sigma = dynamics.sigma(0.0, x0)
    sigma = sigma if sigma.ndim == 2 else jnp.broadcast_to(sigma, x0.shape)
    rows = sigma.reshape(len(x0), -1)
    # Only a constant process is likely to have all its states in one unit.
    scales = problem.chart.unit(x0) if dynamics.is_constant else jnp.linalg.norm(rows, axis=1)
    rows = finite_or_zero(rows / scales[:, None])
    rows /= jnp.abs(rows).max() + TINY
    if sigma.ndim < 2:
        lead = jnp.abs(rows[:, 0])
        # The mirror takes the first noise that is not idle to the lead.
        return _mirror(lead, jnp.argmax(lead > 0)), lead == 0
    # The second term takes it off any symmetry, which would hold it.
    mirror = _mirror(rows.sum(axis=0) + 1e-2 * np.cos(np.arange(m)), 0)
    if m > _MOST_AXES:
        return mirror, np.zeros(m, bool)
    covariance = rows.T @ rows + _IDLE * np.eye(m)
    axes = _iterated(lambda axes: covariance @ axes, np.eye(m) - 2 * mirror[:, None] * mirror[None])
    return axes, jnp.sum((rows @ axes) ** 2, axis=0) < _IDLE**2


def _mirror(lead: Array, index: Index) -> Array:
    """The normal of one that turns the axis with this index to ± `lead`."""
    lead = unit(lead)
    return unit(lead + jax.nn.one_hot(index, len(lead)) * jnp.where(lead[index] < 0, -1, 1))


def _iterated(product: Callable[[Array], Array], columns: Array) -> Array:
    """Orthogonal iteration, towards the leading eigenvectors of a symmetric matrix."""

    def turn(index: Index, columns: Array) -> Array:
        q, r = jnp.linalg.qr(jnp.where(index == 0, columns, product(columns)))
        return q * jnp.where(jnp.diag(r) < 0, -1, 1)[None]

    return jax.lax.fori_loop(0, _POWER_STEPS, turn, columns)
