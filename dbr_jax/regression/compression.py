"""For a u that spans many orders of magnitude, the model holds s · asinh(u / s).

That is u itself up to about s, and its logarithm beyond. A rare payoff of a million is then a
smooth hill, whose errors are relative and do not swamp the ordinary values.
"""

import jax.numpy as jnp

from dbr_jax.runtime.arrays import Array, Jet, Scalar, State, Value
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.value_function import Link

_MOST_GROWTH = 30.0  # In e-foldings. A model that extrapolates must not overflow.


class Compression(Link):
    scale: Scalar  # s

    def inner(self, x: State) -> State:
        return x

    def outer(self, x: State, value: Value) -> Value:
        return self.scale * jnp.sinh(jnp.clip(value / self.scale, -_MOST_GROWTH, _MOST_GROWTH))

    def gain(self, u: Array) -> Array:
        """By which an error of the model grows in u, on the host or in a program."""
        return (1 + (u / self.scale) ** 2) ** 0.5


@program
def compressed(compression: Compression, labels: Jet) -> Jet:
    values = compression.scale * jnp.arcsinh(labels.value / compression.scale)
    return Jet(values, labels.gradient / compression.gain(labels.value)[..., None])
