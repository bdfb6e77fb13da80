"""How the check divides a round between its paths and their inner samples."""

import math
from typing import Any, NamedTuple

from dbr_jax.config import Config
from dbr_jax.planning import small_start
from dbr_jax.planning.geometry import Geometry
from dbr_jax.planning.profile import Profile
from dbr_jax.planning.sizes import LEAST_GRID
from dbr_jax.traced.problem import Problem

GROUPS = 8
BUDGET = 5e9  # Of work, as `sizes` counts it, for a check that has no tolerance to meet.
_POINTS = (256, 128, 64)
_FULL_GROUP_WORK = 2000  # Dearer paths come in smaller rounds, since one may well be enough.
_FRAMES = range(4, 65)  # Noises. With fewer, strata do as well; with more, noise averages out.
_LONE_DIRECTION = 0.95  # With this share of the slope, a grid along it beats a frame.


class CheckSizes(NamedTuple):
    sets: int  # Of inner samples. A second set tells error from noise.
    samples: int  # In each set.
    points: int = _POINTS[0]  # In each group of paths.
    on_grid: bool = False  # Samples lie on a weighted grid instead of in strata.
    in_frames: bool = False  # Each set is one orthogonal frame; see `quadrature.draw_frames`.

    @property
    def on_line(self) -> bool:
        """Whether u varies along one direction, so that samples need no noise across it."""
        return self.sets == 1

    @property
    def evaluations(self) -> int:
        """Of u, in one step of one round."""
        return GROUPS * self.points * self.sets * self.samples


def halves_steps(problem: Problem, profile: Profile) -> bool:
    """Constant discounting of exact steps has a time-step error that is known, and tiny."""
    return not (profile.only_discounts and problem.dynamics.exact) or bool(problem.extensions)


def choose(
    problem: Problem,
    profile: Profile,
    config: Config,
    geometry: Geometry,
    model: Any,
    on_grid: bool,
    work: float,
    steps: int,
    is_small: bool,
) -> CheckSizes:
    halvings = max(math.floor(math.log2(work / _FULL_GROUP_WORK)), 0)
    allowed = _POINTS[min(halvings, len(_POINTS) - 1) :]
    plain_samples = 8
    if is_small and config.tolerance is not None:
        rung = small_start.rung(profile, config.tolerance)
        allowed, plain_samples = (rung.check_points,), rung.check_samples
    is_default, stops = config.scheme == "dbr2", problem.obstacle is not None
    if is_default and problem.uses_kick:
        # The control leaves little noise in a step. What differs is the paths, in their tails.
        samples = LEAST_GRID if stops or profile.terminal_jumps or profile.event_jumps else 4
        return CheckSizes(2, samples, allowed[0])
    is_lone = on_grid and geometry.cloud.lead_share > _LONE_DIRECTION
    # A frame weighs its centre too much for the noise of a leap.
    suits_frames = not (is_lone or stops or problem.leaps)
    if is_default and problem.noises in _FRAMES and suits_frames:
        sweeps = 3 if halves_steps(problem, profile) else 1
        for points in allowed:
            framed = CheckSizes(2, 2 * problem.noises + 1, points, in_frames=True)
            if sweeps * steps * framed.evaluations * work <= BUDGET:
                return framed
    # A grid along the only direction has little noise.
    is_line = model is not None and model.closed and model.rank == 1 and problem.dynamics.exact
    sets = 1 if on_grid and is_line else 2
    if stops and not on_grid:
        return CheckSizes(sets, 64, allowed[0])  # Noise in the martingale biases the dual bound.
    if on_grid and is_default:
        is_sharp = profile.rough or profile.driver_jumps or profile.rough_events
        return CheckSizes(sets, LEAST_GRID * (1 + is_sharp), allowed[0], on_grid)
    return CheckSizes(sets, plain_samples, allowed[0], on_grid)
