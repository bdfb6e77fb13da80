"""One solve by collocation: models of growing capacity, each trained from the last and checked."""

import dataclasses
import pathlib
import time
from typing import Any

import jax
import numpy as np

from dbr_jax.checking.actions import Visit, measure_loss
from dbr_jax.checking.answer import SPREAD_AS_SIZE, Answer, RegionError
from dbr_jax.checking.combination import ValueEstimate, combine
from dbr_jax.checking.status import UNRELIABLE, missed_tolerance
from dbr_jax.collocation import check
from dbr_jax.collocation.check import FINENESS, Check, Sums
from dbr_jax.collocation.model import CAPACITIES, Model
from dbr_jax.collocation.trained import Trained
from dbr_jax.collocation.training import Training
from dbr_jax.collocation.walk import PATHS, Path
from dbr_jax.config import Config
from dbr_jax.dynamics.challenge import Situations
from dbr_jax.equation import Equation, is_american
from dbr_jax.errors import InputError, SolverError
from dbr_jax.numerics.estimates import COVERED
from dbr_jax.planning.plan import Course
from dbr_jax.runtime.arrays import TINY, Batch
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.progress import Progress
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.sizes.budget import Budget
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain
from dbr_jax.stepping.starts import region_points
from dbr_jax.storage import format3
from dbr_jax.storage.format3 import CollocatedRecord
from dbr_jax.storage.journal import Journal

NAME = "collocation"
_MOST_STATES = 200  # Each point has a whole Hessian.
# Relative errors at which no larger model is tried: of y0, for each capacity, and of the gradient.
_ENOUGH, _ENOUGH_GRADIENT = (2e-3, 5e-3, 5e-3), 0.02
_FOR_TRAINING, _FOR_CHECK = 0.2, 0.1  # Of the budget, for each capacity.
_NEXT_CAPACITY = 2.0  # Times the work of the last.
_MOST_SWEEPS = 16
SPAN = 8.0  # Of a sweep for a long-run average, in the time in which paths settle.
_LIFETIMES, _STEPS = 8, 128  # For users' paths.


def solve_by_collocation(
    equation: Equation,
    problem: Problem,
    config: Config,
    budget: Budget,
    earlier: CollocatedRecord | None,
) -> CollocatedRecord:
    _check_suitable(equation, problem)
    config = dataclasses.replace(config, scheme=NAME)
    solver = _Solver(
        equation, problem, config, budget, Progress(config.progress, lambda: budget.seconds_left)
    )
    journal = solver.journal()
    records: list[CollocatedRecord] = []
    for capacity in range(0 if earlier is None else earlier.trained["capacity"], CAPACITIES):
        page, spent = journal.page(np.array([capacity, config.seed % 2**32])), budget.spent
        if page.result is None:
            earlier = solver.stage(capacity, earlier)
            page.finish([format3.write_collocated(earlier)])
        else:
            earlier = format3.read_collocated(page.result[0])
        records.append(earlier)
        if solver.is_enough(earlier) or budget.allowance.left < _NEXT_CAPACITY * (
            budget.spent - spent
        ):
            break
    finite = [record for record in records if record.answer.is_finite]
    if not finite:
        raise SolverError(
            "collocation did not stay finite. The solution may be unbounded, or one of the "
            "equation's functions may not be finite where paths go"
        )
    best = min(finite, key=lambda record: record.answer.worst_error)
    estimates = {id(own): _estimate(own.answer, attempt) for attempt, own in enumerate(finite)}
    answer = combine(best.answer, [estimates.pop(id(best))], list(estimates.values()))
    best = dataclasses.replace(best, answer=answer, work=budget.spent, timings=solver.timings)
    return dataclasses.replace(
        best, status=status_of(config, best)[0], seconds=time.perf_counter() - budget.started
    )


def status_of(config: Config, record: CollocatedRecord) -> tuple[str, str | None]:
    """With any warning."""
    error = record.answer.worst_error
    advice = "The time limit or the largest model allows no better fit"
    if missed := missed_tolerance(config, record.answer):
        return "tolerance_not_met", f"{missed}. {advice}"
    if error > UNRELIABLE * size_of(record) or record.status == "unreliable":
        fault = f"the model misses the equation by much, so the bound {error:.3g} is uncertain"
        return "unreliable", f"{fault}. {advice}"
    return "tolerance_met" if config.has_tolerance else "ok", None


def size_of(record: CollocatedRecord) -> float:
    """What an error of y0 is large or small beside."""
    return max(float(np.abs(record.answer.value).max()), SPREAD_AS_SIZE * record.spread, TINY)


