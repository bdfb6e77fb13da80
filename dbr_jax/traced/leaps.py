"""An equation's `Jumps`. They are leaps here, since a jump is a discontinuity of a function."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.equation import Jumps
from dbr_jax.errors import InputError
from dbr_jax.traced.tracing import Traced, trace

SEED = 2  # The numbers in [0, 1) that decide one move. Kernels pass them as they pass noise.
MOST_IN_A_STEP = 4  # Steps are short enough for more to be too rare to matter.
DRAWS = 1 + SEED * MOST_IN_A_STEP  # Those that decide all of a step's leaps.


class Leaps(struct.PyTreeNode):
    rate_function: Traced
    move_function: Traced  # Of (seed, t, x).

    def rate(self, t: Any, x: jax.Array) -> jax.Array:
        return self.rate_function(t, x).reshape(())

    def move(self, seed: jax.Array, t: Any, x: jax.Array) -> jax.Array:
        return self.move_function(seed, t, x).reshape(x.shape)

    def take(
        self, t: Any, h: Any, x: jax.Array, draws: jax.Array, least_rate: Any, contains: Any
    ) -> tuple[jax.Array, jax.Array]:
        """The state after a step's leaps, and the likelihood ratio of their number.

        They are drawn at no less than `least_rate`, so that rare ones are seen, and end with the
        first that leads out of the domain.
        """
        expected = jnp.maximum(self.rate(t, x), 0) * h
        mean = jax.lax.stop_gradient(jnp.maximum(expected, least_rate * h))
        chances = jnp.cumprod(jnp.append(jnp.exp(-mean), mean / np.arange(1, MOST_IN_A_STEP)))
        happens, seeds = draws[0] > jnp.cumsum(chances), draws[1:].reshape(-1, SEED)
        ratios = jnp.where(happens, expected / jnp.where(happens, mean, 1), 1)

        def leap(index: Any, x: jax.Array) -> jax.Array:
            return jnp.where(happens[index] & contains(x), self.move(seeds[index], t, x), x)

        landed = jax.lax.fori_loop(0, MOST_IN_A_STEP, leap, x)
        return landed, jnp.exp(mean - expected) * math.prod(ratios)


def bind_leaps(jumps: Jumps | None, dim: int) -> Leaps | None:
    if jumps is None:
        return None
    rate = trace(
        "rate", jumps.rate if callable(jumps.rate) else lambda t, x: jumps.rate, t=(), x=(dim,)
    )
    if rate.shape not in ((), (1,)):
        raise InputError(f"the `rate` of jumps must return a scalar, found shape {rate.shape}")

    def seeded(seed: jax.Array, t: jax.Array, x: jax.Array) -> Any:
        return jumps.move(key_from(seed), t, x)

    move = trace("move", seeded, key=(SEED,), t=(), x=(dim,))
    if move.shape not in [(dim,), *[()] * (dim == 1)]:
        raise InputError(
            f"the `move` of jumps must return shape ({dim},), found shape {move.shape}"
        )
    return Leaps(rate, move)


def key_from(seed: jax.Array) -> jax.Array:
    words = (jax.lax.stop_gradient(seed) * 2**23).astype(jnp.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")
