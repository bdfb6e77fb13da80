"""The learned u at any time, as a `ValueFunction` for batches of fresh paths."""

import functools

import jax
import numpy as np

from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Tree
from dbr_jax.schemes.base import BaseScheme, Level
from dbr_jax.stepping.hessians import Stencil
from dbr_jax.stepping.value_function import Blend, ValueFunction


class Levels:
    """From parameters on the host, stacked over the times of the plan."""

    def __init__(self, scheme: BaseScheme, plan: Plan, params: Tree) -> None:
        self.scheme, self.plan, self.params = scheme, plan, params
        self.after = functools.cache(self._after)
        self.before = functools.cache(self._before)

    def __getitem__(self, index: int) -> Level:
        plan, timeline = self.plan, self.scheme.problem.timeline
        params = jax.tree.map(lambda array: array[timeline.clock(index)], self.params)
        is_last = index == len(plan.times) - 1 and timeline.has_terminal
        # The residuals add up to the value of a policy only if they decide as its paths do.
        decision = (plan.exercise[index], plan.dates[index], plan.floor)
        return Level(plan.times[index], params, is_last, *decision)

    def leaving(self, t: float) -> ValueFunction:
        """u just after t, for a path that has crossed any events at t and has not stopped."""
        times = self.plan.times
        index = min(int(np.searchsorted(times, t, side="right")) - 1, len(times) - 2)
        lateness = (t - times[index]) / (times[index + 1] - times[index])
        # A rough g says nothing of z just before the horizon.
        is_held = index == len(times) - 2 and self.plan.profile.rough
        clock = self.scheme.problem.timeline.clock
        if not lateness or is_held or clock(index) == clock(index + 1):
            return self.after(index)
        shares = self.scheme.layout.put((1 - lateness, lateness))
        return Blend(self.after(index), self.before(index + 1), shares)

    def arriving(self, t: float) -> ValueFunction:
        """u at t, for a path that has yet to cross any events at t, and may still stop."""
        index = int(np.searchsorted(self.plan.times, t))
        return self.before(index) if self.plan.times[index] == t else self.leaving(t)

    def guide(self, t: float, h: float) -> tuple[ValueFunction, Stencil]:
        return self.leaving(t), self.scheme.stencil(h)

    def _after(self, index: int) -> ValueFunction:
        return self.scheme.after(self[self._trusted(index)])

    def _before(self, index: int) -> ValueFunction:
        return self.scheme.before(self[index], self.after(index))

    def _trusted(self, index: int) -> int:
        """Fitted at x0 alone, the first network of the paper's schemes has an arbitrary slope,
        which the driver would turn into a first-order bias. The second one takes its place."""
        return index if self.scheme.is_general else max(index, 1)
