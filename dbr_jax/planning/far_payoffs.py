"""Whether a payoff that no ordinary path collects is large enough to matter.

Paths run with their noise stretched by a factor c. If a share q of them collects more than some
level, then about Φ(c Φ⁻¹(q)) of the true paths do. That is exact for a half-space of the noise, in
any dimension, and too large for other shapes, so the least over several c is taken.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from dbr_jax.planning.samples import CoefficientSamples, known
from dbr_jax.runtime.arrays import Batch, State, Value
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import EXPLORING, cross_paths, step_paths

_STRETCHES = np.array([1, 1.25, 1.5, 2, 3, 4])
_STEPS, _READ_EVERY = 32, 8  # Rewards and sources are read after some of the steps only.
_USUAL, _BEYOND = 0.99, 8  # A far payoff is so many times this quantile of the ordinary ones.
MATTERS = 1e-3  # Of the mean size of the other payoffs.
_SEEN = 1e-4  # A chance. The check's paths and their inner samples meet what is likelier.


class FarPayoffs(NamedTuple):
    level: float = 0.0  # From which a payoff is far.
    masses: tuple[float, float] = (0.0, 0.0)  # Their part of the mean: the losses', the gains'.
    usual: float = 0.0  # The mean size of the others.
    extremes: tuple[float, float] = (0.0, 0.0)  # The largest loss and gain, where those matter.


def measure_far_payoffs(
    problem: Problem, samples: CoefficientSamples, dates: Sequence[float]
) -> FarPayoffs:
    """`samples` only gives the shape of its points, whose programs are compiled already."""
    if not problem.timeline.has_terminal or problem.traits.reads_solution:
        return FarPayoffs()
    groups = np.arange(len(samples.x)) % len(_STRETCHES)
    collected = _collect(problem, samples, dates, _STRETCHES[groups])
    ordinary = np.abs(collected[groups == 0]).max(axis=1)
    level = _BEYOND * float(np.quantile(ordinary, _USUAL))
    losses, gains = (_mass((sign * collected).max(axis=1), groups, level) for sign in (-1, 1))
    usual = float(np.minimum(ordinary, level).mean())
    worst, best = float(collected.min()), float(collected.max())
    extremes = worst * (losses > MATTERS * usual), best * (gains > MATTERS * usual)
    return FarPayoffs(level, (losses, gains), usual, extremes)


def _mass(payoffs: np.ndarray, groups: np.ndarray, level: float) -> float:
    """The integral, from `level` up, of the chance to collect more."""
    levels = np.unique(np.append(payoffs[payoffs > level], level))
    chances = np.ones(len(levels) - 1)
    for group, stretch in enumerate(_STRETCHES):
        own = np.sort(payoffs[groups == group])
        hits = len(own) - np.searchsorted(own, levels[1:])
        shares = (hits + 1) / (len(own) + 2)
        chances = np.minimum(chances, special.ndtr(stretch * special.ndtri(shares)))
    return float(np.diff(levels) @ np.minimum(chances, _SEEN))


def _collect(
    problem: Problem, samples: CoefficientSamples, dates: Sequence[float], stretches: np.ndarray
) -> np.ndarray:
    """(paths, n): the payments, the sources and the largest reward of each path, with its g."""
    placed, random, count = LOCAL.put(problem), Random(LOCAL, 0, Stream.PROBE, 5), len(stretches)
    horizon, date_at = float(problem.horizon), {time: date for date, time in enumerate(dates, 1)}
    is_exact = problem.dynamics.exact and not problem.extensions
    every = 1 if is_exact else _READ_EVERY
    even = np.linspace(0, horizon, _STEPS // _READ_EVERY * every + 1)
    x = start = np.tile(problem.x0, (count, 1))
    total = reward = np.zeros((count, problem.outputs))
    has_source = problem.driver is not None and problem.driver.reads(1)
    for t, end in itertools.pairwise(np.union1d(even, dates)):
        noise = stretches[:, None] * random.host.normal(size=(count, problem.noises))
        draws = random.uniforms(count, problem.draws) if problem.draws else None
        given = (*LOCAL.put((t, end - t)), x, noise, draws, start, None)
        x = step_paths(placed.without_payoffs, EXPLORING, *given).x
        if date := date_at.get(end):
            instant = LOCAL.put(Instant(end, date))
            crossing = cross_paths(placed, instant, x)
            paid = (
                _worth_of_nothing(placed, instant, x) if problem.traits.updates else crossing.paid
            )
            x, total = crossing.x, total + known(fetch(paid))
        if end in even[::every]:
            here = samples.at(t=np.full(count, end), x=x, y=0 * samples.y, z=0 * samples.z)
            if has_source:
                total = total + every * even[1] * known(here.driver.value)
            for values in (
                known(here.reward.value).reshape(count, -1, problem.outputs).swapaxes(0, 1)
            ):
                reward = np.maximum(reward, values)
    return total + reward + known(samples.at(x=x).terminal.value)


@program
def _worth_of_nothing(problem: Problem, instant: Instant, x: Batch) -> Batch:
    """u before an instant, if it is zero after it."""

    def at(x: State) -> Value:
        return problem.value_before(instant, problem.cross(instant, x), jnp.zeros(problem.outputs))

    return jax.vmap(at)(x)
