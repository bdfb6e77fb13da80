"""Decides whether to check further, to solve again with larger sizes, or to stop."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable

import numpy as np

from dbr_jax import hosts
from dbr_jax.checking.audit import GROUPS, Audit
from dbr_jax.checking.estimate import Estimate, conclude
from dbr_jax.config import Config
from dbr_jax.planning.plan import Plan

# Without a tolerance, these shares of the size of u take its place. No decision then depends on
# the clock, so the same seed gives the same result.
_SAMPLING_GOAL = 2e-4
_WORTH_CONFIRMING = 2e-3
_WORTH_REFINING = 5e-3
_UNRELIABLE = 5e-2
_CHECK_BUDGET = 8e8  # Inner samples times their cost: some seconds of a small CPU.
_MOST_ROUNDS = 32  # Beyond this, only a tolerance that a new solve has no time to meet adds more.
_MOST_STEPS_TO_RETRY = 256  # A longer solve is repeated only for the user's tolerance.
_LEAST_ROUGH_STEPS = 4  # With fewer, errors of different orders can make the two grids agree.


@dataclasses.dataclass(frozen=True)
class Deadline:
    start: float
    limit: float

    def allows(self, seconds: float) -> bool:
        return time.perf_counter() - self.start + seconds < self.limit


def check(audit: Audit, deadline: Deadline | None, on_step: Callable[[], object]) -> Estimate:
    """Adds rounds of fresh paths for as long as sampling is what limits the error.

    With a deadline it is part of a solve, which all processes run together.
    """
    while True:
        started = time.perf_counter()
        audit.add_round(on_step)
        estimate = conclude(audit)
        is_enough = functools.partial(_is_enough, audit, estimate, deadline, started)
        if is_enough() if deadline is None else hosts.decide(is_enough, bool):
            return estimate


def _is_enough(audit: Audit, estimate: Estimate, deadline: Deadline | None, started: float) -> bool:
    """Whether to stop after the round that began at the time `started`."""
    config, sampling = audit.plan.config, estimate.parts["sampling"]
    if not np.isfinite(estimate.error):
        return True
    if audit.rounds < math.ceil((config.check_paths or 1) / (GROUPS * audit.points)):
        return False
    if config.tolerance is not None and deadline is not None:
        rest = estimate.error - sampling
        # A new solve shrinks the residuals, and with them their sampling error too.
        hopeless = (rest > 0.8 * config.tolerance and rest > sampling) or (
            _rounds_needed(audit, sampling, config.tolerance - rest) > _MOST_ROUNDS
            and deadline.allows(3 * (started - deadline.start))
        )
        in_time = deadline.allows(time.perf_counter() - started)
        return estimate.error <= config.tolerance or hopeless or not in_time
    if config.check_paths:
        return True
    if audit.rounds == 1 and _is_surprising(audit.plan, estimate):
        return False
    goal = max(_SAMPLING_GOAL * np.abs(estimate.value).max(), estimate.error / 4)
    return audit.rounds + 1 > _affordable_rounds(audit) or sampling < goal


def _affordable_rounds(audit: Audit) -> float:
    plan, problem = audit.plan, audit.field.scheme.problem
    budget = _CHECK_BUDGET * (4 if plan.exercise.any() else 1) if plan.corrects else 0
    budget /= 1 if problem.dynamics.exact else 3
    rounds = min(budget / (audit.evaluations_per_round * (problem.dim + 60)), _MOST_ROUNDS)
    return max(rounds, 1 + (audit.is_brief and plan.corrects))


def larger_sizes(asked: Config, plan: Plan, estimate: Estimate, attempt: int) -> Config | None:
    """The sizes that attack the largest part of the error, or `None` if it is small enough."""
    config, parts = plan.config, estimate.parts
    assert config.steps and config.paths and config.width and config.iterations is not None
    steps = len(plan.times) - 1
    # A second-order error falls fourfold when the steps double.
    far_off = asked.tolerance is not None and parts["time_step"] > 8 * asked.tolerance
    larger = {"steps": (4 if far_off else 2) * steps}
    if parts["regression"] > max(parts["time_step"], parts["sampling"] / 10):
        larger = {
            "iterations": max(2 * config.iterations, 100),
            "paths": 2 * config.paths,
            "width": max(min(config.width * 3 // 2, 128), config.width),
            # The regression part of a first-order scheme holds its bias too.
            "steps": config.steps
            if plan.profile.only_discounts and plan.corrects
            else 3 * steps // 2,
        }
    if asked.tolerance is not None:
        return None if estimate.error <= asked.tolerance else _resize(config, larger)

    larger = {name: size for name, size in larger.items() if getattr(asked, name) is None}
    bias = estimate.error - parts["sampling"]
    # The longer a solve, the worse it must be to be worth repeating.
    threshold = _WORTH_REFINING * max(1, steps / 32) * _size(plan, estimate)
    worthwhile = bias > threshold and steps <= _MOST_STEPS_TO_RETRY
    # Sizes that the user chose are an experiment, which a second solve would spoil.
    untouched = all(getattr(asked, name) is None for name in ("steps", "paths", "iterations"))
    return _resize(config, larger) if worthwhile and untouched and attempt < 2 else None


def more_steps(asked: Config, plan: Plan, attempt: int) -> Config | None:
    """The sizes to try after a blow-up, or `None` if there are none."""
    steps = len(plan.times) - 1
    fixed = asked.steps is not None and asked.tolerance is None
    if fixed or attempt >= 3 or steps > _MOST_STEPS_TO_RETRY:
        return None
    return _resize(plan.config, {"steps": 2 * steps})


def doubts(plan: Plan, estimate: Estimate) -> str | None:
    """Why the error bound itself may not hold, if there is a reason."""
    steps = len(plan.times) - 1
    if estimate.error > _UNRELIABLE * _size(plan, estimate):
        return f"the error bound {estimate.error:.3g} is large beside u, so it is itself uncertain"
    if plan.implicit_stiffness >= 1:
        return f"the implicit step is ill-posed, with h·L_y = {plan.implicit_stiffness:.3g}"
    if plan.profile.rate * np.diff(plan.times).max() > 4:
        needed = math.ceil(plan.profile.rate * plan.times[-1])
        return f"the equation needs about {needed} steps, and had {steps}"
    if plan.profile.rough and not plan.profile.only_discounts and steps < _LEAST_ROUGH_STEPS:
        return f"a kink or jump in g needs at least {_LEAST_ROUGH_STEPS} steps, and had {steps}"
    return None


def _is_surprising(plan: Plan, estimate: Estimate) -> bool:
    """Whether a large correction could still be a rare draw, which a second round would undo."""
    correction = np.abs(estimate.correction).max()
    return _WORTH_CONFIRMING * _size(plan, estimate) < correction < 3 * estimate.parts["sampling"]


def _rounds_needed(audit: Audit, sampling: float, room: float) -> float:
    return audit.rounds * (sampling / room) ** 2 if room > 0 else math.inf


def _size(plan: Plan, estimate: Estimate) -> float:
    return max(np.abs(estimate.value).max(), 0.3 * plan.profile.spread, 1e-30)


def _resize(config: Config, sizes: dict[str, int]) -> Config:
    samples = config.inner_samples
    if isinstance(samples, tuple):
        samples = max(samples)
    return dataclasses.replace(config, inner_samples=samples, **sizes)  # type: ignore[arg-type]
