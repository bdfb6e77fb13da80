"""Solves on one level of a mesh, and keeps what users will read."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dbr_jax.lattice import backward, geometry, points, stationary, work
from dbr_jax.lattice.backward import Setting, Unstable
from dbr_jax.lattice.interpolation import LINEAR, Nodes
from dbr_jax.lattice.mesh import Mesh, shape_of
from dbr_jax.lattice.survey import padded_shape
from dbr_jax.lattice.times import Calendar, Times
from dbr_jax.runtime.arrays import Array
from dbr_jax.runtime.devices import fetch

_KEPT_NUMBERS = 2**24  # In the tables of one level.
_KEPT_CELLS = 512  # Along a state. On more, float32 would spoil a second derivative.
_BESIDE = 1e-2  # Of a cell, for the gradient at x0.


class Solved(NamedTuple):
    value: np.ndarray  # (n,): u(0, x0).
    gradient: np.ndarray  # (n, d)
    kept: int  # The level whose nodes and times the tables have.
    tables: np.ndarray  # (times, n, nodes along each state): u, if nothing is decided.
    growth: np.ndarray  # For each step, the largest ∂F/∂y at x0.
    unsettled: np.ndarray  # (n,): the last change of a stationary u(x0).
    first: np.ndarray  # (n, N): the table at the start, on all the nodes.


@dataclasses.dataclass(frozen=True)
class Ladder:
    """The lattices of one mesh."""

    setting: Setting
    calendar: Calendar
    mesh: Mesh
    steps: int  # Of level 0.
    spend: Callable[[float], object]  # Is told the work of each step.
    # For each level, how often the steps are halved. The last entry holds from there on.
    time_levels: tuple[int, ...] = tuple(range(32))

    def times(self, level: int) -> Times | None:
        if not self.setting.problem.timeline.has_terminal:
            return None
        return self.calendar.grid(self.steps, self._halvings(level))

    def nodes(self, level: int) -> Nodes:
        continuous = tuple(i for i, axis in enumerate(self.mesh) if not axis.is_discrete)
        return Nodes.of([axis.refined(level) for axis in self.mesh], continuous)

    def work(self, level: int, shape: tuple[int, ...] = ()) -> float:
        shape, times = shape or padded_shape(self.mesh, level), self.times(level)
        continuous = len(self.nodes(0).continuous)
        if times is None:
            return work.of_stationary(self.setting, continuous, shape, shape_of(self.mesh, level))
        return work.of_backward(self.setting, continuous, shape, times)

    def shape(self, level: int) -> tuple[int, ...]:
        """That of a finer level, if the padding costs less than compiling would."""
        own, shared = (padded_shape(self.mesh, each) for each in (level, max(level, 2)))
        return shared if self.work(level, shared) < self.work(level) + work.OF_COMPILING else own

    def kept(self, level: int) -> int:
        def fits(level: int) -> bool:
            shape, times = shape_of(self.mesh, level), self.times(level)
            count = (
                math.prod(shape) * self.setting.problem.outputs * (len(times.times) if times else 1)
            )
            return count <= _KEPT_NUMBERS and max(shape) <= _KEPT_CELLS + 1

        return max(filter(fits, range(level + 1)), default=0)

    def solve(
        self,
        level: int,
        shape: tuple[int, ...] = (),
        guess: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> Solved:
        """`guess` gives a stationary u at points."""
        problem, kept, times = self.setting.problem, self.kept(level), self.times(level)
        lattice = geometry.build(problem, self.mesh, level, shape or self.shape(level))
        whole = (slice(None), *map(slice, shape_of(self.mesh, level)))
        thinned = (
            slice(None),
            *(
                slice(0, own.stop, axis.stride(level - kept))
                for own, axis in zip(whole[1:], self.mesh, strict=True)
            ),
        )

        def table(t: float, u: Array) -> np.ndarray:
            return fetch(backward.readable(problem, lattice, t, u)).reshape(
                -1, *lattice.nodes.shape
            )

        at_x0 = lattice.nodes.stencil(np.asarray(problem.x0), LINEAR, np)[0][0]
        if times is None:
            found = stationary.settle(
                self.setting, lattice, None if guess is None else guess(np.asarray(lattice.x).T)
            )
            self.spend(self.work(level, lattice.nodes.shape))
            if not found.is_bounded:
                raise Unstable
            waiting, first = table(0.0, found.waiting), table(0.0, found.u)
            tables, growth = [waiting[thinned]] * 2, [found.rate[at_x0]]
            unsettled = np.abs(lattice.nodes.read_on_host(found.change, problem.x0))
            may_stop = self.setting.is_american
        else:
            every = 2 ** (self._halvings(level) - self._halvings(kept))
            each = self.work(level, lattice.nodes.shape) / len(times.is_damped)
            tables, growth = [], []
            for index, stepped, _ in backward.backward(self.setting, lattice, times):
                if not index % every:
                    waiting = table(times.times[index], stepped.waiting)
                    tables.append(waiting[thinned].copy())
                    growth.append(fetch(stepped.coefficients).own_rate[:, at_x0].max())
                self.spend(each)
            tables, growth, first = [*tables[::-1], tables[0]], growth[::-1], waiting
            unsettled, may_stop = (
                np.zeros(problem.outputs),
                self.setting.is_american or times.exercise[0],
            )
        value, gradient = self._at_start(lattice, waiting.reshape(len(waiting), -1), bool(may_stop))
        if not np.isfinite([*value, *(table.sum() for table in tables)]).all():
            raise Unstable
        first = first[whole].reshape(len(first), -1)
        return Solved(value, gradient, kept, np.array(tables), np.array(growth), unsettled, first)

    def extrapolated(self, coarse: Solved, fine: Solved, share: float) -> Solved:
        """The finer one's tables at the other's nodes, plus that share of their difference."""
        halvings = self._halvings(fine.kept) - self._halvings(coarse.kept)
        every = 2**halvings if len(fine.tables) > len(coarse.tables) else 1
        strides = (slice(None, None, axis.stride(fine.kept - coarse.kept)) for axis in self.mesh)
        tables = fine.tables[(slice(None, None, every), slice(None), *strides)]
        tables = tables + share * (tables - coarse.tables)
        return fine._replace(kept=coarse.kept, tables=tables, growth=fine.growth[::every])

    def _halvings(self, level: int) -> int:
        return self.time_levels[min(level, len(self.time_levels) - 1)]

    def _at_start(
        self, lattice: geometry.Lattice, waiting: np.ndarray, may_stop: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        problem, x0 = self.setting.problem, np.asarray(self.setting.problem.x0)
        lengths = _BESIDE * np.array(
            [
                0 if a.is_discrete else np.interp(x, a.nodes, np.gradient(a.nodes))
                for a, x in zip(self.mesh, x0, strict=True)
            ]
        )
        ends = np.array([axis.nodes[[0, -1]] for axis in self.mesh]).T
        x = np.concatenate([x0[None], x0 - np.diag(lengths), x0 + np.diag(lengths)]).clip(*ends)
        values = lattice.nodes.read_on_host(waiting, x).T
        if may_stop:
            values = points.decided(problem, self.calendar.start, x, values)
        (below, above), (low, high) = np.split(values[1:], 2), np.split(x[1:], 2)
        return values[0], (above - below).T / (np.diag(high - low) + 1e-300)
