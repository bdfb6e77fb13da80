"""A first pass that is as small as a tolerance allows, or as a budget demands."""

import math
from typing import Any, NamedTuple

from dbr_jax.planning.probe import plain_paths
from dbr_jax.planning.profile import Profile
from dbr_jax.sizes import first_pass
from dbr_jax.stepping.problem import Problem

PATHS = 512
_LEAST_STEPS = 4  # With fewer, the check's two grids can agree by chance.
_FEW_PLAIN_PATHS = 4096  # If so few would meet the tolerance, the model need only be a control.


class SmallSizes(NamedTuple):
    """The largest sizes of a small pass. There are only two, since each is compiled."""

    paths: int
    inner_samples: int
    iterations: int
    check_points: int  # In each group.
    check_samples: int


_ROUGH, _FAIR = SmallSizes(PATHS // 2, 2, 0, 16, 4), SmallSizes(PATHS, 8, 40, 64, 8)


def shrink(
    usual: dict[str, Any],
    problem: Problem,
    profile: Profile,
    tolerance: float | None,
    has_lead: bool,
) -> dict[str, Any]:
    """Sizes that the check can still judge."""
    paths, samples, iterations, *_ = sizes_for(profile, tolerance)
    least = _LEAST_STEPS * (2 if problem.extensions or problem.traits.decides else 1)
    stable = math.ceil(first_pass.resolving_steps(profile, float(problem.horizon)))
    limits = {
        "steps": max(stable, least, usual["steps"] // first_pass.COARSENING),
        "paths": paths,
        # A drift or a stop that is read from noisy labels is a bias, and no longer just noise.
        "inner_samples": first_pass.LEAST_GRID if has_lead else samples * (1 + problem.reads_z),
        "iterations": iterations,
    }
    usual = usual | {"batch_size": paths // 4}  # One more is held back, so it should be small.
    if problem.traits.decides or problem.extensions:
        limits |= {"inner_samples": first_pass.LEAST_GRID, "iterations": _FAIR.iterations}
    return usual | {name: min(usual[name], limit) for name, limit in limits.items()}


def sizes_for(profile: Profile, tolerance: float | None) -> SmallSizes:
    return _ROUGH if plain_paths(profile.spread, tolerance) <= _FEW_PLAIN_PATHS else _FAIR
