"""Turns what the probe measured into sizes, filling in whatever the user left unset."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from dbr_jax.config import Config
from dbr_jax.equation import Equation, cut_off
from dbr_jax.errors import InputError
from dbr_jax.planning import check_sizes, grid, sizes, small_start
from dbr_jax.planning.check_sizes import CheckSizes
from dbr_jax.planning.cloud import Cloud
from dbr_jax.planning.dictionary import choose_dictionary, first_capacity
from dbr_jax.planning.geometry import Geometry
from dbr_jax.planning.memory import check_memory
from dbr_jax.planning.probe import Survey, is_loose
from dbr_jax.planning.profile import Profile, network_scales, summarize
from dbr_jax.traced.problem import Problem

_BATCH = 256
# In evaluations of u: the least squares for each point, and the optimiser for each that it sees.
_PER_FITTED, _PER_TRAINED = 30, 4
_FOR_GATES = 4  # Their fits converge slowly, and their heavy tails take many rounds to check.
_LONG_PASS = 30.0  # Seconds of counted work. Compiling a small pass first then adds little.
_SHARE_OF_LIMIT = 1 / 3  # A first pass may count on this much of `time_limit`.


class Effort(NamedTuple):
    """What a pass is asked for."""

    config: Config
    # Of the default model; see `dictionary`. `None` asks for a first pass, which may be a coarse
    # one that only scouts for where to steer the paths of the next.
    capacity: int | None = None
    small: bool = False  # Unset sizes are those of `small_start`.


@dataclasses.dataclass(frozen=True)
class Plan:
    """The decisions of a solve: all that it needs besides the equation. It lives on the host."""

    config: Config  # With every size filled in.
    profile: Profile
    cloud: Cloud
    model: Any  # What the default scheme's parameters refer to. Only it and its file look inside.
    scales: dict[str, np.ndarray]  # Of x, y and z, by which the paper's networks standardise.
    times: np.ndarray
    exercise: np.ndarray  # For each time, whether stopping is allowed.
    dates: np.ndarray  # For each time, the date of its events, or 0.
    american: bool
    settling: float  # See `grid.settling_time`.
    on_grid: bool  # Inner samples lie on a weighted grid instead of in strata.
    implicit_start: bool
    check: CheckSizes
    work: float  # Of one inner sample; see `sizes`.
    capacity: int = 0
    scouts: bool = False
    small: bool = False

    @property
    def corrects(self) -> bool:
        """Whether y0 comes from the check on fresh paths instead of from the networks alone."""
        return self.config.scheme == "dbr2" and "correction" not in self.config.without

    @property
    def takes_offsets(self) -> bool:
        """Whether the check corrects u at all times. An obstacle makes its errors too uneven."""
        return self.corrects and not self.exercise.any()

    @property
    def implicit_stiffness(self) -> float:
        """h·L_y of a first-order scheme. From 1 up, its implicit step has no unique solution."""
        is_implicit = self.config.scheme != "dbr2"
        return is_implicit * self.profile.y_lipschitz * float(np.diff(self.times).max())

    @property
    def paths_shape(self) -> tuple[int, int]:
        assert self.config.paths and self.config.batch_size
        held_back = self.config.scheme == "dbr2"
        return -(-self.config.paths // self.config.batch_size) + held_back, self.config.batch_size

    @property
    def regular(self) -> np.ndarray:
        return grid.are_regular(self.times, self.dates)

    @property
    def pass_work(self) -> float:
        """With one round of the check."""
        config = self.config
        assert config.paths and config.inner_samples and config.batch_size
        per_step = config.paths * (2 * np.max(config.inner_samples) + _PER_FITTED)
        if self.model is None or self.model.deep:
            per_step += _PER_TRAINED * (config.iterations or 0) * config.batch_size
        per_step += 3 * self.check.evaluations
        if self.model is not None and self.model.is_gated:
            per_step *= _FOR_GATES
        return float((len(self.times) - 1) * per_step * self.work)

    def thinned(self) -> "Plan":
        """The same plan with a quarter of the steps."""
        kept = grid.thinned(self.regular, self.dates)
        arrays = {name: getattr(self, name)[kept] for name in ("times", "exercise", "dates")}
        return dataclasses.replace(self, **arrays)


def first_effort(equation: Equation, survey: Survey, geometry: Geometry, config: Config) -> Effort:
    """With a tolerance, a small pass comes first if it may be enough, or if a usual one is long."""
    is_free = config.steps is None and config.paths is None
    if config.tolerance is None or config.scheme != "dbr2" or not is_free:
        return Effort(config)
    profile = summarize(survey, config.standardize)
    if is_loose(profile.spread, config.tolerance):
        return Effort(config, small=True)
    capacity = first_capacity(geometry, profile, survey.problem.horizon)
    usual = make_plan(equation, survey, geometry, Effort(config, capacity))
    longest = min(_LONG_PASS, _SHARE_OF_LIMIT * config.time_limit)
    return Effort(config, small=usual.pass_work * sizes.SECONDS_PER_WORK > longest)


def make_plan(equation: Equation, survey: Survey, geometry: Geometry, effort: Effort) -> Plan:
    problem, config = survey.problem, effort.config
    profile, equation = summarize(survey, config.standardize), cut_off(equation, problem.horizon)
    is_default, model, scouts = config.scheme == "dbr2", None, False
    has_lead = sizes.has_lead(geometry) and "inner_grid" not in config.without
    capacity = effort.capacity or 0
    if is_default:
        if effort.capacity is None:
            capacity = first_capacity(geometry, profile, problem.horizon)
        paths = config.paths or (small_start.PATHS if effort.small else sizes.PATHS)
        model = choose_dictionary(survey, geometry, config, capacity, paths)
        work = sizes.work(problem, model, config.width or sizes.WIDTH)
        chosen = sizes.default_sizes(equation, problem, profile, model, has_lead, work)
        if effort.small and config.tolerance is not None:
            chosen = small_start.shrink(chosen, problem, profile, config.tolerance, has_lead)
        config = _fill(problem, config, chosen)
        shift = profile.z_rate * problem.horizon if problem.coupling is None else np.inf
        scouts = effort.capacity is None and sizes.needs_steering(config, shift)
        if scouts and not effort.small:
            config = dataclasses.replace(
                config, steps=sizes.scouting_steps(equation, profile, config)
            )
    else:
        config = _fill(problem, config, sizes.paper_sizes(equation, profile))
        work = sizes.work(problem, None, config.width or sizes.WIDTH)

    assert config.steps
    times, settling = grid.even_times(equation, config.steps), float(equation.horizon)
    if is_default:
        settling = grid.settling_time(equation, survey, geometry.cloud, sizes.has_lead(geometry))
        times = grid.adapted_times(equation, survey, profile, config.steps, settling)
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
    on_grid = bool(has_lead and np.max(config.inner_samples or 0) >= sizes.LEAST_GRID)
    return Plan(
        config=config,
        profile=profile,
        cloud=geometry.cloud,
        model=model,
        scales=network_scales(survey),
        times=times,
        exercise=exercise,
        dates=dates,
        settling=float(settling),
        american=grid.is_american(equation),
        on_grid=on_grid,
        implicit_start=profile.rough and problem.reads_z,
        check=check_sizes.choose(
            problem, profile, config, geometry, model, on_grid, work, len(times) - 1, effort.small
        ),
        work=work,
        capacity=capacity,
        scouts=bool(scouts),
        small=effort.small,
    )


def _fill(problem: Problem, config: Config, chosen: dict[str, Any]) -> Config:
    unset = {name: size for name, size in chosen.items() if getattr(config, name) is None}
    config = dataclasses.replace(config, **unset)
    assert config.paths
    check_memory(problem, config)
    devices = jax.device_count()
    batch = min(config.batch_size or _even_batch(config.paths), config.paths)
    batch = max(batch, 2 if config.scheme == "dbr2" else 1)  # Its held-back points come in pairs.
    return dataclasses.replace(config, batch_size=-(-batch // devices) * devices)


def _even_batch(paths: int) -> int:
    """A batch near the usual one that divides the paths, if there is one."""
    divisors = [size for size in range(_BATCH // 2, 2 * _BATCH + 1) if paths % size == 0]
    return min(divisors, key=lambda size: abs(size - _BATCH), default=_BATCH)
