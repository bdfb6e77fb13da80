"""How much more a policy costs than the best one near it: the Newton decrement.

If the cost of following the policy has the gradient ∇u + δ, the next policy gains E ∫ |σᵀδ|² dt in
the driver's curvature. Errors of u in states that no action moves cost nothing. A label is δ plus
noise, so the product of two from twin paths, which part at that point, is its square without bias.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.estimates import standard_error
from dbr_jax.runtime.arrays import Array, Batch, Gradient, Jet, Scalar, State
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.whole_paths.labels import Labelled

_PLAUSIBLE = 2  # Standard errors.
_FURTHER_GAINS = 2  # Later policies add to the gain of the next.


@program
def gains(problem: Problem, times: Array, twins: Labelled) -> Batch:
    """One estimate from each pair."""

    def product(step: Array, x: State, u: Jet, first: Gradient, second: Gradient) -> Scalar:
        t = times[step]

        def even_part(change: Gradient) -> Scalar:
            ends = (problem.dynamics.z(t, x, u.gradient + way * change) for way in (-1, 1))
            return sum(problem.f(t, x, u.value, z)[0] for z in ends) / 2

        return (even_part(first + second) - even_part(first - second)) / 4 * (times[step + 1] - t)

    pairs = jnp.arange(0, twins.counts.shape[1], 2)
    steps = twins.counts[:, pairs].argmax(axis=0)
    x, u = jax.tree.map(lambda a: a[steps, pairs], (twins.x, twins.model))
    errors = (twins.labels.gradient[steps, pairs + own] - u.gradient for own in range(2))
    counts = twins.counts[steps, pairs] & twins.counts[steps, pairs + 1]
    return (len(times) - 1) * jnp.where(counts, jax.vmap(product)(steps, x, u, *errors), 0)


def bound(found: Sequence[np.ndarray]) -> float:
    each = np.concatenate(found).astype(float)
    return float(_FURTHER_GAINS * (abs(each.mean()) + _PLAUSIBLE * standard_error(each)))
