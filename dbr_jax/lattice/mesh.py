"""Where the nodes lie along each state. Every level halves the cells of the one before."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, optimize

_AUXILIARY_POINTS = 400
# Of the cells, over their count: enough to pass from fine to coarse, and no jump in between.
_GRADING, _GROWTH = 10, (0.15, 0.8)
_FOR_PEAK = 4  # Times the logarithm of the highest demand over the mean: half the cells lead to it.
_LEAST_CELL = 1e-5  # Of the state. Five levels finer, float32 still tells its nodes apart.
_FAR_GROWTH = 1.0  # Beyond the demand's own width, where hardly a path goes.
_ONE_STATE_NODES = 1025  # All smaller lattices of one state are padded to this, and compile once.


class Axis(NamedTuple):
    nodes: np.ndarray  # Of level 0.
    is_logarithmic: bool = False
    is_discrete: bool = False  # The state takes only these values.

    def warp(self, x: ArrayLike) -> np.ndarray:
        """To the coordinate in which cells are laid out."""
        return np.log(x) if self.is_logarithmic else np.asarray(x)

    def unwarp(self, coordinate: np.ndarray) -> np.ndarray:
        return np.exp(coordinate) if self.is_logarithmic else coordinate

    def stride(self, levels: int) -> int:
        """Between the nodes of a lattice that it shares with one so many levels coarser."""
        return 1 if self.is_discrete else 2**levels

    def refined(self, level: int) -> np.ndarray:
        """The spacing varies smoothly, or central differences would lose their second order."""
        if (stride := self.stride(level)) == 1:
            return self.nodes
        places = np.arange(len(self.nodes))
        curve = interpolate.PchipInterpolator(places, self.warp(self.nodes))
        nodes = _in_float32(self.unwarp(curve(np.arange(places[-1] * stride + 1) / stride)))
        nodes[::stride] = self.nodes
        return nodes


Mesh = tuple[Axis, ...]


def shape_of(mesh: Mesh, level: int) -> tuple[int, ...]:
    return tuple((len(axis.nodes) - 1) * axis.stride(level) + 1 for axis in mesh)


def padded_shape(mesh: Mesh, level: int) -> tuple[int, ...]:
    shape = shape_of(mesh, level)
    if sum(not axis.is_discrete for axis in mesh) > 1:
        return shape
    return tuple(
        size if axis.is_discrete else max(size, _ONE_STATE_NODES)
        for axis, size in zip(mesh, shape, strict=True)
    )


class Demand(NamedTuple):
    """For nodes along one state, in its warped coordinate. There is none beyond the points."""

    points: np.ndarray
    density: np.ndarray
    body: tuple[float, ...] = ()  # The range of ordinary paths. Far from it, the density fades.

    def at(self, points: np.ndarray) -> np.ndarray:
        low, high = self.body or self.points[[0, -1]]
        distances = np.maximum(low - points, points - high) / (high - low)
        return np.interp(points, *self[:2], left=0, right=0) / np.maximum(2 * distances, 1) ** 2


def placed(
    axis: Axis, ends: np.ndarray, demand: Demand, cells: int, anchors: Sequence[float]
) -> Axis:
    """Nodes between the `ends` with equal shares of the demand. Some lie on the `anchors`."""
    low, high = axis.warp(ends)
    first, last = np.clip(demand.points[[0, -1]], low, high)
    outwards = np.geomspace(1e-8, 1, _AUXILIARY_POINTS // 2)
    points = np.concatenate(
        [
            first + (low - first) * outwards,
            np.interp(
                np.linspace(0, 1, _AUXILIARY_POINTS + 4 * len(demand.points)),
                np.linspace(0, 1, len(demand.points)),
                demand.points,
            ),
            last + (high - last) * outwards,
        ]
    )
    points = np.unique(np.clip(points, low, high))
    wanted = 1 / (demand.at(points) + 1e-12 * demand.density.max())
    beyond = np.maximum(first - points, points - last)[1:] / (last - first)
    peak = (last - first) / (np.trapezoid(1 / wanted, points) * wanted.min())
    grading = max(_GRADING, _FOR_PEAK * np.log(peak))
    growth = np.where(beyond > 0.5, _FAR_GROWTH, np.clip(grading / cells, *_GROWTH))
    rise = np.append(0, np.cumsum(growth * np.diff(points)))
    least = _LEAST_CELL * (1 if axis.is_logarithmic else np.abs(points))
    least = np.clip(least, 1e-14 * (high - low), (last - first) / (10 * cells))

    def counted(log_factor: float) -> np.ndarray:
        """The cells up to each point, where no cell is much longer than the one beside it."""
        spacing = np.exp(log_factor) * wanted
        spacing = np.minimum(spacing, np.minimum.accumulate(spacing - rise) + rise)
        spacing = np.minimum(spacing, np.minimum.accumulate((spacing + rise)[::-1])[::-1] - rise)
        spacing = np.maximum(spacing, least)
        return np.append(0, np.cumsum(2 * np.diff(points) / (spacing[1:] + spacing[:-1])))

    widest = np.log((high - low) / wanted.min())
    counts = counted(optimize.brentq(lambda f: counted(f)[-1] - cells, widest - 40, widest))
    exact, marks = {0: ends[0], cells: ends[1]}, {0: 0.0, cells: counts[-1]}
    for anchor in (each for each in anchors if ends[0] < each < ends[1]):
        mark = float(np.interp(axis.warp(np.asarray(anchor)), points, counts))
        if min(abs(mark - other) for other in marks.values()) > 1 and round(mark) not in marks:
            exact[round(mark)], marks[round(mark)] = anchor, mark
    at_nodes = np.interp(np.arange(cells + 1), *np.transpose(sorted(marks.items())))
    nodes = _in_float32(axis.unwarp(np.interp(at_nodes, counts, points)))
    nodes[list(exact)] = list(exact.values())
    return axis._replace(nodes=nodes)


def _in_float32(nodes: np.ndarray) -> np.ndarray:
    """Where they stay apart. Or the user's functions would see other points, and a decision would
    profit from the difference."""
    rounded, cells = nodes.astype(np.float32), np.diff(nodes, prepend=np.inf, append=-np.inf)
    room = np.minimum(np.abs(cells[1:]), np.abs(cells[:-1]))
    return np.where(room > 2 * np.spacing(np.abs(rounded)), rounded, nodes)
