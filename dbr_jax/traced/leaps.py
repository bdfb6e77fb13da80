"""An equation's `Jumps`. They are leaps here, since a jump is a discontinuity of a function."""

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

    def take(self, t: Any, h: Any, x: jax.Array, draws: jax.Array, least_rate: Any) -> list[Any]:
        """The states after each of a step's leaps, and the likelihood ratio of their number.

        Leaps are drawn at no less than `least_rate`, so that rare ones are seen.
        """
        rate = jnp.maximum(self.rate(t, x), 0)
        mean = jax.lax.stop_gradient(jnp.maximum(rate, least_rate) * h)
        chances = jnp.cumprod(jnp.append(jnp.exp(-mean), mean / np.arange(1, MOST_IN_A_STEP)))
        happens = draws[0] > jnp.cumsum(chances)
        weight, states = jnp.exp(mean - rate * h), []
        for leaps, seed in zip(happens, draws[1:].reshape(-1, SEED), strict=True):
            x = jnp.where(leaps, self.move(seed, t, x), x)
            weight *= jnp.where(leaps, rate * h / jnp.where(leaps, mean, 1), 1)
            states.append(x)
        return [states, weight]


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
