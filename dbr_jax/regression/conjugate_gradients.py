"""Preconditioned conjugate gradients, for all outputs at once. Each has a row of flat weights."""

from collections.abc import Callable
from typing import NamedTuple

from dbr_jax.runtime import resident
from dbr_jax.runtime.arrays import Array, Index

_LEAST_GAIN = 2e-3  # Two iterations in a row that remove a smaller share of the loss are the last.
_ROUNDING = 1e-11  # A relative loss that float32 cannot tell from zero.
_DAMPING = 1e-4  # Without it, rounding would drive weights that cancel each other far apart.


class _State(NamedTuple):
    weights: Array
    pull: Array
    loss: Array
    search: Array
    m_search: Array  # These two are products with the preconditioner,
    m_moved: Array  # the second of the change of the weights.
    promise: Array
    # (iterations, n, size). Each new slope is orthogonal to the earlier ones, but for rounding.
    # Left in, that triples with each iteration, and soon steers the fit.
    slopes: Array
    duals: Array
    done: Index
    slow: Index  # Iterations in a row.


def minimise(
    residual: Callable[[Array, bool], tuple[Array, Array]],
    penalty: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    weights: Array,
    iterations: int,
) -> tuple[Array, Index]:
    """Minimises |goal − A w|² + penalty(w) + damping · |w − `weights`|², and counts the residuals.

    `residual` gives the pull and the square of goal − A w, or if told so of −A w alone.
    The last norm is that of the preconditioner M, whose products follow from the recurrence.
    """
    if not iterations:
        return weights, 0
    xp = resident.namespace()

    def dot(first: Array, second: Array) -> Array:
        return xp.vecdot(first, second)[..., None]

    def ratio(numerator: Array | float, denominator: Array) -> Array:
        return xp.nan_to_num(numerator / denominator, posinf=0, neginf=0)

    def iterate(own: _State) -> _State:
        downhill = own.pull - penalty(own.weights) - _DAMPING * own.m_moved
        slopes, duals = (
            resident.first_rows(rows, own.done).swapaxes(0, 1) for rows in (own.slopes, own.duals)
        )
        downhill -= xp.vecmat(xp.matvec(duals, downhill), slopes)
        direction = precondition(downhill)
        promise = dot(downhill, direction)
        memory = ratio(promise, own.promise)
        search, m_search = direction + memory * own.search, downhill + memory * own.m_search
        change, square = residual(search, False)
        curvature = square[:, None] + dot(penalty(search) + _DAMPING * m_search, search)
        length = ratio(promise, curvature).clip(min=0)
        loss = own.loss + length * (length * square[:, None] - 2 * dot(own.pull, search))
        gains = (length * promise > _LEAST_GAIN * xp.maximum(loss, 0) + _ROUNDING).any()
        return _State(
            own.weights + length * search,
            own.pull + length * change,
            loss,
            search,
            m_search,
            own.m_moved + length * m_search,
            promise,
            resident.with_row(own.slopes, own.done, downhill),
            resident.with_row(own.duals, own.done, direction * ratio(1.0, promise)),
            own.done + 1,
            (own.slow + 1) * ~gains,
        )

    pull, loss = residual(weights, True)
    loss, zeros, kept = loss[:, None], xp.zeros_like(pull), xp.zeros((2, iterations, *pull.shape))
    none = xp.zeros((), int)
    first = _State(
        weights, pull, loss, zeros, zeros, zeros, loss + xp.inf, kept[0], kept[1], none, none
    )
    last = resident.loop(lambda own: (own.done < iterations) & (own.slow < 2), iterate, first)
    return last.weights, last.done + 1
