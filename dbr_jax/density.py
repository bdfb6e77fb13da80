"""The law of a process, at any time or in the long run."""

import dataclasses
import functools
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.arguments.validation import brief
from dbr_jax.boundaries import Absorbing, Edge
from dbr_jax.config import Config
from dbr_jax.equation import TIME_ROUNDING, Equation, Jumps, edges, is_stationary
from dbr_jax.errors import InputError
from dbr_jax.laws.law import Law, Region
from dbr_jax.laws.modelled import ModelledLaw, log_density
from dbr_jax.laws.solver import Found, find_law
from dbr_jax.laws.source import Source
from dbr_jax.laws.tabulated import TabulatedLaw
from dbr_jax.parts.bind import bind
from dbr_jax.processes import Controlled, Coupled, Process
from dbr_jax.runtime.arrays import Batch
from dbr_jax.runtime.devices import (
    LOCAL,
    at_once,
    fetch,
    full_precision,
    is_lead_process,
    one_blas_thread,
)
from dbr_jax.storage import files
from dbr_jax.tracing.traced import SCALAR, trace

_ROUTES: dict[str, type[Law]] = {"lattice": TabulatedLaw, "collocation": ModelledLaw}
_TOO_EARLY = 0.3  # An error of the logarithm, soon after a start at one point.
_SIGNED_POINTS = 64


