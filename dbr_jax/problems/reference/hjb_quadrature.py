"""Values that the Cole–Hopf transform reduces to one integral."""

import numpy as np
from scipy import special


def hjb_value(dim: int, strength: float, horizon: float) -> float:
    """u(0, 0) = −ln E exp(−λ g) / λ, for g = ln((1 + |X|²)/2) and |X|² = 2T χ²(dim)."""
    # In v = ln χ² the integrand is smooth with light tails, so equal weights converge fast.
    v = np.linspace(-80.0, np.log(2 * dim + 200), 100_001)
    log_density = dim * v / 2 - np.exp(v) / 2
    terminal = np.log((1 + 2 * horizon * np.exp(v)) / 2)
    tilted = special.logsumexp(log_density - strength * terminal)
    return float((special.logsumexp(log_density) - tilted) / strength)


def burgers_value(viscosity: float, level: float, horizon: float) -> float:
    """u(0, 0) for u_t + ν u_mm + (u − level) u_m = 0 and u(T, m) = sigmoid(T + m)."""
    normal = np.linspace(-12.0, 12.0, 20_001)
    m = np.sqrt(2 * viscosity * horizon) * normal
    potential = np.logaddexp(0.0, horizon + m) - level * m
    weights = special.softmax(potential / (2 * viscosity) - normal**2 / 2)
    return float(np.sum(weights * special.expit(horizon + m)))
