"""The equation, as users write it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from dbr_jax import validation
from dbr_jax.errors import InputError
from dbr_jax.processes import Process

TIME_ROUNDING = 1e-6  # Times closer than this share of the horizon are the same time.


@dataclasses.dataclass(frozen=True, eq=False)
class Equation:
    """u_t + μ·∇u + ½ Tr(σσᵀ∇²u) + f(t, x, u, σᵀ∇u) = 0, with u(T, x) = g(x).

    Write each function for one point, with `jax.numpy`. With d states and m noises, `x` is
    `(d,)`, `y` is a scalar and `z` is `(m,)`. If `terminal` returns `(n,)`, the equation is a
    system: `y` is `(n,)` and `z` is `(n, m)`.

    Attributes:
        process: Gives μ and σ: a `Brownian`, a `GeometricBrownian` or a `Diffusion`.
        x0: The starting point, `(d,)`, or a scalar for d = 1.
        horizon: The final time T.
        terminal: g(x).
        driver: f(t, x, y, z) with z = σᵀ∇u, or `None` for f = 0.
        region: `(low, high)`, scalars or `(d,)`: u(0, ·) is wanted on this box too.
        obstacle: Φ(t, x), the reward for stopping. It makes this an optimal stopping problem.
        exercise_times: The times at which stopping is allowed, besides T. `None` means always.
    """

    process: Process
    x0: Any
    horizon: float
    terminal: Callable[..., Any]
    driver: Callable[..., Any] | None = None
    region: tuple[Any, Any] | None = None
    obstacle: Callable[..., Any] | None = None
    exercise_times: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.process, Process):
            raise InputError(
                "`process` must be a Brownian, a GeometricBrownian or a Diffusion, "
                f"found {self.process!r}"
            )
        validation.positive_number("horizon", self.horizon)
        validation.function("terminal", self.terminal, "x")
        if self.driver is not None:
            validation.function("driver", self.driver, "(t, x, y, z)")
        if self.obstacle is not None:
            validation.function("obstacle", self.obstacle, "(t, x)")
        starting_box(self)
        exercise_dates(self)

    @property
    def dim(self) -> int:
        """The number of states, d."""
        return len(starting_point(self))


def starting_point(equation: Equation) -> np.ndarray:
    x0 = np.atleast_1d(validation.finite_array("x0", equation.x0))
    if x0.ndim != 1 or not x0.size:
        raise InputError(f"`x0` must be a scalar or have shape (d,), found shape {x0.shape}")
    return x0


def starting_box(equation: Equation) -> tuple[np.ndarray, np.ndarray]:
    """The corners of `region`; both are x0 when there is none."""
    x0 = starting_point(equation)
    if equation.region is None:
        return x0, x0
    try:
        low, high = equation.region
    except (TypeError, ValueError) as error:
        raise InputError(f"`region` must be (low, high), found {equation.region!r}") from error
    low, high = (validation.per_state("region", corner, len(x0)) for corner in (low, high))
    if (low > high).any():
        raise InputError(f"`region` must have low <= high, found low {low} and high {high}")
    return low, high


def exercise_dates(equation: Equation) -> np.ndarray | None:
    """The sorted Bermudan dates, or `None` when there are none."""
    if equation.exercise_times is None:
        return None
    if equation.obstacle is None:
        raise InputError("`exercise_times` needs an `obstacle`, the reward for stopping")
    dates = np.atleast_1d(validation.finite_array("exercise_times", equation.exercise_times))
    if dates.ndim != 1 or not dates.size:
        raise InputError(f"`exercise_times` must list at least one time, found shape {dates.shape}")
    horizon = float(equation.horizon)
    outside = np.abs(dates - dates.clip(0, horizon)) > TIME_ROUNDING * horizon
    if outside.any():
        raise InputError(
            f"`exercise_times` must lie in [0, horizon] = [0, {horizon:g}], "
            f"found {dates[outside][0]:g}"
        )
    return np.unique(dates.clip(0, horizon))
