"""The decisions of one pass: all that it needs besides the equation. They live on the host."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np

from dbr_jax.config import Config
from dbr_jax.planning import grid, work
from dbr_jax.planning.profile import Profile
from dbr_jax.regression import gauss_newton
from dbr_jax.runtime import devices
from dbr_jax.sampling.exploration import Exploration
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.problem import Problem

# Passes of least squares over the points in one step, and turns of the optimiser.
_USUAL_PASSES, _USUAL_TURNS = 24, 1.5
_FOR_TENSOR_PRODUCTS = 2.5  # Their fits converge slowly.
_BLOCK_POINTS, _BLOCK_BATCHES = 2048, 8
# Of the check's paths. They then have the shape of a block of base points, and share its programs.
GROUPS = _BLOCK_BATCHES + 1
_MOST_BLOCK_NUMBERS = 2**24  # A larger block is not padded, which would waste too much.


class CheckSizes(NamedTuple):
    sets: int  # Of inner samples. A second set tells error from noise.
    samples: int  # In each set.
    points: int = 256  # In each group of paths.
    on_grid: bool = False  # See `quadrature.Rule`.
    spherical: bool = False

    @property
    def on_line(self) -> bool:
        """Whether u varies along one direction, so that samples need no noise across it."""
        return self.sets == 1

    @property
    def evaluations(self) -> int:
        """Of u, in one step of one round."""
        return GROUPS * self.points * self.sets * self.samples


@dataclasses.dataclass(frozen=True, kw_only=True)
class Course:
    """The times and the scales of a solution, by whichever route it was found."""

    config: Config  # With every size filled in.
    cloud: Cloud
    scales: dict[str, np.ndarray]  # Of x, y and z, by which the paper's networks standardise.
    times: np.ndarray
    exercise: np.ndarray  # For each time, whether stopping is allowed.
    dates: np.ndarray  # For each time, the date of its events, or 0.
    american: bool
    settling: float  # See `grid.settling_time`.
    horizon: float = 0.0  # A stationary problem's grid may end before it. Older files lack it.

    def has_exact_steps(self, problem: Problem) -> bool:
        """Whether a path collects exactly what it should over a step of any length."""
        return problem.dynamics.exact and problem.driver is None and not problem.extensions

    def lasting(self, end: float) -> Self:
        """A stationary problem's, with the same steps up to another time."""
        times = np.linspace(0, end, round(end / self.times[-1] * (len(self.times) - 1)) + 1)
        exercise = np.resize(self.exercise, len(times))
        dates = np.resize(self.dates, len(times))
        return dataclasses.replace(self, times=times, exercise=exercise, dates=dates)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan(Course):
    profile: Profile
    model: Any  # The default scheme's `Basis` or `Design`, or a released file's; else `None`.
    on_grid: bool  # Inner samples lie on a weighted grid instead of in strata.
    implicit_start: bool
    check: CheckSizes
    work: float  # Of one inner sample.
    capacity: int = 0  # See `planning.basis`.
    provisional: bool = False  # The pass only serves to guide the paths of the next.
    small: bool = False
    newton_weights: int = 0  # Those that Gauss–Newton steps train; zero for any other optimiser.
    exploration: Exploration = Exploration()
    training_work: float = 0.0  # Of a model that is fitted on whole paths; otherwise zero.
    policy_loss: float | None = None  # A bound on it, where such a training has measured one.

    @property
    def corrects(self) -> bool:
        """Whether y0 comes from the check on fresh paths instead of from the model alone."""
        return self.model is not None and "correction" not in self.config.without

    @property
    def takes_offsets(self) -> bool:
        """Whether the check corrects u at all times. Decisions make its errors too uneven."""
        return self.corrects and not self.decides

    @property
    def has_midpoint(self) -> bool:
        """Whether a step also reads the driver halfway, for Simpson's rule."""
        is_general = self.model is not None and "second_order" not in self.config.without
        return self.profile.has_fast_source and is_general

    @property
    def decides(self) -> bool:
        return bool(self.profile.updates or self.exercise.any())

    @property
    def floor(self) -> float:
        """A value that u is known not to fall below."""
        return 0.0 if self.profile.nonnegative else -np.inf

    @property
    def implicit_stiffness(self) -> float:
        """h·L_y of a first-order scheme. From 1 up, its implicit step has no unique solution."""
        return (self.model is None) * self.profile.y_lipschitz * float(np.diff(self.times).max())

    @property
    def batches(self) -> int:
        """Of base points, with the one that the default scheme holds back."""
        assert self.config.paths and self.config.batch_size
        return math.ceil(self.config.paths / self.config.batch_size) + (self.model is not None)

    @property
    def block_shape(self) -> tuple[int, int]:
        """It does not depend on the number of paths, so more of them compile nothing."""
        points = self.config.batch_size
        assert points
        batches = 1 + min(max(_BLOCK_POINTS * devices.parallelism() // points, 1), _BLOCK_BATCHES)
        if self.model is None or self.small:
            return self.batches, points
        if batches * points * len(self.cloud.centre) > _MOST_BLOCK_NUMBERS:
            return min(batches, self.batches), points
        return batches, points

    @property
    def regular(self) -> np.ndarray:
        return grid.are_regular(self.times, self.dates)

    @property
    def fixed_times(self) -> np.ndarray:
        """For each time, whether every grid must have it."""
        return (self.dates > 0) | ~self.regular | (self.exercise & (not self.american))

    @property
    def stiffness(self) -> float:
        """The largest step in units of the equation's time. A driver flattens g as 1 / (T − t)."""
        steps, profile = np.diff(self.times), self.profile
        if self.model is None:
            return profile.rate * steps.max()
        flattening = 1 + profile.curvature_rate * (self.times[-1] - self.times[1:])
        return float(
            np.max(steps * np.maximum(profile.lasting_rate, profile.curvature_rate / flattening))
        )

    def step_work(self, passes: float, iterations: float) -> float:
        """Of a backward step with so many passes of least squares and iterations of training."""
        config = self.config
        assert config.paths and config.inner_samples and config.batch_size
        anchors = getattr(self.model, "anchors", 1)
        samples = int(np.max(config.inner_samples)) * (1 + self.has_midpoint)
        labels = anchors * config.paths * samples
        calls = anchors * -(-self.batches // self.block_shape[0])
        trained, of_newton = config.batch_size * iterations, 0.0
        if self.newton_weights:
            points = config.paths * iterations / gauss_newton.ITERATIONS_PER_STEP
            rows = points * (1 + gauss_newton.PROJECTIONS)
            trained = rows
            of_newton = work.of_normal_equations(rows, self.newton_weights)
        return of_newton + work.of_step(
            self.work, labels, config.paths * passes, trained, passes * calls
        )

    def check_step_work(self, points: int) -> float:
        evaluations = self.check._replace(points=points).evaluations * (1 + self.has_midpoint)
        return work.of_check_step(self.work, evaluations, with_gradient=self.profile.z_rate > 0)

    @property
    def backward_work(self) -> float:
        """Of the fit, as foreseen."""
        if self.training_work:
            return self.training_work
        passes, turns = 0.0, 2.0
        if self.model is not None:
            passes = _USUAL_PASSES * (_FOR_TENSOR_PRODUCTS if self.model.has_tensor_products else 1)
            turns = _USUAL_TURNS * self.model.deep
        each = self.step_work(passes, turns * (self.config.iterations or 0))
        return (len(self.times) - 1) * each

    @property
    def pass_work(self) -> float:
        """With one round of the check."""
        return self.backward_work + 3 * (len(self.times) - 1) * self.check_step_work(
            self.check.points
        )

    @property
    def is_shortened(self) -> bool:
        return bool(self.times[-1] < 0.99 * self.horizon)

    def has_exact_steps(self, problem: Problem) -> bool:
        return not halves_steps(problem, self.profile)

    def thinned(self) -> "Plan":
        """The same plan with a quarter of the steps."""
        kept = grid.thinned(self.regular, self.dates)
        arrays = {name: getattr(self, name)[kept] for name in ("times", "exercise", "dates")}
        return dataclasses.replace(self, **arrays)


def halves_steps(problem: Problem, profile: Profile) -> bool:
    """Exact steps with a constant discount have no time-step error."""
    is_exact = problem.dynamics.exact or profile.steps_compose
    return not (profile.only_discounts and is_exact) or bool(problem.extensions)
