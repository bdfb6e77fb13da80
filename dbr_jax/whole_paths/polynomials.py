"""Every weight of the model is a polynomial in time, so that all times share their data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Array, Tree
from dbr_jax.whole_paths.model import TRUNK

_MOST_PERIODS = 16  # Between dates. Up to so many have a term of their own.
_OF_DATES = 0.5  # The say of such terms.


class Polynomials(NamedTuple):
    """At each time of the grid."""

    terms: Array  # (times, terms): Chebyshev's, with less say for the higher ones.
    fading: Array  # (times,): zero at the horizon, unless the model has an anchor.

    @classmethod
    def of(cls, plan: Plan) -> "Polynomials":
        """Their clock is √(T − t) for one half, and the steps that are left for the other."""
        times, count = plan.times, plan.model.terms
        clock = (np.sqrt(1 - times / times[-1]) + np.linspace(1, 0, len(times))) / 2
        terms = np.polynomial.chebyshev.chebvander(2 * clock - 1, count - 1)
        terms = np.column_stack([terms / np.arange(1, count + 1), *_of_dates(plan, clock)])
        return cls(terms, np.ones_like(clock) if plan.model.is_anchored else clock)

    def weights(self, coefficients: Tree) -> Tree:
        def at_times(name: str) -> Tree:
            return jax.tree.map(lambda a: jnp.tensordot(self._of(name), a, 1), coefficients[name])

        return {name: at_times(name) for name in coefficients}

    def coefficients(self, weights: Tree) -> Tree:
        """On the host: the inverse of `weights`."""

        def fitted(name: str) -> Tree:
            inverse = np.linalg.pinv(self._of(name), rtol=np.finfo(np.float32).eps ** 0.5)
            return jax.tree.map(lambda a: np.tensordot(inverse, a, 1), weights[name])

        return {name: fitted(name) for name in weights}

    def _of(self, name: str) -> Array:
        return self.terms if name == TRUNK else self.terms * self.fading[:, None]

    def smoothed(self, array: np.ndarray) -> np.ndarray:
        """On the host: from the start of each step to all times."""
        return self.terms @ np.linalg.lstsq(self.terms, np.concatenate([array, array[-1:]]))[0]


def _of_dates(plan: Plan, clock: np.ndarray) -> list[np.ndarray]:
    """u changes abruptly at a date, and as a root just before it."""
    times = plan.times
    dates = times[1:-1][((plan.dates > 0) | plan.exercise)[1:-1]]
    if not len(dates):
        return []
    period, edges = np.searchsorted(dates, times, "right"), np.r_[0, dates, times[-1]]
    nearness = 1 - np.sqrt((edges[period + 1] - times) / np.diff(edges)[period])
    own = [period == each for each in range(len(dates)) if len(dates) < _MOST_PERIODS]
    return [_OF_DATES * term for term in (nearness, nearness * clock, *own)]
