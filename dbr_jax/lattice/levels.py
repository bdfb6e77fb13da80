"""Solves on one level of a mesh, and keeps what users will read."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dbr_jax.lattice import backward, geometry, points, stationary, work
from dbr_jax.lattice.backward import Setting, Unstable
from dbr_jax.lattice.interpolation import LINEAR, Nodes
from dbr_jax.lattice.mesh import Mesh, padded_shape, shape_of
from dbr_jax.lattice.times import Calendar, Times
from dbr_jax.runtime.arrays import TINY64, Array
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import rehearsing
from dbr_jax.storage.journal import Journal, Page

_KEPT_NUMBERS = 2**24  # In the tables of one level.
_KEPT_CELLS = 512  # Along a state. On more, float32 would spoil a second derivative.
# Of what waiting a step loses. It marks where to stop, but all of it would spoil the slopes nearby.
_OF_GAP = 0.05
_BESIDE = 1e-2  # Of a cell, for the gradient at x0.

Guess = Callable[[np.ndarray], np.ndarray]  # A stationary u at points.


class Solved(NamedTuple):
    level: int
    value: np.ndarray  # (n,): u(0, x0).
    gradient: np.ndarray  # (n, d)
    kept: int  # The level whose nodes the tables have,
    timed: int  # and that of their times.
    tables: np.ndarray  # (times, n, nodes along each state): u, if nothing is decided.
    growth: np.ndarray  # For each step, the largest ∂F/∂y at x0.
    unsettled: np.ndarray  # (n,): the last change of a stationary u(x0).
    first: np.ndarray  # (n, N): the table at the start, on all the nodes.
    acting: np.ndarray = np.zeros(0, bool)  # Shaped like `tables`: where an impulse is given.

    @property
    def at_start(self) -> np.ndarray:
        """(n, 1 + d): u, and then its gradient."""
        return np.column_stack([self.value, self.gradient])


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
    shapes: tuple[tuple[int, ...], ...] = ()  # For which the programs are compiled anyway.
    moved: Callable[[np.ndarray], np.ndarray] = np.asarray  # Is applied to the times of each grid.
    journal: Journal = dataclasses.field(default_factory=Journal)

    def under(self, setting: Setting) -> "Ladder":
        return dataclasses.replace(self, setting=setting)

    def with_more_steps(self) -> "Ladder":
        """Twice as many on every level."""
        return dataclasses.replace(self, time_levels=tuple(k + 1 for k in self.time_levels))

    def times(self, level: int) -> Times | None:
        if not self.setting.problem.timeline.has_terminal:
            return None
        grid = self.calendar.grid(self.steps, self._halvings(level))
        return grid._replace(times=self.moved(grid.times))

    def nodes(self, level: int) -> Nodes:
        return Nodes.of([axis.refined(level) for axis in self.mesh], self._continuous)

    def lattice(self, level: int, shape: tuple[int, ...] = ()) -> geometry.Lattice:
        return geometry.build(self.setting.problem, self.mesh, level, shape or self.shape(level))

    def work(self, level: int, shape: tuple[int, ...] = ()) -> float:
        shapes = shape or padded_shape(self.mesh, level), shape_of(self.mesh, level)
        return work.of_solve(self.setting, len(self._continuous), *shapes, self.times(level))

    def shape(self, level: int) -> tuple[int, ...]:
        """One that is compiled anyway, if the padding costs less than compiling would."""
        own, needed = padded_shape(self.mesh, level), shape_of(self.mesh, level)
        shared = [shape for shape in self.shapes if np.greater_equal(shape, needed).all()]
        least = min(shared, key=math.prod, default=own)
        return least if self.work(level, least) < self.work(level) + work.OF_COMPILING else own

    def kept(self, level: int) -> int:
        def fits(level: int) -> bool:
            shape, times = shape_of(self.mesh, level), self.times(level)
            count = (
                math.prod(shape) * self.setting.problem.outputs * (len(times.times) if times else 1)
            )
            return count <= _KEPT_NUMBERS and max(shape) <= _KEPT_CELLS + 1

        return max(filter(fits, range(level + 1)), default=0)

    def guess(self, solved: Solved) -> Guess:
        return functools.partial(self.nodes(solved.level).read_on_host, solved.first, order=LINEAR)

    def compiling(self, level: int) -> contextlib.AbstractContextManager[object]:
        """Meanwhile, another core compiles the programs of this level."""
        problem, shape, times = self.setting.problem, self.shape(level), self.times(0)

        def rehearse() -> None:
            lattice = self.lattice(0, shape)
            if times is None:
                u = stationary.rehearse(self.setting, lattice)
            else:
                u = backward.rehearse(self.setting, lattice, times)
            backward.readable(problem, lattice, 0.0, u)

        return rehearsing([rehearse], (problem, np.broadcast_to(0, shape)))

    def solve(self, level: int, shape: tuple[int, ...] = (), guess: Guess | None = None) -> Solved:
        lattice, times = self.lattice(level, shape), self.times(level)
        setting = self.setting
        page = self.journal.page(lattice, times, setting.rule)
        if page.result is not None:
            self.spend(self.work(level, lattice.nodes.shape))
            return Solved(*page.result)
        if times is None:
            solved = self._without_horizon(level, lattice, guess)
        else:
            solved = self._from_horizon(level, lattice, times, page)
        if not np.isfinite([*solved.value, solved.tables.sum()]).all():
            raise Unstable
        page.finish(list(solved))
        return solved

    def extrapolated(self, coarse: Solved, fine: Solved, share: float) -> Solved:
        """The finer one's tables at the other's times, plus that share of their difference."""
        halvings = self._halvings(fine.kept) - self._halvings(coarse.kept)
        every = 2**halvings if len(fine.tables) > len(coarse.tables) else 1
        strides = (slice(None, None, axis.stride(fine.kept - coarse.kept)) for axis in self.mesh)
        tables = fine.tables[::every]
        changes = share * (tables[:, :, *strides] - coarse.tables)
        for axis, size in enumerate(tables.shape[2:], 2):
            changes = _interpolated(changes, axis, size)
        growth, acting = fine.growth[::every], fine.acting[::every]
        return fine._replace(
            timed=coarse.kept, tables=tables + changes, growth=growth, acting=acting
        )

    @property
    def _continuous(self) -> tuple[int, ...]:
        return tuple(state for state, axis in enumerate(self.mesh) if not axis.is_discrete)

    def _halvings(self, level: int) -> int:
        return self.time_levels[min(level, len(self.time_levels) - 1)]

    def _without_horizon(
        self, level: int, lattice: geometry.Lattice, guess: Guess | None
    ) -> Solved:
        problem, kept = self.setting.problem, self.kept(level)
        start = None if guess is None else guess(np.asarray(lattice.x).T)
        found = stationary.settle(self.setting, lattice, start)
        self.spend(self.work(level, lattice.nodes.shape))
        if not found.is_bounded:
            raise Unstable
        waiting, first = (self._readable(lattice, 0.0, u) for u in (found.waiting, found.u))
        value, gradient = self._at_start(lattice, waiting, self.setting.is_american)
        unsettled = np.abs(lattice.nodes.read_on_host(found.change, problem.x0))
        if lattice.pin is not None:
            waiting, value = waiting - value[0], np.full(len(value), found.u[0, lattice.pin])
        acts = [] if found.turn.acts is None else [np.asarray(found.turn.acts.is_acting)] * 2
        return Solved(
            level,
            value,
            gradient,
            kept=kept,
            timed=kept,
            tables=np.array([self._thinned(lattice, waiting, level, kept)] * 2),
            growth=found.rate[[_near_start(self.setting, lattice)]],
            unsettled=unsettled,
            first=self._thinned(lattice, first, level, level).reshape(len(first), -1),
            acting=np.array([self._acting(lattice, own, level, kept) for own in acts], bool),
        )

    def _from_horizon(
        self, level: int, lattice: geometry.Lattice, times: Times, page: Page
    ) -> Solved:
        kept, near = self.kept(level), _near_start(self.setting, lattice)
        every = 2 ** (self._halvings(level) - self._halvings(kept))
        each = self.work(level, lattice.nodes.shape) / len(times.is_damped)
        progress: Any = page.progress or ([], [], [], None)
        tables, acting, growth, start = progress
        start = start and backward.Start(*start)
        if start is not None:
            self.spend(each * (len(times.is_damped) - 1 - start.place))
        for done in backward.backward(self.setting, lattice, times, start):
            if page.is_due:
                page.note([tables, acting, growth, list(done.start)])
            if not (index := done.start.place) % every:
                u, waiting = fetch(done.stepped[:2])
                waiting = self._readable(lattice, times.times[index], u + _OF_GAP * (waiting - u))
                tables.append(self._thinned(lattice, waiting, level, kept).copy())
                if (acts := done.stepped.acts) is not None:
                    acting.append(self._acting(lattice, fetch(acts.is_acting), level, kept))
                own = done.stepped.last.coefficients
                growth.append(float(own._replace(rate=fetch(own.rate)).own_rate[:, near].max()))
            self.spend(each)
        return Solved(
            level,
            *self._at_start(lattice, waiting, self.setting.is_american or times.exercise[0]),
            kept=kept,
            timed=kept,
            tables=np.array([*tables[::-1], tables[0]]),
            growth=np.array(growth[::-1]),
            unsettled=np.zeros(len(waiting)),
            first=self._thinned(lattice, waiting, level, level).reshape(len(waiting), -1),
            acting=np.array(acting[::-1] + acting[:1], bool),
        )

    def _acting(
        self, lattice: geometry.Lattice, is_acting: np.ndarray, level: int, coarser: int
    ) -> np.ndarray:
        nearest = slice(None) if lattice.nearest is None else lattice.nearest
        return self._thinned(lattice, is_acting[:, nearest], level, coarser).copy()

    def _readable(self, lattice: geometry.Lattice, t: float, u: Array) -> np.ndarray:
        return fetch(backward.readable(self.setting.problem, lattice, t, u))

    def _thinned(
        self, lattice: geometry.Lattice, table: np.ndarray, level: int, coarser: int
    ) -> np.ndarray:
        """At the nodes of a coarser level, with an axis for each state and no padding."""
        pairs = zip(shape_of(self.mesh, level), self.mesh, strict=True)
        chosen = (slice(0, size, axis.stride(level - coarser)) for size, axis in pairs)
        return table.reshape(-1, *lattice.nodes.shape)[(slice(None), *chosen)]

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
        return values[0], (above - below).T / (np.diag(high - low) + TINY64)


def _interpolated(array: np.ndarray, axis: int, size: int) -> np.ndarray:
    """To so many entries along an axis: as many as it has, or one more between each two."""
    if array.shape[axis] == size:
        return array
    places = np.arange(size)
    return (array.take(places // 2, axis) + array.take((places + 1) // 2, axis)) / 2


def _near_start(setting: Setting, lattice: geometry.Lattice) -> int:
    return int(lattice.nodes.stencil(np.asarray(setting.problem.x0), LINEAR, np)[0][0])
