"""The times of the paths: pieces that end on dates, each in the same number of steps."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.equation import TIME_ROUNDING
from dbr_jax.runtime.arrays import Array, Scalar, static

_LEAST_PIECES = 4  # Of the horizon, so that a long wait between dates gets more steps.
_SHORTEST = 1e-12  # Of the horizon. The root of a shorter step would have no slope.


class Grid(struct.PyTreeNode):
    ends: Array  # (pieces + 1,), from 0 to the horizon.
    dates: Array  # (pieces,): that of the events at the end of each, or 0.
    may_stop: Array  # (pieces,)
    observed: Array  # (k,): the places among `ends` at which a payoff reads the path.
    steps: int = static()  # In each piece. With more than one, a grid of half as many runs too.

    @classmethod
    def of(cls, horizon: float, dates: list[float], observed: np.ndarray, steps: int) -> Self:
        """From plain times. With no `steps`, each wait between two of them is one exact step."""
        knots = np.unique([0.0, *dates, horizon])
        others = np.unique(observed[_distances(observed, knots) > TIME_ROUNDING * horizon])
        knots = np.union1d(knots, others)
        longest = horizon / (min(_LEAST_PIECES, steps // 2) if steps > 2 and len(knots) > 2 else 1)
        counts = np.ceil(np.diff(knots) / longest - TIME_ROUNDING).clip(min=1).astype(int)
        pieces = (np.linspace(*each, False) for each in zip(knots, knots[1:], counts, strict=False))
        ends = np.concatenate([*pieces, knots[-1:]])
        numbers = np.zeros(len(ends), int)
        numbers[np.searchsorted(ends, dates)] = 1 + np.arange(len(dates))
        places = np.searchsorted(ends, observed + TIME_ROUNDING * horizon, "right") - 1
        never = np.zeros(len(ends) - 1, bool)
        return cls(ends, numbers[1:], never, places, _in_each(steps, len(never)))

    @classmethod
    def of_traced(cls, horizon: Scalar, events: Array, observed: Array, steps: int) -> Self:
        """Each event has a date of its own. A time outside [0, horizon] makes all of them NaN."""
        knots, rounding = jnp.append(events, observed), TIME_ROUNDING * horizon
        order = jnp.argsort(jnp.append(events, observed + rounding))
        ends = jnp.hstack([0, knots[order], horizon])
        ends *= jnp.where((jnp.diff(ends).min() >= -2 * rounding) & (horizon > 0), 1, jnp.nan)
        dates = jnp.append(jnp.where(order < len(events), order + 1, 0), 0)
        places = 1 + jnp.argsort(order)[len(events) :]
        return cls(ends, dates, np.zeros(len(dates), bool), places, _in_each(steps, len(dates)))

    @property
    def pieces(self) -> int:
        return len(self.dates)

    def steps_at(self, shift: Scalar | None = None) -> tuple[Array, Array]:
        """Where the steps start and how long they are, each (pieces, steps).

        A `shift` in (0, 1) moves the times within the pieces by up to half a step either way, and
        holds them there as the dates move: what they meet is tied to the clock.
        """
        ends, shares = jnp.asarray(self.ends), np.arange(self.steps + 1) / self.steps
        lengths = jnp.maximum(jnp.diff(ends), _SHORTEST * ends[-1])[:, None]
        if shift is None:
            h = lengths / self.steps * np.ones((1, self.steps))
            return ends[:-1, None] + lengths * shares[None, :-1], h
        inner = ends[:-1, None] + lengths * (shares[None, 1:-1] + (shift - 0.5) / self.steps)
        times = jnp.hstack([ends[:-1, None], jax.lax.stop_gradient(inner), ends[1:, None]])
        return times[:, :-1], jnp.maximum(jnp.diff(times), _SHORTEST * ends[-1])


def _distances(times: np.ndarray, knots: np.ndarray) -> Any:
    later = np.searchsorted(knots, times).clip(1, len(knots) - 1)
    return np.minimum(np.abs(times - knots[later - 1]), np.abs(times - knots[later]))


def _in_each(steps: int, pieces: int) -> int:
    return 2 * math.ceil(steps / pieces / 2) or 1
