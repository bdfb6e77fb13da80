"""Decides for how long to check."""

import math
from collections.abc import Callable

import numpy as np

from dbr_jax.checking import cole_hopf, plain, rare_events
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.region import RegionCheck
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.planning.plan import GROUPS, Plan
from dbr_jax.sizes.budget import SIDE_SHARE, Allowance, for_dimension
from dbr_jax.sizes.check_sizes import USUAL_WORK
from dbr_jax.sizes.refinement import POOR_VALUE, REGION_GOAL
from dbr_jax.stepping.problem import Problem

# Without a tolerance, these shares of the size of u take its place.
_WORTH_CONFIRMING = 2e-3
_SAMPLING_GOAL = 2e-4
_FOR_BOUNDS = 3  # Times the usual work: bounds are read to more digits, and exits add noise.
_FOR_NOISE, _FAIR_SAMPLING = 6, 2.5e-3  # Likewise, while the sampling error is above this share.
_MOST_ROUNDS = 48
_REGION_ROUNDS, _NOISY = (6, 16), 0.4
_MOST_REGION_ROUNDS, _REGION_SHARE = 24, 0.4
_WORTH_A_PASS = 12  # Rounds that cost more than so many fits are dearer than a better model.
_FAR_OFF = 0.03  # A relative error that no more rounds will bring near that of rare paths.
_ROOM_FOR_NOISE = 0.2  # Of a tolerance. If other errors leave less, they need a pass first.


def is_enough(
    problem: Problem,
    sweeps: Sweeps,
    answer: Answer,
    allowance: Allowance,
    has_next_pass: Callable[[], bool],
) -> bool:
    """Whether a solve's check should end with the rounds that gave this answer."""
    plan, tolerance = sweeps.plan, sweeps.plan.config.tolerance
    if is_owed(sweeps, answer):
        return allowance.left_by_clock < sweeps.round_work
    is_far_off = answer.error >= _FAR_OFF * np.abs(answer.value).max()
    if is_far_off and rare_events.applies(problem, plan, answer):
        return True
    if allowance.left < sweeps.round_work:
        return True
    sampling = answer.parts["sampling"]
    if tolerance is not None:
        rest = answer.error - sampling
        if answer.error <= tolerance or rest > max((1 - _ROOM_FOR_NOISE) * tolerance, sampling):
            return True
        return _is_hopeless(sweeps, answer, allowance) and has_next_pass()
    # The next pass may be no better, so a poor y0 first gets the rounds that are cheap.
    needed = _rounds_needed(sweeps, answer)
    is_noisy = needed > 0 and sampling > answer.error / 2
    is_cheap = needed * sweeps.round_work < SIDE_SHARE * allowance.left
    if not (is_noisy and is_cheap) and has_next_pass():
        return True
    has_other_estimate = plain.applies(problem, plan) or cole_hopf.applies(problem, plan)
    if is_noisy and not (plan.config.check_paths or has_other_estimate):
        return False
    return is_usual_enough(sweeps, answer, for_dimension(problem))


def lasting_noise(sweeps: Sweeps, answer: Answer, allowance: Allowance) -> float:
    """How much of the sampling error more rounds cannot remove, and a better model must."""
    config, sampling = sweeps.plan.config, answer.parts["sampling"]
    if _is_hopeless(sweeps, answer, allowance):
        return sampling / 2
    return sampling / 10 if config.has_tolerance else 0.0


def is_owed(sweeps: Sweeps, answer: Answer) -> bool:
    """Whether the user asked for more paths than have run."""
    asked = math.ceil((sweeps.plan.config.check_paths or 1) / (GROUPS * sweeps.points))
    return answer.is_finite and sweeps.rounds < asked


def is_usual_enough(sweeps: Sweeps, answer: Answer, for_dimension: float = 1.0) -> bool:
    """For a solve with no tolerance: whether more rounds are not worth their work.

    A noisy check keeps its share of the budget, which is `for_dimension` times the usual one.
    """
    plan = sweeps.plan
    sampling = answer.parts["sampling"]
    size = answer.size(sweeps.plan)
    if plan.config.check_paths or sweeps.is_settled or not answer.is_finite:
        return not is_owed(sweeps, answer)
    # A large correction could still be a rare draw, which a second round would undo.
    if (
        sweeps.rounds == 1
        and _WORTH_CONFIRMING * size < np.abs(answer.correction).max() < 3 * sampling
    ):
        return False
    times: float = _FOR_BOUNDS if plan.decides or sweeps.problem.traits.ends_paths else 1
    if sampling > max(_FAIR_SAMPLING * size, answer.error / 2):
        times = _FOR_NOISE * for_dimension
    evaluations = sweeps.steps * plan.check._replace(points=sweeps.points).evaluations
    evaluations *= 1 + plan.has_midpoint
    affordable = min(times * USUAL_WORK * plan.corrects / (evaluations * plan.work), _MOST_ROUNDS)
    return sweeps.rounds + 1 > affordable or sampling < max(_SAMPLING_GOAL * size, answer.error / 4)


def is_noisy(answer: Answer) -> bool:
    """Whether more paths from the region would bring its bound down."""
    region = answer.region
    return bool(region and region.noise_share > _NOISY and region.regression > region.time_step)


def is_enough_for_region(check: RegionCheck, plan: Plan, answer: Answer) -> bool:
    """More points also let the correction follow more of the error."""
    assert answer.region is not None
    if plan.config.check_paths or answer.region.error <= (plan.config.tolerance or 0):
        return True
    # A round costs little beside a pass that trains a network.
    is_cheap = check.rounds * check.round_work < _REGION_SHARE * plan.backward_work
    is_good = answer.region.relative <= REGION_GOAL / 2
    return check.rounds >= _MOST_REGION_ROUNDS or (
        not is_cheap and (is_good or check.rounds >= _REGION_ROUNDS[is_noisy(answer)])
    )


def _rounds_needed(sweeps: Sweeps, answer: Answer) -> float:
    """Further ones, after which the error would meet the tolerance, or else not be poor."""
    goal = sweeps.plan.config.tolerance or POOR_VALUE * answer.size(sweeps.plan)
    sampling = answer.parts["sampling"]
    if answer.error <= goal:
        return 0.0
    room = max(goal - (answer.error - sampling), goal / 4)
    return sweeps.rounds * max((sampling / room) ** 2 - 1, 0)


def _is_hopeless(sweeps: Sweeps, answer: Answer, allowance: Allowance) -> bool:
    needed = _rounds_needed(sweeps, answer)
    work = needed * sweeps.round_work
    is_dear = work > _WORTH_A_PASS * sweeps.plan.backward_work
    return work > allowance.left or (is_dear and sweeps.rounds + needed > _MOST_ROUNDS)
