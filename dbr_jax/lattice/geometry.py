"""One level of a mesh within the domain: how each node is linked to its neighbours.

A link that meets an absorbing face ends there (Shortley and Weller 1938). One that meets a
reflecting face ends at a ghost node, whose value is that of a quadratic which fits the nodes
nearby and meets the condition on the face. Both are of second order, for faces of any shape. A
link that meets a `Restraint` ends at its node, where no action may lead along it.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct
from scipy import ndimage

from dbr_jax.lattice import points
from dbr_jax.lattice.interpolation import LINEAR, Nodes
from dbr_jax.lattice.mesh import Mesh
from dbr_jax.runtime.arrays import Array
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain, Restraint

EDGE, OPEN, CUT = range(3)  # A link leads out of the box, to a node, or to a face.
_HALVINGS = 30
_SHORTEST_ARM = 0.02  # Of a cell. A node with two shorter ones would lag behind a split step.
_REACH = 2  # Nodes on each side: those of a ghost's quadratic, and those that a cubic reads.
_RIDGE = 1e-9  # Picks the flattest quadratic where few nodes are near.
_CUTS_PER_LINE, _LEAST_CUTS = 2, 8  # The first is that of a convex domain.


class Exits(NamedTuple):
    """The links that meet an absorbing face."""

    slots: Array  # In `Lattice.links`, flat. Padding lies beyond them.
    spots: Array  # (count, d)


class Ghosts(NamedTuple):
    """The links that meet a reflecting face. The last weight is that of the flux."""

    slots: Array
    spots: Array
    sources: Array  # (count, nodes)
    to_ghost: Array  # (count, nodes + 1)
    to_face: Array


class Rim(NamedTuple):
    """The nodes beside a `Restraint`."""

    places: Array  # Padding lies beyond the nodes.
    outwards: Array  # (count, d): for each state, the sign of the way through it, or zero.

    @property
    def normals(self) -> Array:
        """(count, d, d)"""
        return -self.outwards[..., None] * np.eye(self.outwards.shape[1])[None]


class Lattice(struct.PyTreeNode):
    """Its N nodes include padding, so that several levels share their programs."""

    nodes: Nodes
    x: Array  # (d, N). Nodes that are not live stand at x0.
    is_live: Array  # (N,)
    links: Array  # (continuous states, 2, N): downwards and upwards.
    arms: Array  # Their lengths.
    exits: Exits | None = None
    ghosts: Ghosts | None = None
    # Shaped like the links: the share of the opposite neighbour in each ghost.
    mirrors: Array | None = None
    nearest: Array | None = None  # (N,): the live node from which u is continued beyond a face,
    offsets: Array | None = None  # (continuous states, N): and the way from there.
    rim: Rim | None = None
    pin: Array | None = None  # For a long-run average: the node whose value is that average.

    @property
    def strides(self) -> list[int]:
        """Of the continuous states."""
        return [self.nodes.strides[state] for state in self.nodes.continuous]

    @property
    def is_box(self) -> bool:
        """On the host: whether the domain's faces all lie across a state."""
        live = np.nonzero(np.reshape(self.is_live, self.nodes.shape))
        return len(live[0]) == math.prod(len(np.unique(places)) for places in live)

    @property
    def outwards(self) -> Array:
        """(d, N): the sign of the way out of the box at its edges, and zero elsewhere."""
        is_edge = (self.links == EDGE).astype(jnp.int8)
        ways = jnp.zeros(self.x.shape, jnp.int8).at[np.array(self.nodes.continuous)]
        return ways.set(is_edge[:, 1] - is_edge[:, 0])


