"""What both routes give: the logarithm of a density, as a pure function, and draws from it."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.estimates import COVERED
from dbr_jax.runtime.arrays import TINY, Array, Flag, Node, Scalar, State, static
from dbr_jax.tracing.traced import Traced

JUDGED_FROM = 0.1  # Of the horizon: the error is the worst from then on.


class Region(Node):
    """Where a density is not zero."""

    levels: tuple[Traced, ...]  # All positive inside.
    absorbs: tuple[bool, ...] = static()
    is_positive: Array  # For each state, whether it is.
    values: tuple[Array, ...]  # For each state: those that it takes if it is discrete, or none.

    def contains(self, x: State) -> Flag:
        """To within rounding, so that a point on a face counts."""
        each = [((x > 0) | ~self.is_positive).all()]
        for own in self.levels:
            point = x[: own.inputs[0].shape[0]]
            each.append((own(point) >= -jnp.abs(own(point * (1 + 1e-6)) - own(point))).all())
        for state, values in enumerate(self.values):
            if len(values):
                each.append(jnp.abs(values - x[state]).min() <= 1e-5 * jnp.abs(values).max())
        return jnp.stack(each).all()

    def log_distance(self, x: State) -> Scalar:
        """A density vanishes at an absorbing face as this says, and the rest of it is smooth."""
        pairs = zip(self.levels, self.absorbs, strict=True)
        levels = [
            jnp.maximum(own(x[: own.inputs[0].shape[0]]), TINY) for own, absorbs in pairs if absorbs
        ]
        return sum((jnp.log(each).sum() for each in levels), jnp.zeros(()))


class Law(Node):
    """A stationary one has a single time."""

    region: Region
    times: Array
    errors: Array  # At each time, of the logarithm.
    on_limit: Array  # The mass that has no density.

    def log_pdf(self, t: Scalar, x: State) -> Scalar:
        """Within the region."""
        raise NotImplementedError

    def weighted_points(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """On the host: points and shares, for a mean over the paths that are in the domain."""
        raise NotImplementedError

    def sample(self, t: float, count: int, random: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def write(self) -> dict[str, Any]:
        """All but its region's `levels`."""
        raise NotImplementedError

    @classmethod
    def read(cls, saved: dict[str, Any], region: Region) -> Self:
        raise NotImplementedError

    @property
    def error(self) -> float:
        times = np.asarray(self.times)
        return float(np.max(np.asarray(self.errors)[times >= JUDGED_FROM * times[-1]]))


def covering(errors: np.ndarray, masses: np.ndarray) -> float:
    """The size that errors keep to on the `COVERED` share of the mass."""
    errors = np.nan_to_num(np.abs(errors), nan=np.inf).ravel()
    order = np.argsort(errors)
    sums = np.cumsum(np.ravel(masses)[order])
    return float(errors[order][min(np.searchsorted(sums, COVERED * sums[-1]), len(sums) - 1)])
