"""The part of a derivative that paths miss: how many of them cross a discontinuity.

If F steps by J where a switch s is zero, its derivative has the term J δ(s) ds. A kernel stands in
for δ. Each path looks at one switch, chosen for being near, and measures J by evaluating F itself
on both sides. So a `where` that is continuous adds nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.dynamics.base import Dynamics
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.numerics.discontinuities import kernel
from dbr_jax.runtime.arrays import Array, Batch, Index, Scalar, State, Value
from dbr_jax.runtime.randomness import normal_share

_WIDTH = 0.5  # Of the kernel, in deviations. Its bias is then 0.01% of a normal density.
_SPREAD_SHARE = 0.4  # The cloud's own spread serves where a state has no noise, as an average does.
_NEWTON_STEPS = 2
_SIDES = np.array([-3, -1, 1, 3]) * 0.01  # In widths of the kernel.
_ACROSS = np.array([0.5, -1.5, 1.5, -0.5])  # Extends each side in a line, which cancels a kink.
_PROBES = 2


class Site(NamedTuple):
    """One path's estimate of the term: `weight` times the change in that `switch`."""

    switch: Index
    level: Scalar  # The value of that switch.
    weight: Value

    def term(self, switches: Array) -> Array:
        """Zero, with the derivative that the discontinuity adds."""
        return self.weight * finite_or_zero(switches[self.switch] - self.level)


class Smoothness(NamedTuple):
    """The scale on which the density of the paths is smooth."""

    time: Scalar  # For which noise has acted since paths were last sorted by a date.
    spread: State  # (d,): the mean deviation of the paths in the chart, scaled to that time.
    widening: Scalar  # Of the kernel.


def draws_per_site(dynamics: Dynamics, dim: int) -> int:
    return _PROBES * (dynamics.noises + dim) + 1


def locate(
    switches: Callable[[Array], Array],
    dynamics: Dynamics,
    t: Scalar,
    x: Array,
    smoothness: Smoothness,
    draws: Array,
) -> tuple[Site, Batch]:
    """A site for J = 1, and the points that measure J. `draws` are standard normal."""
    m, root = dynamics.noises, jnp.sqrt(smoothness.time)
    spread = _SPREAD_SHARE * smoothness.spread * dynamics.chart.unit(x)

    def shift(noise: Array) -> Array:
        return dynamics.diffuse(t, x, root * noise[:m]) + spread * noise[m:]

    levels, push = jax.linearize(lambda noise: switches(x + shift(noise)), jnp.zeros(m + len(x)))
    # Rough distances, from a few random directions, only decide which switch is looked at.
    rough = jnp.abs(jax.vmap(push)(draws[:-1].reshape(_PROBES, -1))).mean(axis=0)
    odds = finite_or_zero(1 / (1 + jnp.abs(levels / rough) ** 3)) * (rough > 0)
    chosen = jnp.cumsum(odds) < normal_share(draws[-1]) * odds.sum()
    index = jnp.minimum(chosen.sum(), len(levels) - 1)
    (normal,) = jax.linear_transpose(push, draws[: m + len(x)])(jax.nn.one_hot(index, len(levels)))
    steepness = jnp.linalg.norm(normal := finite_or_zero(normal))
    normal /= steepness

    # A step that is long beside the change in σ would leave a price's domain.
    across, noise = shift(normal), root * normal[:m]
    change = jax.jvp(lambda x: dynamics.diffuse(t, x, noise), (x,), (across,))[1]
    width = (
        smoothness.widening
        * _WIDTH
        / (1 + finite_or_zero(jnp.sqrt(change @ change / (across @ across))))
    )

    def newton(_: Index, distance: Array) -> Array:
        level, slope = jax.jvp(lambda s: switches(x + s * across)[index], (distance,), (1.0,))
        return distance - level / slope

    distance = -levels[index] / steepness
    density = kernel(distance / width) / (width * steepness)
    distance = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, distance)
    sides = x[None] + (distance + width * _SIDES)[:, None] * across[None]
    # A program may compare the same numbers twice, and each copy then sees all of J.
    before, after = jax.vmap(switches)(sides[1:3])
    copies = jnp.sum((before > 0) != (after > 0))
    return Site(index, levels[index], density * odds.sum() / (odds[index] * copies)), sides


def measured(site: Site, at_sides: Batch) -> Site:
    return site._replace(weight=finite_or_zero(site.weight * (_ACROSS @ at_sides)))