def checker(problem: Problem, trained: Trained, seed: int, *place: int) -> Check:
    random = Random(LOCAL, seed, Stream.CHECK, *place)
    span = SPAN * trained.spread.settling if problem.timeline.is_average else np.inf
    return Check(trained.policy(problem), LOCAL.put(trained.probe), trained.step, random, span)


def first_paths(problem: Problem, own: Check) -> Path:
    """At x0, or for a long-run average where paths from there have settled."""
    paths = check.starting_at(0.0, np.asarray(problem.x0), problem.outputs)
    for _ in range(_MOST_SWEEPS * problem.timeline.is_average):
        before = _moments(problem, paths)
        *_, (_, paths) = own.walks(paths, np.linspace(0.3, 1, PATHS))  # So that none keep in step.
        paths = fetch(paths)._replace(weight=np.ones(PATHS))
        if _are_alike(before, _moments(problem, paths)):
            break
    return paths


def _moments(problem: Problem, paths: Path) -> np.ndarray:
    x = np.asarray(problem.chart(paths.x), float)
    return np.stack([x.mean(axis=0), x.std(axis=0)])


def _are_alike(before: np.ndarray, after: np.ndarray) -> bool:
    """Within the noise of so many paths, in the worst of many states."""
    return bool(
        (np.abs(after - before) <= 6 * after[1] / PATHS**0.5 + 1e-6 * np.abs(after[0])).all()
    )


@dataclasses.dataclass
class _Solver:
    equation: Equation
    problem: Problem
    config: Config
    budget: Budget
    progress: Progress
    timings: dict[str, float] = dataclasses.field(
        default_factory=lambda: dict.fromkeys(("probe", "backward", "check"), 0.0)
    )

    def journal(self) -> Journal:
        if self.config.checkpoint_dir is None:
            return Journal()
        untrained = Training(self.problem, self.config.seed, 0, lambda _: True).trained
        course = self._course(untrained, np.zeros(self.problem.outputs), 1.0)
        return Journal.claimed(
            pathlib.Path(self.config.checkpoint_dir),
            self.equation,
            self.problem.lasting(course.horizon, course.settling),
            course,
        )

    def stage(self, capacity: int, earlier: CollocatedRecord | None) -> CollocatedRecord:
        problem, began = self.problem, time.perf_counter()
        training = Training(problem, self.config.seed, capacity, self._spend)
        with self.progress.stage(f"fitting model {capacity + 1}", 0, compiles=True):
            if earlier is None:
                training.find_frame()
            else:
                training.resume(Trained.read(earlier.trained, problem))
            training.refine(_FOR_TRAINING * self.budget.total)
        trained, fitted = training.trained, time.perf_counter()
        with self.progress.stage("checking", 0):
            answer, lifetime, has_settled = self._check(trained, training)
        self.progress.show(answer.value[0], answer.error)
        self.timings["backward"] += fitted - began
        self.timings["check"] += time.perf_counter() - fitted
        at_start = np.asarray(trained.model(0.0, problem.x0), float)
        is_average = problem.timeline.is_average
        return CollocatedRecord(
            course=self._course(trained, answer.value, lifetime),
            trained=trained.write(),
            offset=-at_start[:1] + 0 * at_start if is_average else answer.correction,
            answer=answer,
            spread=training.variation / (trained.spread.settling if is_average else 1),
            misfit=training.misfit,
            status="ok" if has_settled else "unreliable",
            known_actions=problem.known_actions,
        )

    def is_enough(self, record: CollocatedRecord) -> bool:
        answer = record.answer
        assert answer.field is not None
        if self.config.has_tolerance:
            return status_of(self.config, record)[0] == "tolerance_met"
        goal = _ENOUGH[record.trained["capacity"]] * size_of(record)
        return answer.worst_error < goal and answer.field.grad < _ENOUGH_GRADIENT

    def _spend(self, work: float) -> bool:
        self.budget.spend(work)
        self.progress.advance()
        return self.budget.allowance.left > 0

    def _check(self, trained: Trained, training: Training) -> tuple[Answer, float, bool]:
        """Also returns the mean lifetime of a path, and whether their law held still."""
        problem, is_rate = self.problem, self.problem.timeline.is_average
        own = checker(problem, trained, self.config.seed, trained.capacity)
        own.spend, own.most_work = self._spend, _FOR_CHECK * self.budget.total
        share = self.budget.share(_FOR_CHECK)
        learned = (
            np.full(problem.outputs, trained.model.rate)
            if is_rate
            else trained.model(0.0, problem.x0)
        )
        learned, first = np.asarray(learned, float), first_paths(problem, own)
        starts, sweeps = [first] * len(FINENESS), [list[Sums]() for _ in FINENESS]
        for _ in range(_MOST_SWEEPS):
            for k, fineness in enumerate(FINENESS):
                sums, ends = own.sweep(starts[k], fineness)
                sweeps[k].append(sums)
                starts[k] = ends._replace(weight=first.weight) if is_rate else first
            answer = check.conclude(own.policy, learned, sweeps, is_rate)
            goal = self.config.tolerance or _ENOUGH[0] * np.abs(answer.value).max()
            if (
                not answer.is_finite
                or share() <= 0
                or 4 * answer.sampling.max() < max(answer.error, goal / 4)
            ):
                break
        lifetime = (
            SPAN / _LIFETIMES * trained.spread.settling
            if is_rate
            else float(np.abs(sums.time).mean())
        )
        loss = _loss_of_actions(problem, trained.model, training) * (1 if is_rate else lifetime)
        answer = dataclasses.replace(answer, regression=answer.regression + loss)
        if problem.has_region:
            answer = dataclasses.replace(answer, region=self._region_error(own, answer))
        drift = (
            np.abs(_moments(problem, starts[-1]) - _moments(problem, first)) / trained.spread.scale
        )
        return answer, lifetime, bool(drift.max() < 1)

    def _region_error(self, own: Check, answer: Answer) -> RegionError:
        """Each path has a point of its own, so its noise counts as error too."""
        problem = self.problem
        x = region_points(problem, own.random.host, PATHS)
        sums = own.sweep(check.starting_at(0.0, x, problem.outputs), FINENESS[0])[0]
        expected = answer.correction[np.arange(PATHS) % problem.outputs] * (
            sums.time if problem.timeline.is_average else 1
        )
        error = float(np.quantile(np.abs(sums.total - expected), COVERED))
        return RegionError(error, answer.error, float(np.abs(answer.value).max()), None)

    def _course(self, trained: Trained, value: np.ndarray, lifetime: float) -> Course:
        problem, spread, american = self.problem, trained.spread, is_american(self.equation)
        has_terminal = problem.timeline.has_terminal
        horizon = float(problem.horizon) if has_terminal else _LIFETIMES * lifetime
        size = np.full(problem.outputs, float(trained.model.frame.size))
        return Course(
            config=self.config,
            cloud=Cloud(spread.centre, spread.scale, np.eye(problem.dim)[0], np.ones(())),
            scales={"y_centre": value, "y_scale": size, "z_scale": size / spread.settling**0.5},
            times=np.linspace(0, horizon, _STEPS + 1),
            exercise=np.full(_STEPS + 1, american),
            dates=np.zeros(_STEPS + 1, np.int32),
            american=american,
            settling=horizon if has_terminal else lifetime,
            horizon=horizon,
        )


