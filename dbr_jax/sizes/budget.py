"""How much a solve may do. Counted work decides, so that a seed gives one result on any machine."""

import dataclasses
import time

import numpy as np

from dbr_jax.config import Config
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.runtime import hosts
from dbr_jax.stepping.problem import Problem

_SECONDS = 100.0  # Of counted work. Compiling takes the rest of two minutes.
_DIMENSIONS = 100  # With more, the budget grows in proportion.
_PARAMETERS, _FOR_FAMILIES = 3, 2.0  # Likewise for a family, up to this factor.
_OVERRUN = 1.2  # A pass that costs more than was foreseen may take the budget this far.


def for_dimension(problem: Problem) -> float:
    """How many times the usual work a problem may take, for its number of states."""
    return max(problem.dim / _DIMENSIONS, 1.0)


class Exhausted(Exception):
    """Ends a pass whose result would come too late."""


@dataclasses.dataclass
class Budget:
    total: float
    started: float  # Of `time.perf_counter`.
    deadline: float
    is_counted: bool  # With a tolerance, only the clock ends the solve.
    spent: float = 0.0

    @classmethod
    def of(cls, asked: Config, problem: Problem, started: float) -> "Budget":
        of_family = np.clip(problem.traits.parameters / _PARAMETERS, 1, _FOR_FAMILIES)
        seconds = min(_SECONDS * max(for_dimension(problem), float(of_family)), asked.time_limit)
        deadline = started + asked.time_limit
        return cls(seconds / SECONDS_PER_WORK, started, deadline, not asked.has_tolerance)

    @property
    def seconds_per_work(self) -> float:
        """A faster machine fits more before the deadline. On a slower one, `enforce` holds it."""
        elapsed = time.perf_counter() - self.started
        if not (self.spent and elapsed > 0):
            return SECONDS_PER_WORK
        return min(SECONDS_PER_WORK, elapsed / self.spent)

    @property
    def left(self) -> float:
        """In work. It reads the clock, which decides only once `time_limit` is near."""
        by_count = self.total - self.spent if self.is_counted else np.inf
        return min(by_count, self.left_by_clock)

    @property
    def left_by_clock(self) -> float:
        return (self.deadline - time.perf_counter()) / self.seconds_per_work

    def enforce(self) -> None:
        """On all processes."""
        is_spent = self.is_counted and self.spent > _OVERRUN * self.total
        if hosts.decide(lambda: bool(is_spent or time.perf_counter() > self.deadline)):
            raise Exhausted
