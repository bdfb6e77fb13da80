"""The equation's functions at very many times, which shows what the times of a grid would miss."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_CALLS = 16  # Each reads as many times as the pilot run has points: every 16 minutes of a year.
_LEAST_CELLS = 8  # A step with fewer of those times is short enough.
_UNSEEN = 3e-5  # Of a function's integral. The default accuracy would show more.
# A smooth function's error under Simpson's rule is far below its error under the trapezoid rule.
_BESIDE_SEEN = 0.5


class TimeScan(NamedTuple):
    times: np.ndarray  # Even, from 0 to the horizon.
    values: np.ndarray  # (times, columns), each over its mean size.

    @classmethod
    def of(
        cls, function: Callable[[np.ndarray], np.ndarray], horizon: float, count: int
    ) -> "TimeScan":
        """`function` takes `count` times at once."""
        times = np.linspace(0, horizon, _CALLS * count)
        values = np.concatenate([function(t) for t in times.reshape(_CALLS, count)], dtype=float)
        values = np.nan_to_num(values, posinf=0, neginf=0)
        values = values[:, np.ptp(values, axis=0) > 0]
        return cls(times, values / np.abs(values).mean(axis=0))

    def steepest_cells(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The ends of those across which the change stands out most from the next ones'."""
        changes = np.diff(self.values, axis=0)
        beside = np.pad(changes, ((1, 1), (0, 0)), "edge")
        sizes = np.abs(changes - (beside[2:] + beside[:-2]) / 2).max(axis=1, initial=0)
        cells = np.argsort(-sizes)[:count]
        return self.times[cells], self.times[cells + 1]

    def resolving(self, times: np.ndarray, most_steps: int) -> np.ndarray:
        """Halves each step that holds something which its ends and its middle do not show."""
        sums = np.cumsum(self.values, axis=0) - self.values / 2
        while len(times) <= most_steps:
            first = np.searchsorted(self.times, times[:-1], side="right")
            half = (np.searchsorted(self.times, times[1:]) - 1 - first).clip(min=0) // 2
            first = first.clip(max=len(self.times) - 1)
            start, middle, end = (self.values[first + part * half] for part in range(3))
            trapezoid = half[:, None] * (start + end)
            simpson = half[:, None] * (start + 4 * middle + end) / 3
            unseen = np.abs(sums[first + 2 * half] - sums[first] - simpson)
            limit = np.maximum(_UNSEEN * len(sums), _BESIDE_SEEN * np.abs(trapezoid - simpson))
            is_split = (unseen > limit).any(axis=1) & (2 * half >= _LEAST_CELLS)
            if not is_split.any():
                break
            times = np.union1d(times, (times[:-1] + times[1:])[is_split] / 2)
        return times
