"""Rounds of policy iteration. Each labels fresh paths and fits them, and stays on the device."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from dbr_jax.numerics.estimates import standard_error
from dbr_jax.planning.noiseless_optimum import Optima
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime import hosts
from dbr_jax.runtime.arrays import TINY, Array
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.sampling.base_paths import Block
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.backward import FinishedSteps, Fitted, stack
from dbr_jax.schemes.base import Level, Report
from dbr_jax.schemes.diagnosis import Unstable
from dbr_jax.stepping.starts import starting_points
from dbr_jax.whole_paths import fit, policy_loss
from dbr_jax.whole_paths.anchor import anchor_at
from dbr_jax.whole_paths.frames import first_frames, measured_frames
from dbr_jax.whole_paths.labels import Labelled, Rollout, label_paths, mean_by_step
from dbr_jax.whole_paths.model import Slice
from dbr_jax.whole_paths.polynomials import Polynomials
from dbr_jax.whole_paths.scheme import WholePaths

_LAST_RATE = 0.02  # The learning rate falls in a straight line, to this share of itself.
_WARMING_ROUNDS = 4
_KEPT_ROUNDS = 0.75  # The share of them that an earlier model stands for.
_AVERAGED = 0.1  # Of the iterations so far.
# Of the trust region, in deviations of each noise over the horizon; it doubles so many times.
_FIRST_RADIUS, _DOUBLINGS = 4.0, 10
_PILOT_RADIUS = 0.125  # Of the first. Nothing has been learned yet, and g may be steep.
_TRIALS = 10  # Of the policy's cost.
_WORSE = 3  # Standard errors, beyond which a rise of that cost is no chance.
_MOST_LOST = 0.01  # Of the points. Leaving out more would bias the labels.
_LAST_ROUNDS = 4  # They only label, to show where the paths go and what constant u lacks.
_TWIN_ROUNDS = 16
_STARTS, _PILOT, _LABELS, _BATCHES, _TRIAL, _LAST, _TWINS = range(7)  # Among the random numbers.


def train(
    scheme: WholePaths,
    plan: Plan,
    optima: Optima | None,
    checkpoint: FinishedSteps,
    on_round: Callable[[], object],
    earlier: Slice | None = None,
) -> tuple[Plan, Fitted]:
    """The plan gains what is measured of the policy. An `earlier` model spares the first rounds."""
    rounds = _Rounds(scheme, plan)
    saved = [each[0] for each in map(checkpoint.load, range(len(plan.times))) if each]
    if len(saved) == len(plan.times):
        slices = stack(saved)
    else:
        slices = fetch(rounds.run(optima, on_round, earlier))
        for index in range(len(plan.times)):
            checkpoint.save(index, jax.tree.map(lambda a, i=index: a[i], slices), Report(0.0, 0.0))
    if plan.model.is_anchored and scheme.problem.is_diffusion:
        plan = dataclasses.replace(plan, policy_loss=rounds.policy_loss(slices))
    return plan, rounds.conclude(slices)


class _Accepted(NamedTuple):
    learner: fit.Learner
    slices: Slice
    costs: np.ndarray | None  # Of the paths of the trials; `None` if they did not stay finite.


class _Rounds:
    def __init__(self, scheme: WholePaths, plan: Plan) -> None:
        self._scheme, self._plan, self._put = scheme, plan, scheme.layout.put
        self._problem = problem = fetch(scheme.problem)
        assert plan.config.paths
        random = np.random.default_rng(self._key(_STARTS))
        starts = starting_points(problem, random, plan.config.paths, plan.exploration.start_spread)
        is_last = plan.times == plan.times[-1]
        floors = np.full(len(plan.times), plan.floor)
        grid = Level(plan.times, None, is_last, plan.exercise, plan.dates, floors)
        given = (plan.exploration.heat, plan.model.forgetting, np.inf, False)
        self._rollout = self._put(Rollout(grid, starts, *given))

    def run(
        self, optima: Optima | None, on_round: Callable[[], object], earlier: Slice | None
    ) -> Slice:
        config, design, scheme = self._plan.config, self._plan.model, self._scheme
        assert config.iterations and config.batch_size and config.learning_rate
        shape = (config.iterations // design.rounds, config.batch_size // fit.TIMES)
        polynomials = self._put(Polynomials.of(self._plan))
        learner, slices = self._start(polynomials, optima)
        rounds = np.arange(round(_KEPT_ROUNDS * (design.rounds - 1)) * bool(earlier), design.rounds)
        if earlier is not None:
            found = self._put(fetch(polynomials).coefficients(earlier["weights"]))
            learner, slices = (
                learner._replace(coefficients=found, average=found),
                self._put(earlier),
            )
        accepted, rate = _Accepted(learner, slices, self._trial(slices)), config.learning_rate
        for indices in np.array_split(rounds, min(_TRIALS, len(rounds))):
            for index in indices.tolist():
                progress = index / design.rounds
                paths = self._label(slices, _LABELS, index, radius=self._radius(progress))
                share = min((index - rounds[0] + 1) / _WARMING_ROUNDS, 1 + _LAST_RATE - progress)
                averaging = min(1 / (_AVERAGED * shape[0] * max(index, _WARMING_ROUNDS)), 1.0)
                settings = fit.Settings(
                    share * rate, averaging, design.value_weight, design.outlying
                )
                given = (slices["frame"], paths, self._put(settings), self._key(_BATCHES, index))
                learner, slices = fit.fit_round(scheme, polynomials, *shape, learner, *given)
                jax.block_until_ready(paths)  # The host keeps one round ahead, and its clock true.
                on_round()
            costs = self._trial(slices)
            if _is_worse(costs, accepted.costs):
                learner, slices, rate = accepted.learner, accepted.slices, rate / 2
            else:
                accepted = _Accepted(learner, slices, costs)
        return slices

    def conclude(self, slices: Slice) -> Fitted:
        placed = self._put(slices)
        each = [fetch(self._label(placed, _LAST, index)) for index in range(_LAST_ROUNDS)]
        paths = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *each)
        if paths.is_lost.mean() > _MOST_LOST:
            raise Unstable("whole paths under the learned policy did not stay finite")
        errors = jax.tree.map(np.subtract, paths.labels, paths.model)
        gaps = np.pad(mean_by_step(paths, errors.value), ((0, 1), (0, 0)))
        misfit, energy = (
            mean_by_step(paths, np.sum(jet.gradient**2, axis=3)) for jet in (errors, paths.model)
        )
        loss = np.max(misfit / (energy + TINY), axis=1)
        extents = [Extent.of(self._problem.chart, [Block(x[None], 1)], 0) for x in paths.x]
        reports = Report(loss, *[0 * loss] * (len(Report._fields) - 1))
        return Fitted(self._scheme.shifted(slices, gaps), reports, stack(extents))

    def policy_loss(self, slices: Slice) -> float:
        placed, found = self._put(slices), []
        for index in range(_TWIN_ROUNDS):
            twins = self._label(placed, _TWINS, index, forgetting=0.0, has_twins=True)
            found.append(policy_loss.gains(self._scheme.problem, self._rollout.grid.time, twins))
        return policy_loss.bound(fetch(found))

    def _start(self, polynomials: Polynomials, optima: Optima | None) -> tuple[fit.Learner, Slice]:
        plan, problem = self._plan, self._problem
        anchor = None if optima is None else anchor_at(optima, plan.times)
        first, key = first_frames(plan, problem.outputs, anchor), self._key(_STARTS)
        learner, slices = fit.start(self._scheme, polynomials, self._put(first), key)
        pilot = fetch(
            self._label(slices, _PILOT, radius=_PILOT_RADIUS * self._radius(0), forgetting=0.0)
        )
        frames = hosts.decide(lambda: measured_frames(plan, problem.chart, first, pilot))
        return learner, Slice(weights=slices["weights"], frame=self._put(frames))

    def _trial(self, slices: Slice) -> np.ndarray | None:
        """All trials take the same noise, which no fit has seen."""
        paths = self._label(slices, _TRIAL)
        values, counts, is_lost = fetch((paths.labels.value, paths.counts, paths.is_lost))
        if is_lost.mean() > _MOST_LOST:
            return None
        return np.where(
            counts[0], self._plan.profile.cost_sign * values[0, :, 0].astype(float), np.nan
        )

    def _radius(self, progress: float) -> float:
        usual = np.sqrt(self._problem.noises / self._plan.times[-1])
        return float(_FIRST_RADIUS * usual * 2 ** (_DOUBLINGS * progress))

    def _label(self, slices: Slice, *place: int, **changes: float) -> Labelled:
        rollout = self._rollout._replace(**self._put(changes))
        return label_paths(self._scheme, slices, rollout, self._key(*place))

    def _key(self, *place: int) -> Array:
        return key_data(self._plan.config.seed, Stream.WHOLE_PATHS, *place)


def _is_worse(costs: np.ndarray | None, earlier: np.ndarray | None) -> bool:
    if costs is None or earlier is None:
        return earlier is not None
    counts = np.isfinite(costs - earlier)
    rises = (costs - earlier)[counts]
    if len(rises) < 2:
        return False
    # One path that runs away raises the standard error as much as the mean.
    return bool(rises.mean() > min(_WORSE * standard_error(rises), earlier[counts].std()))
