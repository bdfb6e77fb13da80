"""Control of a Brownian motion at the final cost weight · ln((1 + |x|²)/2), by quadrature."""

import dataclasses

import numpy as np
from scipy import special

_LARGEST_SQUARE = 1e6  # Of the distances |x| that the nodes serve.
_NODES_PER_DEVIATION = 2  # Equal weights then integrate a Gaussian peak to rounding.


@dataclasses.dataclass(frozen=True)
class LogarithmicCost:
    """u = −ln E exp(−λ g) / λ, for the driver −λ|z|²/2 with λ = `strength`.

    With p = λ · weight, (1 + |x|²)⁻ᵖ is the mean of exp(−s|x|²) over s ~ Gamma(p), and the heat
    flow of each of those Gaussians is known. The nodes suit a large p.
    """

    weight: float
    strength: float

    def field(self, variance: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and ∇u at each row of `x`, when the noise to come has this variance in each state."""
        rates, log_weights = self._mixture(variance, x)
        values = -special.logsumexp(log_weights, axis=1) / self.strength - self.weight * np.log(2)
        curvatures = special.softmax(log_weights, axis=1) @ (2 * rates / (1 + 2 * rates * variance))
        return values, curvatures[:, None] * x / self.strength

    def optimal_ends(
        self, variance: float, start: np.ndarray, random: np.random.Generator, count: int
    ) -> np.ndarray:
        """Where optimal paths end: the law of the free end, tilted by exp(−λ g)."""
        rates, log_weights = self._mixture(variance, start[None])
        chosen = random.choice(rates, (count, 1), p=special.softmax(log_weights[0]))
        shrinkage = 1 / (1 + 2 * chosen * variance)
        return random.normal(shrinkage * start, np.sqrt(shrinkage * variance))

    def _mixture(self, variance: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes s, and for each point the logarithms of their terms in the integral."""
        power = self.weight * self.strength
        step = 1 / (_NODES_PER_DEVIATION * np.sqrt(power))
        log_rates = np.log(power) + np.arange(-np.log(_LARGEST_SQUARE) - 1, 1, step)
        rates = np.exp(log_rates)
        widening = 1 + 2 * rates * variance
        gamma = power * log_rates - rates - special.gammaln(power) + np.log(step)
        heat = -x.shape[1] / 2 * np.log(widening) - np.outer(np.sum(x**2, axis=1), rates / widening)
        return rates, gamma + heat
