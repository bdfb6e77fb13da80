"""Soft maxima over groups. Diffusion smooths a maximum into nearly a function of these."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.regression.inputs.base import Input, Point, Weights
from dbr_jax.runtime.arrays import Array
from dbr_jax.stepping.problem import Problem

_LEVELS = 4  # Of sharpness, each twice the last.


class LogSumExp(Input):
    """Of `gain` · members + `bias`: the softest, and the gaps to the sharper ones."""

    members: Input
    gain: Array  # (groups, size)
    bias: Array

    def size(self, problem: Problem) -> int:
        return _LEVELS * len(self.gain)

    def initial(self) -> Weights:
        return {
            "members": self.members.initial(),
            "sharpness": np.zeros(()),
            "gain": np.zeros(self.gain.shape),
            "bias": np.zeros((len(self.gain), _LEVELS, self.gain.shape[1])),
        }

    def __call__(self, weights: Weights, point: Point) -> Array:
        members = self.members(weights.get("members", {}), point).reshape(self.gain.shape)
        values = self.gain * jnp.exp(weights["gain"] / 2) * members + self.bias
        values *= jnp.exp(weights["sharpness"])
        if len(values) == 1:  # An extra axis slows XLA down.
            return _soft_maxima(values[0], weights["bias"][0])
        return jax.vmap(_soft_maxima)(values, weights["bias"]).reshape(-1)


def _soft_maxima(values: Array, bias: Array) -> Array:
    top = jax.lax.stop_gradient(values.max())
    powers, maxima = jnp.exp(values - top), []
    for level in range(_LEVELS):
        maxima.append(jnp.log(powers @ jnp.exp(2 ** (level / 2) * bias[level])) / 2**level)
        powers = powers * powers
    gaps = [softer - sharper for softer, sharper in itertools.pairwise(maxima)]
    return jnp.stack([top + maxima[0], *gaps])
