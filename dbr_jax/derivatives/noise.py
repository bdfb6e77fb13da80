"""Brownian paths whose coarse shape comes from Sobol points, and the rest from a bridge."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import Array
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream, as_key, key_data, normal_quantile, normals

_PIECES = 4  # Of the horizon. Sobol points set the increment over each.
_MOST_SOBOL = 1024  # Dimensions. Beyond these, a few thousand points are no more even than random.
_BITS = 24  # Of float32.


class Noise:
    """Independent batches of increments on one grid.

    Half of the paths get the extra drift `tilt`, of shape (m,), and all get weights that undo it.
    """

    def __init__(self, seed: int, times: np.ndarray, count: int, tilt: np.ndarray) -> None:
        self.seed, self.times, self.count = seed, times, count
        even = np.linspace(times[0], times[-1], _PIECES + 1)
        anchors = np.unique(np.abs(times[:, None] - even[None]).argmin(axis=0))
        lengths = np.diff(times[anchors])
        # The first direction is the whole increment, and later ones are ever finer.
        middles = (times[anchors[1:]] - lengths / 2 - times[0]) / (times[-1] - times[0])
        waves = np.cos(np.pi * middles[:, None] * np.arange(len(lengths))[None])
        roots, shapes = np.sqrt(lengths)[:, None], np.zeros((len(times) - 1, _PIECES))
        shapes[anchors[:-1], : len(lengths)] = roots * np.linalg.qr(roots * waves)[0]
        h = np.diff(times)
        shares = h / (np.repeat(times[anchors[1:]], np.diff(anchors)) - times[:-1])
        sizes = zip(itertools.count(), shapes, shares, np.sqrt(h * np.maximum(1 - shares, 0)))
        points = _sobol(seed, count, _PIECES * len(tilt)).reshape(count, _PIECES, -1)
        # The first direction is ± the whole increment over its deviation.
        self._tilt = LOCAL.put(tilt * shapes[:, 0].sum())
        self._points, self._sizes = LOCAL.put((points, list(sizes)))
        self._path = functools.lru_cache(maxsize=1)(self._draw)

    def increments(self, batch: int, kept: np.ndarray) -> list[Array]:
        """Over the steps between the `kept` times, and then zero. All grids share one path."""
        steps, zero, _ = self._path(batch)
        ends = np.searchsorted(self.times, kept)
        sums = [functools.reduce(jnp.add, steps[a:b]) for a, b in itertools.pairwise(ends)]
        return [*sums, zero]

    def weights(self, batch: int) -> Array:
        return self._path(batch)[2]

    def others(self, batch: int) -> Random:
        """For any other draws that a batch needs."""
        return Random(LOCAL, self.seed, Stream.DERIVATIVES, batch, 0)

    def _draw(self, batch: int) -> tuple[list[Array], Array, Array]:
        put, key = LOCAL.put, key_data(self.seed, Stream.DERIVATIVES, batch, 1)
        shift = np.random.default_rng(key).integers(2**_BITS, size=self._points.shape[1:])
        key, shift = put((key, shift.astype(np.int32)))
        coarse, zero, weights = _shifted(self._points, shift, self._tilt)
        steps, left = [], zero
        for sizes in self._sizes:
            dw, left = _bridge(key, *sizes, coarse, left)
            steps.append(dw)
        return steps, zero, weights


@functools.lru_cache(maxsize=1)
def _sobol(seed: int, count: int, dimensions: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import, and few programs need it.

    random = np.random.default_rng(key_data(seed, Stream.DERIVATIVES))
    even = qmc.Sobol(min(dimensions, _MOST_SOBOL), bits=_BITS, rng=random).random(count)
    rest = random.random((count, dimensions - even.shape[1]))
    return (np.concatenate([even, rest], axis=1) * 2**_BITS).astype(np.int32)


@program
def _shifted(points: Array, shift: Array, tilt: Array) -> tuple[Array, ...]:
    coarse = normal_quantile(((points ^ shift[None]) + 0.5) / 2**_BITS)
    coarse = coarse.at[len(points) // 2 :, 0].add(tilt[None])
    weights = 2 * jax.nn.sigmoid(tilt @ tilt / 2 - coarse[:, 0] @ tilt)
    return coarse, jnp.zeros_like(coarse[:, 0]), weights


@program
def _bridge(
    key: Array,
    index: Array,
    shape: Array,
    share: Array,
    deviation: Array,
    coarse: Array,
    left: Array,
) -> tuple[Array, Array]:
    """Takes one step's share of the way that is `left` to the end of its piece."""
    left += jnp.sum(shape[None, :, None] * coarse, axis=1)
    dw = share * left + deviation * normals(jax.random.fold_in(as_key(key), index), left.shape)
    return dw, left - dw
