"""From a process as users describe it to its dynamics, with checked shapes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax import processes, validation
from dbr_jax.equation import Equation, horizon_of, starting_box, starting_point
from dbr_jax.errors import InputError
from dbr_jax.runtime.devices import at_once
from dbr_jax.traced.diffusion import General
from dbr_jax.traced.dynamics import SMALLEST_PRICE, Constant, Dynamics, Geometric
from dbr_jax.traced.floors import find_floors
from dbr_jax.traced.leaps import SEED, Leaps
from dbr_jax.traced.tracing import trace

_KNEE = 4.0  # In deviations of the logarithm at the horizon, below its lowest mean.
_LEAST_SOFTNESS = 0.01
_TRIED_LEAPS = 2**12


def bind_process(equation: Equation, leaps: Leaps | None) -> Dynamics:
    process, x0, horizon = equation.process, starting_point(equation), horizon_of(equation)
    dim, low = len(x0), starting_box(equation)[0]
    if isinstance(process, processes.Brownian):
        sigma = validation.live(process.sigma, validation.parameter("sigma", process.sigma))
        drift = _per_state("drift", process.drift, dim)
        return Constant(count_noises(sigma.shape, dim), drift, sigma)
    if isinstance(process, processes.GeometricBrownian):
        for name, values in (("x0", x0), ("region", low)):
            if values.min() <= 0:
                raise InputError(
                    f"`{name}` must be positive for a GeometricBrownian, found {values.min():g}"
                )
        geometric = _bind_geometric(process, dim)
        if all(event.move is None for event in equation.events) and not _ruins(leaps, x0):
            return geometric
        deviation = validation.per_state("volatility", process.volatility, dim) * horizon**0.5
        growth = validation.primal("drift", geometric.logarithm.rate)
        fall = np.minimum(growth * horizon, 0) - _KNEE * deviation
        softness = np.maximum(deviation / 2, _LEAST_SOFTNESS)
        knee = np.minimum(low, x0) * np.exp(fall - softness)
        return geometric.replace(knee=np.maximum(knee, SMALLEST_PRICE**0.5), softness=softness)

    if isinstance(process, processes.Heston):
        process = _as_diffusion(process, x0, low)
    assert isinstance(process, processes.Diffusion)
    general = _bind_diffusion(process, dim)
    if equation.hessian_driver is not None:  # Only its coefficients are read.
        return general.replace(step_function=None)
    if general.step_function is not None or not general.sigma_function.reads(1):
        return general
    return general.replace(floors=find_floors(general, low, x0, horizon))


def _ruins(leaps: Leaps | None, x0: np.ndarray) -> bool:
    """Whether a leap can take a price to zero or below, if only from a price that has fallen."""
    if leaps is None:
        return False
    random = np.random.default_rng(0)
    x = x0 * 10 ** random.uniform(-3, 0, (_TRIED_LEAPS, 1))
    plain = validation.primal("move", leaps)
    with at_once(), jax.transfer_guard("allow"):
        return bool(_lowest(plain, random.random((len(x), SEED)), x) <= 0)


@jax.jit
def _lowest(leaps: Leaps, seeds: jax.Array, x: jax.Array) -> jax.Array:
    return jax.vmap(leaps.move, (0, None, 0))(seeds, 0.0, x).min()


def _bind_diffusion(process: processes.Diffusion, dim: int) -> General:
    drift_function = trace("drift", process.drift, t=(), x=(dim,))
    if drift_function.shape not in ((), (dim,)):
        raise InputError(
            f"`drift` must return a scalar or shape ({dim},), found shape {drift_function.shape}"
        )
    sigma_function = trace("sigma", process.sigma, t=(), x=(dim,))
    noises = count_noises(sigma_function.shape, dim)
    step = None
    if process.step is not None:
        step = trace("step", process.step, t=(), h=(), x=(dim,), dw=(noises,))
        if step.shape != (dim,):
            raise InputError(f"`step` must return shape ({dim},), found shape {step.shape}")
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
    prices = np.eye(count)
    if process.asset_correlation is not None:
        prices = processes.correlation_root(process.asset_correlation, "asset_correlation")
    if validation.is_traced(correlation) and (abs(correlation) == 1).any():
        raise InputError("`correlation` is ±1, where the noises have no derivative in it")
    xp: Any = jnp if validation.is_traced([correlation, prices]) else np
    own = xp.diag(xp.sqrt(1 - correlation**2))
    noises = xp.block([[prices, 0 * own], [correlation[:, None] * prices, own]])

    def drift(t: jax.Array, x: jax.Array) -> jax.Array:
        return jnp.concatenate([rate * x[:count], speed * (level - x[count:])])

    def sigma(t: jax.Array, x: jax.Array) -> jax.Array:
        root = jnp.sqrt(jnp.maximum(x[count:], 0))
        return jnp.concatenate([root * x[:count], root * volatility])[:, None] * noises

    return processes.Diffusion(drift, sigma)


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
    return Geometric(dim, Constant(dim, rate - volatility**2 / 2, sigma), rate)


def _per_state(name: str, value: Any, dim: int) -> Any:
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
