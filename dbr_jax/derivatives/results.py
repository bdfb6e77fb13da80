"""What users get from fresh paths: derivatives at x0, and corrected values at any point."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from dbr_jax.checking.estimate import Estimate, size_of_u
from dbr_jax.derivatives.estimate import DISTURBANCE, differentiate
from dbr_jax.derivatives.findings import Findings
from dbr_jax.derivatives.numbers import Dates, Numbers
from dbr_jax.derivatives.sweep import Learned
from dbr_jax.equation import TIME_ROUNDING
from dbr_jax.errors import AccuracyWarning
from dbr_jax.traced.problem import Problem

_UNRELIABLE = 0.1  # Of what scaling all the numbers does to u, or of u itself.


@dataclasses.dataclass(frozen=True)
class Check:
    """u and ∇u at one point, from fresh paths. For a system, each gains a leading axis.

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
    numbers: Numbers, dates: Dates, learned: Learned, estimate: Estimate, fewer: Learned | None
) -> Findings:
    """The derivatives of y0, each with a leading axis for the components of u."""
    assert estimate.field is not None
    findings = differentiate(numbers, dates, learned, estimate.field, fewer_dates=fewer)
    # Paths that miss a part of u, as they do in a heavy tail, miss as much of its derivatives.
    missed = np.abs(findings.mean.value - estimate.value) - findings.bound.value - estimate.error
    missed = np.maximum(missed, 0) + learned.plan.profile.unseen
    findings = findings.with_share(missed / size_of_u(learned.plan, estimate))
    return findings.map(lambda outcome: outcome.slopes)


def warn_if_loose(findings: Findings, values: list[Any], size: float) -> None:
    """For `jax.grad`, which has no place for a bound."""
    effect, doubt = (
        sum(np.abs(slope * value).sum() for slope, value in zip(slopes, values, strict=True))
        for slopes in (findings.mean, findings.bound)
    )
    if doubt > _UNRELIABLE * max(effect, size):
        warnings.warn(
            "the derivatives of `y0` are uncertain; `dbr.sensitivities` gives their bounds",
            AccuracyWarning,
            stacklevel=2,
        )


def check_point(
    problem: Problem,
    learned: Learned,
    estimate: Estimate,
    t: float,
    x: np.ndarray,
    own_grad: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The attributes of a `Check`, as for a system.

    `t` is before the horizon, and `own_grad` is the learned gradient there.
    """
    assert estimate.field is not None
    times = learned.plan.times
    nearest = times[np.abs(times - t).argmin()]
    t = nearest if abs(nearest - t) <= TIME_ROUNDING * times[-1] else t
    numbers = Numbers.of_start(problem.replace(x0=x))
    dates = Dates(times[-1:], np.zeros(1, bool))
    findings = differentiate(numbers, dates, learned, estimate.field, start=float(t))
    # Far from the solve's paths, the learned u is further off than the disturbance supposed.
    slope, doubt = findings.mean.slopes[0], findings.bound.slopes[0]
    off = np.linalg.norm(own_grad - slope) - np.linalg.norm(doubt)
    excess = off / (estimate.field.grad * np.linalg.norm(slope) + 1e-30)
    for biases in jax.tree.leaves(findings.biases):
        biases[DISTURBANCE] *= np.clip(excess, 1, 1 / (estimate.field.grad + 1e-6) + 1)
    mean, bound = findings.mean, findings.bound
    # A policy falls short here by about as much as it does at x0.
    shortfall = estimate.regression * learned.plan.exercise.any() + learned.plan.profile.unseen
    return mean.value, mean.slopes[0], bound.value + shortfall, bound.slopes[0]
