"""Sequential Monte Carlo: the one loop over weighted particles, and its one resampler.

A caller gives a schedule, of times or of temperatures, and a move, which takes the particles
through one stage under the caller's own measure and weighs them (Del Moral 2004). Arrays have the
shape (groups, points), and the groups are independent of each other.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from dbr_jax.runtime.arrays import Array
from dbr_jax.runtime.resident import namespace, read, resident

Stage = TypeVar("Stage")


class Resampling(NamedTuple):
    """How particles are chosen before a stage.

    Attributes:
        most_uneven: The number of particles over their effective number, beyond which a group is
            resampled. At 1.3 the weights still lose little, and few ancestors are lost.
        order: Keys by which they are sorted first, so that neighbours stand in for each other.
        interest: A particle's chance is its weight times this, which its new weight undoes.
    """

    most_uneven: float = 1.3
    order: Array | None = None
    interest: np.ndarray | float = 1.0


ALWAYS, NEVER = Resampling(most_uneven=0.0), Resampling(most_uneven=np.inf)


class Selection(NamedTuple):
    """For each particle."""

    ancestors: np.ndarray  # The one in its group whose place it takes,
    factors: np.ndarray  # what that multiplies its weight by,
    log_weights: np.ndarray  # and the result.

    def of(self, array: np.ndarray) -> np.ndarray:
        """The ancestors' entries of an array, which may have further axes."""
        return array[np.arange(len(array))[:, None], self.ancestors]


def sweep(
    random: np.random.Generator,
    log_weights: np.ndarray,
    schedule: Iterable[Stage],
    move: Callable[[Stage, Selection], np.ndarray],
    resampling: Callable[[Stage], Resampling] = lambda stage: Resampling(),
) -> np.ndarray:
    """The last logarithms of the weights. `move` returns those after its stage.

    The schedule is read one stage at a time, so it may depend on what the moves have found.
    """
    for stage in schedule:
        log_weights = move(stage, resample(random, log_weights, resampling(stage)))
    return log_weights


def log_means(log_weights: np.ndarray) -> np.ndarray:
    """For each group, of the mean weight: an unbiased estimate of the normalising constant."""
    return special.logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1])


def resample(random: np.random.Generator, log_weights: np.ndarray, rule: Resampling) -> Selection:
    """Systematic resampling (Kitagawa 1996). It keeps the mean of any weighted sum."""
    chances = _chances(log_weights, rule)
    if isinstance(is_uneven := chances.is_uneven, np.ndarray):
        offsets = np.zeros(len(is_uneven))
        offsets[is_uneven] = random.random(is_uneven.sum())
    else:  # Which groups need one is known only on the device.
        offsets = random.random(len(is_uneven))
    return _selected(log_weights, chances, offsets)


class _Chances(NamedTuple):
    order: np.ndarray
    shares: np.ndarray  # In that order.
    is_uneven: np.ndarray  # For each group.


@resident
def _chances(log_weights: np.ndarray, rule: Resampling) -> _Chances:
    xp, (log_weights, rule) = namespace(), read((log_weights, rule))
    order = xp.indices(log_weights.shape)[1] if rule.order is None else xp.argsort(rule.order)
    with np.errstate(invalid="ignore"):  # A group with no weight left has no shares, and stays.
        logs = log_weights + xp.log(rule.interest)
        chances = xp.exp(logs - logs.max(axis=1, keepdims=True))
        shares = xp.take_along_axis(chances / chances.sum(axis=1, keepdims=True), order, axis=1)
    return _Chances(order, shares, shares.shape[1] * xp.sum(shares**2, axis=1) > rule.most_uneven)


@resident
def _selected(log_weights: np.ndarray, chances: _Chances, offsets: np.ndarray) -> Selection:
    xp, (log_weights, (order, shares, is_uneven)) = namespace(), read((log_weights, chances))
    count, is_uneven = order.shape[1], is_uneven[:, None]
    sums = xp.cumsum(xp.where(is_uneven, shares, 1), axis=1)
    marks = (xp.arange(count) + 1 - offsets[:, None]) / count  # In (0, 1]: no share of 0 is hit.
    chosen = xp.stack(list(map(xp.searchsorted, sums / sums[:, -1:], marks)))
    ancestors = xp.where(is_uneven, xp.take_along_axis(order, chosen, axis=1), order)
    factors = 1 / xp.where(is_uneven, count * xp.take_along_axis(shares, chosen, axis=1), 1)
    inherited = xp.take_along_axis(log_weights, ancestors, axis=1)
    return Selection(ancestors, factors, inherited + xp.log(factors))
