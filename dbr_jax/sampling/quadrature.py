"""Inner samples: conditional expectations over one step from few, well-placed points.

Arrays have the K samples on their first axis, and then batches and points. Batches are drawn
apart, so that their means are independent.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, special

from dbr_jax.dynamics.base import Dynamics
from dbr_jax.numerics.estimates import FIRST_ORDER
from dbr_jax.runtime.arrays import Array, Batch, Noise
from dbr_jax.runtime.devices import Layout
from dbr_jax.runtime.programs import program, program_with_static, stored
from dbr_jax.runtime.randomness import Random, as_key, normal_quantile

_GRID_REACH = 4.8  # Standard deviations.
# A normal that is cut off there lacks 4e-5 of its variance, which would bias every convex payoff.
_GRID_STRETCH = float((special.chdtr(1, _GRID_REACH**2) / special.chdtr(3, _GRID_REACH**2)) ** 0.5)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rule:
    """Samples are antithetic. Along each point's direction they lie in strata of equal weight.

    Attributes:
        count: K, which is rounded up to an even number.
        on_grid: They lie on a randomly shifted grid with Gaussian weights instead. That converges
            exponentially for smooth functions, but wastes more when other directions matter too.
        on_line: No other direction matters.
        spherical: Take the rule of `_spherical`, with 2 m + 1 samples, in place of all that.
        is_exact: The step has no bias here, even if its kind may have one.
    """

    count: int
    on_grid: bool = False
    on_line: bool = False
    spherical: bool = False
    is_exact: bool = False


class Sample(NamedTuple):
    noise: Noise  # Standard normal.
    bridge: Noise | None = None  # Likewise: where the noise stands at the middle of the step.
    is_halved: Array | None = None


class Samples(NamedTuple):
    """In the few numbers from which `rows` follow."""

    weights: Batch  # (K, batches, points), which sum to one.
    along: Batch | None  # (K, batches, points): the noise along each point's direction.
    across: Batch | None  # (⌈K/2⌉, ..., m): the rest, of one sample of each antithetic pair.
    bridge: Array | None = None  # Likewise. With it, each sample is taken in halves and whole.

    def rows(self, direction: Batch) -> tuple[Sample, Batch]:
        """The samples and their weights.

        Twice two half steps less one whole step cancels a bias of first order.
        """
        count = len(self.weights)
        noise = 0.0 if self.along is None else self.along[..., None] * direction[None]
        noise = jnp.asarray(noise if self.across is None else noise + _mirrored(self.across, count))
        if self.bridge is None:
            return Sample(noise), self.weights
        noise, bridge = (jnp.concatenate([a, a]) for a in (noise, _mirrored(self.bridge, count)))
        is_halved = jnp.broadcast_to(jnp.arange(2 * count)[:, None, None] < count, noise.shape[:3])
        factors = (1 + FIRST_ORDER.share, -FIRST_ORDER.share)
        return Sample(noise, bridge, is_halved), jnp.concatenate(
            [f * self.weights for f in factors]
        )

    def effect_of_halving(self, values: Batch) -> Batch | None:
        """On the mean of `values`, which has one entry for each of the `rows`."""
        if self.bridge is None:
            return None
        return average(self.weights, jnp.subtract(*jnp.split(values, 2)))


def draw(rule: Rule, dynamics: Dynamics, directions: Batch, random: Random) -> Samples:
    """`directions` are unit vectors, (batches, points, m)."""
    batches, points, noises = shape = directions.shape
    if rule.spherical:
        rotations = np.linalg.qr(random.host.normal(size=(batches, noises, noises)))[0]
        squares = random.host.chisquare(noises + 2, (batches, points))
        samples = _spherical(rotations, random.uniforms(batches, 2, points, noises), squares)
    elif rule.on_line or noises == 1:
        samples = _stratified(rule, random.uniforms(batches, points), None, None)
    else:
        normals = _latin_normals(random.layout, ((rule.count + 1) // 2, *shape), random.key())
        samples = _stratified(rule, random.uniforms(batches, points), normals, directions)
    if rule.is_exact or not dynamics.extrapolated:
        return samples
    return samples._replace(bridge=random.normals((len(samples.weights) + 1) // 2, *shape))


def average(weights: Batch, values: Batch) -> Batch:
    """The weighted mean over the samples."""
    return jnp.sum(values * jnp.expand_dims(weights, range(weights.ndim, values.ndim)), axis=0)


def _mirrored(half: Array, count: int) -> Batch:
    paired = half[: count // 2]
    return jnp.concatenate([paired, -paired, half[count // 2 :]])


@program_with_static("layout", "shape")
def _latin_normals(layout: Layout, shape: tuple[int, ...], key: Array) -> Batch:
    """Each noise's sizes lie in strata over the first axis, so a sum of terms has little noise."""
    count, size = shape[0], math.prod(shape[1:])
    shares = stored(jax.random.uniform(as_key(key), ((count + 1) * size,))).reshape(-1, size)
    own, strata = 2 * shares[1:] - 1, jnp.arange(count)[:, None] + jnp.floor(count * shares[:1])
    sizes = normal_quantile((strata % count + jnp.abs(own)) / (2 * count))
    return layout.split(jnp.copysign(sizes, own).reshape(shape), len(shape) - 2)


