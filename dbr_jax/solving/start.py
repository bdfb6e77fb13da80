"""What a solve takes over from the solution of a nearby equation.

It only proposes: the fit is repeated where it no longer holds, and fresh paths check the result.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from dbr_jax.config import Config
from dbr_jax.errors import InputError
from dbr_jax.planning import grid
from dbr_jax.planning.plan import Plan
from dbr_jax.regression.basis import Basis
from dbr_jax.runtime.arrays import Tree
from dbr_jax.sizes import refinement, turns, whole_paths
from dbr_jax.sizes.budget import Allowance
from dbr_jax.sizes.history import Checked, Outcome
from dbr_jax.sizes.plans import Effort, Planner
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.format3 import AnyRecord
from dbr_jax.storage.record import Record

_NEAR = 0.25  # Of each of the equation's arrays. A policy further off may lead to another well.
_SAME_BASIS = 0.1  # Likewise, of those that describe the model.
_AS_LARGE = 0.7  # Of the sizes of a pass from nothing. A smaller start would cost accuracy.
_CLEARLY_WORSE = 2  # Two checks of one model can differ that much.
_SIZES = ("steps", "paths", "inner_samples", "iterations", "batch_size", "learning_rate", "width")
_OF_MODEL = ("network", "optimizer", "without", "depth", "standardize")


@dataclasses.dataclass(frozen=True)
class Start:
    """An `earlier` problem and its `record`, for a solve of `problem`."""

    problem: Problem
    earlier: Problem
    record: AnyRecord

    def __post_init__(self) -> None:
        old, new = (
            f"{each.dim} states, {each.dynamics.real_noises or each.noises} noises and a u of "
            f"shape {each.shape}"
            for each in (self.earlier, self.problem)
        )
        if old != new:
            raise InputError(f"`start` solves an equation with {old}, and this one has {new}")

    @property
    def is_same(self) -> bool:
        return self._distance == 0

    @property
    def is_near(self) -> bool:
        """Whether it has the same functions, and about the same numbers."""
        return self._distance <= _NEAR

    @property
    def with_known_actions(self) -> Problem:
        """`problem`, whose search for the best action then also starts from those that won."""
        mine, theirs = self.problem.known_actions, self.earlier.known_actions
        is_alike = mine is not None and theirs is not None and mine.shape == theirs.shape
        return self.problem.with_known_actions(theirs) if is_alike else self.problem

    @functools.cached_property
    def _distance(self) -> float:
        """Without what a solve has measured or found."""
        return _differ_by(self.earlier.lasting(1, 1), self.with_known_actions.lasting(1, 1))


@dataclasses.dataclass(frozen=True)
class Resumption:
    """The first pass of a regression, from the `record` of an earlier one."""

    start: Start
    record: Record

    def plan(self, planner: Planner, asked: Config, allowance: Allowance) -> Plan | None:
        """`None` if a pass from nothing would be better."""
        old = self.record.plan
        schemes = [asked.scheme, *[whole_paths.NAME] * planner.may_train]
        is_alike = all(getattr(asked, name) == getattr(old.config, name) for name in _OF_MODEL)
        is_overruled = any(getattr(asked, n) not in (None, getattr(old.config, n)) for n in _SIZES)
        if old.config.scheme not in schemes or not is_alike or is_overruled:
            return None
        sizes = {name: getattr(old.config, name) for name in _SIZES}
        config = dataclasses.replace(asked, **sizes)
        first = planner.first_effort(whole_paths.without_own_sizes(asked), allowance.total)
        if old.training_work:
            return self._of_whole_paths(planner, asked, config, planner.plan(first), allowance)
        times = old.times if self._has_same_dates(planner) else None
        plan = planner.plan(Effort(config, old.capacity, old.small, times))
        usual = planner.plan(planner.first_effort(asked, allowance.total))
        is_enough = asked.has_tolerance or (_sizes(plan) >= _AS_LARGE * _sizes(usual)).all()
        if not is_enough or plan.pass_work > allowance.left:
            return None
        is_shared = old.block_shape[1] % jax.device_count() == 0
        if self.start.is_same and is_shared and isinstance(old.model, Basis):
            return dataclasses.replace(old, config=config, provisional=False)
        plan = planner.explorer.explored(plan, may_go_far=True)
        if isinstance(old.model, Basis) and _is_like(old.model, plan.model):
            return dataclasses.replace(plan, model=old.model, cloud=old.cloud)
        return plan

    def holds_weights_for(self, plan: Plan) -> bool:
        old = self.record.plan
        if plan.training_work or old.training_work:
            return bool(plan.training_work and old.training_work)
        return _differ_by(old.model, plan.model) == 0

    def is_fitted(self, plan: Plan) -> bool:
        """Whether the pass would only repeat it."""
        has_same_times = np.array_equal(plan.times, self.record.plan.times)
        return self.start.is_same and has_same_times and self.holds_weights_for(plan)

    def at(self, share: float) -> tuple[Tree, float]:
        """The weights nearest to this share of the horizon, and the loss of their fit."""
        times = self.record.plan.times
        index = int(np.abs(times[:-1] / times[-1] - share).argmin())
        params = jax.tree.map(lambda array: array[index], self.record.params)
        return params, float(np.asarray(self.record.reports.loss)[index])

    def has_misled(self, outcome: Outcome) -> bool:
        """Whether the solve should begin again from nothing."""
        answer = self.record.answer
        if not isinstance(outcome, Checked):
            return True
        if answer is None or answer.field is None:
            return False
        before = refinement.shortfall(Config(), self.record.plan, answer)
        after = refinement.shortfall(Config(), outcome.plan, outcome.answer)
        is_poor = refinement.is_poor(outcome.plan, outcome.answer)
        # Later backward passes refine a poor one, but no later training is made by default.
        return after > _CLEARLY_WORSE * before and bool(is_poor or outcome.plan.training_work)

    def _has_same_dates(self, planner: Planner) -> bool:
        old, equation = self.record.plan, planner.equation
        if not np.isclose(old.times[-1], planner.probe.problem.horizon) or not self.start.is_near:
            return False
        flags: list[Any] = [
            read(equation, old.times) for read in (grid.stopping_flags, grid.event_dates)
        ]
        # The grid straddles each break, which may have moved.
        is_smooth = self.start.is_same or not len(planner.probe.breaks)
        return is_smooth and all(map(np.array_equal, flags, (old.exercise, old.dates)))

    def _of_whole_paths(
        self, planner: Planner, asked: Config, config: Config, base: Plan, allowance: Allowance
    ) -> Plan | None:
        old = self.record.plan
        if not self._has_same_dates(planner) or whole_paths.refusal(planner, asked, base):
            return None
        usual = whole_paths.plan(planner, asked, base, 0, turns.TRAINING_SHARE * allowance.total)
        if old.training_work < _AS_LARGE * usual.training_work:
            return None
        config = dataclasses.replace(config, scheme=whole_paths.NAME)
        return dataclasses.replace(old, config=config, profile=base.profile, policy_loss=None)


def _sizes(plan: Plan) -> np.ndarray:
    samples = np.max(plan.config.inner_samples or 1)
    return np.array([len(plan.times), plan.config.paths, samples])


def _is_like(old: Basis, new: Basis) -> bool:
    """Directions that are about equally steep come in any rotation, so only their span counts."""

    def described(basis: Basis) -> Basis:
        directions, emphasis = np.asarray(basis.directions), np.sort(basis.emphasis)
        probe = np.cos(np.arange(len(directions)))
        centre = np.append(basis.centre / old.scale - old.centre / old.scale, 3)
        return basis.replace(
            centre=centre, directions=directions @ (probe @ directions), emphasis=emphasis
        )

    return _differ_by(described(old), described(new), least=1.0) <= _SAME_BASIS


def _differ_by(first: Tree, second: Tree, least: float = 0.0) -> float:
    """The largest relative difference of their arrays, or infinity if they are not alike."""
    (mine, structure), (theirs, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    is_alike = [structure, *map(np.shape, mine)] == [other, *map(np.shape, theirs)]
    if not is_alike:
        return np.inf

    def gap(a: Any, b: Any) -> float:
        if np.array_equal(a, b):
            return 0.0
        a, b = np.asarray(a, float), np.asarray(b, float)
        sizes = [np.abs(array[np.isfinite(array)]).max(initial=least) for array in (a, b)]
        return float(np.abs(np.where(a == b, 0, a - b)).max() / max(sizes))

    return max(map(gap, mine, theirs), default=0.0)
