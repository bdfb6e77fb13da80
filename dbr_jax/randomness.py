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
    return np.random.SeedSequence(seed, spawn_key=place).generate_state(1)


def as_key(data: jax.Array) -> jax.Array:
    # On a CPU, Philox draws normals twice as fast as the default, and compiles faster too.
    return jax.random.wrap_key_data(data, impl="philox2x32")
