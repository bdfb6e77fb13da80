"""The one rule by which sizes grow: each cause of error has its remedy, and the large ones get it.

    the time step    twice the steps
    approximation    the next capacity of the model
    estimation       twice the paths and inner samples

Without a tolerance, an error is worth another pass in proportion to the work of that pass.
"""

import dataclasses
from typing import Any

import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.config import Config
from dbr_jax.planning.plan import Plan
from dbr_jax.schemes.base import Report
from dbr_jax.sizes import first_pass
from dbr_jax.sizes.plans import Effort

_GRADIENT_GOAL = 8e-3  # What a pass of up to `_SMALL_WORK` must be expected to gain.
_SMALL_WORK = 5e9  # Some seconds, and so no more than compiling it.
_VALUE_GOAL = 0.15  # Of the goal for the gradient. The correction makes y0 that much better.
_GAINS = {
    "time_step": 0.75,
    "approximation": 0.6,
    "estimation": 0.45,
}  # The share that each remedy removes.
_PLAIN_APPROXIMATION = 0.04  # Worth a larger model, whatever sizes the user chose.
_MISLEADING = 0.5  # An error of the gradient.
_MOST_WORK = 3e11  # A longer pass is made only for the user's tolerance.
_MOST_ATTEMPTS = 4
_MOST_CAPACITY = 2  # Unless there is a tolerance.
_MOST_WIDTH = 128
_FAR_OFF = 8  # Times the goal. Twice the steps would cut a second-order error only fourfold.


def is_provisional(asked: Config, plan: Plan, reports: Report, was_guided: bool) -> bool:
    """Whether a pass only serves to guide the paths of the next, and is not worth checking."""
    shift = np.diff(plan.times) @ reports.squared_drift
    return plan.provisional or (not was_guided and first_pass.needs_guide(asked, shift))


def after_provisional(asked: Config, plan: Plan) -> Effort:
    return Effort(asked if plan.provisional else plan.config, plan.capacity, plan.small)


def after_check(asked: Config, plan: Plan, answer: Answer, attempt: int) -> Effort | None:
    """The next pass, or `None` if the error is small enough."""
    assert answer.field is not None
    parts, field = answer.parts, answer.field.causes
    # What the correction leaves comes from the largest error of u. A duality gap, and the distance
    # of an uncorrected value from the corrected one, come from the fit alone.
    blamed = [name for name in field if name != "time_step" or plan.takes_offsets]
    largest = max(blamed, key=field.__getitem__)
    # Smaller residuals lower the sampling error too, though more rounds do that more cheaply.
    fitted = parts["regression"] - plan.profile.unseen - plan.profile.rounding
    left = max(fitted, parts["sampling"] / 10 * (asked.tolerance is not None))
    value = {"time_step": max(parts["time_step"] - plan.profile.rounding, 0)}
    value[largest] = max(value.get(largest, 0), left)
    if asked.tolerance is not None:
        if answer.error <= asked.tolerance:
            return None
        excess = {name: part / asked.tolerance for name, part in value.items()}
        lacks_only_steps = max(left, parts["sampling"]) < asked.tolerance
        if plan.small and not lacks_only_steps:
            return Effort(asked, plan.capacity if can_guide(answer) else None)
        return _grow(Config(), plan, excess)._replace(small=plan.small)

    scale = _VALUE_GOAL * answer.size(plan)
    errors = {name: max(part, value.get(name, 0) / scale) for name, part in field.items()}
    is_untrained = asked.iterations == 0 and "least_squares" in asked.without
    # Tensor products already hold any function of two states, and a polynomial spoils their tails.
    is_complete = plan.model is not None and plan.model.has_tensor_products and plan.model.rank == 2
    if plan.capacity >= _MOST_CAPACITY or is_untrained or is_complete:
        errors["approximation"] = 0
    # Sizes that the user chose are an experiment, which a second solve would spoil.
    if any(getattr(asked, name) is not None for name in ("steps", "paths", "iterations")):
        errors = {
            "approximation": errors["approximation"]
            * (field["approximation"] > _PLAIN_APPROXIMATION)
        }
    work = 2 * plan.pass_work
    goal = _GRADIENT_GOAL * max(1, work / _SMALL_WORK)
    gains = {name: _GAINS[name] * error / goal for name, error in errors.items()}
    if max(gains.values()) <= 1 or work > _MOST_WORK or attempt >= _MOST_ATTEMPTS:
        return None
    return _grow(asked, plan, {name: gain for name, gain in gains.items() if gain > 1})


def after_blow_up(asked: Config, plan: Plan, attempt: int) -> Effort | None:
    """The pass to try next, or `None` if there is none."""
    is_fixed = asked.steps is not None and asked.tolerance is None
    if plan.small:
        return Effort(asked)
    if plan.provisional:  # The full number of steps may do.
        return after_provisional(asked, plan)
    if is_fixed or attempt >= _MOST_ATTEMPTS - 1 or 2 * plan.pass_work > _MOST_WORK:
        return None
    return _grow(Config(), plan, {"time_step": 1.0})


def can_guide(answer: Answer) -> bool:
    """Whether a small pass has learned enough for the next to follow its drift."""
    return answer.field is not None and answer.field.grad < _MISLEADING


def halfway(plan: Plan) -> Effort:
    """What follows a small pass if there is no time for a usual one."""
    return _grow(Config(), plan, {"time_step": 1.0, "estimation": 1.0})._replace(small=True)


def shortfall(asked: Config, plan: Plan, answer: Answer) -> float:
    """By which to choose among passes."""
    if asked.tolerance is not None or answer.field is None:
        return answer.error
    return answer.error / (_VALUE_GOAL * answer.size(plan)) + answer.field.grad


def _grow(fixed: Config, plan: Plan, excess: dict[str, float]) -> Effort:
    """Applies the remedy of each cause of at least half the largest; keeps `fixed` sizes."""
    config, capacity = plan.config, plan.capacity
    assert config.paths and config.width and config.iterations is not None
    causes = {name for name, size in excess.items() if size >= max(excess.values()) / 2}
    steps, samples = len(plan.times) - 1, int(np.max(config.inner_samples or 1))
    if plan.settling < plan.times[-1]:  # Its short first steps come on top, in proportion.
        steps = config.steps or steps
    larger: dict[str, Any] = {}
    if "time_step" in causes:
        larger["steps"] = steps * (4 if excess["time_step"] > _FAR_OFF else 2)
    if "estimation" in causes:
        larger |= {"paths": 2 * config.paths, "inner_samples": 2 * samples}
    if "approximation" in causes and (plan.model is None or plan.model.deep):
        larger["paths"] = 2 * config.paths
        larger["iterations"] = max(2 * config.iterations, 100)
        larger["width"] = max(min(config.width * 3 // 2, _MOST_WIDTH), config.width)
    if (
        "approximation" in causes and plan.model is None
    ):  # A first-order scheme's holds its bias too.
        larger.setdefault("steps", 3 * steps // 2)
    larger = {name: size for name, size in larger.items() if getattr(fixed, name) is None}
    config = dataclasses.replace(config, **{"inner_samples": samples, **larger})
    return Effort(config, capacity + ("approximation" in causes))
