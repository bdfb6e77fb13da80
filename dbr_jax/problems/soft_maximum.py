"""Control of a Brownian motion whose final cost is a soft maximum of its states."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from dbr_jax.arguments import validation
from dbr_jax.equation import Equation
from dbr_jax.problems.benchmark import Benchmark, ValuesAndGradients
from dbr_jax.processes import Brownian

_SHARPNESS = 3.0
_NORMALS = np.linspace(-9.0, 9.0, 361)
_LOG_WEIGHTS = special.log_softmax(-(_NORMALS**2) / 2)
_TABLE = np.linspace(-12.0, 8.0, 4001)  # Below it ln φ is zero, and above it φ is.
_SHIFTS = np.linspace(-20.0, 5.0, 201)  # Values of a + max x, beyond which the integrand vanishes.


def soft_maximum(dim: int = 20) -> Benchmark:
    """g = logsumexp(3x)/3 and f = −|z|²/2, with σ = 1 and T = 1.

    With k = 3, exp(−g) = k / Γ(1/k) ∫ eᵃ Π exp(−exp(k(xᵢ + a))) da. The heat flow takes each factor
    to some φ(xᵢ + a), and by Cole–Hopf the whole to exp(−u).
    """
    dim = validation.whole_number("dim", dim)

    def field(t: float, x: np.ndarray) -> ValuesAndGradients:
        exponents = -np.exp(_SHARPNESS * (_TABLE[:, None] + np.sqrt(1 - t) * _NORMALS))
        log_factor = special.logsumexp(exponents + _LOG_WEIGHTS, axis=1)
        slope = _SHARPNESS * np.sum(special.softmax(exponents + _LOG_WEIGHTS, 1) * exponents, 1)
        shifts = _SHIFTS - x.max(axis=1, keepdims=True)
        shifted = x[:, None, :] + shifts[..., None]
        terms = shifts + np.interp(shifted, _TABLE, log_factor).sum(axis=2)
        constant = np.log(_SHARPNESS * (_SHIFTS[1] - _SHIFTS[0])) - special.gammaln(1 / _SHARPNESS)
        weights = special.softmax(terms, axis=1)
        gradients = -np.einsum("pa,pad->pd", weights, np.interp(shifted, _TABLE, slope))
        return -special.logsumexp(terms, axis=1) - constant, gradients

    equation = Equation(
        Brownian(1.0),
        jnp.zeros(dim),
        1.0,
        lambda x: jax.nn.logsumexp(_SHARPNESS * x) / _SHARPNESS,
        lambda t, x, y, z: -z @ z / 2,
    )
    return Benchmark(
        "soft_maximum", equation, "Cole–Hopf transform and quadrature", exact_batch=field
    )
