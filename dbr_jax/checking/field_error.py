"""The errors of u and ∇u along the paths, with no reference value.

The residuals on a path add up to the error at x0 plus ∫ δz dW, so the variance of their sum is
E ∫ |δz|² dt. Errors made late count for less, since diffusion smooths most of them away. One
that lasts, as when the model cannot hold g, shows in the variance of the whole sum.
"""

import numpy as np

from dbr_jax.checking.accumulators import FOR_ROUGH_ERRORS, relevance
from dbr_jax.checking.answer import FieldError
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.numerics.estimates import SECOND_ORDER, standard_error
from dbr_jax.runtime.arrays import TINY
from dbr_jax.schemes.base import Report

# In standard errors: how far a variance must exceed zero to count as measured, and otherwise how
# far from the measurement the expected value may lie.
_MEASURED, _PLAUSIBLE = 4, 3
# Of an approximation error that only the labels show, since their outliers inflate it.
_UNCONFIRMED = 0.4
_LASTING = 0.2  # Of the whole variance, which also holds what is smoothed away just before T.
_LOST = 0.5  # Of the squared sum of the approximation errors, which are not quite alike.
_PLAINLY_LOST = 0.04  # Less is reported, but is too uncertain to pay for another pass.
_USUAL = 0.75  # A quantile over the steps.
_INDISTINCT = 30  # Roundings of u. A solution that varies by less is constant.


def fit_errors(times: np.ndarray, reports: Report) -> dict[str, float]:
    """The errors of the gradient that the labels held back lead one to expect."""
    weights = relevance(times[:-1], times[-1])
    approximation, estimation = (
        np.nan_to_num(np.asarray(r, float))
        for r in (reports.approximation_error, reports.estimation_variance)
    )
    return {
        # A model lacks the same terms at each step, so these add up. One far point does not count.
        "approximation": float(
            weights @ np.sqrt(np.minimum(approximation, np.quantile(approximation, _USUAL)))
        ),
        # The steps' noises are independent, and each step smooths away much of the last one's.
        "estimation": float(
            np.sqrt(weights**2 @ estimation / np.sum(weights**2)) * len(weights) ** 0.25
        ),
    }


def estimate_field_error(
    sweeps: Sweeps, reports: Report, value: np.ndarray, shift: np.ndarray
) -> FieldError:
    """`shift` bounds the error that u has at all points alike."""
    fine, coarse = sweeps.halved, sweeps.coarse
    rounding = _INDISTINCT * np.finfo(sweeps.problem.x0.dtype).eps * np.abs(value)
    energy = fine.energy.mean(axis=0) + rounding**2 + TINY**2
    if not np.isfinite(energy).all():  # A fit has run away. Beside it, any error would look small.
        return FieldError(1.0, 1.0, {"time_step": 1.0, "approximation": 0.0, "estimation": 0.0})
    expected = fit_errors(sweeps.plan.times, reports)
    # Too small to see in the variance, the grid's error in z is like its error in y0.
    gap = (1 + SECOND_ORDER.share) * (fine.lower.mean(axis=0) - coarse.lower.mean(axis=0))
    from_grid = sweeps.halves_steps * gap**2 / np.maximum(energy, value**2)

    from_labels = (_UNCONFIRMED * expected["approximation"]) ** 2 + expected["estimation"] ** 2
    of_fit = _plausible(coarse.recent_variance / energy, from_labels)
    if sweeps.problem.dynamics.real_noises is not None:  # Paths show no error across their noise.
        of_fit = np.maximum(of_fit, from_labels)
    whole = _plausible(fine.recent_variance / energy, of_fit + from_grid)
    whole = np.maximum(whole, of_fit * (sweeps.problem.dynamics.real_noises is not None))
    variance = _plausible(coarse.error_variance / energy, 0.0)
    # What the model cannot hold is lost for good, however late that happens.
    lost = np.minimum(variance, _LOST * expected["approximation"] ** 2)
    lasting = np.maximum(_LASTING * variance, lost * (lost > _PLAINLY_LOST**2))
    of_fit, whole = np.maximum(of_fit, lasting), np.maximum(whole, lasting)
    worst = whole.argmax()
    fit = min(of_fit[worst], whole[worst])
    estimation = min(expected["estimation"] ** 2, fit)
    # It counts only as far as the labels show it too: the check's own rule adds to it.
    shown = (
        expected["approximation"]
        + float(np.nan_to_num(np.asarray(reports.approximation_error)[-1])) ** 0.5
    )
    approximation = min(shown**2 if sweeps.plan.model else fit, fit - estimation)
    squares = {
        "time_step": whole[worst] - fit,
        "approximation": approximation,
        "estimation": estimation,
    }
    # An error on few paths makes the groups differ, and hides among them. It is too uncertain to
    # pay for another pass, but is reported if it stands out from the noise of the samples alone.
    seen = fine.recent_variance.mean(axis=0)
    noise = np.sqrt(fine.recent_noise.mean(axis=0) / len(fine.recent_noise))
    whole = np.maximum(whole, np.where(seen > _MEASURED * noise, seen / energy, 0)).clip(min=lost)
    return FieldError(
        u=float(np.sqrt(np.max(whole / 2 + shift**2 / energy))),
        grad=FOR_ROUGH_ERRORS * float(np.sqrt(whole.max())),
        causes={name: float(np.sqrt(square)) for name, square in squares.items()},
        is_provisional=sweeps.levels.scheme.is_general,
    )


def _plausible(shares: np.ndarray, expected: np.ndarray | float) -> np.ndarray:
    """The mean over the groups where it stands out from its noise; else near the expected value."""
    mean, noise = shares.mean(axis=0), standard_error(shares)
    plausible = np.clip(
        expected, mean - _PLAUSIBLE * noise, np.maximum(mean, 0) + _PLAUSIBLE * noise
    )
    return np.where(mean > _MEASURED * noise, mean, plausible)
