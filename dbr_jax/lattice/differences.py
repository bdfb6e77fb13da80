"""The derivatives of a table u, of shape (n, N), at its nodes."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.lattice.geometry import EDGE, OPEN, Lattice
from dbr_jax.runtime.arrays import Array, Scalar
from dbr_jax.runtime.programs import stored
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain, Restraint


class Along(NamedTuple):
    """One continuous state. Each pair is for the link downwards and that upwards."""

    slopes: tuple[Array, Array]
    slope: Array  # Central.
    curvature: Array
    near: tuple[Array, Array]  # The curvature at the other end.


class Differences(NamedTuple):
    along: list[Along]
    # For two rows of `along`: the mixed derivative, as suits a negative and a positive correlation.
    across: dict[tuple[int, int], tuple[Array, Array]]
    leaks: Array | None  # Shaped like the links: how far a ghost falls short of following u.


def differences(
    problem: Problem, lattice: Lattice, t: Scalar, u: Array, with_mixed: bool = True
) -> Differences:
    at_faces, leaks = _at_faces(problem, lattice, t, u)
    along = [_along(lattice, row, u, at_faces) for row in range(len(lattice.links))]
    pairs = itertools.combinations(range(len(along) * with_mixed), 2)
    across = {(i, j): _across(lattice, i, j, along[j].slopes) for i, j in pairs}
    return Differences(along, across, leaks)


def continued(lattice: Lattice, u: Array, found: Differences) -> Array:
    """u with values at the nodes beyond a face, so that it can be read up to that face."""
    if lattice.nearest is None or lattice.offsets is None:
        return u
    nearest, offsets = lattice.nearest, lattice.offsets[:, None]
    u = u[:, nearest]
    for own, offset in zip(found.along, offsets, strict=True):
        u += offset * (own.slope[:, nearest] + offset * own.curvature[:, nearest] / 2)
    for (i, j), both in found.across.items():
        u += offsets[i] * offsets[j] * (both[0] + both[1])[:, nearest] / 2
    return u


def beside(lattice: Lattice, row: int, array: Array) -> tuple[Array, Array]:
    """At the nodes that the two links of a state lead to, where they are open."""
    stride = lattice.strides[row]
    # Slices of a stored array become vector code, and `jnp.roll` does not.
    padded = stored(jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(stride, stride)]))
    return padded[..., : -2 * stride], padded[..., 2 * stride :]


def _at_faces(
    problem: Problem, lattice: Lattice, t: Scalar, u: Array
) -> tuple[Array | None, Array | None]:
    """u at the ends of the links that are cut, (n, states, 2, N), and their leaks."""
    if not (parts := [p for p in problem.parts_in(Domain) if not isinstance(p, Restraint)]):
        return None, None
    values, leaks = jnp.zeros((len(u), lattice.links.size)), None
    for part in parts:
        if part.reflects:
            assert lattice.ghosts is not None
            slots, (found, gains) = lattice.ghosts.slots, _at_ghosts(part, lattice, t, u)
            leaks = jnp.ones(lattice.links.size).at[slots].set(1 - gains, mode="drop")
            leaks = leaks.reshape(lattice.links.shape)
        else:
            assert lattice.exits is not None
            slots, spots = lattice.exits
            found = jax.vmap(lambda x, part=part: part.limit(problem, t, x))(spots)
        values = values.at[:, slots].set(found.T, mode="drop")
    return values.reshape(len(u), *lattice.links.shape), leaks


def _at_ghosts(wall: Domain, lattice: Lattice, t: Scalar, u: Array) -> tuple[Array, Array]:
    def at(spot: Array, sources: Array, to_ghost: Array, to_face: Array) -> tuple[Array, Array]:
        def value(shift: Scalar) -> Array:
            near = u[:, sources] + shift
            own = near[:, len(sources) // 2]
            on_face, ghost = (own + (near - own[:, None]) @ w[:-1] for w in (to_face, to_ghost))
            return ghost + to_ghost[-1] * wall.flux_on_face(t, spot, to_face[-1], on_face)

        found, gain = jax.jvp(value, (0.0,), (1.0,))
        return found, jnp.minimum(gain.min(), 1)

    assert lattice.ghosts is not None
    return jax.vmap(at)(*lattice.ghosts[1:])


def _along(lattice: Lattice, row: int, u: Array, at_faces: Array | None) -> Along:
    links, (down, up) = lattice.links[row, :, None], lattice.arms[row, :, None]
    is_inner, span = (links != EDGE).all(axis=0), (down + up) / 2
    per_arm = (links != EDGE) / lattice.arms[row, :, None]
    per_arm, per_span, is_inner = stored((per_arm, is_inner / span, is_inner))
    ends = beside(lattice, row, u)
    if at_faces is not None:
        below, above = (jnp.where(links[s] == OPEN, ends[s], at_faces[:, row, s]) for s in (0, 1))
        ends = below, above
    lower, upper = (u - ends[0]) * per_arm[0], (ends[1] - u) * per_arm[1]
    inner = stored((upper - lower) * per_span)
    near = [
        jnp.where(own == OPEN, a, inner)
        for own, a in zip(links, beside(lattice, row, inner), strict=True)
    ]
    # At the edge of the box, u goes on with the curvature of the next node.
    curvature = jnp.where(is_inner, inner, near[0] + near[1])
    lower, upper = (
        jnp.where(links[0] == EDGE, upper - span * curvature, lower),
        jnp.where(links[1] == EDGE, lower + span * curvature, upper),
    )
    return Along((lower, upper), lower + down * curvature / 2, curvature, (near[0], near[1]))


def limited(own: Array, upwind: Array) -> Array:
    """The mean that makes an upwind slope of third order, limited as by Koren (1993).

    It never exceeds the node's own curvature, or a control would seek out the overshoot.
    """
    mean = (2 * own + upwind) * (1 / 3)
    size = jnp.minimum(jnp.minimum(jnp.abs(own), 2 * jnp.abs(upwind)), jnp.abs(mean))
    return jnp.where(own * upwind > 0, jnp.where(own > 0, size, -size), 0)


def _across(lattice: Lattice, i: int, j: int, slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    """From the two cells along the diagonal that the noise follows, or else from the other two."""
    is_open, corners = lattice.links == OPEN, [(0, 0), (0, 1), (1, 0), (1, 1)]
    are_open, ends = ([beside(lattice, i, each) for each in both] for both in (is_open[j], slopes))
    is_whole = {(a, b): is_open[i, a] & is_open[j, b] & are_open[b][a] for a, b in corners}
    counts = [
        is_whole[0, 1] * 1.0 + is_whole[1, 0],
        is_whole[0, 0] * 1.0 + is_whole[1, 1],
    ]
    sums = [jnp.zeros_like(slopes[0])] * 2
    for a, b in corners:
        factor = (
            (2 * a - 1) * is_whole[a, b] / (lattice.arms[i, a] * jnp.maximum(counts[a == b], 1))
        )
        sums[a == b] += (ends[b][a] - slopes[b]) * stored(factor)[None]
    negative, positive = (count[None] > 0 for count in stored(counts))
    return jnp.where(negative, sums[0], sums[1]), jnp.where(positive, sums[1], sums[0])
