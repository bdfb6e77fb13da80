"""Named, independent streams of random numbers, so that any draw can be made again."""

import enum

import jax
import numpy as np


class Stream(enum.IntEnum):
    PROBE = 0
    PATHS = 1
    LABELS = 2
    WEIGHTS = 3
    CHECK = 4
    SIMULATION = 5


def key_data(seed: int, *place: int) -> np.ndarray:
    """Host data for the key at `place` under `seed`."""
    # On a CPU, Philox draws normals twice as fast as Threefry, and compiles faster too. Its key is
    # one word. JAX cannot yet partition it over several devices.
    words = 1 if jax.device_count() == 1 else 2
    return np.random.SeedSequence(seed, spawn_key=place).generate_state(words)


def as_key(data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="philox2x32" if len(data) == 1 else "threefry2x32")
