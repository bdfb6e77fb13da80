"""One step of Levenberg and Marquardt's method, on any conditions that a model should meet."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from dbr_jax.collocation.model import OF_UNITS, Model
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.runtime.arrays import Array, Batch, Scalar, Tree
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program

CHUNK = 512  # Points whose rows are held at once.
_ROWS_PER_WEIGHT, _LEAST_CHUNKS = 3, 8
FIRST_DAMPING = 1e-4  # Of the mean curvature of the loss.
_LEAST_DAMPING, _MOST_DAMPING = 1e-6, 1.0  # Float32 allows no less.
_TRIED = np.array([0.25, 1.5])  # Times the last damping.
_HOLDING_UNITS = 1e-5  # The damping of a step that is linear.
_IF_HELD = 3.0  # Times the last damping, if that step wins.
_FROZEN = 1e8
_OUTLYING = 5.0  # Times the mean size of a residual. Beyond it the loss grows only linearly.
# A fit is of implicit steps in an artificial time. Their pace is in the time in which paths settle.
FIRST_PACE, LAST_PACE = 0.3, 1e4
_EXACT, _WILD = 1e-5, 0.1  # A misfit that is rounding, and one that calls for shorter steps.
_PROGRESS, _PATIENCE = 0.9, 8  # A fit goes on while so many steps bring it below this share.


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

    @classmethod
    def of(cls, residual: Callable[..., Scalar], points: Batch, *fixed: Tree) -> "Rows":
        """The first chunk is held back. `residual` takes the `fixed` arguments first."""
        chunks = (jax.tree.map(lambda a, own=own: a[own], points) for own in (slice(1, None), 0))
        return LOCAL.put(cls(Partial(residual, *fixed), *chunks))

    @property
    def size(self) -> int:
        return CHUNK * len(jax.tree.leaves(self.points)[0])


class Fitted(NamedTuple):
    model: Model
    damping: float
    misfit: float  # The root mean square of the first kind's residuals, before the step.


def fit_step(model: Model, kinds: list[Rows], damping: float, only: Sequence[str] = ()) -> Fitted:
    """It stays where it is if no step helps. It may change `only` some of the weights."""
    found = [_normal_equations(model, rows) for rows in kinds]
    dampings = (damping * _TRIED).clip(_LEAST_DAMPING, _MOST_DAMPING)
    each = {
        name: np.append(dampings, _FROZEN if name in OF_UNITS else _HOLDING_UNITS)
        + _FROZEN * bool(only and name not in only)
        for name in model.weights
    }
    candidates = _candidates(model, [own[:2] for own in found], LOCAL.put(each))
    scales = [each[2] for each in found]
    tested = [
        _losses(candidates, model, rows._replace(points=None), s)
        for rows, s in zip(kinds, scales, strict=True)
    ]
    losses = np.nan_to_num(np.sum(fetch(tested), axis=0), nan=np.inf)
    best = int(losses.argmin())
    damping = (
        dampings[best - 1] if 0 < best <= len(dampings) else min(_IF_HELD * damping, _MOST_DAMPING)
    )
    weights = jax.tree.map(lambda array: array[best], fetch(candidates))
    return Fitted(model.replace(weights=weights), float(damping), float(fetch(tested[0])[0]) ** 0.5)


def chunks_for(model: Model) -> int:
    """With the one that is held back."""
    return 1 + max(_ROWS_PER_WEIGHT * model.count // CHUNK + 1, _LEAST_CHUNKS)


def each_chunk(function: Callable[..., Tree], *arrays: Batch) -> Batch:
    """On the host, so that a program compiles once for any number of chunks."""
    count = len(jax.tree.leaves(arrays)[0])
    chunks = (jax.tree.map(lambda array, k=k: array[k], arrays) for k in range(count))
    found = fetch([function(*LOCAL.put(chunk)) for chunk in chunks])
    return jax.tree.map(lambda *each: np.stack(each), *found)


@program
def values(model: Model, t: Batch, x: Batch) -> Batch:
    return jax.vmap(model)(t, x)


def next_pace(pace: float, misfits: list[float]) -> float:
    """Long steps are least squares, which from far off may end at a false solution."""
    is_wild = misfits[-1] > _WILD
    return float(np.clip(pace * (0.6 if is_wild else 1.5), FIRST_PACE, LAST_PACE))


def has_converged(pace: float, misfits: list[float]) -> bool:
    recent, before = misfits[-_PATIENCE:], misfits[-2 * _PATIENCE : -_PATIENCE]
    is_stalled = len(before) == _PATIENCE and np.mean(recent) > _PROGRESS * np.mean(before)
    return bool(is_stalled and pace > _PATIENCE) or misfits[-1] < _EXACT


@program
def _normal_equations(model: Model, rows: Rows) -> tuple[Array, Array, Scalar]:
    """JᵀJ and Jᵀr for each point, and the size from which a residual is an outlier."""

    def row(point: Tree) -> tuple[Scalar, Array]:
        value, slopes = jax.value_and_grad(
            lambda w: rows.residual(model.replace(weights=w), point)
        )(model.weights)
        return finite_or_zero((value, ravel_pytree(slopes)[0] * jnp.isfinite(value)))

    def add(total: Tree, points: Batch) -> tuple[Tree, None]:
        values, slopes = jax.vmap(row)(points)
        scale = _OUTLYING * jnp.mean(jnp.abs(values)) + 1e-18
        roots = (1 + (values / scale) ** 2) ** -0.25
        slopes *= roots[:, None]
        return (
            total[0] + slopes.T @ slopes,
            total[1] + (roots * values) @ slopes,
            total[2] + scale,
        ), None

    chunks, count = jax.tree.leaves(rows.points)[0].shape[:2]
    zeros = (jnp.zeros((model.count,) * 2), jnp.zeros(model.count), jnp.zeros(()))
    matrix, slope, scale = jax.lax.scan(add, zeros, rows.points)[0]
    return matrix / (chunks * count), slope / (chunks * count), scale / chunks


@program
def _candidates(model: Model, equations: list[tuple[Array, Array]], dampings: Tree) -> Tree:
    """The weights as they are, and after a step with each of their dampings."""
    matrix, slope = (functools.reduce(jnp.add, each) for each in zip(*equations, strict=True))
    flat, unflatten = ravel_pytree(model.weights)
    curvatures = jnp.diag(matrix)
    metric = jnp.mean(jnp.sqrt(curvatures)) ** 2 + curvatures

    def stepped(own: Tree) -> Array:
        damping = ravel_pytree(jax.tree.map(jnp.full_like, model.weights, own))[0]
        root = jnp.linalg.cholesky(matrix + jnp.diag(damping * metric), symmetrize_input=False)
        return flat - jax.scipy.linalg.cho_solve((root, True), slope)

    return jax.vmap(unflatten)(jnp.concatenate([flat[None], jax.lax.map(stepped, dampings)]))


@program
def _losses(candidates: Tree, model: Model, rows: Rows, scale: Scalar) -> Array:
    """Of the equation as it is linearised about the model. A better policy may miss it by more."""

    def residuals(weights: Tree) -> Array:
        def at(share: Scalar) -> Batch:
            between = model.towards(weights, share)
            return jax.vmap(functools.partial(rows.residual, between))(rows.tested)

        return jnp.add(*jax.jvp(at, (0.0,), (1.0,)))

    values = jax.lax.map(residuals, candidates)
    values = jnp.where(jnp.isfinite(values[:1]), values, 0)
    return jnp.mean(2 * values**2 / (1 + jnp.sqrt(1 + (values / scale) ** 2)), axis=1)
