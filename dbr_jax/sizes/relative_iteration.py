"""A stationary problem that needs short steps does not take them up to its whole lifetime.

If only a discount ends the paths, u takes its shape as fast as they mix, and just a constant is
slow to settle. The check finds that constant, as relative value iteration does (White 1963).
"""

import numpy as np

from dbr_jax.planning.plan import Plan
from dbr_jax.stepping.problem import Problem

_USUAL_STEPS = 96  # Paths that need short steps have mostly mixed after so many.


def shortened(problem: Problem, times: np.ndarray, steps: int = 0) -> np.ndarray:
    """Keeps at least `steps`."""
    traits = problem.traits
    if problem.timeline.has_terminal or traits.decides or traits.ends_paths or traits.has_flux:
        return times
    return times[: max(steps, _USUAL_STEPS) + 1]


def refined(problem: Problem, plan: Plan, times: np.ndarray, is_too_short: bool) -> np.ndarray:
    """For a pass after `plan` that has more steps: the shorter ones of `times`, or more alike."""
    if is_too_short and plan.is_shortened:
        return plan.lasting(min(2 * plan.times[-1], plan.horizon)).times
    return shortened(problem, times, len(plan.times) - 1)
