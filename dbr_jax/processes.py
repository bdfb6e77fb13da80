"""The forward processes dX = μ dt + σ dW, as users describe them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import labelled, validation
from dbr_jax.arguments.actions import checked_actions
from dbr_jax.errors import InputError

_CORRELATION_ROUNDING = 1e-6
_SINGULAR = 1e-5  # On the diagonal, it gives a singular matrix a Cholesky factor in float32.


@dataclasses.dataclass(frozen=True, eq=False)
class Brownian(validation.Checked):
    """dX = drift dt + sigma dW with constant coefficients, stepped exactly.

    Attributes:
        sigma: A scalar, a diagonal `(d,)`, or a matrix `(d, m)` for m noises.
        drift: A scalar or `(d,)`.
    """

    sigma: Any
    drift: Any = 0.0

    def _check(self) -> None:
        validation.parameter("sigma", self.sigma)
        validation.parameter("drift", self.drift)


@dataclasses.dataclass(frozen=True, eq=False)
class GeometricBrownian(validation.Checked):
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

    def _check(self) -> None:
        validation.parameter("drift", self.drift)
        if (validation.parameter("volatility", self.volatility) < 0).any():
            raise InputError(f"`volatility` must not be negative, found {self.volatility}")
        if self.correlation is not None:
            correlation_root(self.correlation)


@dataclasses.dataclass(frozen=True, eq=False)
class Diffusion(validation.Checked):
    """dX = drift(t, X) dt + sigma(t, X) dW.

    The scheme `dbr2` keeps prices and square-root states above zero, extrapolates each step,
    and measures the bias that is left.

    Attributes:
        drift: A function of `(t, x)` that returns a scalar or `(d,)`.
        sigma: A function of `(t, x)` that returns a scalar, a diagonal `(d,)` or `(d, m)`.
        step: Optional. `step(t, h, x, dw)` returns the state at `t + h`, given the Brownian
            increment `dw` of shape `(m,)`. It replaces the solver's own step.
    """

    drift: Callable[..., Any]
    sigma: Callable[..., Any]
    step: Callable[..., Any] | None = None

    def _check(self) -> None:
        validation.function("drift", self.drift, "(t, x)")
        validation.function("sigma", self.sigma, "(t, x)")
        if self.step is not None:
            validation.function("step", self.step, "(t, h, x, dw)")


@dataclasses.dataclass(frozen=True, eq=False)
class Heston(validation.Checked):
    """Heston's model for n assets. The state is (S₁, …, Sₙ, v₁, …, vₙ), with

        dS = S (drift dt + √v dB),   dv = speed (level − v) dt + volatility √v dB'.

    Each number is a scalar, or one value per asset. Feller's condition need not hold. `z` refers
    to 2n independent noises (W, W'), where B = L W and B' = ρ B + √(1 − ρ²) W'.

    Attributes:
        drift: Of the price: the interest rate less the dividend yield, for pricing.
        speed: Of the variance's return to its level.
        level: The variance in the long run.
        volatility: Of the variance.
        correlation: ρ, between each price and its own variance.
        asset_correlation: L Lᵀ, the `(n, n)` correlation of the prices, or `None` for
            independent assets. The variances inherit theirs through the prices.
    """

    drift: Any
    speed: Any
    level: Any
    volatility: Any
    correlation: Any = 0.0
    asset_correlation: Any = None

    def _check(self) -> None:
        validation.parameter("drift", self.drift)
        for name in ("speed", "level", "volatility"):
            if (validation.parameter(name, getattr(self, name)) < 0).any():
                raise InputError(f"`{name}` must not be negative, found {getattr(self, name)}")
        if (np.abs(validation.parameter("correlation", self.correlation)) > 1).any():
            raise InputError(f"`correlation` must lie in [-1, 1], found {self.correlation}")
        if self.asset_correlation is not None:
            correlation_root(self.asset_correlation, "asset_correlation")

    def per_asset(self, count: int) -> list[Any]:
        """The first five attributes, each with one value for each of `count` assets."""
        shapes = {"asset_correlation": [(count, count), ()]}
        for field in dataclasses.fields(self):
            allowed = shapes.get(field.name, [(count,), ()])
            if (
                shape := np.shape(validation.primal(field.name, getattr(self, field.name)))
            ) not in allowed:
                raise InputError(
                    f"`{field.name}` must have shape {allowed[0]} for the {count} prices and "
                    f"{count} variances in `x0`, found shape {shape}"
                )
        numbers = (self.drift, self.speed, self.level, self.volatility, self.correlation)
        return [validation.live(n, validation.per_state("number", n, count)) for n in numbers]


@dataclasses.dataclass(frozen=True, eq=False)
class Coupled(validation.Checked):
    """dX = drift(t, X, Y, Z) dt + sigma(t, X, Y) dW, where Y = u(t, X) and Z = σᵀ∇u.

    Attributes:
        drift: `drift(t, x, y, z)` returns a scalar or `(d,)`.
        sigma: `sigma(t, x, y)` returns a scalar, a diagonal `(d,)`, or a matrix `(d, m)`.
    """

    drift: Callable[..., Any]
    sigma: Callable[..., Any]

    def _check(self) -> None:
        validation.function("drift", self.drift, "(t, x, y, z)")
        validation.function("sigma", self.sigma, "(t, x, y)")


@dataclasses.dataclass(frozen=True, eq=False)
class Controlled(validation.Checked):
    """dX = drift(t, X, a) dt + sigma(t, X, a) dW, with an action a of shape `(k,)`.

    The PDE takes the best a of μ·∇u + ½ Tr(σσᵀ∇²u) + cost, and adds any `driver` to that. In a
    system of n regimes each has its own best action, and each function may return n such results.

    Attributes:
        drift: `drift(t, x, a)` returns a scalar or `(d,)`.
        sigma: `sigma(t, x, a)` returns a scalar, a diagonal `(d,)`, or a matrix `(d, m)`.
        cost: `cost(t, x, a)` per unit of time, or the reward if `maximize` is set.
        bounds: `(low, high)`, of shape `(k,)` and perhaps infinite. Two scalars mean k = 1.
        choices: In place of `bounds`, a list of actions, `(count, k)`.
        maximize: Take the largest value instead of the least.
    """

    drift: Callable[..., Any]
    sigma: Callable[..., Any]
    cost: Callable[..., Any] | None = None
    bounds: tuple[Any, Any] | None = None
    choices: Any = None
    maximize: bool = False

    def _check(self) -> None:
        for name in ("drift", "sigma", "cost")[: 2 + (self.cost is not None)]:
            validation.function(name, getattr(self, name), "(t, x, a)")
        object.__setattr__(self, "maximize", validation.flag("maximize", self.maximize))
        self.actions()

    def actions(self) -> tuple[Any, Any, Any]:
        """The least and the largest of each entry, and the list of actions if there is one."""
        return checked_actions("a Controlled process", self.bounds, self.choices)


Process = Controlled | Coupled | Brownian | GeometricBrownian | Heston | Diffusion


def heston_diffusion(
    rate: Any,
    speed: Any,
    level: Any,
    volatility: Any,
    correlation: Any,
    prices: Any | None,
    fixes_variance: bool = False,
) -> Diffusion:
    """Each number has one value for each asset. `prices` is the root of their correlation.

    With `fixes_variance`, for independent assets, a variance's noise does not turn with ρ.
    """
    count, xp = len(rate), jnp if validation.is_traced([correlation, prices]) else np
    prices = np.eye(count) if prices is None else prices
    own = xp.diag(xp.sqrt(1 - correlation**2))
    noises = xp.block([[prices, 0 * own], [correlation[:, None] * prices, own]])
    if fixes_variance:
        noises = xp.block([[own, xp.diag(correlation)], [0 * own, prices]])

    def drift(t: Any, x: Any) -> Any:
        return jnp.concatenate([rate * x[:count], speed * (level - x[count:])])

    def sigma(t: Any, x: Any) -> Any:
        root = jnp.sqrt(jnp.maximum(x[count:], 0))
        return jnp.concatenate([root * x[:count], root * volatility])[:, None] * noises

    return Diffusion(drift, sigma)


def correlation_root(correlation: Any, name: str = "correlation") -> Any:
    """Checks a correlation matrix and returns L with L Lᵀ equal to it."""
    matrix = validation.parameter(name, labelled.with_columns_like_rows(correlation))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"`{name}` must be a square matrix, found shape {matrix.shape}")
    if validation.is_unknown(correlation):  # A matrix that is not valid gives NaN.
        ones = np.eye(len(matrix), dtype=bool)
        return jnp.linalg.cholesky(jnp.where(ones, 1 + _SINGULAR, jnp.asarray(correlation)))
    if np.abs(matrix - matrix.T).max() > _CORRELATION_ROUNDING:
        raise InputError(f"`{name}` must be symmetric, but differs from its transpose")
    if np.abs(np.diag(matrix) - 1).max() > _CORRELATION_ROUNDING:
        raise InputError(f"`{name}` must have ones on its diagonal, found {np.diag(matrix)}")
    values, vectors = np.linalg.eigh(matrix)
    rounding = _CORRELATION_ROUNDING * values[-1]
    if values[0] < -rounding:
        raise InputError(
            f"`{name}` must be positive semidefinite, found the eigenvalue {values[0]:.3g}"
        )
    if validation.is_traced(correlation):
        if values[0] <= rounding:
            raise InputError(f"`{name}` is singular, so its root has no derivative")
        ones = np.eye(len(matrix), dtype=bool)
        return jnp.linalg.cholesky(jnp.where(ones, 1, jnp.asarray(correlation)))
    if values[0] > rounding:
        return np.linalg.cholesky(matrix)
    return (vectors * np.sqrt(np.where(values > rounding, values, 0))) @ vectors.T
