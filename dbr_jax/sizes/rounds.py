"""Decides for how long to check."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable

import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.checking.value import conclude
from dbr_jax.planning.plan import GROUPS
from dbr_jax.runtime import hosts
from dbr_jax.schemes.base import Report
from dbr_jax.sizes.check_sizes import BUDGET

# Without a tolerance, these shares of the size of u take its place. No decision then depends on
# the clock, so the same seed gives the same result.
_WORTH_CONFIRMING = 2e-3
_SAMPLING_GOAL = 2e-4
_FOR_BOUNDS = 3  # Times the budget: bounds are read to more digits, and exits add noise.
# Samples on a line are cheap, and get this many budgets while the error is above this share of u.
_FOR_LINES, _LINE_GOAL = 6, 9.5e-4
_MOST_ROUNDS = 48  # Beyond this, only a tolerance that a new solve has no time to meet adds more.


class OutOfTime(Exception):
    """Ends a pass whose result would come too late."""


@dataclasses.dataclass(frozen=True)
class Deadline:
    start: float
    limit: float

    def allows(self, seconds: float) -> bool:
        return time.perf_counter() - self.start + seconds < self.limit

    def enforce(self) -> None:
        """On all processes."""
        if not hosts.decide(lambda: self.allows(0)):
            raise OutOfTime


def check(
    sweeps: Sweeps,
    reports: Report,
    deadline: Deadline | None = None,
    on_step: Callable[[], object] = lambda: None,
    is_superseded: Callable[[Answer], bool] = lambda answer: False,
    on_round: Callable[[Answer], object] = lambda answer: None,
) -> Answer:
    """Adds rounds of fresh paths for as long as sampling is what limits the error.

    With a deadline it is part of a solve, which all processes run together. It ends early if
    `is_superseded` says that another pass will follow anyway.
    """

    def is_enough(answer: Answer, started: float) -> bool:
        return _is_enough(sweeps, answer, deadline, started) or is_superseded(answer)

    while True:
        started = time.perf_counter()
        sweeps.add_round(on_step)
        answer = conclude(sweeps, reports)
        on_round(answer)
        decide = functools.partial(is_enough, answer, started)
        if decide() if deadline is None else hosts.decide(decide, bool):
            return answer


def _is_enough(sweeps: Sweeps, answer: Answer, deadline: Deadline | None, started: float) -> bool:
    """Whether to stop after the round that began at the time `started`."""
    plan, config, sampling = sweeps.plan, sweeps.plan.config, answer.parts["sampling"]
    if not np.isfinite(answer.error):
        return True
    if sweeps.rounds < math.ceil((config.check_paths or 1) / (GROUPS * sweeps.points)):
        return False
    if config.tolerance is not None and deadline is not None:
        rest = answer.error - sampling
        # A new solve shrinks the residuals, and with them their sampling error too.
        hopeless = (rest > 0.8 * config.tolerance and rest > sampling) or (
            _rounds_needed(sweeps, sampling, config.tolerance - rest) > _MOST_ROUNDS
            and deadline.allows(3 * (started - deadline.start))
        )
        in_time = deadline.allows(time.perf_counter() - started)
        return answer.error <= config.tolerance or hopeless or not in_time
    if config.check_paths:
        return True
    # A large correction could still be a rare draw, which a second round would undo.
    correction = np.abs(answer.correction).max()
    if sweeps.rounds == 1 and _WORTH_CONFIRMING * answer.size(plan) < correction < 3 * sampling:
        return False
    is_noisy = plan.exercise.any() or sweeps.problem.traits.ends_paths
    budget = BUDGET * (_FOR_BOUNDS if is_noisy else 1) * plan.corrects
    if plan.check.on_line and sampling > _LINE_GOAL * answer.size(plan):
        budget = BUDGET * _FOR_LINES * plan.corrects
    affordable = min(budget / (sweeps.evaluations_per_round * plan.work), _MOST_ROUNDS)
    goal = max(_SAMPLING_GOAL * answer.size(plan), answer.error / 4)
    return sweeps.rounds + 1 > affordable or sampling < goal


def _rounds_needed(sweeps: Sweeps, sampling: float, room: float) -> float:
    return sweeps.rounds * (sampling / room) ** 2 if room > 0 else math.inf
