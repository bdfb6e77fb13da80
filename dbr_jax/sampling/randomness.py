"""Named, independent streams of random numbers, so that any draw can be made again."""

import enum

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.compiling import stored


class Stream(enum.IntEnum):
    PROBE = 0
    PATHS = 1
    LABELS = 2
    WEIGHTS = 3
    CHECK = 4
    SIMULATION = 5
    PLAIN = 6
    DERIVATIVES = 7


def key_data(seed: int, *place: int) -> np.ndarray:
    """Host data for the key at `place` under `seed`."""
    # On a CPU, Philox draws normals twice as fast as Threefry, and compiles faster too. Its key is
    # one word. JAX cannot yet partition it over several devices.
    words = 1 if jax.device_count() == 1 else 2
    return np.random.SeedSequence(seed, spawn_key=place).generate_state(words)


def as_key(data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="philox2x32" if len(data) == 1 else "threefry2x32")


def normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    shares = stored(jax.random.uniform(key, shape))
    return stored(normal_quantile(shares))


def normal_quantile(share: jax.Array) -> jax.Array:
    """As `ndtri` out to five deviations, from a quarter of the code."""
    edge = 1 - jnp.finfo(share.dtype).eps
    return 2**0.5 * jax.lax.erf_inv(jnp.clip(2 * share - 1, -edge, edge))


def normal_share(value: jax.Array) -> jax.Array:
    return (1 + jax.lax.erf(value / 2**0.5)) / 2
