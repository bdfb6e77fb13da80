"""Importance sampling for the check: half of its particles go towards a rare payoff."""

import numpy as np
from scipy import special

from dbr_jax.sampling.exploration import RarePaths

_PLAIN = 0.5


class Tilting:
    """Each particle follows one way, or none. Its weight is that of the mixture of them all, and
    so never above 1 / `_PLAIN` (Owen and Zhou 2000)."""

    def __init__(
        self, rare: RarePaths, random: np.random.Generator, shape: tuple[int, int]
    ) -> None:
        self._rare, self._chances = rare, np.append(_PLAIN, (1 - _PLAIN) * rare.chances)
        marks = (random.permuted(np.indices(shape)[1], axis=1) + random.random(shape)) / shape[1]
        self._ways = np.searchsorted(np.cumsum(self._chances)[:-1], marks)
        self._log_ratios = np.zeros((*shape, len(self._chances)))
        self.factors = np.ones(shape)  # By which the last move has changed the weights.

    def shifts(self, t: float, h: float) -> np.ndarray:
        """Of the standard normals of a move."""
        return self._means(t, h)[self._ways]

    def note(self, t: float, h: float, noise: np.ndarray) -> None:
        """After a move, with its normals as they were shifted."""
        means, before = self._means(t, h), self._log_density
        self._log_ratios += noise @ means.T - np.sum(means**2, axis=1) / 2
        self.factors = np.exp(before - self._log_density)

    def _means(self, t: float, h: float) -> np.ndarray:
        return np.sqrt(h) * np.pad(self._rare.drifts(t, h), ((1, 0), (0, 0)))

    @property
    def _log_density(self) -> np.ndarray:
        return special.logsumexp(self._log_ratios, b=self._chances, axis=2)
