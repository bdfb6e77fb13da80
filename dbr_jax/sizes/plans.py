"""Turns what the probe measured into sizes, filling in whatever the user left unset."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from dbr_jax.config import Config
from dbr_jax.equation import Equation, cut_off, is_american
from dbr_jax.errors import InputError
from dbr_jax.planning import grid
from dbr_jax.planning.basis import choose_basis, first_capacity
from dbr_jax.planning.geometry import Geometry
from dbr_jax.planning.plan import Plan
from dbr_jax.planning.probe import Probe, is_loose
from dbr_jax.planning.profile import network_scales, summarize
from dbr_jax.planning.work import SECONDS_PER_WORK, work
from dbr_jax.schemes import scheme_class
from dbr_jax.sizes import check_sizes, first_pass, small_start
from dbr_jax.sizes.memory import check_memory
from dbr_jax.stepping.problem import Problem

_BATCH = 256
_LONG_PASS = 30.0  # Seconds of counted work. Compiling a small pass first then adds little.
_SHARE_OF_LIMIT = 1 / 3  # A first pass may count on this much of `time_limit`.


class Effort(NamedTuple):
    """What a pass is asked for."""

    config: Config
    # Of the default model; see `planning.basis`. `None` asks for a first pass, which may be a
    # coarse one that only guides the paths of the next.
    capacity: int | None = None
    small: bool = False  # Unset sizes are those of `small_start`.


def first_effort(equation: Equation, probe: Probe, geometry: Geometry, config: Config) -> Effort:
    """With a tolerance, a small pass comes first if it may be enough, or if a usual one is long."""
    is_free = config.steps is None and config.paths is None
    if config.tolerance is None or not scheme_class(config.scheme).is_general or not is_free:
        return Effort(config)
    profile = summarize(probe, config.standardize)
    if is_loose(profile.spread, config.tolerance):
        return Effort(config, small=True)
    capacity = first_capacity(geometry, profile, probe.problem.horizon)
    usual = make_plan(equation, probe, geometry, Effort(config, capacity))
    longest = min(_LONG_PASS, _SHARE_OF_LIMIT * config.time_limit)
    return Effort(config, small=usual.pass_work * SECONDS_PER_WORK > longest)


def make_plan(equation: Equation, probe: Probe, geometry: Geometry, effort: Effort) -> Plan:
    problem, config = probe.problem, effort.config
    profile, equation = summarize(probe, config.standardize), cut_off(equation, problem.horizon)
    is_default, model, provisional = scheme_class(config.scheme).is_general, None, False
    has_lead = first_pass.has_lead(geometry) and "inner_grid" not in config.without
    capacity = effort.capacity or 0
    if is_default:
        if effort.capacity is None:
            capacity = first_capacity(geometry, profile, problem.horizon)
        paths = config.paths or (small_start.PATHS if effort.small else first_pass.PATHS)
        model = choose_basis(probe, geometry, config, capacity, paths)
        each = work(problem, model, config.width or first_pass.WIDTH)
        chosen = first_pass.default_sizes(equation, problem, profile, model, has_lead, each)
        if effort.small and config.tolerance is not None:
            chosen = small_start.shrink(chosen, problem, profile, config.tolerance, has_lead)
        config = _fill(problem, config, chosen)
        shift = profile.z_rate * problem.horizon if not problem.traits.reads_solution else np.inf
        provisional = effort.capacity is None and first_pass.needs_guide(config, shift)
        if provisional and not effort.small:
            config = dataclasses.replace(
                config, steps=first_pass.provisional_steps(equation, profile, config)
            )
    else:
        config = _fill(problem, config, first_pass.paper_sizes(equation, profile))
        each = work(problem, None, config.width or first_pass.WIDTH)

    assert config.steps
    times, settling = grid.even_times(equation, config.steps), float(equation.horizon)
    if is_default:
        settling = grid.settling_time(
            equation, probe, geometry.cloud, first_pass.has_lead(geometry)
        )
        times = grid.adapted_times(equation, probe, profile, config.steps, settling)
    exercise, dates = grid.stopping_flags(equation, times), grid.event_dates(equation, times)
    assert exercise is not None and dates is not None
    if isinstance(config.inner_samples, tuple):
        if is_default:
            raise InputError("`inner_samples` must be one number for the scheme 'dbr2'")
        if len(times) - 1 != config.steps:
            raise InputError(
                f"`inner_samples` has {config.steps} entries, but with the equation's dates the "
                f"grid has {len(times) - 1} steps"
            )
    on_grid = bool(has_lead and np.max(config.inner_samples or 0) >= first_pass.LEAST_GRID)
    return Plan(
        config=config,
        profile=profile,
        cloud=geometry.cloud,
        model=model,
        scales=network_scales(probe),
        times=times,
        exercise=exercise,
        dates=dates,
        settling=float(settling),
        american=is_american(equation),
        on_grid=on_grid,
        implicit_start=profile.rough and problem.reads_z,
        check=check_sizes.choose(
            problem, profile, config, geometry, model, on_grid, each, len(times) - 1, effort.small
        ),
        work=each,
        capacity=capacity,
        provisional=bool(provisional),
        small=effort.small,
    )


def _fill(problem: Problem, config: Config, chosen: dict[str, Any]) -> Config:
    unset = {name: size for name, size in chosen.items() if getattr(config, name) is None}
    config = dataclasses.replace(config, **unset)
    assert config.paths
    check_memory(problem, config)
    devices = jax.device_count()
    batch = min(config.batch_size or _even_batch(config.paths), config.paths)
    batch = max(
        batch, 2 if scheme_class(config.scheme).is_general else 1
    )  # Its held-back points come in pairs.
    return dataclasses.replace(config, batch_size=-(-batch // devices) * devices)


def _even_batch(paths: int) -> int:
    """A batch near the usual one that divides the paths, if there is one."""
    divisors = [size for size in range(_BATCH // 2, 2 * _BATCH + 1) if paths % size == 0]
    return min(divisors, key=lambda size: abs(size - _BATCH), default=_BATCH)
