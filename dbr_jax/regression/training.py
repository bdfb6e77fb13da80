"""The one jitted training loop, shared by every scheme and every time step."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import optax
from flax import struct

from dbr_jax.runtime.arrays import Array, Index, Scalar, Tree, static
from dbr_jax.runtime.devices import Layout
from dbr_jax.runtime.programs import program, program_with_static

Loss = Callable[[Tree, Tree, Tree], Array]  # Of the weights, a context and one point.


class Trainer(struct.PyTreeNode):
    """The settings of the optimiser. The numbers are data, so changing them compiles nothing."""

    iterations: Index
    learning_rate: Scalar
    final_share: Scalar  # Of the learning rate, at the last iteration.
    optimizer: optax.GradientTransformation | None = static()

    def build(self) -> optax.GradientTransformation:
        if self.optimizer is not None:
            return self.optimizer
        cosine = optax.cosine_decay_schedule(1.0, decay_steps=1)

        def rate(count: Index) -> Array:
            share = cosine(count / self.iterations)
            return self.learning_rate * (self.final_share + (1 - self.final_share) * share)

        # A flat parameter vector makes each update one kernel instead of one for each array.
        return optax.flatten(optax.adam(rate, b2=0.99))


class Batches(NamedTuple):
    """Some of a block, whose arrays have shape (batches, points, ...)."""

    block: Tree
    first: int
    used: int


def train(
    loss: Loss,
    trainer: Trainer,
    layout: Layout,
    weights: Tree,
    context: Tree,
    data: Sequence[Batches],
) -> Tree:
    """Minimises the mean of `loss` over the points. Iterations cycle through the batches."""
    left, trainer = int(trainer.iterations), layout.put(trainer)
    state = fit_optimizer_state(trainer, weights)
    for block, first, count in itertools.cycle(data):
        if not left:
            break
        iterations = left if len(data) == 1 else min(left, count)
        numbers = layout.put((first, count, iterations))
        weights, state = fit_weights(loss, trainer, weights, state, context, block, *numbers)
        left -= iterations
    return weights


@program
def fit_optimizer_state(trainer: Trainer, weights: Tree) -> optax.OptState:
    return trainer.build().init(weights)


@program_with_static("loss")
def fit_weights(
    loss: Loss,
    trainer: Trainer,
    weights: Tree,
    state: optax.OptState,
    context: Tree,
    block: Tree,
    first: Index,
    count: Index,
    iterations: Index,
) -> tuple[Tree, optax.OptState]:
    optimizer = trainer.build()

    def iterate(index: Array, carry: tuple[Tree, optax.OptState]) -> tuple[Tree, optax.OptState]:
        weights, state = carry
        batch = jax.tree.map(lambda array: array[first + index % count], block)
        gradient = jax.grad(lambda w: jax.vmap(lambda point: loss(w, context, point))(batch).mean())
        updates, state = optimizer.update(gradient(weights), state, weights)
        return optax.apply_updates(weights, updates), state

    return jax.lax.fori_loop(0, iterations, iterate, (weights, state))
