"""What a check concludes."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from dbr_jax.planning.plan import Plan
from dbr_jax.regression.smoothing import Smooth
from dbr_jax.runtime.arrays import TINY

SPREAD_AS_SIZE = 0.3  # An answer that is smaller beside the spread of u is judged against that.
_IF_ONE_SIGNED = 0.1  # No terms cancel, but a far smaller value is beyond what more passes can do.


@dataclasses.dataclass(frozen=True)
class Bounds:
    """Monte Carlo bounds on the price of a stopping problem. For a system, each is `(n,)`.

    Attributes:
        lower: The value of the learned policy on fresh paths.
        upper: The dual bound from the learned martingale. For an American option it is the
            bound for the solver's dates, plus a generous estimate of what other dates add.
        lower_se: The standard error of `lower`.
        upper_se: The standard error of `upper`.
    """

    lower: Any
    upper: Any
    lower_se: Any
    upper_se: Any


@dataclasses.dataclass(frozen=True)
class FieldError:
    """Relative root mean squares along the paths; for a system, of its worst component."""

    u: float  # Over the spread of u.
    grad: float
    causes: dict[str, float]  # Of `grad`: "time_step", "approximation" and "estimation".
    # The check sees the gradient through σ, blurred by a step. `gradient_error` measures it.
    is_provisional: bool = False


@dataclasses.dataclass(frozen=True)
class RegionError:
    """The parts of a bound on the error of u(0, ·) that holds at 95% of the region."""

    regression: float
    time_step: float
    size: float  # The root mean square of u(0, ·) there.
    correction: Smooth | None  # It is added to the model's own u(0, ·).
    noise_share: float = 0.0  # Of the square of `regression`, which more paths would remove.

    @property
    def error(self) -> float:
        return self.regression + self.time_step

    @property
    def relative(self) -> float:
        return self.error / (self.size + TINY)


@dataclasses.dataclass(frozen=True)
class Anchor:
    """What the check of a nearby equation needs of these sweeps, to measure only the change."""

    MEANS: ClassVar = ("lower", "upper", "gap_size")

    means: np.ndarray  # (2, 3, n): those of `SweepMeans`, on the coarse grid and the fine one.
    noise: np.ndarray  # (n,): the standard error of the check that began a chain of such ones.
    drift: np.ndarray  # The sum of those of the changes since. They share their paths.


@dataclasses.dataclass(frozen=True)
class Answer:
    """A value of u(0, x0) and the parts of its 95% error bound, all of shape (n,)."""

    value: np.ndarray
    correction: np.ndarray  # What was added to the model's own value.
    sampling: np.ndarray
    regression: np.ndarray
    time_step: np.ndarray
    bounds: Bounds | None
    field: FieldError | None = None  # Files of format 1 have none.
    tilt: np.ndarray | None = None  # (m,): a drift of the noise that leads to a rare payoff.
    region: RegionError | None = None
    is_contradicted: bool = False  # By another estimate. Files hold it only as their status.
    anchor: Anchor | None = None

    @property
    def errors(self) -> np.ndarray:
        return self.sampling + self.regression + self.time_step

    def on_own_scales(self, plan: Plan) -> "Answer":
        """As if all the components of a book were as large as the largest.

        Sizes are chosen by this, so that a small one is not left rough. A tolerance is absolute.
        """
        if (scales := plan.profile.scales) is None or plan.config.tolerance is not None:
            return self
        names = ("value", "correction", "sampling", "regression", "time_step")
        return dataclasses.replace(self, **{name: getattr(self, name) / scales for name in names})

    @property
    def parts(self) -> dict[str, float]:
        """The parts for the component whose bound is largest."""
        worst = self.errors.argmax()
        names = ("sampling", "regression", "time_step")
        return {name: float(getattr(self, name)[worst]) for name in names}

    @property
    def error(self) -> float:
        return sum(self.parts.values())

    @property
    def worst_error(self) -> float:
        """What a tolerance refers to: at x0, and on any region."""
        return max(self.error, self.region.error if self.region else 0)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite([*self.value, self.error]).all())

    def size(self, plan: Plan) -> float:
        """What an error is large or small beside, also where u(0, x0) happens to be zero."""
        share = _IF_ONE_SIGNED if plan.profile.has_one_sign else SPREAD_AS_SIZE
        return max(np.abs(self.value).max(), share * plan.profile.spread, TINY)
