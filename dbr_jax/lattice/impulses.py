"""The best impulse from each node. The table is read linearly, which keeps the scheme monotone."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dbr_jax.lattice.geometry import Lattice
from dbr_jax.lattice.interpolation import LINEAR
from dbr_jax.runtime.arrays import TINY, Array, Index, Scalar, State
from dbr_jax.stepping.problem import Problem

_ROUNDING = 1e-6  # Of a state, which the user's `move` may have in float32.
_STRAY_WEIGHT = 1e-3  # That such rounding may put on a node outside the domain.


class Acts(NamedTuple):
    """For each component and node, (n, N), with any further axes last."""

    action: Array
    move: Array
    places: Array  # The nodes around the landing,
    weights: Array  # whose weights are zero if the path ends there.
    collected: Array
    is_acting: Array

    def gain(self, u: Array) -> Array:
        """M u − u under these actions, or zero where there is none."""
        landed = jnp.sum(jax.vmap(jnp.take)(u, self.places) * self.weights, axis=2)
        return jnp.where(self.is_acting, self.collected + landed - u, 0)

    def matrix(self) -> sparse.csr_array:
        """On the host: the slope of `gain`, with the components one after another."""
        (n, nodes), is_acting = self.is_acting.shape, np.ravel(self.is_acting)
        columns = self.places + nodes * np.arange(n)[:, None, None]
        rows = np.broadcast_to(np.arange(n * nodes).reshape(n, nodes, 1), columns.shape)
        kept = np.asarray(self.is_acting[..., None] & (self.weights > 0))
        entries = (self.weights[kept], (rows[kept], columns[kept]))
        return sparse.csr_array(entries, (n * nodes,) * 2) - sparse.diags_array(1.0 * is_acting)


def best_acts(
    problem: Problem, lattice: Lattice, t: Scalar, u: Array, earlier: Array | None = None
) -> Acts:
    """No move may end beyond the box, or between a node and a face."""
    part, nodes, is_live = problem.intervener, lattice.nodes, jnp.asarray(lattice.is_live)
    assert part is not None
    ends = jnp.array(
        [[own[0], own[count - 1]] for own, count in zip(nodes.along, nodes.counts, strict=True)]
    ).T
    states, fixed = np.array(nodes.continuous), jax.lax.stop_gradient(u)

    def around(x: State) -> tuple[Array, Array]:
        places, weights = map(jnp.stack, nodes.stencil(x, LINEAR))
        live = weights * is_live[places]
        in_box = (jnp.abs(x - x.clip(*ends)) <= _ROUNDING * jnp.abs(ends).max(axis=0)).all()
        return places, live / jnp.where(
            in_box & (live.sum() > 1 - _STRAY_WEIGHT), live.sum(), jnp.nan
        )

    def at(component: Index, node: Index, x: State, cells: Array, earlier: Array | None) -> Acts:
        here = fixed[component, node]

        def later(target: State) -> Scalar:
            places, weights = around(target)
            # Rounding can swallow a very short move, and keep its payment.
            is_near = jnp.maximum(1 - jnp.abs(target - x) / cells, 0).min()
            return (
                fixed[component, places] @ weights
                - part.sign * is_near * _ROUNDING * scale[component]
            )

        action = part.best(problem, later, component, t, x, earlier)
        outcome = part.outcome(problem, t, x, action)
        gain = part.sign * (outcome.worth(later, component) - here)
        places, weights = around(outcome.landing.x)
        weights = jnp.where(outcome.landing.is_lost | jnp.isnan(gain), 0, weights)
        is_acting = is_live[node] & jnp.where(may_wait[node], gain > 0, ~jnp.isnan(gain))
        collected = jnp.where(is_acting, outcome.collected[component], 0)
        return Acts(action, outcome.landing.x - x, places, weights, collected, is_acting)

    may_wait = can_stay(problem, lattice, t)
    scale = jnp.abs(lattice.nodes.read(fixed, problem.x0, LINEAR))
    cells = jnp.full(lattice.x.shape, TINY).at[states].set(lattice.arms.min(axis=1))
    each = jax.vmap(jax.vmap(at, (None, 0, 1, 1, 0)), (0, None, None, None, 0))
    return each(jnp.arange(len(u)), jnp.arange(u.shape[1]), lattice.x, cells, earlier)


def can_stay(problem: Problem, lattice: Lattice, t: Scalar) -> Array:
    """For each node, whether a path can stay in the domain without an impulse."""
    anywhere = jnp.ones(len(lattice.is_live), bool)
    if (rim := lattice.rim) is None:
        return anywhere
    x = jnp.take(lattice.x, rim.places, axis=1, mode="clip").T
    found = jax.vmap(functools.partial(problem.can_stay, t))(x, rim.normals)
    return anywhere.at[rim.places].set(found, mode="drop")
