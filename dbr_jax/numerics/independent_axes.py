"""Axes along which points are as far from Gaussian as may be, by FastICA (Hyvärinen 1999)."""

import numpy as np
from scipy import linalg, stats

_TURNS = 60
_CLEARLY_BETTER = 2.0  # Than the states' own axes, which are kept otherwise.


def independent_axes(standard: np.ndarray) -> np.ndarray:
    """Unit rows, for points whose states have mean zero and variance one."""
    identity = np.eye(standard.shape[1])
    values, vectors = np.linalg.eigh(np.cov(standard.T))
    if values[0] < 1e-6:
        return identity
    whitening, axes = vectors / np.sqrt(values) @ vectors.T, identity
    white = standard @ whitening
    for _ in range(_TURNS):
        squashed = np.tanh(white @ axes.T)
        axes = squashed.T @ white / len(white) - np.mean(1 - squashed**2, axis=0)[:, None] * axes
        axes = linalg.polar(axes)[0]
    axes = axes @ whitening
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    noise = len(identity) * 100 / len(standard)
    is_better = negentropy(standard @ axes.T) > _CLEARLY_BETTER * negentropy(standard) + noise
    return axes if is_better else identity


def negentropy(x: np.ndarray) -> float:
    """How far the columns are from Gaussian, by their moments."""
    return float(np.sum(stats.skew(x) ** 2 / 12 + stats.kurtosis(x) ** 2 / 48))
