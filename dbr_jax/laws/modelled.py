"""A law as a model of the logarithm of its density, with some of its points to draw more from."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from dbr_jax.collocation.model import Model
from dbr_jax.dynamics.chart import Chart, Logarithm
from dbr_jax.laws import langevin
from dbr_jax.laws.law import Law, Region
from dbr_jax.runtime.arrays import Array, Scalar, State
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.randomness import Random, Stream

_POINTS_OF_MEAN = 2**16
_MIXINGS = 2
_FALL = 4.0  # Of the logarithm beyond the points, in the square of each scale.


class ModelledLaw(Law):
    model: Model
    offsets: Array  # At each time. They normalise it.
    reach: Array  # (2, d): of the points that it was fitted on, in scales from the centre.
    points: Array  # (times, count, d): of paths that are in the domain.
    has_density: Array  # For each of those.

    def log_pdf(self, t: Scalar, x: State) -> Scalar:
        """Beyond the points the model may rise again, so it is held there, and made to fall."""
        model, t = self.model, jnp.clip(t, self.times[0], self.times[-1])
        standard = model.standard(t, x)
        beyond = standard - standard.clip(*self.reach)
        held = model.chart.moved(x, -beyond * model.frame.at(t)[1])
        value = model(t, held)[0] - _FALL * jnp.sum(jnp.abs(beyond) + beyond**2 / 8)
        return value + jnp.interp(t, self.times, self.offsets) + self.region.log_distance(x)

    def weighted_points(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        x = self.sample(t, _POINTS_OF_MEAN, np.random.default_rng(0))
        return x, np.full(len(x), 1 / len(x))

    def sample(self, t: float, count: int, random: np.random.Generator) -> np.ndarray:
        """The points of the nearest time, moved until they follow the model at this one."""
        index, frame = np.abs(np.asarray(self.times) - t).argmin(), self.model.frame
        rows = np.resize(random.permutation(self.points.shape[1]), count)
        x, is_free = (
            np.array(self.points[index][rows], float),
            np.asarray(self.has_density[index][rows]),
        )
        is_moved = np.array([not len(values) for values in self.region.values])
        if not is_free.any():
            return x
        (old, old_scale), (new, new_scale) = (
            fetch(frame.at(jnp.asarray(s))) for s in (self.times[index], t)
        )
        root = langevin.root_of(np.asarray(self.points[index], float), is_moved)
        if not self.region.levels:
            standard = (np.asarray(self.model.chart(x)) - old) / old_scale
            x = np.array(
                self.model.chart.moved(
                    x, is_moved * (new - old + standard * (new_scale - old_scale))
                ),
                float,
            )
        x[is_free] = self.mixed(
            t, x[is_free], root, Random(LOCAL, int(random.integers(2**31)), Stream.DENSITY)
        )
        return x

    def mixed(self, t: float, x: np.ndarray, root: np.ndarray, random: Random) -> np.ndarray:
        length = 0.7
        for _ in range(_MIXINGS):
            x, length = langevin.mixed(Partial(log_density, self, t), x, root, random, length)
        return x

    def write(self) -> dict[str, Any]:
        names = ("times", "errors", "on_limit", "offsets", "reach", "points", "has_density")
        own = {"model": self.model.write(), "is_logarithmic": self.model.chart.logarithmic}
        return {name: getattr(self, name) for name in names} | own

    @classmethod
    def read(cls, saved: dict[str, Any], region: Region) -> Self:
        saved = dict(saved)
        chart = Logarithm() if saved.pop("is_logarithmic") else Chart()
        saved["model"] = Model.read(saved["model"], chart)
        return cls(**saved, region=region)


def log_density(law: Law, t: Scalar, x: State) -> Scalar:
    return jnp.where(law.region.contains(x), law.log_pdf(t, x), -jnp.inf)
