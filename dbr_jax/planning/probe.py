"""A quick look at the equation on plain paths, from which every default is chosen."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.errors import InputError, SolverError
from dbr_jax.planning.discontinuities import find_jumps, neighbours
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import local_layout
from dbr_jax.sampling.paths import starting_points
from dbr_jax.sampling.randomness import Stream, key_data
from dbr_jax.traced.calculus import value_and_jacobian
from dbr_jax.traced.problem import Problem


class _Values(NamedTuple):
    """The user's functions and their slopes at many points. Slopes in x refer to the chart."""

    g: Any
    g_x: Any
    g_z: Any
    f: Any
    f_t: Any
    f_x: Any
    f_x_noise: Any
    f_y: Any
    f_z: Any
    reward: Any
    reward_x: Any
    coefficients: Any  # One mixture of the entries of μ, and one of σ.


@dataclasses.dataclass(frozen=True)
class Survey:
    """The raw readings of the probe. It uses no seed, so every seed gets the same plan."""

    problem: Problem
    x: np.ndarray  # (points, d), at the horizon.
    chart: np.ndarray
    reading: _Values  # At random times, with y and z from g.
    shaken: _Values  # The same with y and z disturbed, to find what that choice hides.
    process_rate: float  # How fast the drift and σ change along a path.
    terminal_kinks: bool
    terminal_jumps: np.ndarray  # Points of the chart at which g jumps.
    driver_jumps: bool
    source_kinks: bool
    breaks: np.ndarray  # Times at which f, μ or σ jumps.
    pointed_obstacle: bool  # It has a jump or a concave kink, where u does not paste smoothly.


def survey(problem: Problem) -> Survey:
    """Probes a problem whose arrays are on the host."""
    random = np.random.default_rng(key_data(0, Stream.PROBE)[:1])
    count = 2048 if problem.dim <= 512 else 256
    layout = local_layout()
    device_problem = layout.put(problem)
    x, process_rate = _simulate(problem, device_problem, random, count)

    def read(*point: np.ndarray) -> _Values:
        return jax.device_get(_read(device_problem, *layout.put(point)))

    t = problem.horizon * random.random(count)
    y = np.zeros((count, problem.outputs))
    z = np.zeros((count, problem.outputs, problem.noises))
    at_horizon = read(np.full(count, problem.horizon), x, y, z)
    _check_terminal(problem, x, at_horizon)
    y, z = at_horizon.g, np.nan_to_num(at_horizon.g_z, posinf=0, neginf=0)
    reading = read(t, x, y, z)
    _check_finite("driver", reading.f, t=t, y=y, x=x)
    _check_finite("obstacle", reading.reward, t=t, x=x)

    size = y.std(axis=0) + 0.1 * np.abs(y).mean(axis=0) + 1e-3 * np.abs(reading.f).mean(axis=0)
    z_size = size[:, None] / np.sqrt(problem.horizon * problem.noises)
    shaken_point = (
        t,
        x,
        y + 0.5 * size * random.normal(size=y.shape),
        z + 0.5 * z_size * random.normal(size=z.shape),
    )
    start = read(np.zeros(count), np.tile(problem.x0, (count, 1)), y, z)

    def jumps(select: Callable[[_Values], np.ndarray]) -> np.ndarray:
        # Time stays fixed: a jump in t does not spoil gradients in x.
        return find_jumps(lambda *point: select(read(t, *point)), *shaken_point[1:])

    line = random.normal(size=problem.dim) * x.std(axis=0) / _chart_unit(problem, x).mean(axis=0)
    terminal_jumps = jumps(lambda r: r.g)
    has_source = problem.driver is not None and problem.driver.reads(1)
    fixed = (np.full(count, problem.horizon / 2), x, np.tile(y.mean(axis=0), (count, 1)), 0 * z)
    return Survey(
        problem=problem,
        x=x,
        chart=_chart(problem, x),
        reading=reading,
        shaken=read(*shaken_point),
        process_rate=process_rate,
        terminal_kinks=not np.isfinite([start.g_x, reading.g_x]).all()
        or not np.isfinite(start.g).all()
        or len(jumps(lambda r: r.g_x @ line)) > 0,
        terminal_jumps=_chart(problem, terminal_jumps),
        driver_jumps=problem.driver is not None and len(jumps(lambda r: r.f)) > 0,
        pointed_obstacle=problem.obstacle is not None
        and (len(jumps(lambda r: r.reward)) > 0 or _has_concave_kink(read, shaken_point, line)),
        breaks=_find_breaks(problem, read, shaken_point),
        source_kinks=has_source
        and (
            not np.isfinite([start.f_x, read(*fixed).f_x]).all()
            or len(find_jumps(lambda x: read(fixed[0], x, *fixed[2:]).f_x @ line, x)) > 0
        ),
    )