class Density:
    """The law of a process. Its functions take a time in [0, T], or any time in the long run.

    A discrete state, such as a regime, has a probability in place of a density. For a system whose
    components have their own actions, the regime is one more state, the last.

    Attributes:
        horizon: T, or `math.inf`.
        scheme: `"lattice"` or `"collocation"`.
        error: A bound on the error of `log_pdf`, that holds for 95% of the mass at each time from
            T / 10 on. It is also the relative error of the density.
        status: As for a `Solution`.
        seconds: The wall time of the solve, compilation included.
    """

    def __init__(self, found: Found, horizon: float) -> None:
        self._law, self._work, self.status, self.seconds = (
            found.law,
            found.work,
            found.status,
            found.seconds,
        )
        self.horizon, self.error = horizon, found.law.error
        self.scheme = next(name for name, kind in _ROUTES.items() if isinstance(found.law, kind))
        times, errors = np.asarray(found.law.times), np.asarray(found.law.errors)
        is_early = ~(errors < max(_TOO_EARLY, 2 * self.error))
        self._earliest = (
            float(times[np.flatnonzero(is_early).max(initial=-1) + 1])
            if len(times) > 1 and self.error < np.inf
            else 0.0
        )

    def log_pdf(self, t: Any, x: Any) -> jax.Array:
        """The logarithm of the density, at one point `(d,)` or a batch `(..., d)`.

        It is −∞ outside the domain. It works under `jit`, `vmap` and `grad`, and its gradient in x
        is the score. The density's integral and `mass_on_limit` add up to one.
        """
        dim, dtype = len(self._law.region.values), jnp.result_type(float)
        t = jnp.asarray(self._checked(t), dtype)
        x = jnp.asarray(x if validation.is_traced(x) else validation.finite_array("x", x), dtype)
        x = x[..., None] if dim == 1 and x.shape[-1:] != (1,) else x
        if x.shape[-1:] != (dim,):
            raise InputError(f"`x` must have shape ({dim},) or (..., {dim}), found shape {x.shape}")
        if t.ndim and x.ndim > 1 and t.shape != x.shape[:-1]:
            raise InputError(f"`t` must be a scalar or have shape {x.shape[:-1]}, found {t.shape}")
        batch = jnp.broadcast_shapes(t.shape, x.shape[:-1])
        t, x = (
            jnp.broadcast_to(t, batch).ravel(),
            jnp.broadcast_to(x, (*batch, dim)).reshape(-1, dim),
        )
        with full_precision():
            values = _log_pdf(self._placed, t, x)
        slack = TIME_ROUNDING * self._law.times[-1]
        return jnp.where(
            (self._earliest - slack <= t) & (t <= self.horizon + slack), values, jnp.nan
        ).reshape(batch)

    def sample(self, t: Any, count: int = 1000, seed: int = 0) -> np.ndarray:
        """Points of shape `(count, d)`, with those on a limit but none that was absorbed."""
        count, seed = (
            validation.whole_number("count", count),
            validation.whole_number("seed", seed, 0),
        )
        with at_once():
            return self._law.sample(self._one_time(t), count, np.random.default_rng(seed))

    def mean(self, t: Any, function: Callable[..., Any] | None = None) -> np.ndarray:
        """Of the state, or of `function(x)`, over the same law as that of `sample`."""
        with at_once():
            x, shares = self._law.weighted_points(self._one_time(t))
        x, shares = x[shares > 0], shares[shares > 0]
        if function is not None:
            validation.function("function", function, "x")
            x = np.asarray(
                jax.vmap(trace("function", function, x=x.shape[1:]))(
                    x.astype(jnp.result_type(float))
                ),
                float,
            )
        return np.tensordot(shares, x, 1)[()]

    def mass_on_limit(self, t: Any) -> float:
        """The probability that has no density: absorbed, or held on an edge without noise."""
        return float(np.interp(self._one_time(t), self._law.times, self._law.on_limit))

    def error_at(self, t: Any) -> float:
        """As `error`, at one time."""
        return float(np.interp(self._one_time(t), self._law.times, self._law.errors))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the law to one file, atomically. `load_density` reads it."""
        region, x = self._law.region, self.sample(self._law.times[-1], _SIGNED_POINTS)
        content = {
            **{name: getattr(self, name) for name in ("horizon", "scheme", "status", "seconds")},
            "law": fetch(self._law.write()),
            "region": {"is_positive": region.is_positive, "values": list(region.values)},
            "signature": {
                "x": x,
                "levels": _levels_at(region, x),
                "dim": region.levels[0].inputs[0].shape[0] if region.levels else 0,
            },
        }
        if is_lead_process():
            files.write(path, "density", content)

    def __repr__(self) -> str:
        when = "in the long run" if self.horizon == math.inf else f"up to t = {self.horizon:g}"
        return (
            f"density {when}: logarithm ± {self.error:.2g} (95% of the mass), "
            f"status {self.status}\n"
            f"  {self.scheme}, d = {len(self._law.region.values)}, {self.seconds:.1f} s"
        )

    @functools.cached_property
    def _placed(self) -> Law:
        with at_once():
            return LOCAL.put(self._law)

    def _checked(self, t: Any) -> Any:
        if self.horizon == math.inf:
            return np.zeros(np.shape(t))
        if validation.is_traced(t):
            return t
        t, slack = validation.finite_array("t", t), TIME_ROUNDING * self.horizon
        if (t < 0).any() or (t > self.horizon + slack).any():
            raise InputError(f"`t` must lie in [0, {self.horizon:g}], found {brief(t)}")
        if (t < self._earliest - slack).any():
            raise InputError(
                f"the law is too narrow to be resolved before t = {self._earliest:.3g}, and `t` is "
                f"{brief(t)}. Solve with a shorter `horizon`"
            )
        return t

    def _one_time(self, t: Any) -> float:
        if np.ndim(t) or validation.is_traced(t):
            raise InputError(f"`t` must be one plain number here, found {t!r}")
        return float(self._checked(t))


def solve_density(
    process: Process,
    x0: Any,
    horizon: float,
    log_start: Callable[..., Any] | None = None,
    boundary: Any = None,
    jumps: Jumps | None = None,
    config: Config | None = None,
) -> Density:
    """The law of a process: the solution of its Fokker–Planck equation.

    Args:
        process: A `Brownian`, `GeometricBrownian`, `Heston` or `Diffusion`.
        x0: Where it starts, or about where the mass of `log_start` lies.
        horizon: The last time, or `math.inf` for the stationary law.
        log_start: Optional. The logarithm of the density at time 0, up to a constant.
        boundary: `Reflecting` or `Absorbing` edges, as for an `Equation`.
        jumps: As for an `Equation`.
        config: Its `scheme`, `seed`, `tolerance`, `time_limit` and `progress` count.

    Raises:
        InputError: An argument is wrong, or the process does not settle.

    Example:
        >>> from dbr_jax import Diffusion
        >>> law = solve_density(Diffusion(lambda t, x: -x, lambda t, x: 2.0), 0.0, math.inf)
        >>> round(float(law.mean(0.0, lambda x: x @ x)), 2)
        2.0
    """
    started = time.perf_counter()
    if isinstance(process, Controlled | Coupled):
        raise InputError(
            f"a {type(process).__name__} `process` follows a solution: call "
            "`solve(equation).density()`"
        )
    equation = Equation(process, x0, 1.0, lambda x: 0.0, boundary=boundary, jumps=jumps)
    if np.ndim(horizon) == 0 and horizon == math.inf:
        require_no_exit(equation)
        equation = dataclasses.replace(equation, horizon=horizon, terminal=None, average=True)
    else:
        equation = dataclasses.replace(equation, horizon=horizon)
    with full_precision():
        source = Source(bind(equation), math.inf if is_stationary(equation) else float(horizon))
    if log_start is not None:
        validation.function("log_start", log_start, "x")
        traced = trace("log_start", log_start, x=(equation.dim,)).returning("`log_start`", *SCALAR)
        if validation.is_traced(traced) or not np.isfinite(traced(source.problem.x0)).all():
            raise InputError("`log_start` must be finite at `x0`, and hold only plain numbers")
        source = source.replace(log_start=None if source.is_stationary else traced)
    return density_of(source, config, started)


def density_of(source: Source, config: Config | None, started: float) -> Density:
    if not isinstance(config, Config | None):
        raise InputError(f"`config` must be a Config, found {config!r}")
    with at_once(), one_blas_thread():
        return Density(find_law(source, config or Config(), started), source.horizon)


def require_no_exit(equation: Equation) -> None:
    if edges(equation, Absorbing):
        raise InputError(
            "paths that an Absorbing `boundary` ends have no law in the long run. Give the density "
            "a finite `horizon`"
        )


def load_density(path: str | os.PathLike[str], boundary: Any = None) -> Density:
    """Reads a law that `Density.save` wrote.

    Args:
        path: The file.
        boundary: That of the process or of the equation, if it had one. Files hold no code.

    Raises:
        InputError: The file is damaged, has a newer format, or belongs to another `boundary`.
    """
    saved = files.read(path, "density")[1]
    listed = (
        () if boundary is None else boundary if isinstance(boundary, tuple | list) else (boundary,)
    )
    signature = saved["signature"]
    if not all(isinstance(edge, Edge) for edge in listed) or bool(listed) != bool(signature["dim"]):
        raise InputError(f"{os.fspath(path)!r} has a different `boundary`")
    levels = tuple(trace("inside", edge.inside, x=(signature["dim"],)) for edge in listed)
    absorbs = tuple(isinstance(edge, Absorbing) for edge in listed)
    region = Region(
        levels, absorbs, saved["region"]["is_positive"], tuple(saved["region"]["values"])
    )
    found, expected = _levels_at(region, signature["x"]), signature["levels"]
    if not np.allclose(found, expected, 1e-4, 1e-5 * np.abs(expected).max(initial=0)):
        raise InputError(f"{os.fspath(path)!r} has a different `boundary`")
    law = _ROUTES[saved["scheme"]].read(saved["law"], region)
    return Density(Found(law, saved["status"], saved["seconds"]), saved["horizon"])


def _levels_at(region: Region, x: np.ndarray) -> np.ndarray:
    """The least level at each point, and `Region.log_distance`."""

    def at(x: jax.Array) -> jax.Array:
        least = [own(x[: own.inputs[0].shape[0]]).min() for own in region.levels]
        return jnp.stack([jnp.min(jnp.array(least or [0.0])), region.log_distance(x)])

    return fetch(jax.vmap(at)(jnp.asarray(x, float)))


@jax.jit
def _log_pdf(law: Law, t: Batch, x: Batch) -> Batch:
    return jax.vmap(functools.partial(log_density, law))(t, x)
