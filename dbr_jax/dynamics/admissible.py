"""The best action among those that keep the state within some faces, by Lagrange's multipliers.

With the inward normals n, an action is admissible if μ·n ≥ 0 and σᵀn = 0. A multiplier m on the
first is the same as a gradient that is larger by m n, and one on the second as a larger Hessian.
So the search for the best of all actions serves here too, whatever its form.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.dynamics.base import in_noise
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.runtime.arrays import ROUNDING, Array, Flag, Scalar, State, Tree

if TYPE_CHECKING:
    from dbr_jax.dynamics.hamiltonian import Hamiltonian

_GROWTH, _MOST_GROWTHS = 8.0, 12  # Of a multiplier that is too small, from a tenth of the gradient.
_BISECTIONS = 10  # A blend of the last two actions does the rest.
_PROHIBITIVE = 1e7  # Times the size of the Hessian: the multiplier of the noise.
_QUIET = 1e-4  # Of the variance a little way inside, which is so far:
_INSIDE = 1e-2


_Sigma = Callable[[State], Array]


class Admissible(NamedTuple):
    action: Array
    price: State  # Σ m n: what a drift adds to the Hamiltonian, through the constraint.
    exists: Flag  # Otherwise the action is the one that comes nearest.


class _Side(NamedTuple):
    multipliers: Array
    action: Array


def best_admissible(
    hamiltonian: Hamiltonian,
    normals: Array,
    t: Scalar,
    x: State,
    gradient: State,
    hessian: Array | None,
) -> Admissible:
    """`normals` are unit rows, or zeros for the faces that do not count. It has no derivative."""
    own, normals, t, x, gradient, hessian = jax.lax.stop_gradient(
        (hamiltonian.replace(normals=None), normals, t, x, gradient, hessian)
    )
    sign, size = 1 - 2 * own.maximize, jnp.abs(gradient).max()
    if hessian is not None:
        across = normals.T @ normals if hessian.ndim == 2 else jnp.sum(normals**2, axis=0)
        curvature = jnp.abs(hessian).max() + size / (1 + jnp.abs(x).max()) + ROUNDING
        hessian += sign * _PROHIBITIVE * curvature * across

    def side(multipliers: Array) -> _Side:
        return _Side(multipliers, own.best(t, x, gradient - sign * multipliers @ normals, hessian))

    def inwards(action: Array) -> Array:
        """Negative for each face that the action leads through."""
        drift, at_rest = (own.drift(t, x, a) for a in (action, own.reference))
        slack = ROUNDING * jnp.abs(normals) @ jnp.abs(at_rest)
        return jnp.nan_to_num(normals @ drift + slack, nan=-1)

    def narrowed(state: Tree) -> Tree:
        """Each multiplier grows until it suffices, and is then bisected."""
        turn, low, high, halvings = state
        is_open = jnp.isinf(high)
        grown = jnp.maximum(_GROWTH * low, (turn > 0) * (size / 10 + ROUNDING))
        tried = jnp.where(is_open, grown, (low + high) / 2)
        suffices = inwards(side(tried).action) >= 0
        low, high = jnp.where(suffices, low, tried), jnp.where(suffices, tried, high)
        return turn + 1, low, high, halvings + ~is_open

    def goes_on(state: Tree) -> Array:
        turn, _, high, halvings = state
        return ((high > 0) & (halvings < _BISECTIONS)).any() & (turn < _MOST_GROWTHS + _BISECTIONS)

    zeros = jnp.zeros(len(normals), gradient.dtype)
    _, low, high, _ = jax.lax.while_loop(goes_on, narrowed, (0, zeros, zeros + jnp.inf, zeros))
    ends = jax.lax.map(side, jnp.stack([low, jnp.where(jnp.isinf(high), low, high)]))
    outer, inner = ends.action
    if own.choices is None:
        # Each entry of the action goes as far outwards as the faces that it acts on allow.
        shares = finite_or_zero(inwards(inner) / (inwards(inner) - inwards(outer))).clip(0, 1)
        effects = jnp.abs(jax.jacfwd(lambda a: normals @ own.drift(t, x, a))(inner))
        effects *= (high > 0)[:, None]
        blend = inner + finite_or_zero(shares @ effects / effects.sum(axis=0)) * (outer - inner)
        slack = ROUNDING * jnp.abs(normals) @ jnp.abs(own.drift(t, x, own.reference))
        inner = jnp.where((inwards(blend) + slack >= -inwards(inner) / 100).all(), blend, inner)
    sigma, usual = (functools.partial(_sigma, own, t, a) for a in (inner, own.box.inner))
    exists = jnp.all(inwards(ends.action[1]) >= 0) & keeps_inside(0 * x, sigma, usual, normals, x)
    return Admissible(inner, -sign * ends.multipliers[1] @ normals, exists)


def _sigma(hamiltonian: Hamiltonian, t: Scalar, action: Array, x: State) -> Array:
    return hamiltonian.sigma_function(t, x, action)


def keeps_inside(drift: State, sigma: _Sigma, usual: _Sigma, normals: Array, x: State) -> Flag:
    """Whether neither leads out. The noise is judged beside the `usual` one a little way inside."""
    inside = x + _INSIDE * (1 + jnp.abs(normals @ x)) @ normals
    here, there = (jnp.sum(in_noise(s, normals) ** 2, axis=1) for s in (sigma(x), usual(inside)))
    return (here <= _QUIET * there).all() & (normals @ drift >= -_QUIET * jnp.sqrt(there)).all()
