"""The limit of the sweeps as their step vanishes, and a bound on the error that is left."""

import numpy as np

from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.numerics.estimates import SECOND_ORDER, Extrapolation, beyond_noise, standard_error
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import TINY

_FALLS = (2**0.5, 4)  # Of a forward step's bias when h is halved, for orders from a half to two.
# The share of Richardson's shift that may be wrong: where u is smooth, where it is not, and at
# most. A step that is long beside the equation's time adds half the square of their ratio.
_IF_SMOOTH, _IF_ROUGH, _AT_MOST = 0.3, 1.0, 3.0


def extrapolation(sweeps: Sweeps) -> Extrapolation:
    known = sweeps.problem.traits.extrapolation
    return known if known.share else SECOND_ORDER


def limit_error(sweeps: Sweeps, fine: np.ndarray) -> np.ndarray:
    """The standard error of the limit, for these means of the fine sweep."""
    own, anchor = own_error(sweeps, fine), sweeps.anchor
    return own if anchor is None else np.hypot(anchor.noise, anchor.drift + own)


def own_error(sweeps: Sweeps, fine: np.ndarray) -> np.ndarray:
    """The same, without that of any anchor."""
    if not sweeps.halves_steps:
        return standard_error(fine)
    return extrapolation(sweeps).standard_error(fine, sweeps.coarse.lower)


def limit(sweeps: Sweeps) -> tuple[np.ndarray, np.ndarray]:
    plan, problem, rule = sweeps.plan, sweeps.problem, extrapolation(sweeps)
    samples = (sweeps.fine.lower, sweeps.coarse.lower)
    fine, coarse = (each.mean(axis=0) for each in samples)
    value, shift = rule.limit(fine, coarse), rule.shift(fine, coarse)
    if rule is not SECOND_ORDER:
        return value, np.abs(rule.bias(fine, coarse))
    if not sweeps.halves_steps:
        return value, 0 * value

    noise = rule.share * np.hypot(*map(standard_error, samples))
    error = _of_higher_order(plan) * beyond_noise(shift, noise)
    if problem.dynamics.is_skewed or problem.traits.first_order:
        # An error of first order leaves twice the shift, even where noise hides that.
        error += 2 * np.maximum(beyond_noise(shift, 2 * noise), noise * problem.dynamics.is_skewed)
    return value, error if problem.dynamics.is_skewed else error + _forward_bias(sweeps)


def uncertain_share(sweeps: Sweeps) -> float:
    """Of Richardson's shift, where its noise has been taken out."""
    problem, rule = sweeps.problem, extrapolation(sweeps)
    if rule is not SECOND_ORDER:
        return rule.uncertainty / rule.share
    return _of_higher_order(sweeps.plan) + 2 * (
        problem.dynamics.is_skewed or problem.traits.first_order
    )


def _of_higher_order(plan: Plan) -> float:
    profile = plan.profile
    is_rough = profile.rough or profile.driver_discontinuous or profile.rough_events
    return min((_IF_ROUGH if is_rough else _IF_SMOOTH) + plan.stiffness**2 / 2, _AT_MOST)


def _forward_bias(sweeps: Sweeps) -> np.ndarray:
    """What both extrapolations leave of a forward step's bias that is not of first order.

    Halving the step changes the value by D(h). A bias of order p has D(h) = 2ᵖ D(h/2).
    """
    coarse, fine = sweeps.coarse.step_change, sweeps.fine.step_change
    noise = np.hypot(standard_error(coarse), 2 * standard_error(fine))
    coarse, fine = coarse.mean(axis=0), fine.mean(axis=0)
    fall = np.clip(np.abs(coarse) / (np.abs(fine) + TINY**2), *_FALLS)
    return beyond_noise(2 * fine - coarse, noise) * (1 / (fall - 1) - SECOND_ORDER.share)
