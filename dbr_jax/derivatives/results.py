"""What users get from fresh paths: derivatives at x0, and corrected values at any point."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.derivatives.estimate import differentiate
from dbr_jax.derivatives.numbers import NamedTimes, Numbers
from dbr_jax.equation import TIME_ROUNDING
from dbr_jax.errors import AccuracyWarning, SolverError
from dbr_jax.numerics.estimates import Estimate
from dbr_jax.runtime.arrays import TINY
from dbr_jax.schemes.levels import Levels
from dbr_jax.stepping.problem import Problem

_MOSTLY_MISSED = 0.25
_UNRELIABLE = 0.1  # Of what scaling all the numbers does to u, or of u itself.


@dataclasses.dataclass(frozen=True)
class Check:
    """u and ∇u from fresh paths. Each gains the axes of a batch, and then that of a system.

    Attributes:
        u: The value, a float.
        grad: The gradient, of shape `(d,)`.
        u_error: A 95% bound on the absolute error of `u`.
        grad_error: The same for each entry of `grad`.
    """

    u: Any
    grad: np.ndarray
    u_error: Any
    grad_error: np.ndarray


def slopes_at_start(
    numbers: Numbers, dates: NamedTimes, learned: Levels, answer: Answer, fewer: Levels | None
) -> Estimate:
    """The derivatives of y0, each with a leading axis for the components of u."""
    assert answer.field is not None
    estimate = differentiate(numbers, dates, learned, answer, fewer_dates=fewer)
    # Paths that miss a part of u, as they do in a heavy tail, miss as much of its derivatives.
    missed = np.abs(estimate.mean.value - answer.value) - estimate.bound.value - answer.error
    missed = np.maximum(missed, 0) + learned.plan.profile.unseen
    if answer.tilt is not None:  # Rare paths were found, and these have to find the same.
        missed = np.abs(estimate.mean.value - answer.value)
    share = missed / (
        answer.size(learned.plan) if answer.tilt is None else np.abs(answer.value).max()
    )
    if answer.tilt is not None and share.max() > _MOSTLY_MISSED:
        raise SolverError(
            "u(0, x0) comes from rare paths in several directions, and those of the derivative "
            "found only a part of them. Take the difference of two solves"
        )
    estimate = estimate.with_relative_bias("missed", share)
    return estimate.map(lambda outcome: outcome.slopes)


def warn_if_loose(estimate: Estimate, values: list[Any], size: float) -> None:
    """For `jax.grad`, which has no place for a bound."""
    effect, error = (
        sum(np.abs(slope * value).sum() for slope, value in zip(slopes, values, strict=True))
        for slopes in (estimate.mean, estimate.bound)
    )
    if error > _UNRELIABLE * max(effect, size):
        warnings.warn(
            "the derivatives of `y0` are uncertain; `dbr.sensitivities` gives their bounds",
            AccuracyWarning,
            stacklevel=2,
        )


def check_point(
    problem: Problem,
    learned: Levels,
    answer: Answer,
    t: float,
    x: np.ndarray,
    own_grad: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The attributes of a `Check`, as for a system.

    `t` is before the horizon, and `own_grad` is the learned gradient there.
    """
    assert answer.field is not None
    times = learned.plan.times
    nearest = times[np.abs(times - t).argmin()]
    t = nearest if abs(nearest - t) <= TIME_ROUNDING * times[-1] else t
    numbers = Numbers.of_start(problem.replace(x0=x))
    dates = NamedTimes(times[-1:], np.zeros(1, bool))
    estimate = differentiate(numbers, dates, learned, answer, start=float(t))
    # Far from the solve's paths, the learned u is further off than the disturbance supposed.
    slope, error = estimate.mean.slopes[0], estimate.bound.slopes[0]
    off = np.linalg.norm(own_grad - slope) - np.linalg.norm(error)
    excess = off / (answer.field.grad * np.linalg.norm(slope) + TINY)
    factor = np.clip(excess, 1, 1 / (answer.field.grad + 1e-6) + 1)
    estimate = estimate.with_bias(
        "learned", jax.tree.map(lambda a: factor * a, estimate.biases["learned"])
    )
    mean, bound = estimate.mean, estimate.bound
    # A policy falls short here by about as much as it does at x0.
    shortfall = answer.regression * learned.plan.decides + learned.plan.profile.unseen
    return mean.value, mean.slopes[0], bound.value + shortfall, bound.slopes[0]
