"""The model of collocation as users read it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.collocation.conditions import Trusted
from dbr_jax.collocation.model import Model
from dbr_jax.collocation.trained import Trained
from dbr_jax.evaluation.evaluator import Evaluator
from dbr_jax.evaluation.field import Field
from dbr_jax.runtime.arrays import ABSENT, Array, Flag, Scalar, State, Value
from dbr_jax.runtime.devices import LOCAL, at_once
from dbr_jax.schemes.base import BaseScheme, Level
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.format3 import CollocatedRecord


class CollocatedField(Field):
    model: Model = ABSENT
    trusted: Trusted = ABSENT

    @property
    def box(self) -> np.ndarray:
        return np.asarray(self.trusted.whole)

    def waiting(self, t: Scalar, x: State) -> Value:
        problem = self.scheme.problem
        if not problem.timeline.has_terminal:
            return self.model(0.0, x) + self.correction
        inside = self.model(t, x) + (1 - t / self.times[-1]) * self.correction
        at_horizon = self._at_horizon(t)
        return jnp.where(
            at_horizon, problem.g(jnp.where(at_horizon, x, jax.lax.stop_gradient(x))), inside
        )

    def is_fitted(self, t: Scalar, x: State) -> Flag:
        return (x == x.clip(*self.trusted.whole)).all() | self._is_given(t, x)

    def may_land(self, t: Scalar, x: State) -> Flag:
        return self.trusted.may_land(self.scheme.problem, self.model, t, x)


class CollocatedEvaluator(Evaluator):
    def __init__(self, problem: Problem, record: CollocatedRecord) -> None:
        self._problem, self._horizon, self._kept = problem, record.course.times[-1], record

    @functools.cached_property
    def field(self) -> Field:
        problem, course = self._problem, self._kept.course
        trained, times = Trained.read(self._kept.trained, problem), course.times[[0, -1]]
        field = CollocatedField(
            scheme=BaseScheme(problem, LOCAL),
            times=times,
            levels=Level(times, None, times > 0, course.exercise[:2], course.dates[:2], 0 * times),
            extents=ABSENT,
            correction=self._kept.offset,
            anchor=0.0,
            length=ABSENT,
            midpoint_corrections=ABSENT,
            floor=-np.inf,
            american=course.american,
            model=trained.model,
            trusted=trained.trusted,
        )
        with at_once(), jax.enable_x64(problem.x0.dtype == np.float64):
            return LOCAL.put(field)

    def _with_ordinary_points(self, is_inside: jax.Array, t: jax.Array, x: Array) -> jax.Array:
        """Its box holds them all, since some of the paths that it was fitted on had more noise."""
        return is_inside
