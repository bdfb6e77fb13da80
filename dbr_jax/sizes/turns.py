"""Whose turn it is: that of backward passes, or that of whole paths.

Backward passes come first, since they are the best where their terms hold u. Whole paths follow if
those lose their stability, or if the gradient stays poor and the next pass would be dear. One check
judges both, and the better kind goes on.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from dbr_jax.config import Config
from dbr_jax.errors import InputError
from dbr_jax.numerics.estimates import IMPLAUSIBLE
from dbr_jax.planning.plan import Plan
from dbr_jax.sizes import refinement, whole_paths
from dbr_jax.sizes.budget import Allowance
from dbr_jax.sizes.history import Checked, Failed, Outcome
from dbr_jax.sizes.next_pass import SAFETY, Stop, next_pass
from dbr_jax.sizes.plans import Effort, Planner

# An error of the gradient that whole paths usually beat: with a smooth g, and with a kinked one.
_WORTH_TRAINING = (0.04, 0.12)
# Of the budget: the most for backward passes before whole paths, and for the first training.
_BACKWARD_SHARE, TRAINING_SHARE = 0.2, 0.35
_CLEARLY_WORSE = 3  # Two checks of a good model can differ twofold.


def next_turn(
    planner: Planner, asked: Config, passes: Sequence[Outcome], allowance: Allowance
) -> Effort | Stop:
    backward = [each for each in passes if not each.plan.training_work]
    turn = _Turn(planner, asked, backward, allowance)
    last = passes[-1] if passes else None
    if isinstance(last, Checked) and last.plan.training_work and turn.is_beaten_by(last):
        return turn.after_training(last)
    if asked.scheme == whole_paths.NAME:
        return Stop(is_cut_short=True) if passes else turn.forced()
    usual = next_pass(planner, asked, backward, allowance)
    if len(backward) == len(passes) and turn.is_for_whole_paths(usual):
        return turn.training(0, TRAINING_SHARE * allowance.total) or usual
    return usual


def is_better(asked: Config, new: Checked, old: Checked) -> bool:
    """Of two trainings the longer is believed, since the check hardly tells their errors apart."""
    is_longer = new.plan.training_work > old.plan.training_work > 0
    own, other = (refinement.shortfall(asked, each.plan, each.answer) for each in (new, old))
    return own <= other * (_CLEARLY_WORSE if is_longer else 1)


def costs_more(trained: Checked, earlier: Sequence[Outcome]) -> bool:
    """Whether another policy beats this one beyond its bound, so that it is in a worse well."""
    own = trained.estimates[0]
    others = (each.estimates[0] for each in earlier if isinstance(each, Checked))
    return any(
        trained.plan.profile.cost_sign * (own.value - other.value)[0]
        > IMPLAUSIBLE * (own.error + (other.sampling + other.time_step)[0])
        for other in others
    )


@dataclasses.dataclass(frozen=True)
class _Turn:
    planner: Planner
    asked: Config
    backward: Sequence[Outcome]
    allowance: Allowance

    def is_beaten_by(self, trained: Checked) -> bool:
        return self._best is None or self._shortfall(trained) < self._shortfall(self._best)

    def is_for_whole_paths(self, usual: Effort | Stop) -> bool:
        if not self.planner.may_train or not self._is_wanted(usual):
            return False
        return whole_paths.refusal(self.planner, self.asked, self._base) is None

    def forced(self) -> Effort:
        if reason := whole_paths.refusal(self.planner, self.asked, self._base):
            raise InputError(f"the `scheme` 'whole_paths' cannot be used: {reason}. Use 'auto'")
        return _effort(self._affordable(0, TRAINING_SHARE * self.allowance.total))

    def after_training(self, last: Checked) -> Effort | Stop:
        """It goes on only for a tolerance."""
        plan = last.plan
        if not self.asked.has_tolerance:
            return Stop(is_cut_short=refinement.is_poor(plan, last.answer))
        if self._shortfall(last) <= 1:
            return Stop()
        longer = dataclasses.replace(self, asked=_as_a_start(self.asked))
        effort = longer.training(
            plan.capacity + 1, whole_paths.LONGER * plan.training_work, plan.training_work
        )
        return effort or Stop(is_cut_short=True)

    def training(self, capacity: int, wanted: float, least: float = 0.0) -> Effort | None:
        plan = self._affordable(capacity, wanted)
        is_enough = plan.model.rounds >= whole_paths.LEAST_ROUNDS and plan.training_work > least
        return _effort(plan) if is_enough else None

    def _is_wanted(self, usual: Effort | Stop) -> bool:
        if not self.backward:  # Under a strong control, a network is never stable step by step.
            if self.planner.optima is None:
                return False
            is_dearer = self._base.backward_work > TRAINING_SHARE * self.allowance.total
            return self._base.model.deep or is_dearer
        last = self.backward[-1]
        if isinstance(last, Failed):  # A coarse trial says nothing of the usual pass.
            return last.lost_stability and not (last.plan.provisional or last.plan.small)
        if not isinstance(last, Checked) or last.plan.model.rank == 1:
            return False
        field = last.answer.field
        assert field is not None
        is_of_model = max(field.causes, key=field.causes.__getitem__) == "approximation"
        if field.grad < _WORTH_TRAINING[last.plan.profile.rough] or not is_of_model:
            return False
        if isinstance(usual, Stop):
            return usual.is_cut_short
        plan = self.planner.plan(usual)
        spent = sum(each.plan.pass_work for each in self.backward)
        return plan.model.deep or spent + plan.pass_work > _BACKWARD_SHARE * self.allowance.total

    def _affordable(self, capacity: int, wanted: float) -> Plan:
        """With the `wanted` work of training, or as much as is left beside its check."""
        given = (self.planner, self.asked, self._base, capacity)
        full = whole_paths.plan(*given, wanted)
        left = self.allowance.left / SAFETY - (full.pass_work - full.training_work)
        return full if wanted <= left else whole_paths.plan(*given, left)

    @functools.cached_property
    def _base(self) -> Plan:
        """The backward plan whose times and scales whole paths take over."""
        if self.backward:
            return self.backward[0].plan
        effort = self.planner.first_effort(
            whole_paths.without_own_sizes(self.asked), self.allowance.total
        )
        return self.planner.explorer.explored(self.planner.plan(effort), may_go_far=True)

    @property
    def _best(self) -> Checked | None:
        checked = (each for each in self.backward if isinstance(each, Checked))
        return min(checked, key=self._shortfall, default=None)

    def _shortfall(self, outcome: Checked) -> float:
        return float(np.nan_to_num(refinement.shortfall(self.asked, outcome.plan, outcome.answer)))


def _as_a_start(asked: Config) -> Config:
    """Under a tolerance, sizes that are set grow too."""
    return dataclasses.replace(asked, iterations=None, steps=None, width=None)


def _effort(plan: Plan) -> Effort:
    return Effort(plan.config, reason="whole paths", whole_paths=plan)
