"""The part of a derivative that paths miss: how many of them cross a discontinuity.

If a path's value F steps by J where a switch s is zero, the derivative of its mean has the term
J δ(s) ds. A kernel stands in for δ. A path that lies under it has its noise moved the shortest way
onto the switch, and measures J on both sides. So a `where` that is continuous adds nothing.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.linear.path import IN_BLOCK, Claim, Collected, Inputs, collect
from dbr_jax.numerics.calculus import finite_or_zero, finite_slope
from dbr_jax.numerics.discontinuities import kernel
from dbr_jax.runtime.arrays import Array, Batch, Tree
from dbr_jax.stepping.problem import Problem

# Of the kernel, in deviations. Exact steps give a smooth law, and others may give a sharp peak.
_WIDTH_IF_EXACT, _WIDTH = 0.7, 0.35
_MOST_SITES = 6  # For each path. Beyond that they are drawn.
_SECANT_STEPS = 3
_SIDE = 2e-3  # In widths: far beyond rounding, and so near that a kink adds nothing.
_LEAST_SHARE = 1e-8  # Of a squared slope. Less is rounding.
_OF_NORMAL = 0.53  # The geometric mean of the size of a normal number, over its deviation.


class Sites(NamedTuple):
    paths: Array
    switches: Array
    weights: Array  # (sites, n)

    def term(self, switches: Batch) -> Array:
        """Zero, with the derivative that the discontinuities add to the sum over the paths."""
        return _only_slope(finite_slope(switches[self.paths, self.switches]), self.weights)


@jax.custom_jvp
def _only_slope(levels: Array, weights: Array) -> Array:
    """Its value reads neither, so a pass that wants only the value finds no sites."""
    return jnp.zeros(weights.shape[1])


_only_slope.defjvp(lambda x, moves: (jnp.zeros(x[1].shape[1]), moves[0] @ x[1]))


def find_sites(claim: Claim, inputs: Inputs, key: jax.Array) -> Sites:
    claim, inputs = jax.lax.stop_gradient((claim, inputs))
    follow = functools.partial(jax.vmap(collect, (None, IN_BLOCK)), claim)
    size, aside = len(inputs.normals), jax.random.permutation(key, inputs.normals)
    levels, slopes = jax.jvp(
        lambda a: follow(inputs._replace(normals=a)).switches, (inputs.normals,), (aside,)
    )
    slopes = finite_or_zero(slopes)
    width = _WIDTH_IF_EXACT if claim.problem.dynamics.exact else _WIDTH
    widths = width * _deviations(levels, slopes)
    densities = finite_or_zero((slopes != 0) * kernel(levels / widths[None]) / widths[None])
    count = size * min(math.ceil(levels.shape[1] / 2), _MOST_SITES)
    places, shares = _drawn(jnp.abs(densities * widths[None]).T.ravel(), count, key)
    switches, paths = jnp.divmod(places, size)

    def measure(paths: Array, switches: Array) -> Batch:
        def moved(move: Batch) -> Collected:
            normals, draws = inputs.normals[paths] + move, inputs.draws[paths]
            return follow(inputs._replace(normals=normals, draws=draws))

        return _steps_across(claim, moved, aside.shape, switches, widths[switches])

    def if_needed(given: tuple[Array, ...]) -> Batch:
        nothing = jnp.zeros((size, claim.problem.outputs))
        return jax.lax.cond(given[0].any(), measure, lambda *_: nothing, *given[1:])

    steps = jax.lax.map(if_needed, tuple(a.reshape(-1, size) for a in (shares, paths, switches)))
    weights = steps.reshape(count, -1) * (shares * densities[paths, switches])[:, None]
    return Sites(paths, switches, finite_or_zero(weights))


def _deviations(levels: Batch, slopes: Batch) -> Array:
    """For each switch, the scale on which its density is smooth near zero.

    That is the lesser of its spread and of what a unit of noise does to it there. `slopes` are
    along a random direction for each path.
    """

    def typical(sizes: Batch, weights: Batch) -> Array:
        weights = finite_or_zero(weights) * (sizes != 0)
        logarithms = finite_or_zero(jnp.log(jnp.abs(sizes)))
        return jnp.exp(jnp.sum(weights * logarithms, axis=0) / weights.sum(axis=0)) / _OF_NORMAL

    moves = 1.0 * (slopes != 0)
    scales: Array = jnp.full(levels.shape[1], jnp.inf)
    for _ in range(3):
        scales = typical(slopes, moves / (1 + (2 * levels / scales[None]) ** 4))
    others = jax.random.permutation(jax.random.key(0), len(levels))
    return jnp.fmin(scales, typical(levels - levels[others], moves * moves[others]) / 2**0.5)


def _drawn(odds: Array, count: int, key: jax.Array) -> tuple[Array, Array]:
    """Systematic sampling, of none twice. Also returns the inverse of the chance of each, or 0."""
    odds = finite_or_zero(odds)
    gain = count / (odds.sum() + 1)
    for _ in range(4):  # What the certain ones cannot take goes to the rest.
        gain *= count / (jnp.minimum(gain * odds, 1).sum() + 1)
    chances = jnp.minimum(gain * odds, 1)
    ends = jnp.cumsum(chances)
    marks = np.arange(count) + jax.random.uniform(jax.random.fold_in(key, 1))
    places = jnp.searchsorted(ends, marks).clip(max=len(odds) - 1)
    return places, finite_or_zero((marks < ends[-1]) / chances[places])


def _steps_across(
    claim: Claim,
    follow: Callable[[Batch], Collected],
    shape: tuple[int, ...],
    switches: Array,
    widths: Array,
) -> Batch:
    """J, for one switch of each path. `follow` takes a move of their noise, of this shape."""
    rows = np.arange(len(switches))

    def own(found: Collected) -> Array:
        return found.switches[rows, switches] / widths

    level, pullback = jax.vjp(lambda move: own(follow(move)), jnp.zeros(shape))
    slopes = _beside_roots(claim.problem, finite_or_zero(pullback(jnp.ones_like(level))[0]))
    # A unit of it adds one to the level, as far as that is linear.
    across = finite_or_zero(slopes / _squares(slopes))

    def turn(carry: Tree, index: Array) -> tuple[Tree, Tree]:
        """The last two turns read the sides, and the others take secant steps."""
        earlier, earlier_level, root = carry
        is_secant = index < _SECANT_STEPS
        side = jnp.maximum(_SIDE, jnp.abs(root - earlier)) * (2 * (index - _SECANT_STEPS) - 1)
        found = follow((root + ~is_secant * side)[:, None, None, None] * across)
        step = finite_or_zero(own(found) * (root - earlier) / (own(found) - earlier_level))
        moved = root, own(found), root - step.clip(-1, 1)
        return jax.tree.map(lambda *a: jnp.where(is_secant, *a), moved, carry), found[:2]

    start = jnp.zeros_like(level), level, -level
    values, levels = jax.lax.scan(turn, start, np.arange(_SECANT_STEPS + 2))[1]
    # A program may compare the same numbers twice, and each copy then sees all of J.
    flips = (levels[-1] > 0) != (levels[-2] > 0)
    return (flips[rows, switches] / flips.sum(axis=1))[:, None] * (values[-1] - values[-2])


def _beside_roots(problem: Problem, slopes: Batch) -> Batch:
    """If others act, without the noises of square-root states: a path is far from linear there."""
    if (roots := problem.dynamics.square_root_states) is None:
        return slopes
    sigma = problem.dynamics.sigma(0.0, jnp.where(roots, 1, problem.x0))
    if sigma.ndim < 2:
        others = slopes * ~roots[None, None, None]
    else:
        noises = sigma * roots[:, None]
        others = slopes - slopes @ jnp.linalg.pinv(noises) @ noises
    return jnp.where(_squares(others) > _LEAST_SHARE * _squares(slopes), others, slopes)


def _squares(noise: Batch) -> Batch:
    return jnp.sum(noise**2, axis=(1, 2, 3), keepdims=True)
