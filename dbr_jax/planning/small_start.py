"""A first pass that is as small as a tolerance allows. It grows if its check falls short."""

import math
from typing import Any

from dbr_jax.planning import sizes
from dbr_jax.planning.probe import plain_paths
from dbr_jax.planning.profile import Profile
from dbr_jax.traced.problem import Problem

PATHS = 512
# By the plain paths that would meet the tolerance: the most paths, inner samples and iterations of
# the pass, and the points in each group of its check. Two rungs, since each is compiled.
_ROUGHEST = 4096
_RUNGS = {True: (PATHS // 2, 2, 0, 16), False: (PATHS, 8, 40, 64)}
_LEAST_STEPS = 4  # With fewer, the check's two grids can agree by chance.


def shrink(
    usual: dict[str, Any], problem: Problem, profile: Profile, tolerance: float, has_lead: bool
) -> dict[str, Any]:
    """Sizes that the check can still judge."""
    paths, samples, iterations, _ = _rung(profile, tolerance)
    least = _LEAST_STEPS * (2 if problem.extensions or problem.obstacle else 1)
    limits = {
        "steps": max(math.ceil(sizes.stable_steps(profile, float(problem.horizon))), least),
        "paths": paths,
        # A frame or a stop that is read from noisy labels is a bias, and no longer just noise.
        "inner_samples": sizes.LEAST_GRID if has_lead else samples * (1 + problem.reads_z),
        "iterations": iterations,
    }
    usual = usual | {"batch_size": paths // 4}  # One more is held back, so it should be small.
    if problem.obstacle is not None or problem.extensions:
        limits |= {"inner_samples": sizes.LEAST_GRID, "iterations": _RUNGS[False][2]}
    return usual | {name: min(usual[name], limit) for name, limit in limits.items()}


def check_points(profile: Profile, tolerance: float) -> int:
    return _rung(profile, tolerance)[-1]


def _rung(profile: Profile, tolerance: float) -> tuple[int, int, int, int]:
    return _RUNGS[plain_paths(profile.spread, tolerance) <= _ROUGHEST]
