"""The cost of controlling a chain of double wells, summed one site at a time."""

import numpy as np

# Nodes for a standard normal. The trapezoid rule converges geometrically here: to about 1e-10.
_NOISE = np.linspace(-8, 8, 97)
_LOG_WEIGHTS = -(_NOISE**2) / 2 - np.logaddexp.reduce(-(_NOISE**2) / 2)


def chain_cost(
    left: float, x: np.ndarray, well: float, spring: float
) -> tuple[np.ndarray, np.ndarray]:
    """−ln E exp(−g(x + W)) at each row of `x`, and its gradient, where W has the variance `left`.

    g = well · Σ(xᵢ² − 1)² + spring · Σ(xᵢ₊₁ − xᵢ)². The springs' energy splits into that of x, a
    force on each Wᵢ and that of W, so that all points share one transfer matrix.
    """
    shifts = np.sqrt(left) * _NOISE
    transfer = np.exp(-spring * np.subtract.outer(shifts, shifts) ** 2)
    ends = x.T[..., None] + shifts  # (sites, points, nodes)
    force = _spring_gradient(x, spring).T[..., None]
    logs = _LOG_WEIGHTS - well * (ends**2 - 1) ** 2 - force * shifts
    peaks = logs.max(axis=-1, keepdims=True)
    sites = np.exp(logs - peaks)

    before, log_total = _sweep(sites, transfer)
    after, _ = _sweep(sites[::-1], transfer)
    law = before * sites * after[::-1]
    law /= law.sum(axis=-1, keepdims=True)

    costs = spring * np.sum(np.diff(x) ** 2, axis=1) - log_total - peaks.sum(axis=(0, 2))
    well_gradient = np.sum(law * 4 * well * ends * (ends**2 - 1), axis=-1).T
    return costs, well_gradient + _spring_gradient(np.sum(law * ends, axis=-1).T, spring)


def _sweep(sites: np.ndarray, transfer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weight that the earlier sites give to each node, and the log of the sum over all."""
    incoming, log_total = [np.ones_like(sites[0])], np.zeros(sites.shape[1])
    for site in sites:
        weights = incoming[-1] * site
        total = weights.sum(axis=1)
        log_total += np.log(total)
        incoming.append(weights @ transfer / total[:, None])
    return np.stack(incoming[:-1]), log_total


def _spring_gradient(x: np.ndarray, spring: float) -> np.ndarray:
    return -2 * spring * np.diff(np.diff(x), prepend=0, append=0)
