"""The mean of `expectation`, for a solve of a linear equation. No model can spoil it."""

import math

import numpy as np

from dbr_jax.checking import status
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.combination import ValueEstimate
from dbr_jax.linear.grid import Grid
from dbr_jax.linear.mean import Sizes, mean
from dbr_jax.linear.path import Claim
from dbr_jax.planning.plan import Plan, halves_steps
from dbr_jax.planning.work import work
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import WEIGHTED

METHOD = "plain Monte Carlo"
_PATHS = (2**13, 2**21)
_PER_CHECK_PATH = 32  # Where the user set `check_paths`: a plain path is that much cheaper.
_POOR = 3e-3  # Of the size of u. A smaller error is not worth compiling for.
_WORTH_TRYING = 1.5  # Times the error that plain paths are expected to have.


def is_linear(problem: Problem, plan: Plan) -> bool:
    """Whether u(0, x0) is the mean of something that paths collect without knowing u."""
    profile = plan.profile
    return (
        problem.timeline.has_terminal
        and profile.linear
        and not (profile.chooses or problem.traits.stops)
    )


def applies(problem: Problem, plan: Plan) -> bool:
    return is_linear(problem, plan) and not problem.extensions


def claim_of(problem: Problem, plan: Plan) -> Claim:
    """On the plan's grid and one twice as fine; or from date to date, if that is exact."""
    is_halved = halves_steps(problem, plan.profile)
    kept = is_halved | (plan.dates > 0) | plan.exercise
    kept[[0, -1]] = True
    times, dates, may_stop = (array[kept] for array in (plan.times, plan.dates, plan.exercise))
    grid = Grid(times, dates[1:], may_stop[1:], np.zeros(0, int), 1 + is_halved)
    return Claim(problem, grid, measure=WEIGHTED)


def work_per_path(claim: Claim) -> float:
    return claim.grid.pieces * (2 * claim.grid.steps - 1) * work(claim.problem, None, 0) / 2


def solve(
    problem: Problem, plan: Plan, answer: Answer, budget: float
) -> tuple[ValueEstimate | None, float]:
    """Runs only if it may beat `answer`. Also returns its work."""
    is_met = answer.error <= (plan.config.tolerance or 0)
    if (
        not applies(problem, plan)
        or plan.small
        or (is_met and not status.about_the_bound(plan, answer))
    ):
        return None, 0.0  # Plain paths would take longer than a small pass, or than the next.
    claim, asked, profile = claim_of(problem, plan), plan.config.check_paths, plan.profile
    paths = min(budget / work_per_path(claim), _PER_CHECK_PATH * asked if asked else _PATHS[1])
    expected = max(_WORTH_TRYING * 2 * profile.spread / paths**0.5, _POOR * answer.size(plan))
    # A wild value has a wild size, beside which its error would look small.
    is_good = answer.error < min(expected, _POOR * profile.spread + profile.magnitude)
    if is_good and not problem.is_book:  # Beside its pass, the paths of a book cost little.
        return None, 0.0
    sizes = Sizes.of(claim, 2 ** int(math.log2(max(paths, _PATHS[0]))), LOCAL)
    found = fetch(mean(claim, key_data(plan.config.seed, Stream.PLAIN), sizes, False))
    value, sampling, time_step = (array.astype(float) for array in found)
    unseen, spent = 0 * value + profile.out_of_sight, sizes.paths * work_per_path(claim)
    return ValueEstimate(METHOD, value, sampling, unseen, time_step), spent
