"""The optimiser's steps on one round of labels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from dbr_jax.numerics.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.runtime.arrays import Array, Batch, Scalar, Tree
from dbr_jax.runtime.programs import program, program_with_static
from dbr_jax.runtime.randomness import as_key
from dbr_jax.whole_paths.labels import Labelled, mean_by_step
from dbr_jax.whole_paths.model import Frame, Slice
from dbr_jax.whole_paths.polynomials import Polynomials
from dbr_jax.whole_paths.scheme import WholePaths

TIMES = 8  # Of a batch. Points at one time share their weights, so products are of matrices.
_FLATTEST = 0.1  # Of the usual squared gradient: errors are relative to no less.
_EXACT = 1e-12  # A squared relative error that is rounding.
_BY_NOISE = 0.75  # Quiet times count for more, but not in full, since the model errs there too.
_ADAM = optax.scale_by_adam(b2=0.99)


class Learner(NamedTuple):
    coefficients: Tree
    average: Tree  # Of the recent ones. It has less noise, and is the model.
    optimiser: Tree


class Settings(NamedTuple):
    learning_rate: Scalar
    averaging: Scalar  # The share of each iteration.
    value_weight: Scalar
    outlying: Scalar


@program
def start(
    scheme: WholePaths, polynomials: Polynomials, frames: Frame, key: Array
) -> tuple[Learner, Slice]:
    problem, count = scheme.problem, polynomials.terms.shape[1]
    given = (problem.terminal, problem.chart, jax.tree.map(lambda a: a[0], frames), problem.x0)
    weights = scheme.ansatz.init(as_key(key), *given)["params"]
    first = jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype).at[0].set(a), weights)
    slices = Slice(weights=polynomials.weights(first), frame=frames)
    return Learner(first, first, _ADAM.init(first)), slices


@program_with_static("iterations", "points")
def fit_round(
    scheme: WholePaths,
    polynomials: Polynomials,
    iterations: int,
    points: int,
    learner: Learner,
    frames: Frame,
    paths: Labelled,
    settings: Settings,
    key: Array,
) -> tuple[Learner, Slice]:
    """A pseudo-Huber loss, with `points` at each of a batch's times.

    It leaves out u's constant at each time, which is set from the mean error instead.
    """
    (steps, count), sizes = paths.counts.shape, frames["size"][:-1]
    units = jax.vmap(jax.vmap(scheme.problem.chart.unit))(paths.x) * frames["scale"][:-1, None]

    def typical(slopes: Batch) -> Array:
        """(steps, n): the median squared length, in the frame's units."""
        squares = jnp.sum((slopes * units[:, :, None]) ** 2, axis=3) / sizes[:, None] ** 2
        return finite_or_zero(
            jnp.nanmedian(jnp.where(paths.counts[..., None], squares, jnp.nan), 1)
        )

    # Most of an anchored model's gradient is the anchor's, which needs no fit.
    energy = typical(paths.model.gradient) * ("anchor" not in frames)
    energy += _FLATTEST * (energy.mean(axis=0, keepdims=True) + 1)
    errors = typical(paths.labels.gradient - paths.model.gradient) / energy
    errors += _FLATTEST * errors.mean(axis=0, keepdims=True) + _EXACT
    outlying = jnp.square(settings.outlying) * errors

    def loss_at(weights: Tree, step: Array, rows: Array) -> Scalar:
        own = Slice(weights=weights, frame=jax.tree.map(lambda a: a[step], frames))
        x, labels, counts, unit = jax.tree.map(
            lambda a: a[step, rows], (paths.x, paths.labels, paths.counts[..., None], units)
        )
        u = jax.vmap(lambda x: value_and_jacobian(lambda x: scheme.y(own, 0.0, x), x))(x)
        in_value = u.value - labels.value
        in_value -= jnp.sum(counts * in_value, 0, keepdims=True) / jnp.maximum(counts.sum(), 1)
        in_slope = (u.gradient - labels.gradient) * unit[:, None]
        squares = counts * (jnp.sum(in_slope**2, axis=2) + settings.value_weight * in_value**2)
        relative = squares / (sizes[step] ** 2 * energy[step] * outlying[step])[None]
        emphasis = (outlying[step] / jnp.mean(outlying, axis=0)) ** _BY_NOISE
        return jnp.mean(jnp.sqrt(1 + relative), axis=0) @ emphasis

    def loss(coefficients: Tree, at: Array, rows: Array) -> Scalar:
        weights = jax.tree.map(lambda a: a[at], polynomials).weights(coefficients)
        return jnp.mean(jax.vmap(loss_at)(weights, at, rows))

    def iterate(old: Learner, batch: tuple[Array, Array]) -> tuple[Learner, None]:
        slope = finite_or_zero(jax.grad(loss)(old.coefficients, *batch))
        rate = settings.learning_rate
        direction, optimiser = _ADAM.update(slope, old.optimiser)
        new = optax.apply_updates(old.coefficients, jax.tree.map(lambda a: -rate * a, direction))
        average = optax.incremental_update(new, old.average, settings.averaging)
        return Learner(new, average, optimiser), None

    of_times, of_rows = jax.random.split(as_key(key))
    strata = jnp.arange(TIMES)[None] + jax.random.uniform(of_times, (iterations, TIMES))
    at = jnp.minimum((strata * steps / TIMES).astype(int), steps - 1)
    rows = jax.random.randint(of_rows, (iterations, TIMES, points), 0, count)
    learner = jax.lax.scan(iterate, learner, (at, rows))[0]
    gaps = jnp.pad(mean_by_step(paths, paths.labels.value - paths.model.value), ((0, 1), (0, 0)))
    frames = frames.copy()
    frames["offset"] += gaps
    return learner, Slice(weights=polynomials.weights(learner.average), frame=frames)