def build(problem: Problem, mesh: Mesh, level: int, shape: tuple[int, ...]) -> Lattice:
    """On the host, padded to this shape."""
    along = [axis.refined(level) for axis in mesh]
    continuous = tuple(state for state, axis in enumerate(mesh) if not axis.is_discrete)
    nodes = Nodes.of(along, continuous, shape)
    index = np.indices(shape).reshape(len(shape), -1)
    is_real = np.asarray((index < nodes.counts[:, None]).all(axis=0))
    x = np.stack([own[i.clip(max=len(own) - 1)] for own, i in zip(along, index, strict=True)])
    is_live = is_real.copy()
    is_live[is_real] = points.examine(problem, x.T[is_real]).is_live

    links, arms = np.zeros((len(continuous), 2, len(is_live)), np.int8), []
    for row, state in enumerate(continuous):
        cells, place = np.diff(along[state]), index[state]
        for side, way in enumerate((-1, 1)):
            arms.append(cells[(place + side - 1).clip(0, len(cells) - 1)])
            has_next = (place + way >= 0) & (place + way <= len(cells))
            links[row, side] = is_live & has_next & np.roll(is_live, -way * nodes.strides[state])
    lattice = Lattice(nodes, x, is_live, links, np.reshape(arms, links.shape))
    if problem.parts_in(Domain):
        lattice = _with_faces(problem, _with_continuation(lattice))
    if problem.timeline.is_average:
        places, weights = np.array(nodes.stencil(np.asarray(problem.x0), LINEAR, np))
        places = places.astype(int)
        lattice = lattice.replace(pin=places[np.argmax((1 + weights) * is_live[places])])
    return lattice.replace(x=np.where(is_live, x, np.asarray(problem.x0)[:, None]))


def _with_continuation(lattice: Lattice) -> Lattice:
    shape, continuous = lattice.nodes.shape, list(lattice.nodes.continuous)
    spacing = np.where(np.isin(np.arange(len(shape)), continuous), 1, max(shape))
    is_dead = ~lattice.is_live.reshape(shape)
    _, index = ndimage.distance_transform_edt(is_dead, spacing, return_indices=True)
    nearest = np.ravel_multi_index(index, shape).ravel()
    farthest = (_REACH + 1) * lattice.arms.max(axis=1)[:, nearest]
    offsets = (lattice.x - lattice.x[:, nearest])[continuous].clip(-farthest, farthest)
    return lattice.replace(nearest=nearest, offsets=offsets)


def _with_faces(problem: Problem, lattice: Lattice) -> Lattice:
    links, arms = np.array(lattice.links), np.array(lattice.arms)
    slots = np.flatnonzero((links == EDGE) & lattice.is_live)
    row, side, node = np.unravel_index(slots, links.shape)
    states = np.take(lattice.nodes.continuous, row)[:, None] == np.arange(problem.dim)
    start, move = (
        np.asarray(lattice.x).T[node],
        states * ((2 * side - 1) * arms.flat[slots])[:, None],
    )

    def beyond(share: np.ndarray) -> tuple[np.ndarray, ...]:
        return points.examine(problem, start + share[:, None] * move)[:3]

    # A node on a face is beyond it, and rounding must not make a link fall short of that node.
    inner, outer = np.zeros(len(slots)), np.full(len(slots), 1 + 1e-9)
    is_cut = np.any(beyond(outer), axis=0)
    for _ in range(_HALVINGS):
        is_beyond = np.any(beyond(middle := (inner + outer) / 2), axis=0)
        inner, outer = np.where(is_beyond, inner, middle), np.where(is_beyond, middle, outer)
    is_exit, spots = is_cut & beyond(outer)[0], start + outer[:, None] * move
    is_ghost = is_cut & ~is_exit & beyond(outer)[1]
    links.flat[slots[is_exit | is_ghost]] = CUT
    arms.flat[slots[is_exit]] *= outer[is_exit].clip(_SHORTEST_ARM, 1)

    if problem.parts_in(Restraint):
        is_barred, outwards = is_cut & ~is_exit & ~is_ghost, np.zeros(lattice.x.shape[::-1])
        np.add.at(outwards, node[is_barred], np.sign(move[is_barred]))
        places = np.flatnonzero(outwards.any(axis=1))
        lattice = lattice.replace(rim=Rim(*_padded(lattice, places, outwards[places])))
    kinds = {part.reflects for part in problem.parts_in(Domain) if not isinstance(part, Restraint)}
    exits = ghosts = mirrors = None
    if False in kinds:
        exits = Exits(*_padded(lattice, slots[is_exit], spots[is_exit]))
    if True in kinds:
        given = (node[is_ghost], spots[is_ghost], (start + move)[is_ghost])
        fitted = _ghost_weights(problem, lattice, *given)
        ghosts = Ghosts(*_padded(lattice, slots[is_ghost], spots[is_ghost], *fitted))
        ramps = _steps(len(links))[:, row[is_ghost]] * (1 - 2 * side[is_ghost])
        mirrors = np.zeros(links.shape)
        mirrors.flat[slots[is_ghost]] = np.sum(fitted[1][:, :-1] * ramps.T, axis=1).clip(0, 1)
    return lattice.replace(links=links, arms=arms, exits=exits, ghosts=ghosts, mirrors=mirrors)


