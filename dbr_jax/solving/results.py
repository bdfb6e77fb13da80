"""What a `Solution` asks of the route that found it, and each route's way to answer."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from typing import Protocol

import jax
import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.collocation import derivatives
from dbr_jax.collocation.field import CollocatedEvaluator
from dbr_jax.collocation.solver import size_of
from dbr_jax.derivatives import results
from dbr_jax.derivatives.numbers import Live
from dbr_jax.equation import Equation
from dbr_jax.errors import InputError, SolverError
from dbr_jax.evaluation.evaluator import Evaluator
from dbr_jax.evaluation.gradient_error import with_measured_gradient
from dbr_jax.lattice import solver
from dbr_jax.lattice.backward import Unstable, Unsuitable
from dbr_jax.lattice.derivatives import slopes_on_lattice
from dbr_jax.lattice.field import LatticeEvaluator
from dbr_jax.lattice.reading import Reader
from dbr_jax.numerics.estimates import Estimate
from dbr_jax.planning.plan import Course
from dbr_jax.runtime.devices import at_once, one_blas_thread
from dbr_jax.schemes.base import Report
from dbr_jax.sizes.budget import Budget
from dbr_jax.solving import late_check
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import format2
from dbr_jax.storage.format3 import AnyRecord, CollocatedRecord, LatticeRecord
from dbr_jax.storage.record import Record
from dbr_jax.storage.solutions import levels_of


class Result(Protocol):
    problem: Problem
    course: Course
    evaluator: Evaluator
    value: np.ndarray  # u(0, x0), of shape (n,).
    diagnostics: dict[str, np.ndarray]
    sizes: str  # For `repr`.
    has_bounds: bool

    @property
    def record(self) -> AnyRecord: ...

    def answer(self) -> Answer:
        """It makes the check, if that is still to be made."""
        ...

    def with_field_error(self) -> Answer: ...

    def with_region_error(self) -> Answer: ...

    def check(self, t: float, x: np.ndarray, grad: np.ndarray) -> tuple[np.ndarray, ...]:
        """The attributes of a `Check`, as for a system. `grad` is what users read there."""
        ...

    def slopes(self, live: Live) -> tuple[Estimate, float]:
        """Those of y0 in the live arrays, and a size of u beside which to judge them."""
        ...


class Regressed:
    def __init__(self, problem: Problem, record: Record) -> None:
        plan, config = record.plan, record.plan.config
        self.problem = problem = problem.lasting(plan.times[-1], plan.settling)
        self.record, self.evaluator = record, Evaluator(problem, record)
        self.course: Course = plan
        self.diagnostics = _diagnostics(record.reports)
        self.sizes = (
            f"{config.paths} paths, {config.inner_samples} inner samples, seed {config.seed}"
        )
        self.has_bounds = plan.profile.affine and (
            problem.outputs == 1 or problem.has_separate_components
        )
        if record.answer and plan.corrects:
            self.value = record.answer.value
        else:
            self.value = self.evaluator.at("u", 0.0, problem.x0)
        if not np.isfinite(self.value).all():
            raise SolverError("the networks at step 0 (t = 0) are not finite at `x0`")

    def answer(self) -> Answer:
        self.record = late_check.with_answer(
            self.problem, self.record, np.asarray(self.value, float)
        )
        assert self.record.answer is not None
        return self.record.answer

    def with_field_error(self) -> Answer:
        self._whole_answer()
        with at_once(), jax.enable_x64(self.problem.x0.dtype == np.float64):
            self.record = with_measured_gradient(self.problem, self.record)
        return self.answer()

    def with_region_error(self) -> Answer:
        self.answer()
        self.record = late_check.with_region_error(self.problem, self.record)
        return self.answer()

    def check(self, t: float, x: np.ndarray, grad: np.ndarray) -> tuple[np.ndarray, ...]:
        learned = levels_of(self.problem, self.record)
        return results.check_point(self.problem, learned, self._whole_answer(), t, x, grad)

    def slopes(self, live: Live) -> tuple[Estimate, float]:
        with at_once():
            answer, record = self._whole_answer(), self.record
            fewer = levels_of(self.problem, record.fewer_dates) if record.fewer_dates else None
            learned = levels_of(self.problem, record)
            found = results.slopes_at_start(live.numbers, live.dates, learned, answer, fewer)
        return found, answer.size(record.plan)

    def _whole_answer(self) -> Answer:
        self.answer()
        self.record = late_check.with_field_error(self.problem, self.record)
        return self.answer()


class Tabulated:
    has_bounds = True

    def __init__(
        self,
        equation: Equation,
        problem: Problem,
        record: LatticeRecord,
        climbed: solver.Climbed | None = None,
    ) -> None:
        self._equation, self.record, self._climbed = equation, record, climbed
        self.course, self.value = record.course, record.answer.value
        self.problem = problem.lasting(record.course.times[-1], record.course.settling)
        self.evaluator: Evaluator = LatticeEvaluator(self.problem, record)
        zeros = np.zeros_like(record.growth)
        self.diagnostics = _diagnostics(Report(zeros, record.growth, *[zeros] * 5))
        self.sizes = " × ".join(map(str, record.finest)) + " nodes"

    def answer(self) -> Answer:
        return self.record.answer

    with_field_error = with_region_error = answer

    def check(self, t: float, x: np.ndarray, grad: np.ndarray) -> tuple[np.ndarray, ...]:
        """By lattices of its own, about that point."""
        x, config = x.astype(float), dataclasses.replace(self.course.config, checkpoint_dir=None)
        problem, x0 = self.problem.replace(x0=x, low=x, high=x), np.asarray(self.problem.x0, float)
        if is_average := problem.timeline.is_average:  # Its u is relative to that at x0.
            problem = problem.replace(low=np.minimum(x, x0), high=np.maximum(x, x0))
        budget = Budget.of(config, problem, time.perf_counter())
        with one_blas_thread(), in_plain_words():
            survey, reached, *_ = solver.climb(self._equation, problem, config, budget, start=t)
        values, errors = reached.values.copy(), reached.errors
        if is_average:
            with jax.enable_x64():
                u = Reader(survey, reached.ladder, reached.solved).u(t, np.stack([x, x0]))
            values[:, 0], errors[:, 0] = u[:, 0] - u[0, 1], 2 * (reached.region_error or 0)
        return values[:, 0], values[:, 1:], errors[:, 0], errors[:, 1:]

    def slopes(self, live: Live) -> tuple[Estimate, float]:
        assert self._climbed is not None  # Only a solve has live numbers.
        survey, reached, *_ = self._climbed
        with at_once(), one_blas_thread(), in_plain_words():
            return slopes_on_lattice(live, survey, reached), reached.size


class Collocated:
    has_bounds = False

    def __init__(self, problem: Problem, record: CollocatedRecord) -> None:
        self.record, self.course, self.value = record, record.course, record.answer.value
        self.problem = problem.lasting(record.course.times[-1], record.course.settling)
        self.evaluator: Evaluator = CollocatedEvaluator(self.problem, record)
        zeros = np.zeros(len(self.course.times) - 1)
        self.diagnostics = _diagnostics(Report(zeros + record.misfit**2, *[zeros] * 6))
        count = sum(np.size(array) for array in record.trained["model"]["weights"].values())
        self.sizes = f"{count} weights, seed {self.course.config.seed}"

    def answer(self) -> Answer:
        return self.record.answer

    with_field_error = with_region_error = answer

    def check(self, t: float, x: np.ndarray, grad: np.ndarray) -> tuple[np.ndarray, ...]:
        return derivatives.check_point(self.problem, self.record, t, x, grad)

    def slopes(self, live: Live) -> tuple[Estimate, float]:
        with at_once():
            return derivatives.slopes(live, self.problem, self.record), size_of(self.record)


@contextlib.contextmanager
def in_plain_words() -> Iterator[None]:
    """Turns the failures of a lattice into the errors that users catch."""
    try:
        yield
    except Unsuitable as reason:
        raise InputError(f"the `scheme` 'lattice' does not suit: {reason}. Use 'dbr2'") from None
    except Unstable:
        raise SolverError(
            "the values on the lattice did not stay finite. The solution may blow up, or be "
            "unbounded, or one of the equation's functions may not be finite where paths go: guard "
            "logarithms and roots with `jnp.maximum`"
        ) from None


def _diagnostics(reports: Report) -> dict[str, np.ndarray]:
    return {name: own for name, own in format2.write_report(reports).items() if name != "work"}
