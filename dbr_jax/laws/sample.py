"""The simulated points as a fit needs them: their frame, their Gaussians, and draws of both."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from dbr_jax.collocation.fit import CHUNK, each_chunk
from dbr_jax.collocation.model import MOST_TURNED, Frame, Model, Sizes
from dbr_jax.dynamics.chart import Chart, Logarithm
from dbr_jax.errors import InputError
from dbr_jax.laws import langevin
from dbr_jax.laws.clouds import Clouds
from dbr_jax.laws.law import Region
from dbr_jax.laws.source import Source
from dbr_jax.numerics.independent_axes import independent_axes, negentropy
from dbr_jax.planning.discrete_states import MOST_VALUES
from dbr_jax.runtime.arrays import Batch
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random

_LEAST_INSIDE = 0.02  # Of the paths.
_FRAME_TERMS = 6
_WIDER = 0.2  # The Gaussian beside the points, in up to nine states. It must cover their tails.
_NEARLY_GAUSSIAN = 0.005  # The negentropy of a state.
_SHAKE, _FAR_SHAKEN, FAR_SHAKE = 0.15, 8, 0.5  # In scales: of all points, and of one in so many.


class _Gaussian(NamedTuple):
    """In the chart, for the continuous states. The others are drawn from their own shares."""

    mean: np.ndarray
    root: np.ndarray
    modes: np.ndarray
    shares: np.ndarray


class Sample:
    """Draws come in chunks. A point's *place* is the index of its time.

    Attributes:
        inner: For each time, the points that have a density.
        standard: All of those, in scales from the centre.
        is_free: For each state, whether it varies continuously.
    """

    def __init__(self, source: Source, region: Region, clouds: Clouds, random: Random) -> None:
        self.source, self.clouds, self.random = source, clouds, random
        each = [np.unique(own.astype(np.float32)) for own in clouds.x[-1].T]
        values = tuple(own if len(own) <= MOST_VALUES else own[:0] for own in each)
        self.is_free, self.dim = np.array([not len(own) for own in values]), len(values)
        if not self.is_free.any() or clouds.has_density.mean(axis=1).min() < _LEAST_INSIDE:
            raise InputError("the law has no density: its paths do not spread, or few stay inside")
        is_positive = np.zeros(self.dim, bool)
        is_positive[: source.problem.dim] = source.problem.dynamics.positive
        is_positive &= self.is_free & (clouds.x[clouds.has_density].min(axis=0) > 0)
        self.region = region.replace(values=values, is_positive=is_positive)
        self.chart = Logarithm() if is_positive.all() else Chart()
        self.inner = [x[own] for x, own in zip(clouds.x, clouds.has_density, strict=True)]

        charted = list(map(self._charted, self.inner))
        self._gaussians = list(map(self._gaussian, charted))
        self._widening = 1 + _WIDER * min(3 / self.dim**0.5, 1)
        degree = 0 if source.is_stationary else _FRAME_TERMS - 1
        terms = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, len(charted)), degree)
        spreads = np.array([x.std(axis=0) for x in charted])
        self._centre = np.linalg.lstsq(terms, np.array([x.mean(axis=0) for x in charted]))[0]
        self._log_scale = np.linalg.lstsq(terms, np.log(np.where(spreads > 0, spreads, 1)))[0]
        self._scales = np.exp(terms @ self._log_scale)
        framed = zip(charted, terms @ self._centre, self._scales, strict=True)
        self.standard = np.concatenate([(x - centre) / scale for x, centre, scale in framed])
        self._axes = np.eye(self.dim)
        if 1 < self.dim <= MOST_TURNED and self.is_free.all():
            self._axes = independent_axes(self.standard[-4 * clouds.x.shape[1] :])

    @property
    def is_nearly_gaussian(self) -> bool:
        late = self.standard[-self.clouds.x.shape[1] :]
        return negentropy(late @ self._axes.T) < _NEARLY_GAUSSIAN * self.dim

    def blank(self, capacity: int) -> Model:
        sizes = Sizes.of(capacity, self.dim, 1, not self.source.is_stationary)._replace(powers=2)
        where = (self._centre, self._log_scale, self.clouds.clock, self.standard)
        frame = Frame.of(*where, sizes.knots, 1.0, self._axes)
        model = Model.zero(sizes, frame, self.chart, 1, self.random.host)
        return fetch(LOCAL.put(model.with_axes(self._axes)))

    def drawn(
        self, chunks: int, paths: slice = slice(None), place: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Places, which are all as likely or else the given one, and a point of each."""
        random, counts = self.random.host, self.clouds.has_density[:, paths]
        if place is not None:
            counts = counts & (np.arange(len(counts)) == place)[:, None]
        sums = np.cumsum(counts / counts.sum(axis=1, keepdims=True).clip(1))
        marks = (np.arange(chunks * CHUNK) + random.random()) / (chunks * CHUNK)
        rows = random.permutation(np.searchsorted(sums, marks * sums[-1])).reshape(chunks, CHUNK)
        return rows // counts.shape[1], self.clouds.x[:, paths].reshape(-1, self.dim)[rows]

    def shaken(self, places: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Along the points' own correlations. Those that would leave the domain stay."""
        sizes = np.where(np.arange(CHUNK) % _FAR_SHAKEN, _SHAKE, FAR_SHAKE)
        moves = sizes[:, None] * self.random.host.normal(size=x.shape)
        for place, own in enumerate(self._gaussians):
            moves[places == place] = moves[places == place] @ own.root.T
        moved = x * np.exp(moves) if self.chart.logarithmic else x + moves
        return np.where(self.in_region(moved)[0][..., None], moved, x)

    def scales(self, places: np.ndarray, x: np.ndarray) -> np.ndarray:
        """In the units of x."""
        return self._scales[places] * (x if self.chart.logarithmic else 1)

    def in_region(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each point is, and its `Region.log_distance`."""
        return each_chunk(functools.partial(_in_region, self.region), x)

    def from_gaussian(self, places: np.ndarray) -> np.ndarray:
        x, random = np.zeros((*places.shape, self.dim)), self.random.host
        for place, own in enumerate(self._gaussians):
            drawn = x[places == place]
            noise = random.normal(size=(len(drawn), len(own.mean)))
            modes = random.choice(len(own.modes), len(drawn), p=own.shares)
            drawn[:, self.is_free] = own.mean + self._widening * noise @ own.root.T
            drawn[:, ~self.is_free] = own.modes[modes]
            x[places == place] = drawn
        return np.exp(x) if self.chart.logarithmic else x

    def log_gaussian(self, places: np.ndarray, x: np.ndarray, is_wider: bool = True) -> np.ndarray:
        """The density of `from_gaussian`, or else of that with the points' own moments."""
        charted = self._charted(x)
        logs = -charted.sum(axis=-1) * self.chart.logarithmic
        for place, own in enumerate(self._gaussians):
            root, at = self._widening**is_wider * own.root, charted[places == place]
            scores = linalg.solve_triangular(root, (at[:, self.is_free] - own.mean).T, lower=True)
            is_mode = (at[:, None, ~self.is_free].astype(np.float32) == own.modes).all(axis=2)
            logs[places == place] += np.log(is_mode @ own.shares + 1e-6)
            logs[places == place] -= np.sum(scores**2, axis=0) / 2
            logs[places == place] -= np.log(2 * np.pi * root.diagonal() ** 2).sum() / 2
        return logs

    def _charted(self, x: np.ndarray) -> np.ndarray:
        return np.log(x) if self.chart.logarithmic else x

    def _gaussian(self, charted: np.ndarray) -> _Gaussian:
        free, discrete = charted[:, self.is_free], charted[:, ~self.is_free].astype(np.float32)
        modes, counts = np.unique(discrete, axis=0, return_counts=True)
        root = langevin.root_of(free, np.ones(free.shape[1]))
        return _Gaussian(free.mean(axis=0), root, modes, counts / counts.sum())


@program
def _in_region(region: Region, x: Batch) -> tuple[Batch, Batch]:
    return jax.vmap(lambda x: (region.contains(x), region.log_distance(x)))(x)
