"""Solves for the model's linear weights, on values and gradients together.

Each point gives d + 1 equations, so a few thousand points fix tens of thousands of weights, by
preconditioned conjugate gradients. The last batch is held back. It has each of its points twice,
with independent labels, which tells the error of the fit from the noise of the labels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from dbr_jax.regression import splines
from dbr_jax.regression.design import Blocks, Design, fixed_signs, invert_blocks, linearize
from dbr_jax.regression.model import Labels, Model, Params
from dbr_jax.runtime.compiling import stored
from dbr_jax.traced.calculus import finite_or_zero
from dbr_jax.traced.problem import Problem

MOST_ITERATIONS = 40
_LEAST_GAIN = 2e-3  # Two iterations in a row that remove a smaller share of the loss are the last.
_ROUNDING = 1e-11  # A relative loss that float32 cannot tell from zero.
_LONGEST_STEP = 1e3  # A longer one only follows rounding, along weights that cancel each other.
_STIFFNESS = (0.3, 1e4)  # From what bridges empty cells, to what leaves a cubic.
_FASTEST_STIFFENING = 4  # In one fit, since the estimate is noisy.
_VALUE_WEIGHTS = (0.3, 100)
_CHANCE = 2  # Standard errors by which a misfit must exceed what noise explains.


class Settings(NamedTuple):
    trust: Any  # Factors on the importance of values and of gradients.
    iterations: Any  # At most.


class Quality(NamedTuple):
    """Mean squares, relative to that of the gradient; for a system, of the worst output."""

    loss: Any  # Of values and gradients, on the points that were fitted.
    misfit: Any  # What the model cannot hold of the gradient, as far as noise lets that be seen.
    scatter: Any  # The error that is due to having few points and noisy labels.


class _State(NamedTuple):
    iteration: Any
    done: Any
    was_slow: Any
    loss: Any
    promise: Any  # The preconditioned square of the loss's gradient.
    level: Any  # The mean of the fit's values.
    linear: Params
    search: Params
    errors: Labels


def solve(
    model: Model,
    problem: Problem,
    settings: Settings,
    params: Params,
    t: Any,
    h: Any,
    x: jax.Array,
    labels: Labels,
) -> tuple[Params, jax.Array, Quality]:
    """Fits on points of shape (batches, points, d). Also returns the balance for `Model.loss`."""
    batches, dictionary = len(x), model.dictionary
    # Points first, so that an array that is split over devices stays split.
    x, labels = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), (x, labels))
    count = len(x) - len(x) // batches
    used = (jnp.arange(len(x)) % batches < batches - 1) / count
    coordinates = jax.vmap(lambda x: dictionary.coordinates(problem, x))(x)
    metric = jax.vmap(lambda x: dictionary.metric(problem, x))(x)
    if metric is not None:
        labels = labels._replace(gradient=labels.gradient * metric[:, None])
    scale, value_weight = _sizes(labels, batches, dictionary.rank)
    params = model.settle(problem, params, t, x, used @ coordinates, scale)

    unit = jax.vmap(lambda x: dictionary.unit(problem, x))(x)
    encode = jax.vmap(lambda x: model.features(problem, params, t, x)[:4])
    (splined, weighted, output, gates), push, pull = linearize(encode, x, unit)
    tables, knots = splines.move(
        params["linear"]["table"],
        splines.Knots(**params["knots"]),
        splined,
        jnp.sqrt(h / problem.horizon),
        has_strays=problem.leaps is not None,
    )
    place = stored(jax.vmap(lambda a: splines.locate(knots, tables.shape[-1], a))(splined))
    offset, means = coordinates - params["origin"][None], used @ weighted
    along, centred = offset @ dictionary.basis, weighted - means[None]
    design = Design(dictionary, offset, along, place, centred, output, gates, metric, push, pull)
    importance = settings.trust * jnp.stack([value_weight.mean(), 1])
    signs = stored(fixed_signs(x.shape, x.dtype))
    blocks = invert_blocks(design, knots, params["stiffness"], used, importance, signs)

    def fit_output(case: tuple[Params, Labels, jax.Array, jax.Array]) -> Any:
        start, labels, on_output, size = case
        start = {name: array / size for name, array in start.items() if name != "constant"}
        level = labels.value[0] + used @ (labels.value - labels.value[0])
        goal = Labels((labels.value - level) / size, labels.gradient / size)
        weights = (used, importance, signs[:, 0])
        end = _descend(design, blocks, *weights, settings.iterations, start, on_output / size, goal)
        linear = optax.tree.scale(size, end.linear)
        constant = level + (
            size * (used @ end.errors.value - end.level) - means @ linear["readout"]
        )

        penalties = jnp.sum(end.linear["table"] * blocks.penalty(end.linear)["table"], axis=1)
        noise = end.loss / (dictionary.rank * count)
        stiffening = noise * blocks.fair_penalty / (penalties + 1e-30)
        twins = _twins(end.errors.gradient, batches)
        # Splines that outnumber the directions each claim some of the same noise.
        scatter = end.promise / max(len(penalties) / dictionary.rank, 1) ** 0.5
        quality = Quality(end.loss, _misfit(*twins, scatter), scatter)
        return linear | {"constant": constant}, stiffening, quality

    by_output = Labels(labels.value.T, labels.gradient.swapaxes(0, 1))
    cases = (params["linear"] | {"table": tables}, by_output, jnp.diag(params["scale"]), scale)
    linear, stiffening, quality = jax.lax.map(fit_output, cases)
    stiffness = params["stiffness"] * stiffening.min(axis=0).clip(0, _FASTEST_STIFFENING)
    fitted = {"linear": linear, "knots": knots._asdict(), "stiffness": stiffness.clip(*_STIFFNESS)}
    balance = jnp.sqrt(importance)[:, None] / scale[None]
    return params | fitted, balance, jax.tree.map(jnp.max, quality)


def _descend(
    design: Design,
    blocks: Blocks,
    used: jax.Array,
    importance: jax.Array,
    flips: jax.Array,
    iterations: Any,
    start: Params,
    on_output: jax.Array,
    goal: Labels,
) -> _State:
    """Conjugate gradients from `start`. The `promise` that it ends with is the fit's scatter.

    So that the design compiles only once, the first pass of the loop takes the warm start as its
    step, and the last one flips the errors' signs at random and sees how far they move the fit.
    """

    def weigh(errors: Labels) -> Labels:
        return Labels(
            importance[0] * used * errors.value, importance[1] * used[:, None] * errors.gradient
        )

    def square(errors: Labels) -> jax.Array:
        # Flattening the weighted gradients for one product would take a third of an iteration.
        steepness = errors.gradient**2 @ jnp.ones(errors.gradient.shape[1])
        return used @ (importance[0] * errors.value**2 + importance[1] * steepness)

    def iterate(state: _State) -> _State:
        first = state.iteration == 0
        change = design.predict(state.search, jnp.where(first, on_output, 0))
        mean = used @ change.value  # The constant takes it up.
        change = change._replace(value=change.value - mean)
        curvature = square(change) + _dot(state.search, blocks.penalty(state.search))
        length = jnp.where(
            first, 1, finite_or_zero(state.promise / curvature).clip(0, _LONGEST_STEP)
        )
        linear = optax.tree.add_scale(state.linear, length, state.search)
        errors = optax.tree.add_scale(state.errors, -length, change)
        centred = errors._replace(value=errors.value - used @ errors.value)
        pulls, loss, level = weigh(centred), square(centred), state.level + length * mean
        slow = ~first & ~(length * state.promise > _LEAST_GAIN * loss + _ROUNDING)
        done = (slow & state.was_slow) | (state.iteration >= iterations)

        signs = jnp.where(done, flips, 1)
        downhill = design.gather(linear, signs * pulls.value, signs[:, None] * pulls.gradient)
        downhill = optax.tree.add_scale(downhill, done - 1.0, blocks.penalty(linear))
        direction = blocks.solve(downhill)
        promise = _dot(downhill, direction)
        memory = jnp.where(first, 0, finite_or_zero(promise / state.promise))
        search = optax.tree.add_scale(direction, memory, state.search)
        return _State(state.iteration + 1, done, slow, loss, promise, level, linear, search, errors)

    zero, no = jnp.zeros((), goal.value.dtype), jnp.asarray(False)
    state = _State(0, no, no, zero, zero, zero, jax.tree.map(jnp.zeros_like, start), start, goal)
    return jax.lax.while_loop(lambda state: ~state.done, iterate, state)


def _misfit(first: jax.Array, second: jax.Array, scatter: jax.Array) -> jax.Array:
    """From the errors at twin points, which share their misfit and not their noise."""
    noise = jnp.sum((first - second) ** 2, axis=1) / 2
    chance = jnp.sqrt(noise.var() / (2 * len(noise)))
    return jnp.maximum(jnp.sum(first * second, axis=1).mean() - _CHANCE * chance - scatter, 0)


def _dot(first: Any, second: Any) -> jax.Array:
    products = jax.tree.map(lambda a, b: a.reshape(-1) @ b.reshape(-1), first, second)
    return jax.tree.reduce(jnp.add, products)


def _sizes(labels: Labels, batches: int, rank: int) -> tuple[jax.Array, jax.Array]:
    """The size of each output's gradient, and the weight of its values beside its gradients."""
    largest = jnp.maximum(jnp.abs(labels.value).max(axis=0), 1e-30)
    rounding = 100 * jnp.finfo(largest.dtype).eps
    variance = (labels.value / largest[None]).var(axis=0) + rounding**2
    steepness = jnp.sum((labels.gradient / largest[None, :, None]) ** 2, axis=2).mean(axis=0)
    steepness += 1e-2 * variance
    # Each counts inversely to its noise, within a range about what suits a function that is
    # equally rough in all directions. A value carries the noise of all directions at once.
    usual = steepness / (variance + 0.1 * steepness) / rank**0.5
    value_noise, slope_noise = (
        jnp.sum(jnp.subtract(*_twins(array / largest[None, :, None], batches)) ** 2, axis=(0, 2))
        for array in (labels.value[..., None], labels.gradient)
    )
    measured = (slope_noise / rank + 1e-30) / (value_noise + 1e-30)
    return largest * jnp.sqrt(steepness), measured.clip(*(usual * end for end in _VALUE_WEIGHTS))


def _twins(array: jax.Array, batches: int) -> tuple[jax.Array, jax.Array]:
    """The first and the second of each pair of points that is held back."""
    held_back = array.reshape(-1, batches, *array.shape[1:])[:, -1]
    return held_back[: len(held_back) // 2 * 2 : 2], held_back[1::2]
