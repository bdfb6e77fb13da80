"""Monte Carlo means with their noise and biases, and extrapolation over two grids."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from dbr_jax.runtime.arrays import Tree

COVERED = 0.95  # By every bound: a chance, or a share of the points.
IMPLAUSIBLE = 1.5  # Times such a bound: three deviations.
_QUANTILE = (1 + COVERED) / 2
_ONE_TAILED = float(special.ndtri(COVERED) / special.ndtri(_QUANTILE))


def standard_error(samples: np.ndarray) -> np.ndarray:
    """Of the mean of independent samples, which lie along the first axis."""
    return np.std(samples, axis=0, ddof=1) / np.sqrt(len(samples))


def student_factor(count: int) -> float:
    """From the standard error of so many samples to a 95% bound."""
    return special.stdtrit(count - 1, _QUANTILE)


def with_offset(bound: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """From the 95% bound of centred normal noise to that of the noise plus a known offset.

    Beside a large offset only one tail counts. A sum in quadrature would be far too small there.
    """
    one_tailed = _ONE_TAILED * bound
    return one_tailed + np.hypot(bound - one_tailed, offset)


def beyond_noise(value: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The size that is left of a measurement when its noise is taken out in quadrature."""
    return np.sqrt(np.maximum(value**2 - noise**2, 0))


class Extrapolation(NamedTuple):
    """Richardson's limit of two grids: fine + share · (fine − coarse).

    Attributes:
        share: 1 / (rᵖ − 1), for an error of order p and steps whose ratio is r.
        uncertainty: Of that share, where the order is not known.
    """

    share: float = 0.0
    uncertainty: float = 0.0

    def shift(self, fine: Tree, coarse: Tree) -> Tree:
        return jax.tree.map(lambda a, b: self.share * (a - b), fine, coarse)

    def limit(self, fine: Tree, coarse: Tree) -> Tree:
        return jax.tree.map(np.add, fine, self.shift(fine, coarse))

    def bias(self, fine: Tree, coarse: Tree) -> Tree:
        """The signed error of the limit, if the share is off by its uncertainty."""
        return jax.tree.map(lambda a, b: self.uncertainty * (a - b), fine, coarse)

    def standard_error(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """Of the limit, from independent samples on each grid."""
        return np.hypot(
            (1 + self.share) * standard_error(fine), self.share * standard_error(coarse)
        )


# For a step that is halved.
FIRST_ORDER = Extrapolation(1.0)
SECOND_ORDER = Extrapolation(1 / 3, 1 / 3)
FIRST_TO_SECOND_ORDER = Extrapolation(2 / 3, 2 / 3)
SLOWEST_ORDER = 1 / (2**0.5 - 1)  # A bias that falls as √h is this many times its last fall.


class Estimate(NamedTuple):
    """Signed terms, from which a bound follows for any linear function of the estimated arrays."""

    samples: Tree  # Independent estimates, along a leading axis.
    biases: dict[str, Tree]  # Each shaped like one sample.

    @property
    def mean(self) -> Tree:
        return jax.tree.map(lambda a: np.mean(a, axis=0), self.samples)

    @property
    def bound(self) -> Tree:
        """At 95%."""

        def bound(samples: np.ndarray, *biases: np.ndarray) -> np.ndarray:
            noise = student_factor(len(samples)) * standard_error(samples)
            return noise + sum(map(np.abs, biases))

        return jax.tree.map(bound, self.samples, *self.biases.values())

    def map(self, function: Callable[[Tree], Tree]) -> "Estimate":
        """Applies a linear function of arrays that have a leading axis of samples."""
        stacked = function(jax.tree.map(lambda *a: np.stack(a), *self.biases.values()))
        biases = {
            name: jax.tree.map(lambda a, row=row: a[row], stacked)
            for row, name in enumerate(self.biases)
        }
        return Estimate(function(self.samples), biases)

    def with_bias(self, name: str, bias: Tree) -> "Estimate":
        return self._replace(biases=self.biases | {name: bias})

    def with_relative_bias(self, name: str, share: np.ndarray | float) -> "Estimate":
        """`share` may have one entry for each row of the arrays."""
        return self.with_bias(name, jax.tree.map(lambda mean: (mean.T * share).T, self.mean))
