"""A `Diffusion` whose states are each a geometric or an arithmetic Brownian motion, or still."""

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.dynamics.base import variances
from dbr_jax.dynamics.diffusion import General
from dbr_jax.numerics.calculus import apply
from dbr_jax.runtime.arrays import ABSENT, ROUNDING, Array, Batch, Noise, Scalar, State
from dbr_jax.runtime.devices import at_once, fetch
from dbr_jax.runtime.programs import program

_POINTS = 3


class Lognormal(General):
    is_price: Array = ABSENT  # (d,)

    @property
    def exact(self) -> bool:
        return True

    def step_and_martingale(
        self, t: Scalar, h: Scalar, x: State, dw: Noise, push: Noise
    ) -> tuple[State, State | None]:
        ones = np.ones(x.shape, x.dtype)
        drift, sigma = self.drift(0.0, ones), self.sigma(0.0, ones)
        drift -= self.is_price * variances(sigma, len(x)) / 2
        move = h * drift + (apply(sigma, dw + push) if sigma.ndim == 2 else sigma * (dw + push))
        return jnp.where(self.is_price, x * jnp.exp(move * self.is_price), x + move), None


def as_lognormal(general: General, dim: int) -> Lognormal | None:
    """For coefficients that are affine in x and do not read t, which a few points then settle.

    The form must hold for any value of a traced number, or its derivative would not be exact.
    """
    random = np.random.default_rng(0)
    bare = General(general.noises, general.drift_function, general.sigma_function, None)
    generic = jax.tree.map(
        lambda a: validation.stand_in(a, random) if validation.is_traced(a) else a, bare
    )
    x = random.uniform(0.5, 2, (_POINTS, dim))
    with at_once():
        rows = fetch(_coefficients(generic, x))

    def are_same(rows: np.ndarray) -> np.ndarray:
        return np.isclose(rows, rows[:1], ROUNDING, 0).all(axis=(0, 2))

    is_constant = are_same(rows)
    if not (is_constant | are_same(rows / x[..., None])).all():
        return None
    return Lognormal(
        bare.noises, bare.drift_function, bare.sigma_function, None, None, ~is_constant
    )


@program
def _coefficients(general: General, x: Batch) -> Batch:
    def at(x: State) -> Array:
        sigma = general.sigma(0.0, x)
        rows = sigma if sigma.ndim == 2 else jnp.broadcast_to(sigma, x.shape)
        return jnp.column_stack([general.drift(0.0, x), rows])

    return jax.vmap(at)(x)