def _estimate(answer: Answer, attempt: int) -> ValueEstimate:
    return ValueEstimate(
        NAME, answer.value, answer.sampling, answer.regression, answer.time_step, attempt=attempt
    )


def _loss_of_actions(problem: Problem, model: Model, training: Training) -> float:
    """In a unit of time. Fresh actions challenge those that the search finds."""
    if (hamiltonian := problem.generator.searched) is None:
        return 0.0
    t, x = (np.asarray(array)[0] for array in training.swarm.inside(1)[:2])
    gradient, hessian = fetch(_slopes(model, t, x))
    losses = []
    for regime in range(problem.outputs):
        own = hamiltonian.in_regime(np.asarray(regime, np.int32)) if problem.shape else hamiltonian
        situations = Situations(
            t, x, gradient[:, regime], hessian[:, regime] if own.moves_noise else None
        )
        losses.append(
            measure_loss(own, [Visit(situations, np.ones(len(t)))], np.random.default_rng(0)).bound
        )
    return max(losses)


@program
def _slopes(model: Model, t: Batch, x: Batch) -> Any:
    return jax.vmap(model.expand)(t, x)[1:3]


def _check_suitable(equation: Equation, problem: Problem) -> None:
    reflects = any(part.reflects for part in problem.parts_in(Domain))
    turns_noise = problem.traits.hessian_entries and problem.traits.reads_solution
    reasons = {
        f"it takes at most {_MOST_STATES} states, found {problem.dim}": problem.dim > _MOST_STATES,
        "it takes no `events`": equation.events,
        "it takes no `exercise_times`": equation.exercise_times is not None,
        "it takes no `parameters`": problem.traits.parameters,
        "it cannot reflect a matrix `sigma` that depends on an action or on u": reflects
        and turns_noise
        and problem.dim > 1,
    }
    if reason := next((reason for reason, holds in reasons.items() if holds), None):
        causes = [
            part.description for part in problem.parts if part.traits(problem).needs_collocation
        ]
        need = (
            f", which {causes[0]} needs unless the lattice can take it," * bool(causes)
            if causes
            else ""
        )
        raise InputError(f"the `scheme` 'collocation'{need} does not suit: {reason}")
