"""Discrete states, such as flags and counters. Each combination of their values is a mode.

The model never reads them. It has its own outputs for a few anchor modes, and u in any mode is a
fixed combination of those.
"""

import jax.numpy as jnp

from dbr_jax.runtime.arrays import TINY, Array, Batch, Index, Jet, State, Value
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.value_function import Link

_ROUNDING = 1e-3  # Of the largest value of a state.


class Modes(Link):
    """The first mode is that of x0. A point belongs to the mode that is nearest."""

    is_discrete: Array  # (d,)
    values: Array  # (modes, d), with zeros for the other states.
    weights: Array  # (modes, anchors)
    anchors: Array  # (anchors,): their rows in `values`.

    def inner(self, x: State) -> State:
        return jnp.where(self.is_discrete, self.values[0], x)

    def knows(self, x: State) -> Array:
        """Whether x is in one of the modes, and not only near it."""
        return self._distances(x).min() <= _ROUNDING**2

    def outer(self, x: State, value: Value) -> Value:
        weights = jnp.asarray(self.weights)[jnp.argmin(self._distances(x))]
        return jnp.sum(weights[:, None] * value.reshape(len(weights), -1), axis=0)

    def _distances(self, x: State) -> Array:
        sizes = jnp.abs(self.values).max(axis=0) + TINY
        gaps = jnp.where(self.is_discrete[None], (x[None] - self.values) / sizes[None], 0)
        return jnp.sum(gaps**2, axis=1)


@program
def in_mode(modes: Modes, row: Index, x: Batch) -> Batch:
    return jnp.where(modes.is_discrete[None, None], modes.values[row][None, None], x)


@program
def as_outputs(modes: Modes, labels: list[Jet]) -> Jet:
    """From each anchor's labels on a block to those of the model's outputs."""
    value, gradient = (jnp.concatenate(each, axis=2) for each in zip(*labels, strict=True))
    return Jet(value, jnp.where(modes.is_discrete[None, None, None], 0, gradient))
