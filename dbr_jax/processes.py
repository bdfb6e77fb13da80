"""The forward processes dX = μ dt + σ dW, as users describe them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from dbr_jax import validation
from dbr_jax.errors import InputError

_CORRELATION_ROUNDING = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Brownian:
    """dX = drift dt + sigma dW with constant coefficients, stepped exactly.

    Attributes:
        sigma: A scalar, a diagonal `(d,)`, or a matrix `(d, m)` for m noises.
        drift: A scalar or `(d,)`.
    """

    sigma: Any
    drift: Any = 0.0

    def __post_init__(self) -> None:
        validation.finite_array("sigma", self.sigma)
        validation.finite_array("drift", self.drift)


@dataclasses.dataclass(frozen=True, eq=False)
class GeometricBrownian:
    """dXᵢ = Xᵢ (driftᵢ dt + volatilityᵢ dBᵢ), stepped exactly.

    B = L W, where L is the Cholesky factor of `correlation`, or its symmetric square root
    when it is singular. `z` refers to the independent noises W.

    Attributes:
        drift: A scalar, or one value per asset.
        volatility: A scalar, or one value per asset.
        correlation: A symmetric positive semidefinite `(d, d)` matrix with a unit diagonal,
            or `None` for independent assets.
    """

    drift: Any
    volatility: Any
    correlation: Any = None

    def __post_init__(self) -> None:
        validation.finite_array("drift", self.drift)
        if (validation.finite_array("volatility", self.volatility) < 0).any():
            raise InputError(f"`volatility` must not be negative, found {self.volatility}")
        if self.correlation is not None:
            correlation_root(self.correlation)


@dataclasses.dataclass(frozen=True, eq=False)
class Diffusion:
    """dX = drift(t, X) dt + sigma(t, X) dW.

    The default scheme extrapolates each step, so that its bias is of second order.

    Attributes:
        drift: A function of `(t, x)` that returns a scalar or `(d,)`.
        sigma: A function of `(t, x)` that returns a scalar, a diagonal `(d,)` or `(d, m)`.
        step: Optional. `step(t, h, x, dw)` returns the state at `t + h`, given the Brownian
            increment `dw` of shape `(m,)`. It replaces the Euler step in the default scheme.
    """

    drift: Callable[..., Any]
    sigma: Callable[..., Any]
    step: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        validation.function("drift", self.drift, "(t, x)")
        validation.function("sigma", self.sigma, "(t, x)")
        if self.step is not None:
            validation.function("step", self.step, "(t, h, x, dw)")


Process = Brownian | GeometricBrownian | Diffusion


def correlation_root(correlation: Any) -> np.ndarray:
    """Checks a correlation matrix and returns L with L Lᵀ equal to it."""
    matrix = validation.finite_array("correlation", correlation)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"`correlation` must be a square matrix, found shape {matrix.shape}")
    if np.abs(matrix - matrix.T).max() > _CORRELATION_ROUNDING:
        raise InputError("`correlation` must be symmetric, but differs from its transpose")
    if np.abs(np.diag(matrix) - 1).max() > _CORRELATION_ROUNDING:
        raise InputError(f"`correlation` must have ones on its diagonal, found {np.diag(matrix)}")
    values, vectors = np.linalg.eigh(matrix)
    rounding = _CORRELATION_ROUNDING * values[-1]
    if values[0] < -rounding:
        raise InputError(
            f"`correlation` must be positive semidefinite, found the eigenvalue {values[0]:.3g}"
        )
    if values[0] > rounding:
        return np.linalg.cholesky(matrix)
    return (vectors * np.sqrt(np.where(values > rounding, values, 0))) @ vectors.T
