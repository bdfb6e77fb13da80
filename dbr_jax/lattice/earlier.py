"""What a lattice takes over from that of a nearby equation. Its survey is always made afresh."""

import functools

import numpy as np

from dbr_jax.lattice.interpolation import LINEAR, Nodes
from dbr_jax.lattice.levels import Guess
from dbr_jax.lattice.mesh import Mesh
from dbr_jax.lattice.survey import Survey
from dbr_jax.storage.format3 import LatticeRecord

_SAME_MESH = 0.1  # Of the cells along a state: the most by which a node may have moved.
_ROUNDING = 1e-6


def same_mesh(survey: Survey, earlier: LatticeRecord, mesh: Mesh) -> Mesh:
    """The earlier one, if it is about as good. Most of its error then cancels in a difference."""
    axes = []
    for axis, nodes, x0, is_limit in zip(
        mesh, earlier.nodes, survey.setting.problem.x0, survey.is_limit.T, strict=True
    ):
        if axis.is_discrete:
            axes.append(axis)
            continue
        cells = len(axis.nodes) - 1
        old = nodes[:: 2 ** max(round(np.log2((len(nodes) - 1) / cells)), 0)]
        places = np.interp(old, axis.nodes, np.linspace(0, 1, cells + 1))
        is_alike = np.abs(places - np.linspace(0, 1, len(old))).max() <= _SAME_MESH
        is_alike &= abs(len(old) - 1 - cells) <= 2 * _SAME_MESH * cells and old[-1] == nodes[-1]
        # It must hold the paths, and have a node at x0 and on each limit.
        core = survey.ranges[..., len(axes)].clip(axis.nodes[0], axis.nodes[-1])
        rounding = _ROUNDING * np.ptp(old)
        is_alike &= old[0] - rounding <= core.min() and core.max() <= old[-1] + rounding
        is_alike &= np.abs(old - x0).min() <= rounding
        if not is_alike or (np.abs(old[[0, -1]] - axis.nodes[[0, -1]])[is_limit] > 0).any():
            return mesh
        axes.append(axis._replace(nodes=old))
    return tuple(axes)


def first_guess(earlier: LatticeRecord) -> Guess:
    """For the policy iteration of a stationary problem."""
    nodes = Nodes.of(earlier.nodes, earlier.continuous)
    return functools.partial(nodes.read_on_host, earlier.tables[0].astype(float), order=LINEAR)
