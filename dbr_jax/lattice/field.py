"""The tables of a lattice as users read them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.evaluation.evaluator import Evaluator
from dbr_jax.evaluation.field import Field
from dbr_jax.lattice.interpolation import LINEAR, Nodes
from dbr_jax.runtime.arrays import ABSENT, ROUNDING, Array, Flag, Index, Scalar, State, Value
from dbr_jax.runtime.devices import LOCAL, at_once
from dbr_jax.schemes.base import BaseScheme, Level
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.format3 import LatticeRecord


class Tables(BaseScheme):
    """A level's `params` are the index of its table."""

    nodes: Nodes
    values: Array  # (n, times · nodes)

    def y(self, params: Index, t: Scalar, x: State) -> Value:
        size = int(np.prod(self.nodes.shape))
        return self.nodes.read(jnp.asarray(self.values), x, start=params * size)


class LatticeField(Field):
    ranges: Array = ABSENT  # (steps, 2, d)
    acting: Array | None = None  # Like the tables' values: one where an impulse is given.

    @property
    def box(self) -> np.ndarray:
        assert isinstance(tables := self.scheme, Tables)
        return np.transpose([np.asarray(nodes)[[0, -1]] for nodes in tables.nodes.along])

    def impulse_share(self, t: Scalar, x: State) -> Value:
        assert isinstance(tables := self.scheme, Tables)
        first = self._level(self._locate(t)[0]).params * int(np.prod(tables.nodes.shape))
        return tables.nodes.read(jnp.asarray(self.acting), x, LINEAR, start=first)

    def is_fitted(self, t: Scalar, x: State) -> Flag:
        assert isinstance(tables := self.scheme, Tables)
        low, high = jnp.asarray(self.ranges)[self._locate(t)[0]]
        slack = ROUNDING * (high - low + jnp.abs(x))
        is_inside = ((low - slack <= x) & (x <= high + slack)).all()
        for state, nodes in enumerate(tables.nodes.along):
            if state not in tables.nodes.continuous:
                is_inside &= jnp.abs(nodes - x[state]).min() <= slack[state]
        return is_inside | self._is_given(t, x)


class LatticeEvaluator(Evaluator):
    def __init__(self, problem: Problem, record: LatticeRecord) -> None:
        self._problem, self._horizon, self._kept = problem, record.course.times[-1], record

    @functools.cached_property
    def field(self) -> Field:
        problem, record, course = self._problem, self._kept, self._kept.course
        count, tables = len(course.times), record.tables
        is_positive = problem.traits.stops and tables.min() >= -ROUNDING * tables.max()
        floor = 0.0 if is_positive else -np.inf
        # The first time is repeated, so that solutions with other steps share their programs.
        places = np.arange(count - _padded(count), count).clip(min=0)
        levels = Level(
            time=course.times[places],
            params=places.clip(max=len(tables) - 1),
            terminal=places == count - 1,
            exercise=course.exercise[places],
            date=course.dates[places],
            floor=np.full(len(places), floor),
        )

        def flat(tables: np.ndarray) -> np.ndarray:
            tables = np.pad(tables, [(0, _padded(len(tables)) - len(tables)), (0, 0), (0, 0)])
            return tables.swapaxes(0, 1).reshape(problem.outputs, -1).astype(record.tables.dtype)

        field = LatticeField(
            scheme=Tables(problem, LOCAL, Nodes.of(record.nodes, record.continuous), flat(tables)),
            times=course.times[places],
            levels=levels,
            extents=ABSENT,
            correction=np.zeros(problem.outputs),
            anchor=0.0,
            length=np.ones(problem.dim),
            midpoint_corrections=np.zeros((len(places) - 1, problem.outputs)),
            floor=floor,
            american=course.american,
            ranges=record.ranges[places[:-1]],
            acting=None if record.acting is None else flat(record.acting),
        )
        with at_once(), jax.enable_x64(problem.x0.dtype == np.float64):
            return LOCAL.put(field)

    def _with_ordinary_points(self, is_inside: jax.Array, t: jax.Array, x: Array) -> jax.Array:
        """Its ranges hold them all."""
        return is_inside


def _padded(count: int) -> int:
    return 1 << (count - 1).bit_length()
