"""The time grid of each level. Steps are short just before an instant, where u is rough."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from dbr_jax.equation import TIME_ROUNDING

_GRADED_FROM = 4  # Steps between two instants, at level 0.
_DAMPED = 2  # Steps after an instant, at most. More would cost the second order.
_FOR_EARLY_DATES = 0.5  # Of the steps. What is due soon needs them however long the horizon is.


class Times(NamedTuple):
    times: np.ndarray
    dates: np.ndarray  # For each time, the date of its events, or 0.
    exercise: np.ndarray  # Whether it is a Bermudan date.
    is_damped: np.ndarray  # For each step.

    @property
    def are_instants(self) -> np.ndarray:
        return (self.dates > 0) | self.exercise


class Calendar(NamedTuple):
    """The times that every grid has."""

    start: float
    horizon: float
    events: np.ndarray
    exercise: np.ndarray
    changes: np.ndarray  # Where a coefficient changes abruptly.
    grading: float = 2.0  # Times are even in this root of the time to the next instant.

    @property
    def instants(self) -> np.ndarray:
        """With both ends."""
        inner = _apart(np.union1d(self.events, self.exercise), [self.start, self.horizon], self)
        return np.concatenate([[self.start], inner, [self.horizon]])

    def grid(self, steps: int, level: int) -> Times:
        pieces, damped, instants = [], [], self.instants
        changes = _apart(self.changes, instants, self)
        for early, late in itertools.pairwise(instants):
            length = late - early
            share = max(
                length / (self.horizon - self.start),
                _FOR_EARLY_DATES * length / (late - self.start),
            )
            count = math.ceil(steps * share - 1e-6)
            power = self.grading if count >= _GRADED_FROM else 1
            inner = changes[(early < changes) & (changes < late)]
            knots = ((late - np.concatenate([[early], inner, [late]])) / length) ** (1 / power)
            marks = np.concatenate(
                [
                    np.linspace(a, b, math.ceil(count * (a - b) - 1e-6) * 2**level, endpoint=False)
                    for a, b in itertools.pairwise(knots)
                ]
            )
            pieces.append(np.append(early, late - length * marks[1:] ** power))
            damped.append(np.arange(len(marks))[::-1] < _DAMPED * (power > 1))
        times = np.append(np.concatenate(pieces), self.horizon)
        dates, exercise = np.zeros(len(times), int), np.zeros(len(times), bool)
        rounding = TIME_ROUNDING * self.horizon
        for date, time in enumerate(self.events, 1):
            if time > self.start + rounding:
                dates[np.abs(times - time).argmin()] = date
        for time in self.exercise[self.exercise > self.start - rounding]:
            exercise[np.abs(times - time).argmin()] = True
        return Times(times, dates, exercise, np.concatenate(damped))


def _apart(times: np.ndarray, others: object, calendar: Calendar) -> np.ndarray:
    """Those within the calendar that differ from each other, and from the `others`."""
    rounding, times = TIME_ROUNDING * calendar.horizon, np.sort(times)
    times = times[(calendar.start < times) & (np.diff(times, prepend=-np.inf) > rounding)]
    return times[np.abs(times[:, None] - np.asarray(others)).min(axis=1) > rounding]
