"""The seeds of the leaps in a mean, spread evenly over where the leaps lead.

Only the user's `move` knows its law. So a pool of moves is sorted, and each sample takes the one at
its own quantile. Every seed keeps its law, and most of the noise of the mean is gone.
"""

from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.traced.leaps import SEED
from dbr_jax.traced.problem import Problem

_POOL = 2048


def draw(problem: Problem, key: jax.Array, t: Any, lead: jax.Array, *weights: jax.Array) -> Any:
    """For each array of weights, (points, K), the seeds (points, K, 2); or `None` with no leaps.

    `lead` is the direction in the chart along which u varies most.
    """
    if (leaps := problem.leaps) is None:
        return [None] * len(weights)
    keys = jax.random.split(jax.random.fold_in(key, 1), 1 + len(weights))
    pool = jax.random.uniform(keys[0], (_POOL, SEED))
    landed = jax.vmap(leaps.move, (0, None, None))(pool, t, problem.x0)
    pool = pool[jnp.argsort(jax.vmap(problem.dynamics.chart)(landed) @ lead)]

    def pick(key: jax.Array, weights: jax.Array) -> jax.Array:
        middles = jnp.cumsum(weights, axis=1) - weights / 2
        shares = (middles + jax.random.uniform(key, (len(weights), 1))) % 1
        # Folded, so that the two tails are not neighbours in a periodic rule.
        return pool[jnp.minimum((jnp.abs(2 * shares - 1) * _POOL).astype(int), _POOL - 1)]

    return [pick(*pair) for pair in zip(keys[1:], weights, strict=True)]
