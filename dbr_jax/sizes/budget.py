"""How much a solve may do. Counted work decides, so that a seed gives one result on any machine."""

import collections
import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dbr_jax.config import Config
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.runtime import hosts
from dbr_jax.stepping.problem import Problem

_SECONDS = 100.0  # Of counted work. Compiling takes the rest of two minutes.
_DIMENSIONS = 100  # With more, the budget grows in proportion.
_PARAMETERS, _FOR_FAMILIES = 3, 2.0  # Likewise for a family, up to this factor.
_OVERRUN = 1.2  # A pass that costs more than was foreseen may take the budget this far.
GRACE = 3.0  # Seconds beyond the time limit for a first result, which a small pass needs.
_MEASURED_STEPS = (5, 256)  # The speed is that of the last ones. The first few hold compilation.
_COMPILING = 4  # A step that is so many times slower than the usual one was compiling.
SIDE_SHARE = 0.25  # Of the budget: the most for any one task beside the passes, such as a region.


def for_dimension(problem: Problem) -> float:
    """How many times the usual work a problem may take, for its number of states."""
    return max(problem.dim / _DIMENSIONS, 1.0)


class Exhausted(Exception):
    """Ends a pass whose result would come too late."""


class TooSlow(Exception):
    """Ends a pass before there is any result. Its argument is the seconds that it would take."""


class Allowance(NamedTuple):
    """The budget at one moment, in work."""

    total: float
    left: float
    left_by_clock: float = np.inf  # Before `time_limit`.


@dataclasses.dataclass
class Budget:
    total: float
    started: float  # Of `time.perf_counter`.
    deadline: float
    is_counted: bool  # With a tolerance, only the clock ends the solve.
    spent: float = 0.0
    promised: float = 0.0  # What will have been spent when the present pass ends.
    _steps: collections.deque[tuple[float, float]] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=_MEASURED_STEPS[1])
    )  # The seconds and the work of each.
    _last: float = dataclasses.field(default_factory=time.perf_counter)

    @classmethod
    def of(cls, asked: Config, problem: Problem, started: float) -> "Budget":
        of_family = np.clip(problem.traits.parameters / _PARAMETERS, 1, _FOR_FAMILIES)
        seconds = min(_SECONDS * max(for_dimension(problem), float(of_family)), asked.time_limit)
        deadline = started + asked.time_limit
        return cls(seconds / SECONDS_PER_WORK, started, deadline, not asked.has_tolerance)

    @property
    def measured_speed(self) -> float | None:
        """In seconds for a unit of work, without compilation."""
        if len(self._steps) < _MEASURED_STEPS[0]:
            return None
        seconds, work = np.transpose(self._steps)
        counts = seconds / work <= _COMPILING * np.median(seconds / work)
        return float(seconds @ counts / (work @ counts)) or None

    @property
    def seconds_per_work(self) -> float:
        return self.measured_speed or SECONDS_PER_WORK

    @property
    def allowance(self) -> Allowance:
        """It reads the clock, which decides only once `time_limit` is near."""
        by_count = self.total - self.spent if self.is_counted else np.inf
        by_clock = (self.deadline - time.perf_counter()) / self.seconds_per_work
        return Allowance(self.total, min(by_count, by_clock), by_clock)

    @property
    def work_before_result(self) -> float:
        """The most that a first result may still take."""
        return (self.deadline + GRACE - time.perf_counter()) / SECONDS_PER_WORK

    @property
    def seconds_left(self) -> float | None:
        """The most, once the speed is known."""
        speed = self.measured_speed
        return speed and speed * max(self.allowance.left, self.promised - self.spent, 0)

    def promise(self, work: float) -> None:
        self.promised, self._last = self.spent + work, time.perf_counter()

    def spend(self, work: float) -> None:
        last, self._last = self._last, time.perf_counter()
        self.spent += work
        if work > 0:
            self._steps.append((self._last - last, work))

    def share(self, share: float) -> Callable[[], float]:
        """For a task that starts now: gives the work that is left of its share of the total."""
        last = self.spent + share * self.total
        return lambda: min(last - self.spent, self.allowance.left)

    def enforce(self) -> None:
        """On all processes."""
        is_spent = self.is_counted and self.spent > _OVERRUN * self.total
        if hosts.decide(lambda: bool(is_spent or time.perf_counter() > self.deadline)):
            raise Exhausted

    def enforce_before_result(self) -> None:
        """On all processes. Only compiling, and a small pass, may go beyond the time limit."""
        seconds = hosts.decide(lambda: (self.measured_speed or 0.0) * float(self.promised))
        if seconds > self.deadline - self.started + GRACE:
            raise TooSlow(seconds)
