"""Turns what the probe measured into sizes, filling in whatever the user left unset."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from dbr_jax import signature
from dbr_jax.config import Config
from dbr_jax.devices import Layout, device_memory
from dbr_jax.directions import choose_features
from dbr_jax.equation import TIME_ROUNDING, Equation, exercise_dates
from dbr_jax.errors import InputError
from dbr_jax.features import Features
from dbr_jax.probe import Survey
from dbr_jax.problem import Problem
from dbr_jax.profile import Profile, network_scales, summarize

_MOST_DEFAULT_STEPS = 600
_AMERICAN_STEPS = 64
_MOST_BREAKS = 64  # More jumps in time than this are left to average out.
_LIVE_ARRAYS = 16  # Of the size of one chunk's inner samples, while its labels are built.


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that a solve needs besides the equation. It lives on the host."""

    config: Config  # With every size filled in.
    profile: Profile
    features: Features
    scales: dict[str, np.ndarray]
    times: np.ndarray
    exercise: np.ndarray  # For each time, whether stopping is allowed.
    american: bool
    on_grid: bool  # Inner samples lie on a weighted grid instead of in strata.
    implicit_start: bool
    witnesses: dict[str, np.ndarray]  # Points at which a saved equation is compared.

    @property
    def corrects(self) -> bool:
        """Whether y0 comes from the check on fresh paths instead of from the networks alone."""
        return self.config.scheme == "dbr2" and "correction" not in self.config.without

    @property
    def paths_shape(self) -> tuple[int, int]:
        assert self.config.paths and self.config.batch_size
        return -(-self.config.paths // self.config.batch_size), self.config.batch_size


def make_plan(equation: Equation, survey: Survey, config: Config) -> Plan:
    problem = survey.problem
    profile = summarize(survey, config.standardize)
    features = choose_features(survey, tuple(config.without))
    dates = exercise_dates(equation)
    american = problem.obstacle is not None and dates is None
    is_default = config.scheme == "dbr2"
    ridge = features.is_ridge

    horizon = float(equation.horizon)
    steps = max(math.ceil(profile.rate * horizon), 8 if is_default else 20)
    if is_default:
        # Fronts and sources have large errors of second order, so they get more than the least.
        generous = 3 * profile.y_rate * horizon, min(2.5 * profile.source_rate * horizon, 64)
        least = 32 if profile.driver_jumps else 16 if ridge or problem.dim <= 20 else 8
        steps = math.ceil(max(steps, least, *generous))
    # A rough or quickly varying g changes fastest just before the horizon.
    layer = profile.rough or profile.terminal_rate * horizon > 2 * steps
    graded = is_default and layer and problem.obstacle is None
    if graded:
        steps = max(math.ceil(1.3 * steps), 32 if ridge else 12)
    if not is_default:
        steps = max(steps, math.ceil(1.5 * profile.y_lipschitz * horizon))
    if american:
        steps = max(steps, _AMERICAN_STEPS if is_default else 40)
    elif dates is not None and is_default and profile.only_discounts:
        steps = max(math.ceil(10 * profile.rate * horizon), 4)
    sizes = _default_sizes(problem, profile, ridge) if is_default else _paper_sizes(problem)
    config = _fill(problem, config, sizes | {"steps": min(steps, _MOST_DEFAULT_STEPS)})

    assert config.steps
    times = _time_grid(horizon, config.steps, graded, dates)
    if graded and problem.reads_z and config.steps >= 24:
        # A kink of f reaches z0 undamped through the last step, so that one is short too.
        even = np.linspace(0, 1, config.steps + 1)
        times = horizon * (even - 0.9 * np.sin(2 * np.pi * even) / (2 * np.pi)).round(12)
    if is_default and len(survey.breaks) <= _MOST_BREAKS:
        times = _straddle(times, survey.breaks)
    exercise = stopping_flags(equation, times)
    assert exercise is not None
    if isinstance(config.inner_samples, tuple):
        if is_default:
            raise InputError("`inner_samples` must be one number for the scheme 'dbr2'")
        if len(times) - 1 != config.steps:
            raise InputError(
                f"`inner_samples` has {config.steps} entries, but with the `exercise_times` the "
                f"grid has {len(times) - 1} steps"
            )
    on_grid = (
        ridge and np.max(config.inner_samples or 0) >= 16 and "inner_grid" not in config.without
    )
    return Plan(
        config=config,
        profile=profile,
        features=features,
        scales=network_scales(survey),
        times=times,
        exercise=exercise,
        american=american,
        on_grid=bool(on_grid),
        implicit_start=profile.rough and problem.reads_z,
        witnesses=signature.choose_points(survey),
    )


def stopping_flags(equation: Equation, times: np.ndarray) -> np.ndarray | None:
    """For each time, whether stopping is allowed; `None` if some date is not among the times."""
    dates = exercise_dates(equation)
    if dates is None:
        return np.full(len(times), equation.obstacle is not None)
    matches = np.abs(times[:, None] - dates[None]) <= TIME_ROUNDING * times[-1]
    return matches.any(axis=1) if matches.any(axis=0).all() else None


def _default_sizes(problem: Problem, profile: Profile, ridge: bool) -> dict[str, Any]:
    hard = profile.rough or problem.obstacle is not None
    return {
        "paths": 4096 if hard and not ridge else 2048,
        "inner_samples": 32
        if hard and (ridge or problem.dim <= 20)
        else 16
        if hard or ridge
        else 8,
        "iterations": 60 if ridge else 300 if hard else 150,
        "learning_rate": 1e-2,
        "width": 48 if hard and not ridge else 32,
        "warm_start": True,
    }


def _paper_sizes(problem: Problem) -> dict[str, Any]:
    return {
        "paths": 8192,
        "inner_samples": 64,
        "iterations": 1000,
        "learning_rate": 1e-2,
        "width": min(max(problem.dim + 10, 32), 128),
        "warm_start": False,
    }


def _fill(problem: Problem, config: Config, sizes: dict[str, Any]) -> Config:
    unset = {name: size for name, size in sizes.items() if getattr(config, name) is None}
    config = dataclasses.replace(config, **unset)
    assert config.paths
    check_memory(problem, config)
    devices = jax.device_count()
    batch = min(config.batch_size or _even_batch(config.paths), config.paths)
    return dataclasses.replace(config, batch_size=-(-batch // devices) * devices)


def _even_batch(paths: int) -> int:
    """A batch near 256 that divides the paths, if there is one."""
    divisors = [size for size in range(128, 513) if paths % size == 0]
    return min(divisors, key=lambda size: abs(size - 256), default=256)


def _time_grid(horizon: float, steps: int, graded: bool, dates: np.ndarray | None) -> np.ndarray:
    """Even or graded steps. With dates, each gap between them is split to the same fineness."""
    if dates is None:
        left = np.linspace(1, 0, steps + 1)
        return horizon * (1 - (0.8 * left**1.7 + 0.2 * left if graded else left))
    knots = [0.0]
    for date in dates:
        if min(date - knots[-1], horizon - date) > TIME_ROUNDING * horizon:
            knots.append(float(date))
    pieces = [
        np.linspace(start, end, max(math.ceil((end - start) / horizon * steps - 1e-4), 1), False)
        for start, end in zip(knots, [*knots[1:], horizon], strict=True)
    ]
    return np.concatenate([*pieces, [horizon]])


def _straddle(times: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Puts a time just before and just after each jump, which then spoils only a tiny step."""
    gap = 2e-5 * times[-1]
    extra = np.concatenate([breaks - gap, breaks + gap])
    apart = np.abs(extra[:, None] - times[None]).min(axis=1, initial=np.inf) > gap / 4
    return np.sort(np.concatenate([times, extra[apart & (extra > 0) & (extra < times[-1])]]))


def check_memory(problem: Problem, config: Config) -> None:
    """Refuses sizes that cannot fit, before any work. Unset sizes count at their smallest."""
    needed, available = _bytes_needed(problem, config), device_memory()
    if needed > available:
        raise InputError(
            f"this solve needs about {needed / 1e9:,.1f} GB of memory on each device, and "
            f"{available / 1e9:,.1f} GB exist. Lower `paths`, `inner_samples`, `batch_size`, "
            "`width` or `steps`"
        )


def choose_layout(problem: Problem, plan: Plan) -> Layout:
    """A CPU takes one chunk at a time, which stays in its cache; an accelerator takes many."""
    if jax.default_backend() == "cpu":
        return Layout(tuple(jax.devices()))
    fitting = device_memory() // 4 // _chunk_bytes(problem, plan.config)
    return Layout(tuple(jax.devices()), int(np.clip(fitting, 1, plan.paths_shape[0])))


def _chunk_bytes(problem: Problem, config: Config) -> int:
    samples = int(np.max(config.inner_samples or 8)) * (config.batch_size or 256)
    numbers = problem.outputs * (max(problem.dim, problem.noises) + (config.width or 32))
    return _LIVE_ARRAYS * samples * numbers * problem.x0.dtype.itemsize // jax.device_count()


def _bytes_needed(problem: Problem, config: Config) -> int:
    steps, width = config.steps or 8, config.width or 32
    clouds = 2 * math.isqrt(steps) + 6 * problem.outputs
    paths = clouds * (config.paths or 2048) * max(problem.dim, problem.noises) // jax.device_count()
    networks = steps * config.depth * width**2
    return (paths + networks) * problem.x0.dtype.itemsize + _chunk_bytes(problem, config)
