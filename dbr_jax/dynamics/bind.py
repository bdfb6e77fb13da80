"""From a process as users describe it to its dynamics, with checked shapes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dbr_jax import processes
from dbr_jax.arguments import validation
from dbr_jax.dynamics.base import SMALLEST_PRICE, Dynamics
from dbr_jax.dynamics.chart import Logarithm
from dbr_jax.dynamics.coupled import CoupledDynamics
from dbr_jax.dynamics.diffusion import General
from dbr_jax.dynamics.exact import Arithmetic, Geometric
from dbr_jax.dynamics.exponential import SeparableDrift, stabilised
from dbr_jax.dynamics.parametric import Parametric, ParametricProcess
from dbr_jax.dynamics.positive_states import find_positive_states
from dbr_jax.equation import Equation, horizon_of, starting_box, starting_point
from dbr_jax.errors import InputError
from dbr_jax.runtime.arrays import Array
from dbr_jax.tracing.traced import Traced, trace

_KNEE = 4.0  # In deviations of the logarithm at the horizon, below its lowest mean.
_LEAST_SOFTNESS = 0.01


def bind_process(equation: Equation, terminal: Traced) -> Dynamics:
    process = equation.process
    x0 = starting_point(equation)
    horizon = horizon_of(equation)
    dim, low = len(x0), starting_box(equation)[0]
    if isinstance(process, processes.Brownian):
        sigma = validation.live(process.sigma, validation.parameter("sigma", process.sigma))
        drift = _per_state("drift", process.drift, dim)
        return Arithmetic(count_noises(sigma.shape, dim), drift, sigma)
    if isinstance(process, processes.GeometricBrownian):
        for name, values in (("x0", x0), ("region", low)):
            if values.min() <= 0:
                raise InputError(
                    f"`{name}` must be positive for a GeometricBrownian, found {values.min():g}"
                )
        return _bind_geometric(process, dim)
    if isinstance(process, processes.Coupled):
        return _bind_coupled(process, terminal, dim)

    if isinstance(process, ParametricProcess):
        return _bind_parametric(process, dim)
    if isinstance(process, processes.Heston):
        process = _as_diffusion(process, x0, low)
    assert isinstance(process, processes.Diffusion)
    general = _bind_diffusion(process, dim)
    if equation.hessian_driver is not None:  # Only its coefficients are read.
        return general.replace(step_function=None)
    if general.step_function is not None:
        return general
    if general.sigma_function.reads(1) and (
        found := find_positive_states(general, low, x0, horizon)
    ):
        if found.square_roots is None and not np.all(found.prices):
            stable = stabilised(general, x0, horizon)
            general = stable if isinstance(stable, SeparableDrift) else general
        return general.replace(positive_states=found)
    return stabilised(general, x0, horizon)


def allow_ruin(equation: Equation, dynamics: Geometric) -> Geometric:
    """Gives the chart a knee, for prices that something may take to zero or below."""
    process = equation.process
    x0 = starting_point(equation)
    horizon = horizon_of(equation)
    assert isinstance(process, processes.GeometricBrownian)
    deviation = validation.per_state("volatility", process.volatility, len(x0)) * horizon**0.5
    growth = validation.primal("drift", dynamics.logarithm.rate)
    fall = np.minimum(growth * horizon, 0) - _KNEE * deviation
    softness = np.maximum(deviation / 2, _LEAST_SOFTNESS)
    knee = np.minimum(starting_box(equation)[0], x0) * np.exp(fall - softness)
    return dynamics.replace(coordinates=Logarithm(np.maximum(knee, SMALLEST_PRICE**0.5), softness))


def trace_drift(drift: Callable[..., Any], **shapes: tuple[int, ...]) -> Traced:
    return trace("drift", drift, **shapes).returning(
        "`drift`", shapes["x"], (), like=" or a scalar"
    )


def _bind_parametric(process: ParametricProcess, dim: int) -> Parametric:
    drift, sigma = (
        trace(name, getattr(process, name), t=(), x=(dim,)) for name in ("drift", "sigma")
    )
    moving, is_geometric = process.moving, process.is_geometric
    noises = count_noises(sigma.shape, moving)
    return Parametric(noises, drift, sigma, moving, is_geometric, is_geometric)


def _bind_coupled(process: processes.Coupled, terminal: Traced, dim: int) -> CoupledDynamics:
    sigma = trace("sigma", process.sigma, t=(), x=(dim,), y=terminal.shape)
    noises = count_noises(sigma.shape, dim)
    drift = trace_drift(
        process.drift, t=(), x=(dim,), y=terminal.shape, z=(*terminal.shape, noises)
    )
    return CoupledDynamics(noises, drift, sigma, terminal)


def _bind_diffusion(process: processes.Diffusion, dim: int) -> General:
    drift_function = trace_drift(process.drift, t=(), x=(dim,))
    sigma_function = trace("sigma", process.sigma, t=(), x=(dim,))
    noises = count_noises(sigma_function.shape, dim)
    step = None
    if process.step is not None:
        step = trace("step", process.step, t=(), h=(), x=(dim,), dw=(noises,))
        step.returning("`step`", (dim,))
    return General(noises, drift_function, sigma_function, step)


def _as_diffusion(
    process: processes.Heston, x0: np.ndarray, low: np.ndarray
) -> processes.Diffusion:
    count = len(x0) // 2
    for name, values in (("x0", x0), ("region", low)):
        if len(x0) % 2 or values[:count].min() <= 0 or values[count:].min() < 0:
            raise InputError(
                f"`{name}` must list positive prices and then as many variances, none negative, "
                f"for a Heston process; found {values}"
            )
    rate, speed, level, volatility, correlation = process.per_asset(count)
    prices = None
    if process.asset_correlation is not None:
        prices = processes.correlation_root(process.asset_correlation, "asset_correlation")
    is_extreme = (abs(validation.primal("correlation", correlation)) == 1).any()
    if validation.is_traced(correlation) and is_extreme:
        raise InputError("`correlation` is ±1, where the noises have no derivative in it")
    return processes.heston_diffusion(rate, speed, level, volatility, correlation, prices)


def _bind_geometric(process: processes.GeometricBrownian, dim: int) -> Geometric:
    rate = _per_state("drift", process.drift, dim)
    sigma = volatility = _per_state("volatility", process.volatility, dim)
    if process.correlation is not None:
        root = processes.correlation_root(process.correlation)
        if len(root) != dim:
            raise InputError(
                f"`correlation` must have shape ({dim}, {dim}) to match `x0`, found {root.shape}"
            )
        sigma = volatility[:, None] * root
    return Geometric(dim, Arithmetic(dim, rate - volatility**2 / 2, sigma), rate, Logarithm())


def _per_state(name: str, value: Any, dim: int) -> Array:
    return validation.live(value, validation.per_state(name, value, dim))


def count_noises(shape: tuple[int, ...], dim: int) -> int:
    if shape in ((), (dim,)):
        return dim
    if len(shape) == 2 and shape[0] == dim and shape[1] > 0:
        return shape[1]
    raise InputError(
        f"`sigma` must be a scalar, a diagonal ({dim},) or a matrix ({dim}, m) to match `x0`, "
        f"found shape {shape}"
    )
