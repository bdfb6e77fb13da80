"""Plain Monte Carlo for a linear equation."""

import numpy as np

from dbr_jax.checking import payoffs, status
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.combination import ValueEstimate
from dbr_jax.numerics.estimates import FIRST_ORDER, beyond_noise, standard_error, student_factor
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.problem import Problem

METHOD = "plain Monte Carlo"
_BATCH_NUMBERS = 2**15  # States in one batch of paths, which then stay in the cache.
_PAIRS = (128, 4096)
_LEAST_BATCHES = 32  # With fewer, the noise of their spread is much of the bound.
_MOST_PATHS = 2**24
_PER_CHECK_PATH = 32  # Where the user set `check_paths`: a plain path is that much cheaper.
_POOR = 3e-3  # Of the size of u. A smaller error is not worth compiling for.
_WORTH_TRYING = 1.5  # Times the error that plain paths are expected to have.
_SLOWEST_ORDER = 1 / (2**0.5 - 1)  # A bias that falls as √h is this many times its last fall.


def applies(problem: Problem, plan: Plan) -> bool:
    return payoffs.is_linear(problem, plan) and not problem.extensions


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
    pairs = int(np.clip(_BATCH_NUMBERS // max(problem.dim, problem.noises), *_PAIRS))
    collect = payoffs.Payoffs(problem, plan, 2 * pairs)
    per_path = collect.work_per_path
    asked = plan.config.check_paths
    paths = min(budget / per_path, _PER_CHECK_PATH * asked if asked else _MOST_PATHS)
    expected = max(_WORTH_TRYING * 2 * plan.profile.spread / paths**0.5, _POOR * answer.size(plan))
    # A wild value has a wild size, beside which its error would look small.
    if answer.error < min(expected, _POOR * plan.profile.spread + plan.profile.magnitude):
        return None, 0.0

    random = Random(LOCAL, plan.config.seed, Stream.PLAIN)
    shape = (collect.halves, pairs, problem.noises)

    def batch() -> np.ndarray:
        return collect((random.normals(*shape), None) for _ in range(collect.steps)).mean(axis=1)

    means = [batch() for _ in range(max(int(paths / pairs / 2), _LEAST_BATCHES))]
    return conclude(np.array(means, float), plan), paths * per_path


def conclude(means: np.ndarray, plan: Plan) -> ValueEstimate:
    """From the means of each batch, on the plan's grid and on one twice as fine."""
    fine, fall = means[:, -1], means[:, -1] - means[:, 0]
    error, noise = standard_error(fine), standard_error(fall)
    value, fall = fine.mean(axis=0), fall.mean(axis=0)
    signal = FIRST_ORDER.share * np.sign(fall) * beyond_noise(fall, noise)
    return ValueEstimate(
        METHOD,
        value=value + signal,
        sampling=student_factor(len(means)) * np.hypot(error, noise * (signal != 0)),
        regression=plan.profile.unseen
        + plan.profile.rounding
        + 4 * np.finfo(np.float32).eps * np.abs(value),
        time_step=(_SLOWEST_ORDER - 1) * np.abs(signal),
    )
