"""Scrambled Sobol points, made within a program, a block at a time.

Each scramble is Owen's, by a hash (Laine and Karras 2011; Burley 2020; Vegdahl's constants).
Scrambles are independent in all the digits that tell their own points apart. In the next three they
take turns, as in a sliced Latin hypercube (Qian 2012), so that together they are as even in each
coordinate as one sequence of all their points. That only makes their spread overstate the error.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.arrays import Array, Index

MOST_DIMENSIONS = 21_201  # Of Joe and Kuo's direction numbers, which SciPy holds.
_SLICE_BITS = 3
SCRAMBLES = 2**_SLICE_BITS
_BITS = 32
MOST_DIGITS = _BITS - _SLICE_BITS - 1


@functools.lru_cache(maxsize=16)
def directions(dimensions: int, digits: int) -> np.ndarray:
    """(digits, dimensions). Point i is the exclusive or of the rows that its binary digits pick."""
    from scipy.stats import qmc  # Slow to import, and few programs need it.

    engine, rows = qmc.Sobol(dimensions, scramble=False, bits=_BITS), []
    engine.random(1)
    for digit in range(digits):  # SciPy's order is a Gray code.
        if skipped := 2**digit - 1:
            engine.fast_forward(skipped)
        rows.append(engine.random(1)[0] * 2.0**_BITS)
    return np.array(rows).astype(np.uint32)


def points(rows: Array, indices: Array) -> jax.Array:
    """Unscrambled, (indices, dimensions), with their digits reversed."""
    digits = (indices[:, None] >> np.arange(len(rows), dtype=np.uint32)[None]) & 1
    return jnp.bitwise_xor.reduce(
        digits[:, :, None].astype(jnp.uint32) * _reversed(rows)[None], axis=1
    )


def scrambled(block: Array, words: Array, scramble: Index, digits: int) -> jax.Array:
    """Uniform numbers from `points`, (count, dimensions), of which a scramble has 2^digits.

    `words` are random, with a row for each scramble and one for them all.
    """
    own = _reversed(_permuted(block, words[scramble][None]))
    free = _BITS - digits - _SLICE_BITS
    cell = own >> (_BITS - digits)
    turn = (_permuted(cell, words[-1][None]) >> (_BITS - _SLICE_BITS)) ^ jnp.uint32(scramble)
    joined = (((cell << _SLICE_BITS) | turn) << free) | (own & np.uint32(2**free - 1))
    return ((joined >> 1).astype(jnp.int32) + 0.5) * 2.0 ** (1 - _BITS)


def _permuted(x: Array, word: Array) -> Array:
    """Each bit is flipped by a hash of those below it."""
    x ^= x * np.uint32(0x3D20ADEA)
    x = (x + word) * ((word >> 16) | 1)
    x ^= x * np.uint32(0x05526C56)
    return x ^ x * np.uint32(0x53A22864)


def _reversed(x: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & np.uint32(mask)) | ((x & np.uint32(mask)) << shift)
    return (x >> 16) | (x << 16)
