"""Chooses where a pass's paths go besides where the process takes them."""

import dataclasses

import numpy as np

from dbr_jax.checking import plain, rare_events
from dbr_jax.dynamics.base import variances
from dbr_jax.planning.far_payoffs import MATTERS
from dbr_jax.planning.plan import Plan
from dbr_jax.planning.probe import Probe
from dbr_jax.planning.samples import noises_along
from dbr_jax.regression.compression import Compression
from dbr_jax.sampling.exploration import Exploration, RarePaths

_MOST_DIRECTIONS = 8  # With more, the few paths to the tails would cover hardly any of them.
_ORDINARY = 0.25  # Of the level of far payoffs: up to there the model holds u as it is.
# The least that paths do not reach by themselves, and the most that leaves steps stable.
_HEATS = (2.5, 3.5)


@dataclasses.dataclass
class Explorer:
    probe: Probe
    start_spread: np.ndarray | None
    is_focused: bool  # All paths follow a far optimum, away from which u says nothing of y0.
    _searched: tuple[RarePaths | None, float] | None = None

    def explored(self, plan: Plan, may_go_far: bool) -> Plan:
        """`may_go_far` is false once a pass has failed out there."""
        if plan.model is None:
            return plan
        profile, model, rare, tails = plan.profile, plan.model, None, None
        if may_go_far and self._fits_tails(plan):
            rows = np.transpose(plan.model.directions) / plan.model.scale
            tails = noises_along(self.probe.problem, rows)
        if (mass := self._far_mass(plan)) > MATTERS * self.probe.far.usual:
            rare, mass = self._rare_paths(plan, mass)
            rare = rare if may_go_far and "steered_paths" not in plan.config.without else None
            unseen = max(profile.unseen, mass) if rare is None else rare_events.MISSED_MODES * mass
            profile = dataclasses.replace(profile, unseen=unseen)
        if rare is not None:
            scale = max(_ORDINARY * self.probe.far.level, mass)
            model = model.replace(compression=Compression(np.asarray(scale)))
        heat = self.heat(plan) if may_go_far and rare is None else 1.0
        exploration = Exploration(tails, profile.process_rate, rare, self.start_spread, heat)
        return dataclasses.replace(plan, profile=profile, model=model, exploration=exploration)

    def heat(self, plan: Plan) -> float:
        """A nonlinear drift that holds paths may hide a cheaper well, into which a control leads.

        With this factor on their noise, they spread about as far as free paths would.
        """
        problem, profile, horizon = self.probe.problem, plan.profile, plan.times[-1]
        is_controlled = problem.reads_z and not (profile.linear or problem.traits.reads_solution)
        may_have_wells = problem.dynamics.is_linearised and problem.timeline.has_terminal
        is_left_out = self.is_focused or "steered_paths" in plan.config.without
        if is_left_out or not (is_controlled and may_have_wells):
            return 1.0
        free = horizon * variances(problem.dynamics.sigma(0.0, problem.x0), problem.dim)
        confinement = np.max(np.asarray(free) / plan.cloud.scale**2)
        heat = np.sqrt(min(confinement, profile.process_rate * horizon))
        return float(min(heat, _HEATS[1])) if heat > _HEATS[0] else 1.0

    def _fits_tails(self, plan: Plan) -> bool:
        """A network weighs all its points alike, and a strong control turns paths back.

        Under a square-root variance a shifted path goes so far that its labels spoil the fit.
        """
        problem = self.probe.problem
        is_steered = problem.traits.reads_solution or (problem.reads_z and not plan.profile.linear)
        is_local = plan.model.rank <= _MOST_DIRECTIONS and not plan.model.deep
        is_suited = problem.timeline.has_terminal and not problem.dynamics.is_skewed
        return is_local and is_suited and not (is_steered or plan.small)

    def _far_mass(self, plan: Plan) -> float:
        problem, (losses, gains), aversion = (
            self.probe.problem,
            self.probe.far.masses,
            plan.profile.aversion,
        )
        has_own_search = plain.is_linear(problem, plan) and rare_events.is_rare(
            plan, np.array(self.probe.far.usual)
        )
        if self.is_focused or has_own_search:
            return 0.0
        # A control with a quadratic cost avoids a payoff of one sign at almost no cost.
        return losses * (aversion >= 0) + gains * (aversion <= 0)

    def _rare_paths(self, plan: Plan, guess: float) -> tuple[RarePaths | None, float]:
        """And the part of the answer that they collect."""
        if self._searched is None:
            far = self.probe.far
            rare, mass = rare_events.find_paths(self.probe.problem, plan, far.level) or (
                None,
                guess,
            )
            self._searched = (rare, mass) if mass > MATTERS * far.usual else (None, mass)
        return self._searched
