"""From all the estimates of u(0, x0) that a solve has made to the one that it reports."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.numerics.estimates import IMPLAUSIBLE
from dbr_jax.runtime.arrays import TINY64

_CLEARLY_BETTER = 0.7  # Bounds are noisy, so the least of two like ones would be too small.


@dataclasses.dataclass(frozen=True, eq=False)
class ValueEstimate:
    """A value of u(0, x0) and the parts of its 95% bound, all of shape (n,).

    Attributes:
        is_doubtful: Something other than its distance from the rest says that it may not hold.
        errs_towards: 1 if what it misses can only make it too high, −1 if too low, and otherwise 0.
        tilt: See `Answer.tilt`.
        attempt: The pass that made it.
    """

    method: str
    value: np.ndarray
    sampling: np.ndarray
    regression: np.ndarray
    time_step: np.ndarray
    is_doubtful: bool = False
    errs_towards: int = 0
    tilt: np.ndarray | None = None
    attempt: int = 0

    @property
    def errors(self) -> np.ndarray:
        return self.sampling + self.regression + self.time_step

    @property
    def error(self) -> float:
        return float(self.errors.max())

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([self.value, self.errors]).all())

    def contradicts(self, other: "ValueEstimate") -> bool:
        """For a system, the bound that users are given is that of the worst component."""
        gap = np.abs(self.value - other.value).max()
        return bool(gap > IMPLAUSIBLE * (self.error + other.error))

    def overrules(self, other: "ValueEstimate") -> bool:
        """Whether there is a reason, known beforehand, to believe this one where the two differ."""
        if self.method == other.method and self.attempt > other.attempt:
            is_sound = other.is_doubtful or not self.is_doubtful
            if is_sound and self.error < _CLEARLY_BETTER * other.error:  # It is a refinement.
                return True
        excess = (self.errs_towards * (other.value - self.value)).max()
        if excess > max(other.error / 2, IMPLAUSIBLE * self.sampling.max()):
            return True
        return other.is_doubtful and not self.is_doubtful and self.contradicts(other)


def combine(
    answer: Answer,
    candidates: Sequence[ValueEstimate],
    witnesses: Sequence[ValueEstimate] = (),
    limits: tuple[float, float] = (-np.inf, np.inf),
) -> Answer:
    """`answer`, for the same model, with the best estimate of u(0, x0).

    Of the estimates that no other overrules, the one with the least bound is taken, for each
    component. If another of
    them contradicts it, either may be right, and the bound covers both.

    Args:
        answer: What the check of a model concluded.
        candidates: Those that may give the value. The first is the check's own, and stays unless
            another is clearly better.
        witnesses: Those that may only contradict it.
        limits: On u(0, x0), by the comparison principle.
    """
    known = [*candidates, *witnesses]
    standing = [each for each in known if not any(other.overrules(each) for other in known)]
    own = candidates[0]
    best = _best([each for each in candidates if each in standing] or [own], own)
    errors = best.errors
    opponents = [each for each in standing if each.contradicts(best)]
    for other in opponents:
        errors = np.maximum(errors, np.abs(other.value - best.value) + other.errors)
    for other in standing:  # A small component may differ without showing in the largest bound.
        gaps = np.abs(other.value - best.value)
        is_apart = gaps > IMPLAUSIBLE * (best.errors + other.errors)
        errors = np.maximum(errors, np.where(is_apart, gaps + other.errors, 0))

    # The limits come from plain paths, which miss a rare payoff.
    value = np.clip(best.value, *limits) if best.tilt is None else best.value
    strayed = np.abs(value - best.value)  # Beyond its bound, that only says that it is far off.
    errors = errors + np.where(strayed > errors.max(), strayed, 0)
    correction, field = answer.correction + value - answer.value, answer.field
    if best.tilt is not None and field is not None:
        # Least squares do not resolve a u that is tiny beside its values elsewhere.
        miss = min(np.abs(correction).max() / (np.abs(value).max() + TINY64), 1)
        field = dataclasses.replace(field, grad=max(field.grad, miss))
    return dataclasses.replace(
        answer,
        value=value,
        correction=correction,
        sampling=best.sampling,
        regression=best.regression + (errors - best.errors),
        time_step=best.time_step,
        field=field,
        tilt=best.tilt,
        is_contradicted=bool(opponents),
    )


def _best(estimates: Sequence[ValueEstimate], own: ValueEstimate) -> ValueEstimate:
    """That of the largest component, with any other's numbers where they are better."""
    errors = np.array([each.errors * (_CLEARLY_BETTER if each is own else 1) for each in estimates])
    best, chosen = estimates[errors.max(axis=1).argmin()], errors.argmin(axis=0)
    if best.tilt is not None:  # The others have missed the rare paths.
        return best
    names = ("value", "sampling", "regression", "time_step")
    parts = {name: np.choose(chosen, [getattr(each, name) for each in estimates]) for name in names}
    return dataclasses.replace(best, **parts)  # type: ignore[arg-type]
