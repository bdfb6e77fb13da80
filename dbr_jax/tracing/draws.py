"""Runs a user's random function on uniform numbers of our choice, such as Sobol's."""

from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.runtime.arrays import Array
from dbr_jax.tracing.interpreter import Evaluation, Step
from dbr_jax.tracing.traced import Traced


def with_draws(function: Traced, uniforms: Array, *arguments: Any) -> jax.Array:
    """Its first random words are made from the `uniforms`, and the rest as its key decides.

    If those are uniform on the cube, the law of the result is the function's own.
    """
    pairs = zip(arguments, function.inputs, strict=True)
    arrays = [jnp.asarray(argument, given.dtype) for argument, given in pairs]
    return _Replacing(uniforms).read(function.program.jaxpr, [*function.numbers, *arrays])[0]


class _Replacing(Evaluation):
    def __init__(self, uniforms: Array) -> None:
        self._uniforms = uniforms
        self._replaced: list[tuple[jax.Array, jax.Array]] = []  # Each word, and what it became.

    def primitive(self, step: Step, inputs: list[Any]) -> list[Any]:
        results = self.compute(step, inputs)
        if step.name != "random_bits" or step.params["bit_width"] < 32:  # Short ones would recur.
            return results
        words, width = results[0].ravel(), step.params["bit_width"]
        for word in words[: len(self._uniforms) - len(self._replaced)]:
            chosen = self._uniforms[len(self._replaced)] * 2.0**width
            self._replaced.append((word, chosen.astype(word.dtype)))
        # A key that is used twice gives the same words, and they must stay the same.
        found = words
        for word, chosen in self._replaced[::-1]:
            if word.dtype == words.dtype:
                found = jnp.where(words == word, chosen, found)
        return [found.reshape(results[0].shape)]
