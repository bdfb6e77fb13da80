"""What the paths of a stationary problem would still collect after their sweep has ended.

Once their law has settled, the weighted residuals fall geometrically, as the weights do.
"""

import numpy as np

from dbr_jax.checking.accumulators import SweepMeans
from dbr_jax.numerics.estimates import beyond_noise, standard_error
from dbr_jax.runtime.arrays import TINY
from dbr_jax.stepping.problem import Problem

_SLOWEST_DECAY = 0.99  # Over the stretch that is continued.


def with_tail(problem: Problem, means: SweepMeans, times: np.ndarray) -> SweepMeans:
    """Continues the second half of the sweep. The last quarter alone should give the same."""
    if problem.timeline.has_terminal or problem.traits.decides:
        return means

    def continued(share: float) -> np.ndarray:
        first = min(int(np.searchsorted(times, (1 - share) * times[-1])), len(times) - 2)
        decay = means.weights[0, -1] / (means.weights[0, max(first - 1, 0)] + TINY**2)
        decay = min(decay, _SLOWEST_DECAY)
        return means.residuals[:, first:].sum(axis=1) * decay / (1 - decay)

    tail = continued(1 / 2)
    return means._replace(lower=means.lower + tail, tail_change=continued(1 / 4) - tail)


def errors(
    problem: Problem, means: SweepMeans, value: np.ndarray, learned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of the continued tail; and with decisions, which have none, of the paths that outlive it."""
    if problem.timeline.has_terminal or not problem.traits.decides:
        return tail_error(means), 0 * value
    left = min(means.weights[:, -1].mean(), _SLOWEST_DECAY)  # They meet the same error again.
    return 0 * value, left / (1 - left) * (np.abs(value - learned) + left * np.abs(value))


def tail_error(means: SweepMeans) -> np.ndarray:
    """If the residuals still drift, they may do so for as many such stretches as the tail lasts."""
    change = beyond_noise(means.tail_change.mean(axis=0), 2 * standard_error(means.tail_change))
    return change * max(2, 8 / -np.log(np.clip(means.weights[:, -1].mean(), TINY, _SLOWEST_DECAY)))
