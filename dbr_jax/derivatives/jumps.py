"""The part of a derivative that paths miss: how many of them cross a jump as a number changes.

If F jumps by J where a switch s is zero, its derivative has the term J δ(s) ds. A kernel stands in
for δ. Each path looks at one switch, chosen for being near, and measures J by evaluating F itself
on both sides. So a `where` that does not jump adds nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.sampling.randomness import normal_share
from dbr_jax.traced.calculus import finite_or_zero
from dbr_jax.traced.dynamics import Dynamics

_WIDTH = 0.5  # Of the kernel, in deviations. Its bias is then 0.01% of a normal density.
_SPREAD_SHARE = 0.4  # The cloud's own spread serves where a state has no noise, as an average does.
_NEWTON_STEPS = 2
_SIDES = np.array([-3, -1, 1, 3]) * 0.01  # In widths of the kernel.
_JUMP = np.array([0.5, -1.5, 1.5, -0.5])  # Extends each side in a line, which cancels a kink.
_PROBES = 2


class Site(NamedTuple):
    """One path's estimate of the term: `weight` times the change in the switch at `index`."""

    index: Any
    level: Any  # The value of that switch.
    weight: Any  # (n,)

    def term(self, switches: jax.Array) -> jax.Array:
        """Zero, with the derivative that the jump adds."""
        return self.weight * finite_or_zero(switches[self.index] - self.level)


class Scatter(NamedTuple):
    """The scale on which the density of the paths is smooth."""

    time: Any  # For which noise has acted since paths were last sorted by a date.
    spread: Any  # (d,): the mean deviation of the paths in the chart, scaled to that time.
    widening: Any  # Of the kernel.


def no_site(outputs: int) -> Site:
    return Site(jnp.zeros((), int), jnp.zeros(()), jnp.zeros(outputs))


def draws_per_site(dynamics: Dynamics, dim: int) -> int:
    return _PROBES * (dynamics.noises + dim) + 1


def find_site(
    value: Callable[[jax.Array], jax.Array],
    switches: Callable[[jax.Array], jax.Array],
    dynamics: Dynamics,
    t: Any,
    x: jax.Array,
    scatter: Scatter,
    draws: jax.Array,
) -> Site:
    """`value` and `switches` are functions of the state, and `draws` are standard normal."""
    m, root = dynamics.noises, jnp.sqrt(scatter.time)
    spread = _SPREAD_SHARE * scatter.spread * dynamics.chart_unit(x)

    def shift(noise: jax.Array) -> jax.Array:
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
    bend = jax.jvp(lambda x: dynamics.diffuse(t, x, noise), (x,), (across,))[1]
    width = (
        scatter.widening * _WIDTH / (1 + finite_or_zero(jnp.sqrt(bend @ bend / (across @ across))))
    )

    def newton(_: Any, distance: jax.Array) -> jax.Array:
        level, slope = jax.jvp(lambda s: switches(x + s * across)[index], (distance,), (1.0,))
        return distance - level / slope

    distance = -levels[index] / steepness
    density = _kernel(distance / width) / (width * steepness)
    distance = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, distance)
    sides = x[None] + (distance + width * _SIDES)[:, None] * across[None]
    # A program may compare the same numbers twice, and each copy then sees the whole jump.
    before, after = jax.vmap(switches)(sides[1:3])
    copies = jnp.sum((before > 0) != (after > 0))
    weight = _JUMP @ jax.vmap(value)(sides) * density * odds.sum() / (odds[index] * copies)
    return Site(index, levels[index], finite_or_zero(weight))


def _kernel(distance: jax.Array) -> jax.Array:
    """Of fourth order, and zero beyond ±1."""
    square = jnp.minimum(distance**2, 1)
    return 105 / 64 * (1 - square) ** 2 * (1 - 3 * square)
