"""Keeps the slopes of maxima and minima right, however XLA fuses them.

JAX finds the largest entry by comparing each with the maximum. XLA may compute an entry twice, once
with a fused multiply-add, and then none is equal to it: the slope is NaN. A stored entry is equal.
"""

from typing import Any

from dbr_jax.runtime.programs import stored
from dbr_jax.tracing.interpreter import Evaluation, Step, primitives

EXTREMES = frozenset({"reduce_max", "reduce_min"})


class StoringOperands(Evaluation):
    def step(self, step: Step, inputs: list[Any]) -> list[Any]:
        if step.name in EXTREMES:
            return step(*stored(inputs))
        holds_one = any(EXTREMES.intersection(primitives(each)) for each in step.programs)
        return super().step(step, inputs) if holds_one and not step.has_rule else step(*inputs)