def _steps(states: int) -> np.ndarray:
    """From a node to those near it, and in the middle to itself."""
    steps = np.array(list(itertools.product(range(-_REACH, _REACH + 1), repeat=states)))
    return steps[np.sum(steps**2, axis=1) <= _REACH**2 + 1]


def _ghost_weights(
    problem: Problem, lattice: Lattice, node: np.ndarray, spots: np.ndarray, ghosts: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Weighted least squares, subject to  conormal · ∇u + flux = 0  at the spot."""
    continuous, x = list(lattice.nodes.continuous), np.asarray(lattice.x).T
    steps = _steps(len(continuous))
    places = np.transpose(np.unravel_index(node, lattice.nodes.shape))[:, None, continuous] + steps
    in_box = ((places >= 0) & (places < lattice.nodes.counts[continuous])).all(axis=2)
    sources = np.where(in_box, node[:, None] + steps @ lattice.strides, node[:, None])
    weights = in_box * lattice.is_live[sources] / (0.5 + np.sum(steps**2, axis=1)) ** 4
    cell = lattice.arms.mean(axis=1).T[node]

    def monomials(x: np.ndarray) -> np.ndarray:
        offsets = (x - spots[:, None])[..., continuous] / cell[:, None]
        first, second = np.triu_indices(len(continuous))
        ones = np.ones((*offsets.shape[:2], 1))
        return np.concatenate([ones, offsets, offsets[..., first] * offsets[..., second]], axis=2)

    design = monomials(x[sources])
    size, slope = design.shape[2], points.conormals(problem, spots)[:, continuous] / cell
    length = np.linalg.norm(slope, axis=1, keepdims=True)
    system = np.zeros((len(node), size + 1, size + 1))
    system[:, :size, :size] = design.mT @ (weights[..., None] * design)
    system[:, :size, :size] += _RIDGE * np.diag(np.arange(size) > 0)
    system[:, size, 1 : 1 + len(continuous)] = system[:, 1 : 1 + len(continuous), size] = (
        slope / length
    )
    given = np.zeros((len(node), size + 1, len(steps) + 1))
    given[:, :size, :-1], given[:, size, -1:] = design.mT * weights[:, None], -1 / length
    coefficients = np.linalg.solve(system, given)[:, :size]
    return sources, (monomials(ghosts[:, None]) @ coefficients)[:, 0], coefficients[:, 0]


def _padded(lattice: Lattice, slots: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
    """To a count that seldom depends on more than the shape."""
    shape = lattice.nodes.shape
    count = _CUTS_PER_LINE * sum(len(lattice.is_live) // shape[i] for i in lattice.nodes.continuous)
    count = max(count, _LEAST_CUTS)
    count *= max(-(-len(slots) // count), 1)
    slots = np.append(slots, np.full(count - len(slots), lattice.links.size))
    return [slots, *(np.resize(array, (count, *array.shape[1:])) for array in arrays)]