@program
@functools.partial(jax.vmap, in_axes=(None, 0, 1, 0), out_axes=1)
def _stratified(
    rule: Rule, shifts: Batch, normals: Batch | None, directions: Batch | None
) -> Samples:
    pairs = (rule.count + 1) // 2
    position = (np.arange(2 * pairs)[:, None] % pairs + shifts[None]) / pairs
    signs = np.repeat([1, -1], pairs)[:, None]
    if rule.on_grid:
        along = signs * _GRID_REACH * (2 * position - 1)
        weights = stored(jnp.exp(-(along**2) / 2))
        along = _GRID_STRETCH * along
        weights = weights / weights.sum(axis=0, keepdims=True)
    else:
        along = signs * normal_quantile(position / 2)
        weights = jnp.full_like(position, 0.5 / pairs)
    if normals is None or directions is None:
        return Samples(weights, along, None)
    across = normals - jnp.sum(normals * directions[None], axis=2, keepdims=True) * directions[None]
    # Matching the second moment over the batch removes the noise of the Laplacian term.
    moment = 2 * jnp.sum(weights[:pairs] * jnp.sum(across**2, axis=2)) / len(shifts)
    return Samples(weights, along, across * jnp.sqrt((normals.shape[2] - 1) / moment))


@program
@functools.partial(jax.vmap, out_axes=1)
def _spherical(rotation: Array, uniforms: Batch, squares: Batch) -> Samples:
    """The stochastic spherical-radial rule of Genz and Monahan.

    Both ends of each axis of a random orthogonal basis, and its centre, give an unbiased mean that
    is exact for cubics. So a Hessian causes no noise, even one that differs from point to point.
    """
    # One uniform rotation serves all points. Signs between dense bases give each its own axes;
    # with one layer of them, all would share an error in the fourth moment.
    m, (first, second) = len(rotation), jnp.where(uniforms < 0.5, -1, 1)
    basis = _cosine_basis(m)
    mixed = (np.pad(basis, ((0, 1), (0, 0)))[:, None] * first[None]) @ basis * second[None]
    axes = (jnp.sqrt(squares)[None, :, None] * mixed) @ rotation.T
    weights = jnp.where(
        np.arange(2 * m + 1)[:, None] < 2 * m, 0.5 / squares[None], 1 - m / squares[None]
    )
    return Samples(weights, None, axes)


@functools.cache
def _cosine_basis(size: int) -> np.ndarray:
    return fft.dct(np.eye(size), norm="ortho")
