"""How the check divides a round between its paths and their inner samples."""

import math

from dbr_jax.config import Config
from dbr_jax.planning.geometry import Geometry
from dbr_jax.planning.plan import CheckSizes, halves_steps
from dbr_jax.planning.profile import Profile
from dbr_jax.regression.basis import Basis
from dbr_jax.sizes import small_start
from dbr_jax.sizes.first_pass import LEAST_GRID
from dbr_jax.stepping.problem import Problem

USUAL_WORK = 5e9  # For a check that has no tolerance to meet.
_POINTS = (256, 128, 64)
_FULL_GROUP_WORK = 2000  # Dearer paths come in smaller rounds, since one may well be enough.
_FULL_GROUP_VALUES = 4096
_SPHERICAL = range(4, 65)  # Noises. With fewer, strata do as well; with more, noise averages out.
_LONE_DIRECTION = 0.95  # With this share of the slope, a grid along it beats the spherical rule.


def choose(
    problem: Problem,
    profile: Profile,
    config: Config,
    geometry: Geometry,
    model: Basis | None,
    on_grid: bool,
    work: float,
    steps: int,
    is_small: bool,
) -> CheckSizes:
    halvings = max(math.floor(math.log2(work / _FULL_GROUP_WORK)), 0)
    if problem.traits.decides:  # Backward induction keeps some values for every step.
        halvings = max(halvings, math.ceil(math.log2(steps * problem.outputs / _FULL_GROUP_VALUES)))
    allowed = _POINTS[min(halvings, len(_POINTS) - 1) :]
    plain_samples = 8
    if is_small:
        sizes = small_start.sizes_for(profile, config.tolerance)
        allowed, plain_samples = (sizes.check_points,), sizes.check_samples
    is_default, stops = model is not None, problem.traits.decides
    if is_default and problem.uses_control_variate and problem.has_region:
        # Each start needs its own error, so the noise of a step no longer averages out.
        return CheckSizes(2, LEAST_GRID, allowed[0], on_grid)
    if is_default and problem.uses_control_variate:
        # The control leaves little noise in a step. What differs is the paths, in their tails.
        samples = (
            LEAST_GRID
            if stops or profile.terminal_discontinuous or profile.events_discontinuous
            else 4
        )
        return CheckSizes(2, samples, allowed[0])
    is_lone = on_grid and geometry.cloud.lead_share > _LONE_DIRECTION
    # The spherical rule weighs its centre too much for the noise of a jump.
    suits_spheres = not (is_lone or stops or problem.traits.is_nonlocal)
    if is_default and problem.noises in _SPHERICAL and suits_spheres:
        sweeps = 3 if halves_steps(problem, profile) else 1
        for points in allowed:
            spherical = CheckSizes(2, 2 * problem.noises + 1, points, spherical=True)
            if sweeps * steps * spherical.evaluations * work <= USUAL_WORK:
                return spherical
    # A grid along the only direction has little noise.
    is_line = model is not None and model.closed and model.rank == 1 and problem.dynamics.exact
    sets = 1 if on_grid and is_line else 2
    if stops and not on_grid:
        return CheckSizes(sets, 64, allowed[0])  # Noise in the martingale biases the dual bound.
    if on_grid and is_default:
        is_sharp = profile.rough or profile.driver_discontinuous or profile.rough_events
        return CheckSizes(sets, LEAST_GRID * (1 + is_sharp), allowed[0], on_grid)
    return CheckSizes(sets, plain_samples, allowed[0], on_grid)
