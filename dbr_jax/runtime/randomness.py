"""Named, independent streams of random numbers, so that any draw can be made again."""

import enum
import math

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import Array
from dbr_jax.runtime.devices import Layout
from dbr_jax.runtime.programs import program_with_static, stored

_MOST_ON_HOST = 2**13  # Numbers. NumPy draws so few in less time than a program takes to start.


class Stream(enum.IntEnum):
    PROBE = 0
    PATHS = 1
    LABELS = 2
    WEIGHTS = 3
    CHECK = 4
    SIMULATION = 5
    PLAIN = 6
    DERIVATIVES = 7
    RARE = 8
    REGION = 9
    WHOLE_PATHS = 10
    EXPECTATION = 11
    PAIRED = 12
    COLLOCATION = 13
    DENSITY = 14


def key_data(seed: int, *place: int) -> np.ndarray:
    """Host data for the key at `place` under `seed`."""
    return np.random.SeedSequence(seed, spawn_key=place).generate_state(_key_words())


def as_key(data: Array) -> jax.Array:
    return jax.random.wrap_key_data(
        jnp.asarray(data), impl="philox2x32" if len(data) == 1 else "threefry2x32"
    )


def _key_words() -> int:
    # On a CPU, Philox draws normals twice as fast as Threefry, and compiles faster too. Its key is
    # one word. JAX cannot yet partition it over several devices.
    return 1 if jax.device_count() == 1 else 2


class Random:
    """The draws at one `place` under `seed`, for the host to hand to programs.

    Arrays of normals have the points on their last axis but one, as blocks do.
    """

    def __init__(self, layout: Layout, seed: int, *place: int) -> None:
        self.layout = layout
        self.host = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=place))
        self._dtype = jax.dtypes.canonicalize_dtype(float)

    def normals(self, *shape: int) -> Array:
        if math.prod(shape) > _MOST_ON_HOST:
            return draw_normals(self.layout, self.key(), shape)
        return self.host.standard_normal(shape, self._dtype)

    def uniforms(self, *shape: int) -> np.ndarray:
        return self.host.random(shape, self._dtype)

    def key(self) -> np.ndarray:
        return self.host.bit_generator.random_raw(_key_words()).astype(np.uint32)


@program_with_static("layout", "shape")
def draw_normals(layout: Layout, key: Array, shape: tuple[int, ...]) -> jax.Array:
    drawn = normals(as_key(key), shape)
    return layout.split(drawn, len(shape) - 2) if shape[-2] % layout.device_count == 0 else drawn


def normals(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """In a program."""
    shares = stored(jax.random.uniform(key, (math.prod(shape),)))  # Flat, to be vectorised.
    return normal_quantile(shares).reshape(shape)


def normal_quantile(share: jax.Array) -> jax.Array:
    """As `ndtri` out to five deviations, from a quarter of the code."""
    edge = 1 - jnp.finfo(share.dtype).eps
    return 2**0.5 * jax.lax.erf_inv(jnp.clip(2 * share - 1, -edge, edge))


def normal_share(value: jax.Array) -> jax.Array:
    return (1 + jax.lax.erf(value / 2**0.5)) / 2
