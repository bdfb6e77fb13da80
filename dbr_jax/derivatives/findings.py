"""Estimates that keep their signed errors, so that they can pass through a chain rule."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special


class Findings(NamedTuple):
    """Signed terms, from which a bound follows for any linear function of the derivatives."""

    samples: Any  # Independent estimates, along a leading axis.
    biases: Any  # The size of each kind of bias, along a leading axis.

    @property
    def mean(self) -> Any:
        return jax.tree.map(lambda a: np.mean(a, axis=0), self.samples)

    @property
    def bound(self) -> Any:
        def bound(samples: np.ndarray, biases: np.ndarray) -> np.ndarray:
            noise = np.std(samples, axis=0, ddof=1) / math.sqrt(len(samples))
            return special.stdtrit(len(samples) - 1, 0.975) * noise + np.abs(biases).sum(axis=0)

        return jax.tree.map(bound, self.samples, self.biases)

    def map(self, function: Callable[[Any], Any]) -> "Findings":
        return Findings(*map(function, self))

    def with_share(self, share: Any) -> "Findings":
        """Adds a bias that is a share of the mean, one for each component of u."""

        def add(biases: np.ndarray, mean: np.ndarray) -> np.ndarray:
            return np.concatenate([biases, (mean.T * share).T[None]])

        return self._replace(biases=jax.tree.map(add, self.biases, self.mean))
