"""Turns what the probe measured into sizes, filling in whatever the user left unset."""

import dataclasses
from typing import Any

import jax
import numpy as np

from dbr_jax.config import Config
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError
from dbr_jax.planning import grid
from dbr_jax.planning.directions import choose_features
from dbr_jax.planning.frame import Frame
from dbr_jax.planning.memory import check_memory
from dbr_jax.planning.probe import Survey
from dbr_jax.planning.profile import Profile, network_scales, summarize
from dbr_jax.traced.problem import Problem


@dataclasses.dataclass(frozen=True)
class Plan:
    """The decisions of a solve: all that it needs besides the equation. It lives on the host."""

    config: Config  # With every size filled in.
    profile: Profile
    frame: Frame
    model: Any  # What the default scheme's parameters refer to. Only it and its file look inside.
    scales: dict[str, np.ndarray]  # Of x, y and z, by which the paper's networks standardise.
    times: np.ndarray
    exercise: np.ndarray  # For each time, whether stopping is allowed.
    american: bool
    on_grid: bool  # Inner samples lie on a weighted grid instead of in strata.
    implicit_start: bool

    @property
    def corrects(self) -> bool:
        """Whether y0 comes from the check on fresh paths instead of from the networks alone."""
        return self.config.scheme == "dbr2" and "correction" not in self.config.without

    @property
    def implicit_stiffness(self) -> float:
        """h·L_y of a first-order scheme. From 1 up, its implicit step has no unique solution."""
        is_implicit = self.config.scheme != "dbr2"
        return is_implicit * self.profile.y_lipschitz * float(np.diff(self.times).max())

    @property
    def paths_shape(self) -> tuple[int, int]:
        assert self.config.paths and self.config.batch_size
        return -(-self.config.paths // self.config.batch_size), self.config.batch_size


def make_plan(equation: Equation, survey: Survey, config: Config) -> Plan:
    problem = survey.problem
    profile = summarize(survey, config.standardize)
    features = choose_features(survey, tuple(config.without))
    is_default, ridge = config.scheme == "dbr2", features.is_ridge
    if is_default:
        steps = config.steps or grid.default_steps(equation, profile, ridge)
        sizes = _default_sizes(problem, profile, ridge, steps)
    else:
        sizes = _paper_sizes(problem) | {"steps": grid.paper_steps(equation, profile)}
    config = _fill(problem, config, sizes)

    assert config.steps
    times = grid.even_times(equation, config.steps)
    if is_default:
        times = grid.adapted_times(equation, survey, profile, config.steps)
    exercise = grid.stopping_flags(equation, times)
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
        frame=Frame(features.centre, features.scale, features.basis, features.is_ridge),
        model=features,
        scales=network_scales(survey),
        times=times,
        exercise=exercise,
        american=grid.is_american(equation),
        on_grid=bool(on_grid),
        implicit_start=profile.rough and problem.reads_z,
    )


def _default_sizes(problem: Problem, profile: Profile, ridge: bool, steps: int) -> dict[str, Any]:
    hard = profile.rough or problem.obstacle is not None
    inner_samples = 16 if hard or ridge else 8
    # A step that is long for a front spans its whole width, which a coarse grid would miss.
    long_steps = profile.y_rate * problem.horizon > 0.6 * steps
    if (hard and problem.dim <= 20) or (ridge and (hard or long_steps)):
        inner_samples = 32
    return {
        "steps": steps,
        "paths": 4096 if hard and not ridge else 2048,
        "inner_samples": inner_samples,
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
