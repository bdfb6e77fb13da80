"""Inner samples: conditional expectations over one step from few, well-placed points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

from dbr_jax.runtime.compiling import stored
from dbr_jax.sampling.randomness import normal_quantile, normal_share, normals
from dbr_jax.traced.calculus import unit
from dbr_jax.traced.dynamics import Dynamics

_GRID_REACH = 4.8  # Standard deviations; the variance beyond is 4e-5 of the whole.
_MOST_WHITENED = (
    64  # Noises. With more, the product would cost more than the samples that it saves.
)
_DRAWS_PER_NOISE = 16  # With fewer, whitening would bias the higher moments.

Move = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


class Samples(NamedTuple):
    """Standard normal draws for one base point, with weights that sum to one."""

    noise: jax.Array  # (K, m)
    bridge: jax.Array  # (K, m): where the noise stands at mid-step. Empty unless it is halved.
    weights: jax.Array  # (K,)
    seeds: Any = None  # (K, 2): of one leap each, if the equation has them.


def draw(
    key: jax.Array, dynamics: Dynamics, directions: jax.Array, count: int, on_grid: Any
) -> Samples:
    """Draws antithetic samples for a chunk of base points; every field gains a leading axis.

    Along each point's direction the samples lie on a randomly shifted grid with Gaussian weights,
    which converges exponentially for smooth functions, or in strata of equal weight, which wastes
    less when the other directions matter too.
    """
    points, noises = directions.shape
    pairs = (count + 1) // 2
    columns = 2 * noises if dynamics.extrapolated else noises
    draws = normals(key, (points, pairs, columns))
    noise, bridge = _whiten(draws[..., :noises]), draws[..., noises:]

    along = jnp.sum(noise * directions[:, None], axis=-1)
    across = noise - along[..., None] * directions[:, None]
    shift = normal_share(along[:, :1])  # Uniform, and independent of `across`.
    position = (jnp.arange(pairs)[None] + shift) / pairs
    grid = _GRID_REACH * (2 * position - 1)
    along = stored(jnp.where(on_grid, grid, -normal_quantile(position / 2)))
    weights = jax.nn.softmax(jnp.where(on_grid, -(along**2) / 2, 0), axis=-1)

    if noises > 1:
        # Matching the second moment over the chunk removes the noise of the Laplacian term.
        moment = jnp.mean(jnp.sum(weights * jnp.sum(across**2, axis=-1), axis=-1))
        across *= jnp.sqrt((noises - 1) / moment)
    noise = across + along[..., None] * directions[:, None]
    return Samples(
        jnp.concatenate([noise, -noise], axis=1),
        jnp.concatenate([bridge, -bridge], axis=1),
        jnp.concatenate([weights, weights], axis=1) / 2,
    )


def draw_lines(key: jax.Array, directions: jax.Array, count: int) -> Samples:
    """The grid of `draw` alone, for an exact step and a function of one direction."""
    pairs, shift = (count + 1) // 2, jax.random.uniform(key, (len(directions), 1))
    along = _GRID_REACH * (2 * (jnp.arange(pairs)[None] + shift) / pairs - 1)
    along = stored(jnp.concatenate([along, -along], axis=1))
    noise = along[..., None] * directions[:, None]
    return Samples(noise, noise[..., :0], jax.nn.softmax(-(along**2) / 2, axis=-1))


def draw_frames(key: jax.Array, dynamics: Dynamics, points: int) -> Samples:
    """The stochastic spherical-radial rule of Genz and Monahan, with 2 m + 1 samples a point.

    Both ends of each axis of a random frame, and its centre, give an unbiased mean that is exact
    for cubics. So a Hessian causes no noise, even one that differs from point to point.
    """
    m = dynamics.noises
    draws = normals(key, (points * (m + 4 if dynamics.extrapolated else 3) + m, m + 2))
    turn, first, second, lengths, bridge = jnp.split(draws, m + points * np.arange(4))
    # One uniform rotation serves all points. Signs between dense bases give each its own frame;
    # with one layer of them, all would share an error in the fourth moment.
    basis, signs = (
        fft.dct(np.eye(m), norm="ortho"),
        jnp.where(jnp.stack([first, second]) < 0, -1, 1),
    )
    mixed = (basis[None] * signs[0, :, None, :m]) @ basis * signs[1, :, None, :m]
    squares = jnp.sum(lengths**2, axis=1)[:, None]
    axes = jnp.sqrt(squares)[..., None] * (mixed @ jnp.linalg.qr(turn[:, :m])[0].T)
    bridge = bridge[:, :m].reshape(points, m + 1, m * dynamics.extrapolated)
    return Samples(
        jnp.concatenate([axes, -axes, 0 * axes[:, :1]], axis=1),
        jnp.concatenate([bridge[:, :m], -bridge[:, :m], bridge[:, -1:]], axis=1),
        jnp.concatenate([jnp.tile(0.5 / squares, (1, 2 * m)), 1 - m / squares], axis=1),
    )


def _whiten(noise: jax.Array) -> jax.Array:
    """Brings a chunk's covariance near the identity: the mean Hessian then causes no noise."""
    count, noises = noise.shape[0] * noise.shape[1], noise.shape[2]
    if not 1 < noises <= min(_MOST_WHITENED, count // _DRAWS_PER_NOISE):
        return noise
    excess = jnp.einsum("pki,pkj->ij", noise, noise) / count - jnp.eye(noises)
    return noise @ (jnp.eye(noises) - excess / 2 + 3 / 8 * excess @ excess)


def direction(z: jax.Array, fallback: jax.Array) -> jax.Array:
    """The unit noise along which a function with this z, of shape (n, m), changes fastest."""
    steepest = z[jnp.argmax(jnp.sum(z**2, axis=1))] if len(z) > 1 else z[0]
    first_axis = (jnp.arange(len(fallback)) == 0).astype(z.dtype)
    fallback = jnp.where(jnp.any(fallback != 0), fallback, first_axis)
    usable = jnp.isfinite(steepest).all() & jnp.any(steepest != 0)
    return unit(jnp.where(usable, steepest, fallback))


def at_next_state(
    function: Callable[[Move], Any],
    dynamics: Dynamics,
    t: jax.Array,
    h: jax.Array,
    noise: jax.Array,
    bridge: jax.Array,
) -> Any:
    """Evaluates `function(move)`, where `move` maps x to its next state and kick in one sample.

    A step may be extrapolated, as twice two half steps less one whole step, which cancels
    its bias of first order. Also returns what halving changed, or else `None`.
    """
    dw = jnp.sqrt(h) * noise
    if not dynamics.extrapolated:
        return function(lambda x: dynamics.step_and_kick(t, h, x, dw)), None
    first_half = (dw + jnp.sqrt(h) * bridge) / 2

    def move(x: jax.Array, halved: jax.Array) -> tuple[jax.Array, jax.Array]:
        size, increment = jnp.where(halved, h / 2, h), jnp.where(halved, first_half, dw)
        middle = dynamics.step(t, size, x, increment)
        end = dynamics.step(t + h / 2, h / 2, middle, dw - first_half)
        return jnp.where(halved, end, middle), x[:0]

    both = jax.vmap(lambda halved: function(lambda x: move(x, halved)))(jnp.array([True, False]))
    change = jax.tree.map(lambda a: a[0] - a[1], both)
    return jax.tree.map(lambda a, change: a[0] + change, both, change), change


def average(weights: jax.Array, values: Any) -> Any:
    """The weighted mean over the leading axis of every array in `values`."""
    return jax.tree.map(
        lambda a: jnp.sum(a * jnp.expand_dims(weights, range(1, a.ndim)), axis=0), values
    )