def _find_breaks(problem: Problem, read: Callable[..., _Values], point: Any) -> np.ndarray:
    if problem.dynamics.exact and not (problem.driver is not None and problem.driver.reads(0)):
        return np.zeros(0)

    def values(t: np.ndarray) -> np.ndarray:
        reading = read(t, *point[1:])
        return np.concatenate([reading.f, reading.coefficients], axis=1)

    times = np.sort(find_jumps(values, np.linspace(0, problem.horizon, len(point[0])), halvings=10))
    return times[np.diff(times, prepend=-np.inf) > 1e-4 * problem.horizon]


def _has_concave_kink(read: Callable[..., _Values], point: Any, line: np.ndarray) -> bool:
    t, x, *others = point
    t = np.full_like(t, t.max() / 2)
    kinks = find_jumps(lambda x: read(t, x, *others).reward_x @ line, x)
    if not len(kinks):
        return False
    kinks, step = np.resize(kinks, x.shape), 0.01 * (neighbours(x) - x)
    low, middle, high = (read(t, kinks + s * step, *others).reward for s in (-1, 0, 1))
    bend = low + high - 2 * middle
    return bool(np.mean(bend < -0.2 * np.abs(bend).mean()) > 0.02)


def _simulate(
    problem: Problem, device_problem: Problem, random: np.random.Generator, count: int
) -> tuple[np.ndarray, float]:
    """Returns antithetic points at the horizon, and the fastest rate of the process on the way."""
    put = local_layout().put
    start = starting_points(problem, random, count // 2).repeat(2, axis=0)

    def step(t: float, h: float, x: np.ndarray, dw: np.ndarray) -> np.ndarray:
        return jax.device_get(_step(device_problem, *put((t, h, x, dw))))

    for steps in (1,) if problem.dynamics.exact else (64, 512):
        h, x, rates = float(problem.horizon) / steps, start, [0.0]
        for index in range(steps):
            noise = random.normal(size=(count // 2, 1, problem.noises)) * [[1], [-1]]
            dw = np.sqrt(h) * noise.reshape(count, -1)
            before, x = x, step(index * h, h, x, dw)
            if not np.isfinite(x).all():
                break
            if not problem.dynamics.exact and index % 8 == 7:
                still = step(index * h, h, before, 0 * dw)
                other = step(index * h, h, neighbours(before), dw)
                rates.append(_process_rate(before, still, x, other, h))
        if np.isfinite(x).all() and (max(rates) * h < 0.5 or steps == 512):
            return x, max(rates)
    raise SolverError(process_fault(problem, index * h, before[~np.isfinite(x).all(axis=1)][0]))


def _process_rate(
    x: np.ndarray, still: np.ndarray, moved: np.ndarray, neighbour: np.ndarray, h: float
) -> float:
    """Lip(μ) + Lip(σ)², from pairs of paths, in units of each coordinate's spread."""

    def gap(array: np.ndarray) -> np.ndarray:
        return array.astype(float) - neighbours(array)

    spread = np.maximum(gap(moved).std(axis=0), 1e-30)
    drift = gap(still) - gap(x)
    noise = moved.astype(float) - neighbour - gap(still)
    # A state that only integrates another moves fast relative to its young spread, harmlessly.
    pull = np.abs(np.mean(drift * gap(x), axis=0)) / spread**2
    return float((pull + np.mean(noise**2, axis=0) / spread**2).max() / h)


def process_fault(problem: Problem, t: float, x: np.ndarray) -> str:
    """Says why a step from the finite point `x` was not finite."""
    where = f"at t = {t:.4g}, x = {brief(x)}"
    if np.abs(x).max() < 1e12 and not problem.dynamics.exact:
        for name in ("drift", "sigma"):
            if not np.isfinite(getattr(problem.dynamics, name)(t, x)).all():
                return (
                    f"`{name}` returned a non-finite value {where}. Paths can overshoot its "
                    "domain: guard it, as in `jnp.sqrt(jnp.maximum(x, 0))`"
                )
    return (
        f"the `process` blew up {where}. Check its `drift`, `sigma` and `step`, and the `horizon`"
    )


def brief(array: Any) -> str:
    return np.array2string(np.squeeze(array), precision=4, threshold=6, edgeitems=2)


def _check_terminal(problem: Problem, x: np.ndarray, reading: _Values) -> None:
    _check_finite("terminal", reading.g, x=x)
    if problem.obstacle is None:
        return
    shortfall = (reading.reward - reading.g)[:, 0]
    if shortfall.max() > 1e-4 * np.abs([reading.reward, reading.g]).max():
        worst = shortfall.argmax()
        raise InputError(
            f"`terminal` must not be below `obstacle` at the horizon; at x = {brief(x[worst])} "
            f"found {brief(reading.g[worst])} against {brief(reading.reward[worst])}"
        )


def _check_finite(name: str, values: np.ndarray, **arguments: np.ndarray) -> None:
    bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
    if len(bad):
        where = ", ".join(f"{key} = {brief(value[bad[0]])}" for key, value in arguments.items())
        raise SolverError(
            f"before the first step, `{name}` returned the non-finite value {brief(values[bad[0]])}"
            f" at {where}. It must be finite wherever the paths go: guard logarithms, roots and "
            "divisions with `jnp.maximum`"
        )


def _mixture(size: int) -> jax.Array:
    return 1.5 + jnp.cos(jnp.arange(size))


def _chart(problem: Problem, x: np.ndarray) -> np.ndarray:
    return np.log(x, dtype=float) if problem.dynamics.logarithmic else x.astype(float)


def _chart_unit(problem: Problem, x: np.ndarray) -> np.ndarray:
    return x if problem.dynamics.logarithmic else np.ones_like(x)


@kernel
def _step(problem: Problem, t: Any, h: Any, x: jax.Array, dw: jax.Array) -> jax.Array:
    return jax.vmap(lambda x, dw: problem.dynamics.step(t, h, x, dw))(x, dw)


@kernel
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _read(problem: Problem, t: jax.Array, x: jax.Array, y: jax.Array, z: jax.Array) -> _Values:
    dynamics = problem.dynamics
    unit = dynamics.chart_unit(x)[None]
    g, g_x = value_and_jacobian(problem.g, x)
    f_t, f_x, f_y, f_z = jax.jacrev(problem.f, (0, 1, 2, 3))(t, x, y, z)
    reward, reward_x = jnp.zeros(0), jnp.zeros((0, len(x)))
    if problem.obstacle is not None:
        reward, reward_x = value_and_jacobian(lambda x: problem.reward(t, x), x)
    return _Values(
        g=g,
        g_x=g_x * unit,
        g_z=dynamics.z(t, x, g_x),
        f=problem.f(t, x, y, z),
        f_t=f_t,
        f_x=f_x * unit,
        f_x_noise=jnp.sum(dynamics.z(t, x, f_x) ** 2, axis=1),
        f_y=f_y,
        f_z=f_z,
        reward=reward,
        reward_x=reward_x * unit,
        coefficients=jnp.stack(
            [dynamics.drift(t, x), dynamics.diffuse(t, x, _mixture(problem.noises))]
        )
        @ _mixture(len(x)),
    )
