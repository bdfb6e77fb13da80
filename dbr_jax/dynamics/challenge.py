"""Sets fresh actions against those that a Hamiltonian's search finds.

A form that was read from slopes cannot see a fixed cost, a narrow dip or a far kink. Values can.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import TINY64, Array, Batch, Scalar, State
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program

if TYPE_CHECKING:
    from dbr_jax.dynamics.hamiltonian import Hamiltonian

POINTS = 1024
KNOWN_ACTIONS = 12
LEAST_GAIN = 1e-6  # Of the terms of the Hamiltonian: a few times the rounding of float32.
FARTHEST = 1e12  # Along an open side, challengers have all sizes from its inverse up to this.
_CHALLENGERS = 256  # At each point, in each round.
_ROUNDS = 4  # After the first, winners are challenged in turn, which takes them to their minima.
_NEAREST = 1e-4  # The shortest move from the incumbent, as a share of the longest.
_AT_LIMITS = 0.1  # Of a box: fresh entries overshoot it by this much, and so land on its limits.


class Situations(NamedTuple):
    """Where an action is to be chosen, with one row each."""

    t: Batch
    x: Batch
    gradient: Batch
    hessian: Batch | None


class Outcome(NamedTuple):
    """For each situation."""

    gains: np.ndarray  # By how much the winner beats the search's action,
    sizes: np.ndarray  # beside the terms of the Hamiltonian.
    winners: np.ndarray
    is_bounded: np.ndarray  # Whether the search's own action is.

    def distinct_winners(self, known: Array | None) -> np.ndarray:
        """That of the largest gain, and then each time the one farthest from those taken."""
        winners = self.winners[np.argsort(-self.gains)[: max(np.count_nonzero(self.gains), 1)]]
        if known is not None:
            winners = np.concatenate([winners, known])
        units = np.ptp(winners, axis=0).astype(float) + TINY64
        taken, distances = [0], np.full(len(winners), np.inf)
        for _ in range(KNOWN_ACTIONS - 1):
            gaps = np.abs((winners - winners[taken[-1]]) / units).max(axis=1)
            distances = np.minimum(distances, gaps)
            taken.append(int(distances.argmax()))
        return winners[taken]


class _Challengers(NamedTuple):
    """One row each. All points share them, and each mixes in uniform numbers of its own."""

    shift: Array  # (k,): is added to those, modulo one.
    changes: Array  # (k,): the entries in which it differs from the incumbent.
    is_fresh: Array  # Whether they are drawn anew, or else moved.
    is_common: Array  # Whether they all take the same number.
    is_zero: Array
    nearness: Array  # Of a move.
    size: Array  # Of a fresh entry with an open side.


def challenge(
    hamiltonian: Hamiltonian, situations: Situations, random: np.random.Generator
) -> Outcome:
    """There are `POINTS` situations."""
    hamiltonian, situations = LOCAL.put((hamiltonian, situations))
    actions, first, sizes, is_bounded = fetch(_incumbents(hamiltonian, situations))
    values = first
    for _ in range(_ROUNDS):
        drawn = random.random(actions.shape), _draw(random, actions.shape[1])
        actions, values = fetch(_contest(hamiltonian, situations, actions, values, *drawn))
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(first.astype(float) - values, posinf=0)
        gains *= gains > LEAST_GAIN * sizes
        if not (gains * is_bounded).any() and is_bounded.any():
            break
    return Outcome(gains, np.nan_to_num(sizes, posinf=0), actions, is_bounded)


def _draw(random: np.random.Generator, size: int) -> _Challengers:
    def chance(share: float) -> np.ndarray:
        return random.random(_CHALLENGERS) < share

    one = np.arange(size) == random.integers(size, size=(_CHALLENGERS, 1))
    shares = random.choice([0, 0.5, 1], (_CHALLENGERS, 1))
    return _Challengers(
        shift=random.random((_CHALLENGERS, size)),
        changes=one | (random.random((_CHALLENGERS, size)) < shares),
        is_fresh=chance(0.5),
        is_common=chance(0.2),
        is_zero=chance(0.1),
        nearness=_NEAREST ** random.random(_CHALLENGERS),
        size=FARTHEST ** random.uniform(-1, 1, _CHALLENGERS),
    )


@program
def _incumbents(hamiltonian: Hamiltonian, situations: Situations) -> tuple[Batch, ...]:
    def at(t: Scalar, x: State, gradient: State, hessian: Array | None) -> tuple[Array, ...]:
        action, box = hamiltonian.best(t, x, gradient, hessian), hamiltonian.box
        objective = hamiltonian.objective(t, x, gradient, hessian)
        # Where doing nothing is best, all its terms vanish. Those of another action do not.
        other = jnp.where(jnp.isfinite(box.high), (box.inner + box.high) / 2, box.inner)
        terms = jnp.stack([objective(action), hamiltonian.cost(t, x, action)])
        size = jnp.abs(terms).sum() + jnp.abs(hamiltonian.push(t, x, other) @ gradient)
        return action, terms[0], size, hamiltonian.is_bounded(action)

    return jax.vmap(at)(*situations)


@program
def _contest(
    hamiltonian: Hamiltonian,
    situations: Situations,
    incumbents: Batch,
    values: Batch,
    uniforms: Batch,
    challengers: _Challengers,
) -> tuple[Batch, Batch]:
    low, high, inner, _ = hamiltonian.box
    is_closed = jnp.isfinite(high - low)

    def at(
        own: _Challengers, situation: Situations, action: Array, value: Scalar, uniform: Array
    ) -> tuple[Array, Array]:
        share = (uniform + own.shift) % 1
        signed = 2 * jnp.where(own.is_common, share[0], share) - 1
        across = inner + signed * (high - low) * (0.5 + _AT_LIMITS)
        fresh = jnp.where(own.is_zero, 0, jnp.where(is_closed, across, signed * own.size))
        length = jnp.where(is_closed, high - low, jnp.abs(action) + jnp.abs(action - inner))
        tried = jnp.where(own.is_fresh, fresh, action + signed * own.nearness * length)
        tried = jnp.clip(jnp.where(own.changes, tried, action), low, high)
        found = hamiltonian.objective(*situation)(tried)
        wins = jnp.isfinite(found) & ~(found >= value)
        return jnp.where(wins, tried, action), jnp.where(wins, found, value)

    def turn(state: tuple[Batch, Batch], own: _Challengers) -> tuple[tuple[Batch, Batch], None]:
        return jax.vmap(at, (None, 0, 0, 0, 0))(own, situations, *state, uniforms), None

    return jax.lax.scan(turn, (incumbents, values), challengers)[0]
