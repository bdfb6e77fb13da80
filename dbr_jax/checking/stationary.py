"""What the paths of a stationary problem would still collect after their sweep has ended.

Once their law has settled, the weighted residuals fall geometrically, as the weights do.
"""

import numpy as np

from dbr_jax.checking.accumulators import SweepMeans
from dbr_jax.numerics.estimates import beyond_noise, standard_error

_SLOWEST_DECAY = 0.99  # Over the stretch that is continued.


def with_tail(means: SweepMeans, times: np.ndarray) -> SweepMeans:
    """Continues the second half of the sweep. The last quarter alone should give the same."""

    def continued(share: float) -> np.ndarray:
        first = min(int(np.searchsorted(times, (1 - share) * times[-1])), len(times) - 2)
        decay = means.weights[0, -1] / (means.weights[0, max(first - 1, 0)] + 1e-100)
        decay = min(decay, _SLOWEST_DECAY)
        return means.residuals[:, first:].sum(axis=1) * decay / (1 - decay)

    tail = continued(1 / 2)
    return means._replace(lower=means.lower + tail, tail_change=continued(1 / 4) - tail)


def tail_error(means: SweepMeans) -> np.ndarray:
    """If the residuals still drift, they may do so for as many such stretches as the tail lasts."""
    change = beyond_noise(means.tail_change.mean(axis=0), 2 * standard_error(means.tail_change))
    return change * max(2, 8 / -np.log(np.clip(means.weights[:, -1].mean(), 1e-30, _SLOWEST_DECAY)))
