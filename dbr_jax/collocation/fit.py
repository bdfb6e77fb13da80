"""One step of Levenberg and Marquardt's method, on any conditions that a model should meet."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from dbr_jax.collocation.model import Model
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.runtime.arrays import Array, Batch, Scalar, Tree
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program

CHUNK = 512  # Points whose rows are held at once.
FIRST_DAMPING = 1e-4  # Of the mean curvature of the loss.
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1.0  # Float32 allows no less.
_TRIED = np.array([0.25, 1.0, 5.0])  # Times the last damping.
_OUTLYING = 5.0  # Times the mean size of a residual. Beyond it the loss grows only linearly.


class Rows(NamedTuple):
    """One kind of condition.

    Attributes:
        residual: A pytree that gives a number from the model and one point.
        points: Stacked over chunks, and then over their points.
        tested: Another chunk, on which steps are compared.
    """

    residual: Callable[[Model, Tree], Scalar]
    points: Batch
    tested: Batch


class Fitted(NamedTuple):
    model: Model
    damping: float
    misfit: float  # The root mean square of the first kind's residuals, before the step.


def fit_step(model: Model, kinds: list[Rows], damping: float) -> Fitted:
    """It stays where it is if no step helps."""
    found = [_normal_equations(model, rows) for rows in kinds]
    dampings = (damping * _TRIED).clip(_LEAST_DAMPING, _MOST_DAMPING)
    candidates = _candidates(model, [each[:2] for each in found], dampings.astype(model.frame.knots.dtype))
    scales = [each[2] for each in found]
    tested = [_losses(candidates, model, rows._replace(points=None), s) for rows, s in zip(kinds, scales, strict=True)]
    losses = np.nan_to_num(np.sum(fetch(tested), axis=0), nan=np.inf)
    best = int(losses.argmin())
    damping = dampings[best - 1] if best else dampings[-1]
    weights = jax.tree.map(lambda array: array[best], fetch(candidates))
    return Fitted(model.replace(weights=weights), float(damping), float(fetch(tested[0])[0]) ** 0.5)


@program
def _normal_equations(model: Model, rows: Rows) -> tuple[Array, Array, Scalar]:
    """JᵀJ and Jᵀr for each point, and the size from which a residual is an outlier."""

    def row(point: Tree) -> tuple[Scalar, Array]:
        value, slopes = jax.value_and_grad(lambda w: rows.residual(model.replace(weights=w), point))(model.weights)
        return finite_or_zero((value, ravel_pytree(slopes)[0] * jnp.isfinite(value)))

    def add(total: tuple[Array, Array, Array], points: Batch) -> tuple[tuple[Array, ...], None]:
        values, slopes = jax.vmap(row)(points)
        scale = _OUTLYING * jnp.mean(jnp.abs(values)) + 1e-18
        roots = (1 + (values / scale) ** 2) ** -0.25
        slopes *= roots[:, None]
        return (total[0] + slopes.T @ slopes, total[1] + (roots * values) @ slopes, total[2] + scale), None

    chunks, count = jax.tree.leaves(rows.points)[0].shape[:2]
    zeros = (jnp.zeros((model.count,) * 2), jnp.zeros(model.count), jnp.zeros(()))
    matrix, slope, scale = jax.lax.scan(add, zeros, rows.points)[0]
    return matrix / (chunks * count), slope / (chunks * count), scale / chunks


@program
def _candidates(model: Model, equations: list[tuple[Array, Array]], dampings: Array) -> Tree:
    """The weights as they are, and after a step with each damping."""
    matrix, slope = (functools.reduce(jnp.add, each) for each in zip(*equations, strict=True))
    flat, unflatten = ravel_pytree(model.weights)
    curvatures = jnp.diag(matrix)
    metric = curvatures.mean() + curvatures

    def stepped(damping: Scalar) -> Array:
        root = jnp.linalg.cholesky(matrix + jnp.diag(damping * metric), symmetrize_input=False)
        return flat - jax.scipy.linalg.cho_solve((root, True), slope)

    return jax.vmap(unflatten)(jnp.concatenate([flat[None], jax.lax.map(stepped, dampings)]))


@program
def _losses(candidates: Tree, model: Model, rows: Rows, scale: Scalar) -> Array:
    """Of the equation as it is linearised about the model. A better policy may miss it by more."""

    def residuals(weights: Tree) -> Array:
        def at(share: Scalar) -> Array:
            between = model.towards(weights, share)
            return jax.vmap(functools.partial(rows.residual, between))(rows.tested)

        return jnp.add(*jax.jvp(at, (0.0,), (1.0,)))

    values = jax.lax.map(residuals, candidates)
    values = jnp.where(jnp.isfinite(values[:1]), values, 0)
    return jnp.mean(2 * values**2 / (1 + jnp.sqrt(1 + (values / scale) ** 2)), axis=1)
