"""The one rule by which sizes grow: each cause of error has its remedy, and the large ones get it.

    the time step    more steps
    approximation    the next capacity of the model
    estimation       more paths and inner samples

Without a tolerance, an error is worth another pass in proportion to the work of that pass, and a
poor result is worth whatever the budget has left.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.config import Config
from dbr_jax.planning import grid
from dbr_jax.planning.plan import Plan
from dbr_jax.regression import gauss_newton
from dbr_jax.runtime.arrays import TINY
from dbr_jax.sizes.first_pass import FEW_DIRECTIONS
from dbr_jax.sizes.plans import Effort

_GRADIENT_GOAL = 8e-3  # What a pass of up to `_SMALL_WORK` must be expected to gain.
_SMALL_WORK = 5e9  # Some seconds, and so no more than compiling it.
_VALUE_GOAL = 0.15  # Of the goal for the gradient. The correction makes y0 that much better.
POOR_VALUE, POOR_GRADIENT = 6e-3, 8e-2  # Relative errors. A bound is twice or thrice the error.
REGION_GOAL, _POOR_REGION = 1.5e-3, 1e-2  # Likewise for u(0, ·) on a region.
# The share that each remedy removes.
_GAINS = {"time_step": 0.75, "approximation": 0.6, "estimation": 0.45}
_PLAIN_APPROXIMATION = 0.04  # Worth a larger model, whatever sizes the user chose.
_MOST_CAPACITY = 2  # Unless the result is poor, or there is a tolerance.
_MOST_WIDTH = 128
# A network's error falls about as this power of its iterations, which grow by one of the factors.
_TRAINING_ORDER, _TRAINING_FACTORS = 0.25, (16, 8, 4)
_FAR_OFF = 8  # Times the goal. Twice the steps would cut a second-order error only fourfold.
_MARGIN = 1.4  # The other causes, and the check's own factor, add to the largest.
_MISLEADING = 0.5  # An error of the gradient, from which a pass guides no other.
_REASONS = {
    "time_step": "more steps",
    "approximation": "a larger model",
    "estimation": "more paths",
}

Excess = dict[str, float]  # For the causes that need a remedy: each one's error over its goal.


def is_poor(plan: Plan, answer: Answer) -> bool:
    answer = answer.on_own_scales(plan)
    assert answer.field is not None
    reducible = answer.error - plan.profile.unseen - plan.profile.rounding
    if answer.region and answer.region.relative > _POOR_REGION:
        return True
    return reducible > POOR_VALUE * answer.size(plan) or answer.field.grad > POOR_GRADIENT


def can_guide(answer: Answer) -> bool:
    return answer.field is not None and answer.field.grad < _MISLEADING


def shortfall(asked: Config, plan: Plan, answer: Answer) -> float:
    """By which to choose among passes."""
    answer = answer.on_own_scales(plan)
    assert answer.field is not None
    if asked.has_tolerance:
        return max(
            answer.worst_error / (asked.tolerance or np.inf),
            answer.field.grad / (asked.field_tolerance or np.inf),
        )
    # A wild value has a wild size, beside which its error would look small.
    size = min(
        answer.size(plan),
        max(abs(answer.value).max() - answer.error, plan.profile.magnitude, TINY),
    )
    relative = answer.error / max(size, answer.size(plan) * POOR_VALUE)
    relative = max(relative, answer.region.relative if answer.region else 0)
    return relative / _VALUE_GOAL + answer.field.grad


def excess(asked: Config, plan: Plan, answer: Answer, sampling: float) -> Excess:
    """`sampling` is the part of that error that more rounds of the check cannot remove."""
    answer = answer.on_own_scales(plan)
    plan = dataclasses.replace(plan, profile=dataclasses.replace(plan.profile, scales=None))
    assert answer.field is not None
    parts, field, profile = answer.parts, answer.field.causes, plan.profile
    # What the correction leaves comes from the largest error of u. A duality gap, and the distance
    # of an uncorrected value from the corrected one, come from the fit alone.
    largest = max(
        (name for name in field if name != "time_step" or plan.takes_offsets), key=field.__getitem__
    )
    value = dict.fromkeys(field, 0.0) | {"time_step": max(parts["time_step"] - profile.rounding, 0)}
    value[largest] = max(
        value[largest], parts["regression"] - profile.unseen - profile.rounding, sampling
    )
    of_region = dict.fromkeys(field, 0.0)
    if (region := answer.region) is not None:
        # What no smooth correction follows, the model must hold.
        has_capacity = plan.model is not None and plan.model.has_parameters
        cause = (
            "approximation"
            if has_capacity or field["approximation"] >= field["estimation"]
            else "estimation"
        )
        of_region |= {cause: region.regression, "time_step": region.time_step}
    if asked.has_tolerance:
        goals = [
            (of_region, region.error if region else 0, asked.tolerance),
            (value, answer.error, asked.tolerance),
            (field, answer.field.grad, asked.field_tolerance),
        ]
        missed = [(errors, goal) for errors, total, goal in goals if goal and total > goal]
        return {
            name: max(errors[name] / goal for errors, goal in missed) for name in field if missed
        }

    size = answer.size(plan)
    # A larger model does not hold a kink in many directions either, so it is for a poor one only.
    is_wide = plan.model is not None and plan.model.rank > FEW_DIRECTIONS
    if is_wide and profile.rough and _MARGIN * field["approximation"] < POOR_GRADIENT:
        field = field | {"approximation": 0.0}
    goal = _GRADIENT_GOAL * max(1, 2 * plan.pass_work / _SMALL_WORK)
    found = {
        name: _GAINS[name] * max(field[name], value[name] / (_VALUE_GOAL * size)) / goal
        for name in field
    }
    if region is not None and region.relative > REGION_GOAL:
        worst = max(of_region.values())
        found = {
            name: max(found[name], part / worst * region.relative / REGION_GOAL)
            for name, part in of_region.items()
        }
    stays_poor = is_poor(
        plan, dataclasses.replace(answer, sampling=answer.sampling.clip(max=2 * sampling))
    )
    if stays_poor:
        poor = {
            name: max(field[name] / POOR_GRADIENT, value[name] / (POOR_VALUE * size))
            for name in field
        }
        found = {
            name: max(found[name], 1.01 * part / min(max(*poor.values(), TINY), 1))
            for name, part in poor.items()
        }
    # Tensor products already hold any function of two states, and a polynomial spoils their tails.
    is_complete = (
        plan.model is not None
        and plan.model.has_tensor_products
        and plan.model.rank == 2
        and not plan.model.deep
    )
    is_largest = plan.capacity >= _MOST_CAPACITY and not (
        (stays_poor or region) and plan.model and plan.model.deep
    )
    if is_largest or is_complete or (asked.iterations == 0 and "least_squares" in asked.without):
        found["estimation"] = max(found["estimation"], found.pop("approximation") * stays_poor)
    # Sizes that the user chose are an experiment, which a second solve would spoil.
    if any(getattr(asked, name) is not None for name in ("steps", "paths", "iterations")):
        is_plain = field["approximation"] > _PLAIN_APPROXIMATION and plan.capacity < _MOST_CAPACITY
        found = {"approximation": found.get("approximation", 0) * is_plain}
    return {name: size for name, size in found.items() if size > 1}


def main_causes(excess: Excess) -> list[str]:
    return [name for name, size in excess.items() if size >= max(excess.values()) / 2]


def remedies(fixed: Config, plan: Plan, excess: Excess) -> Iterator[Effort]:
    """Passes that would help, the most ambitious first. They keep the sizes that `fixed` sets."""
    worst = max(excess, key=excess.__getitem__)
    causes = main_causes(excess)
    if excess.get("time_step", 0) > _FAR_OFF and "time_step" in causes:
        yield _grown(fixed, plan, causes, 2.0, 4.0)
    if worst == "approximation" and excess[worst] > _FAR_OFF and not plan.capacity:
        yield _grown(fixed, plan, causes, 2.0, 2.0)._replace(capacity=_MOST_CAPACITY)
    has_optimizer = plan.model and plan.model.deep and not plan.newton_weights
    if worst == "approximation" and has_optimizer and fixed.iterations is None:
        needed = (_MARGIN * excess[worst]) ** (1 / _TRAINING_ORDER)
        doubled = _grown(fixed, plan, causes, 2.0, 2.0)
        for times in _TRAINING_FACTORS:
            if times <= 2 * needed:
                yield _trained_longer(fixed, doubled, times / 2)
    singly = [[name] for name in sorted(causes, key=excess.__getitem__, reverse=True)]
    for some in [causes] * (len(causes) > 1) + singly:
        for factor in (2.0, 1.5):
            yield _grown(fixed, plan, some, factor, factor)


def _trained_longer(fixed: Config, effort: Effort, factor: float) -> Effort:
    """More iterations would only fit the same points better, so those grow too."""
    config = effort.config
    assert config.iterations is not None and config.paths and config.batch_size
    batches = round(factor**0.5 * config.paths / config.batch_size)
    larger = {"iterations": round(factor * config.iterations), "paths": batches * config.batch_size}
    larger = {name: size for name, size in larger.items() if getattr(fixed, name) is None}
    return effort._replace(config=dataclasses.replace(config, **larger), reason="longer training")


def _grown(
    fixed: Config, plan: Plan, causes: list[str], factor: float, step_factor: float
) -> Effort:
    config, times = plan.config, plan.times
    assert config.paths and config.width and config.batch_size and config.iterations is not None
    samples = int(np.max(config.inner_samples or 1))
    paths = round(factor * config.paths / config.batch_size) * config.batch_size
    larger: dict[str, Any] = {}
    if "estimation" in causes:
        larger |= {"paths": paths, "inner_samples": int(factor) * samples}
    if "approximation" in causes and (plan.model is None or plan.model.deep):
        width = max(min(config.width * 3 // 2, _MOST_WIDTH), config.width)
        if plan.newton_weights:  # It must stay small enough for that method.
            room = gauss_newton.MOST_WEIGHTS / plan.newton_weights
            width = int(config.width * min(room**0.5, factor**0.4))
        larger |= {
            "paths": paths,
            "iterations": max(round(factor * config.iterations), 100),
            "width": width,
        }
    if "time_step" not in causes:  # A first-order scheme's approximation error holds its bias too.
        step_factor = 1.5 if "approximation" in causes and plan.model is None else 0
    if step_factor and fixed.steps is None:
        times = grid.refined(times, plan.fixed_times, step_factor)
        larger["steps"] = len(times) - 1
    larger = {"inner_samples": samples} | {
        name: size for name, size in larger.items() if getattr(fixed, name) is None
    }
    return Effort(
        dataclasses.replace(config, **larger),
        plan.capacity + ("approximation" in causes),
        times=times,
        reason=" and ".join(_REASONS[name] for name in causes),
    )
