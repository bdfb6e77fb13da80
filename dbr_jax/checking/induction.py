"""Backward induction along the particles of a sweep, for an equation with decisions.

Let e be the sum of the residuals that a path has still to meet. A decision D maps it to J e, with J
its Jacobian at the learned y: the mean is then the value of the learned policy. It also maps it to
D(y + e) − D(y), which is the best decision with foresight: for a holder's decisions the mean is the
dual bound (Rogers 2002). The gap between the two bounds the loss of a wrong choice.

Going backwards, all of this needs only products with J, and so is linear in the number of modes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import finite_or_zero, over_points
from dbr_jax.runtime.arrays import Array, Batch, Flag, Value
from dbr_jax.runtime.devices import Layout
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.resident import read
from dbr_jax.stepping.crossing import Crossing, Instant
from dbr_jax.stepping.feynman_kac import size_of, weighted
from dbr_jax.stepping.problem import Problem


class Collected(NamedTuple):
    """Weighted sums along a path from one decision to the next, each (..., n)."""

    residuals: Array
    step_change: Array  # These two are as in `SweepMeans`.
    remainder: Array


class ToCome(NamedTuple):
    """The same up to the horizon, under the learned policy."""

    residuals: Array
    step_change: Array
    remainder: Array
    gap: Array  # What foresight adds,
    gap_size: Array  # and the sum of the sizes of its terms, which differ in sign in a game.
    margin: Array  # What decisions add to u at times that stand in for continuous time,
    margin_size: Array
    continuation_premium: Array  # By how much continuing won, on the date before such a stop.


class Decided(NamedTuple):
    """An instant with a decision, after which Γ starts again as a multiple of the identity."""

    instant: Instant
    is_regular: Flag  # See `grid.are_regular`.
    crossing: Crossing
    y: Batch  # The learned u just after it.
    weight: Batch  # Γ on arrival.


def induct(
    layout: Layout, problem: Problem, collected: list[Collected], instants: list[Decided]
) -> ToCome:
    """`collected` has one entry before each of the `instants`, and one after the last."""
    zeros = np.zeros(collected[0].residuals.shape)
    later, wins = layout.put_block((ToCome(*[zeros] * len(ToCome._fields)), zeros > 0))
    for after, (instant, is_regular, *arrays) in zip(collected[:0:-1], instants[::-1], strict=True):
        later, wins = _decide(problem, instant, is_regular, *arrays, after, later, wins)
    return _with(*read((collected[0], later)))


def _with(collected: Collected, later: ToCome) -> ToCome:
    return later._replace(**{k: getattr(later, k) + a for k, a in collected._asdict().items()})


@program
def _decide(
    problem: Problem, instant: Instant, is_regular: Flag, *points: Batch
) -> tuple[ToCome, Batch]:
    """Also returns where a regular decision won."""

    def at(
        crossing: Crossing, y: Value, weight: Array, after: Collected, later: ToCome, wins: Array
    ) -> tuple[ToCome, Array]:
        later = jax.tree.map(lambda a: finite_or_zero(a / size_of(weight)), _with(after, later))
        if problem.traits.stops and not problem.traits.updates:
            assert crossing.choice is not None and crossing.choice.offer is not None
            premium = finite_or_zero(wins * jnp.maximum(y - crossing.choice.offer, 0))
            later = later._replace(continuation_premium=later.continuation_premium + premium)

        def through(decision: jax.tree_util.Partial, y: Value, later: ToCome) -> tuple:
            value, push = jax.linearize(decision, y)
            foresight, policy = later.residuals + later.gap, ToCome(*map(push, later))
            gain = finite_or_zero(decision(y + foresight) - value - push(foresight))
            gain = jnp.where(jnp.abs(gain) > 2 * jnp.finfo(y.dtype).eps * jnp.abs(value), gain, 0)
            return value, policy._replace(
                gap=policy.gap + gain,
                gap_size=jnp.abs(policy.gap_size) + jnp.abs(gain),
                remainder=jnp.abs(policy.remainder),
                margin_size=jnp.abs(policy.margin_size),
            )

        partial = jax.tree_util.Partial
        decided, later = through(partial(problem.decide, crossing.choice), y, later)
        margin = is_regular * (decided - y)
        later = later._replace(
            margin=later.margin + margin, margin_size=later.margin_size + jnp.abs(margin)
        )
        later = through(partial(problem.before_events, instant, crossing), decided, later)[1]
        return jax.tree.map(lambda a: weighted(weight, a), later), margin > 0

    return over_points(at)(*points)
