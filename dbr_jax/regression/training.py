"""The one jitted fit, shared by every scheme and every time step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import optax
from flax import struct

from dbr_jax.runtime.compiling import large_kernel

Loss = Callable[[Any, Any, Any], jax.Array]


class Trainer(struct.PyTreeNode):
    """The settings of the optimiser. The numbers are data, so changing them compiles nothing."""

    iterations: Any
    learning_rate: Any
    final_share: Any  # Of the learning rate, at the last iteration.
    optimizer: optax.GradientTransformation | None = struct.field(pytree_node=False)

    def build(self) -> optax.GradientTransformation:
        if self.optimizer is not None:
            return self.optimizer
        cosine = optax.cosine_decay_schedule(1.0, decay_steps=1)

        def rate(count: Any) -> Any:
            share = cosine(count / self.iterations)
            return self.learning_rate * (self.final_share + (1 - self.final_share) * share)

        # A flat parameter vector makes each update one kernel instead of one for each array.
        return optax.flatten(optax.adam(rate, b2=0.99))


@functools.partial(large_kernel, static_argnames=("loss",))
def fit(
    loss: Loss, trainer: Trainer, weights: Any, context: Any, data: Any
) -> tuple[Any, jax.Array]:
    """Minimises the mean of `loss(weights, context, point)` over the points of `data`.

    The arrays in `data` have shape (batches, points, ...); iterations cycle through the batches.
    Returns the weights and the loss on the last batch.
    """
    optimizer = trainer.build()
    batches = len(jax.tree.leaves(data)[0])

    def iterate(count: jax.Array, carry: Any) -> Any:
        weights, state, _ = carry
        batch = jax.tree.map(lambda array: array[count % batches], data)
        value, gradient = jax.value_and_grad(
            lambda w: jax.vmap(lambda point: loss(w, context, point))(batch).mean()
        )(weights)
        updates, state = optimizer.update(gradient, state, weights)
        return optax.apply_updates(weights, updates), state, value

    start = (weights, optimizer.init(weights), 0 * trainer.learning_rate)
    weights, _, value = jax.lax.fori_loop(0, trainer.iterations, iterate, start)
    return weights, value
