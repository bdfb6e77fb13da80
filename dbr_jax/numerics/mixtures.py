"""Mixtures of Gaussians that share one covariance, as proposals for importance sampling."""

from typing import NamedTuple

import numpy as np
from scipy import special

_MOST_CORRELATED = 256  # Coordinates. More are taken as independent.
_COMPONENTS = (1, 2, 4, 8, 16, 32, 64)
_POINTS_PER_COMPONENT = 24
_LLOYD_STEPS = 4
# Powers of the variances below one. Points that crowd at an edge have longer tails than a Gaussian.
_WIDENINGS = (0.85, 0.7, 0.5)
_ROBUSTNESS = 0.3  # A power of the weights in their moment, which one far point would else decide.
_FLATTENING = 0.7  # A power of the weights, which gives light modes more than their share.


class Mixture(NamedTuple):
    means: np.ndarray  # (components, size)
    weights: np.ndarray
    deviations: np.ndarray  # (size,), along the axes.
    axes: np.ndarray | None = None  # As columns. `None` stands for the coordinates themselves.

    @classmethod
    def centred(cls, variances: np.ndarray, axes: np.ndarray | None = None) -> "Mixture":
        return cls(np.zeros((1, len(variances))), np.ones(1), np.sqrt(variances), axes)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """But for the constant of a standard normal."""
        terms = self._log_terms(points)
        top = terms.max(axis=1)
        rest = np.exp((terms - top[:, None]).astype(np.float32)).sum(axis=1)
        return top + np.log(rest) - np.log(self.deviations).sum()

    def draw(self, random: np.random.Generator, count: int) -> np.ndarray:
        means = self.means[random.choice(len(self.means), count, p=self.weights)]
        return means + self._offsets(random, count)

    def moved(self, random: np.random.Generator, points: np.ndarray, step: float) -> np.ndarray:
        """A Crank–Nicolson step within each point's component. It keeps the mixture's law."""
        terms = self._log_terms(points)
        odds = np.exp((terms - terms.max(axis=1, keepdims=True)).astype(np.float32)).cumsum(axis=1)
        means = self.means[np.argmax(odds >= odds[:, -1:] * random.random((len(odds), 1)), axis=1)]
        kept = (1 - step**2) ** 0.5
        return means + kept * (points - means) + step * self._offsets(random, len(points))

    def _offsets(self, random: np.random.Generator, count: int) -> np.ndarray:
        scaled = random.standard_normal((count, len(self.deviations))) * self.deviations
        return scaled if self.axes is None else scaled @ self.axes.T

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        points, means = (
            (a if self.axes is None else a @ self.axes) / self.deviations
            for a in (points, self.means)
        )
        return np.log(self.weights) - _squared_distances(points, means) / 2


def fit_mixture(random: np.random.Generator, points: np.ndarray, log_target: np.ndarray) -> Mixture:
    """For points drawn from a target: the candidate whose weights would vary least.

    Their moments are means of powers of target / mixture, which are taken on the later half of the
    points. That half must not hold copies of the other.
    """
    fitted, held = np.array_split(np.arange(len(points)), 2)
    scores = {}
    for count in _COMPONENTS:
        if count == 1 or count * _POINTS_PER_COMPONENT <= len(fitted):
            clusters = _clustered(random, points[fitted], count)
            for power in _WIDENINGS:
                ratios = log_target[held] - _widened(clusters, power).log_density(points[held])
                scores[special.logsumexp(_ROBUSTNESS * ratios)] = (clusters.means, power)
    means, power = scores[min(scores)]
    return _widened(_about(points, means), power)


def _clustered(random: np.random.Generator, points: np.ndarray, count: int) -> Mixture:
    """By k-means, from the farthest points, so that a light mode gets a component of its own."""
    means = points[random.integers(len(points))][None]
    distances = np.full(len(points), np.inf)
    for _ in range(count - 1):
        distances = np.minimum(distances, np.sum((points - means[-1]) ** 2, axis=1))
        means = np.concatenate([means, points[distances.argmax()][None]])
    for _ in range(_LLOYD_STEPS * (count > 1)):
        means = _centres(points, means)[0]
    return _about(points, means)


def _centres(points: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    nearest = np.unique(_squared_distances(points, means).argmin(axis=1), return_inverse=True)[1]
    members = np.eye(nearest.max() + 1)[nearest]
    return members.T @ points / members.sum(axis=0)[:, None], nearest


def _about(points: np.ndarray, means: np.ndarray) -> Mixture:
    means, nearest = _centres(points, means)
    offsets, weights = points - means[nearest], np.bincount(nearest) ** _FLATTENING
    variances, axes = np.mean(offsets**2, axis=0), None
    if points.shape[1] <= _MOST_CORRELATED:
        variances, axes = np.linalg.eigh(offsets.T @ offsets / len(points))
    return Mixture(means, weights / weights.sum(), np.sqrt(np.maximum(variances, 1e-12)), axes)


def _widened(mixture: Mixture, power: float) -> Mixture:
    return mixture._replace(deviations=np.maximum(mixture.deviations, mixture.deviations**power))


def _squared_distances(points: np.ndarray, means: np.ndarray) -> np.ndarray:
    return np.sum(points**2, axis=1)[:, None] - 2 * points @ means.T + np.sum(means**2, axis=1)
