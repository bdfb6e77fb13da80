"""Reads the tables of a solve on the host, at points where the paths go."""

from typing import NamedTuple

import numpy as np

from dbr_jax.lattice import points
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.survey import Survey
from dbr_jax.runtime.arrays import TINY64

POINTS = 512


class Reader(NamedTuple):
    survey: Survey
    ladder: Ladder
    solved: Solved

    @property
    def span(self) -> float:
        """The time that turns y0 into the units of u, if it is a long-run average."""
        return (
            self.survey.pilot.settling if self.ladder.setting.problem.timeline.is_average else 1.0
        )

    def time_at(self, share: float) -> float:
        calendar = self.ladder.calendar
        return calendar.start + share * (calendar.horizon - calendar.start)

    def law_at(self, t: float) -> np.ndarray:
        """On the pilot's nodes. For a stationary problem it is the time spent at each."""
        survey = self.survey
        index = 0 if survey.times is None else int(np.searchsorted(survey.times.times, t))
        return (
            survey.pilot.laws[index] * survey.is_readable(index) + TINY64 * survey.lattice.is_live
        )

    def points_at(
        self, t: float, random: np.random.Generator, count: int = POINTS
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the domain, and the sides of the pilot's cell around each."""
        law, lattice = self.law_at(t), self.survey.lattice
        chosen = random.choice(len(law), count, p=law / law.sum())
        x, states = np.asarray(lattice.x).T[chosen], list(lattice.nodes.continuous)
        (down, up), cells = lattice.arms[..., chosen].transpose(1, 2, 0), np.zeros(x.shape)
        cells[:, states], moved = np.minimum(down, up), x.copy()
        moved[:, states] += random.uniform(-down, up) / 2
        moved = moved.clip(*self.survey.box)
        if self.ladder.setting.problem.traits.confines_paths:
            is_inside = points.examine(self.ladder.setting.problem, moved).is_live
            moved = np.where(is_inside[:, None], moved, x)
        return moved, cells

    def u(self, t: float, x: np.ndarray) -> np.ndarray:
        """(n, ...)"""
        waiting, setting = self._waiting(t, x), self.ladder.setting
        if not setting.is_american:
            return waiting
        given = x.reshape(-1, x.shape[-1]), waiting.reshape(len(waiting), -1).T
        return points.decided(setting.problem, t, *given).T.reshape(waiting.shape)

    def _waiting(self, t: float, x: np.ndarray) -> np.ndarray:
        """Just before an instant it is read a step earlier."""
        solved = self.solved
        nodes, times = self.ladder.nodes(solved.kept), self.ladder.times(solved.timed)
        index = 0 if times is None else np.searchsorted(times.times, t, "right") - 1
        index = int(np.clip(index, 0, len(solved.tables) - 2))
        tables = solved.tables[index : index + 2].reshape(2, solved.tables.shape[1], -1)
        early = nodes.read_on_host(tables[0], x)
        if times is None or times.are_instants[index + 1] or index + 2 == len(solved.tables):
            return early
        share = np.interp(t, times.times[index : index + 2], [0, 1])
        return early + share * (nodes.read_on_host(tables[1], x) - early)
