"""Chooses what the default model is built on, for each step of a ladder of capacities.

Capacity 0 has what the user's program names. It then grows wide or deep, whichever the program
suggests, and then both. Wide means the single states, a quadratic form, and directions between
neighbouring ones, which hold interactions. Deep means a network.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from dbr_jax.config import Config
from dbr_jax.planning import books, directions, tensor_products
from dbr_jax.planning.geometry import WHOLE_BASIS, Geometry
from dbr_jax.planning.probe import Probe
from dbr_jax.planning.profile import Profile, source_rate, terminal_rate
from dbr_jax.planning.structure import Group, Points, Ridge
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.inputs import (
    Axes,
    BoundaryLayer,
    Input,
    LogSumExp,
    Ridges,
    SourceTerm,
    TensorProduct,
    TerminalValue,
)
from dbr_jax.runtime.arrays import TINY

_MOST_SPLINED_AXES = 2048  # Unless the program asks for them.
_MOST_IN_LAYER = 2  # Inputs: the states, and the directions or the ridges that come next.
_FEW_STATES = 4  # So few cost nothing, and always have splines.
_FREE_DIRECTIONS = 4  # The steepest ones are added, for a program that hides its own.
_EQUATIONS_PER_CELL = 16  # The noise of a spline's slope is then a quarter of a label's.
_CELLS = (16, 64)  # Fewer cannot follow a kink, and more gain nothing on the noise of the labels.
_SMOOTHED_AWAY = 4  # A source that diffusion smooths at more than this over T leaves little trace.
_TOO_WIGGLY = 4  # A g that is smoothed faster has more waves on the paths than a spline can hold.
_WEAK_CURVATURE = 0.3  # Below it, interactions are about a percent of u.
_BESIDE_MAXIMA = 12  # Directions for the network. More would only let it fit noise.
_LONG_SOLVE = 16  # A source this fast takes so many steps that a wide model must first be needed.
_FEW_INPUTS, _OF_PARAMETERS = 24, 0.6  # Of a network that reads parameters, and their emphasis.
_STEEP = 0.2  # A share of the squared slope.
_ONE_OF_MANY = 0.05  # A direction with less of the slope is one of many.


def first_capacity(geometry: Geometry, profile: Profile, horizon: float) -> int:
    """1 if the driver is bound to make the program's terms interact."""
    structure, dim = geometry.structure, len(geometry.cloud.centre)
    is_polynomial = not structure.axes and all(ridge.minor for ridge in structure.ridges)
    if is_polynomial or structure.maxima or geometry.closed_rank == 1:
        return 0
    if (
        profile.curvature_rate * horizon < _WEAK_CURVATURE
        or profile.source_rate * horizon > _LONG_SOLVE
    ):
        return 0
    lines = directions.sort_ridges(structure.ridges, geometry.points, None)[0]
    lines = lines[~(directions.is_single(lines) & structure.axes)]
    return int(
        (bool(structure.planes) or directions.overlap(lines, structure.axes))
        and dim <= _MOST_SPLINED_AXES
    )


def choose_basis(
    probe: Probe, geometry: Geometry, config: Config, capacity: int, paths: int
) -> Basis:
    dim, structure, without = probe.problem.dim, geometry.structure, config.without
    directed = "active_directions" not in without
    closed = directed and geometry.closed_rank is not None
    whole = dim if dim <= WHOLE_BASIS else WHOLE_BASIS // 2
    axes = geometry.axes[: geometry.closed_rank if closed else whole]
    rank = len(axes) if closed else dim
    has_maxima = bool(structure.maxima) and directed and rank > 1
    # Along one direction a spline is all that there is to want, and it only gets finer.
    breadth = max(capacity - has_maxima, 0) * (rank > 1)
    # A payoff on a maximum, or the choice to stop at it, joins its soft maxima in a network.
    is_composite = structure.irregular and (probe.terminal_kinks or probe.terminal_discontinuous)
    if has_maxima and (is_composite or probe.problem.traits.decides):
        first_with_network = 0
    else:
        first_with_network = 1 if has_maxima or structure.irregular else 2
    parameters = probe.pilot.parameters
    first_with_network *= not parameters.any()
    breadth *= not parameters.any()
    is_asked = config.network != "mlp" or config.optimizer is not None
    deep = (
        (capacity >= first_with_network and rank > 1)
        or is_asked
        or not directed
        or "least_squares" in without
    )

    inputs: list[Input] = [Axes()] if dim <= whole else []
    is_unnamed = probe.problem.traits.updates or all(ridge.minor for ridge in structure.ridges)
    if probe.problem.traits.decides and is_unnamed and rank > 1 and not structure.maxima:
        # A decision bends u across the steepest directions, even if no program names them.
        steep = axes[: np.count_nonzero(geometry.shares > _STEEP)]
        ridges = [*structure.ridges, *(Ridge({"linear": axis}) for axis in steep)]
        geometry = dataclasses.replace(
            geometry, structure=dataclasses.replace(structure, ridges=ridges)
        )
    if directed:
        inputs = _splined(geometry, axes, closed, breadth, geometry.moves_state and dim > 1)
    count = sum(len(i.matrix) if isinstance(i, Ridges) else dim for i in inputs)
    # A family's network holds a smooth u better alone, and its second derivatives far better.
    is_rough = probe.terminal_kinks or probe.terminal_discontinuous or probe.problem.traits.decides
    has_products = directed and not closed and (is_rough or not parameters.any())
    products = _tensor_products(probe, geometry, inputs) if has_products else []
    count += sum(input_.powers[..., 0].size for input_ in products)
    layers = []
    if directed and (layer := probe.findings.boundary_layer) and rank > 1:
        layers = [BoundaryLayer(input_, *layer) for input_ in inputs[:_MOST_IN_LAYER]]
        count *= 2
    maxima = [_log_sum_exp(group, geometry.points) for group in structure.maxima if has_maxima]
    # Beside an input that is trained towards it, g would only stand in for that training.
    is_wiggly = (
        terminal_rate(probe) * probe.problem.horizon > _TOO_WIGGLY and not probe.terminal_kinks
    )
    is_joint = structure.irregular or bool(structure.planes)
    needs_given = deep or is_wiggly or (is_joint and not has_maxima and rank > 1)
    needs_given |= probe.problem.traits.reads_solution  # Its curvature holds where splines end.
    inputs += maxima + (_given(probe, without) if needs_given else []) + products + layers
    own = None if capacity or deep or geometry.modes else books.own_ridges(probe, geometry, count)
    if own is not None:
        inputs, count = [_standard(own, geometry.points, trained=False)[0]], 1
    cells = np.clip(paths * rank // (_EQUATIONS_PER_CELL * max(count, 1)), *_CELLS)

    shares = geometry.shares[: len(axes)]
    emphasis = np.sqrt(shares + 0.3 / rank) if directed else np.full(len(axes), len(axes) ** -0.5)
    if directed and any(input_.feeds_network for input_ in inputs):
        # Those already carry the slope of g, so minor directions start with a small say.
        emphasis *= np.where(shares < _ONE_OF_MANY, 0.2, 1.0)
    if parameters.any():  # A small network can be trained far better.
        fed = int(np.sum(shares > 1 / (2 * dim) + _ONE_OF_MANY / 10 * (dim > _FEW_INPUTS)))
        emphasis = np.full(
            len(axes) if len(axes) <= _FEW_INPUTS else min(fed, _FEW_INPUTS), _OF_PARAMETERS
        )
    # A label's slope misses how a discontinuity moves with a state that has no noise.
    is_discontinuous = (
        probe.terminal_discontinuous or probe.findings.discontinuous or probe.driver_discontinuous
    )
    return Basis(
        centre=geometry.cloud.centre,
        scale=geometry.cloud.scale,
        directions=axes.T,
        emphasis=emphasis[: _BESIDE_MAXIMA if has_maxima and not breadth else len(axes)]
        if deep
        else emphasis[:0],
        inputs=tuple(inputs),
        cells=int(cells) * (2**capacity if rank == 1 else 1),
        closed=closed,
        quadratic=structure.quadratic or breadth > 0,
        deep=bool(deep),
        has_own_splines=own is not None,
        modes=geometry.modes,
        has_parameters=bool(parameters.any()),
        trusted=~parameters if is_discontinuous and parameters.any() else None,
    )


def _splined(
    geometry: Geometry, axes: np.ndarray, closed: bool, breadth: int, turned: bool
) -> list[Input]:
    """The single states, the directions and the other ridges. Events may turn a single state."""
    structure, points, dim = geometry.structure, geometry.points, axes.shape[1]
    rank = len(axes) if closed else dim
    ridges = [ridge for ridge in structure.ridges if breadth or not ridge.minor]
    lines, curved = directions.sort_ridges(ridges, points, axes if closed else None)
    single = directions.is_single(lines)
    has_axes = not closed and (
        structure.axes
        or 4 * np.sum(single) >= dim
        or dim <= (_MOST_SPLINED_AXES if breadth else _FEW_STATES)
    )
    lines = lines[~(single & has_axes & (not turned))]
    if closed and (structure.axes or breadth):
        spanned = np.flatnonzero(np.sum(axes**2, axis=0) > directions.SAME)
        lines = directions.distinct([*lines, *(np.arange(dim) == i for i in spanned)], dim)
    if closed and len(lines) < rank and (rank == 1 or breadth or not curved):
        lines = directions.distinct([*lines, *axes], dim)
    elif breadth and not closed:
        steep = geometry.shares[:_FREE_DIRECTIONS] > 2 / dim
        lines = directions.distinct([*lines, *axes[:_FREE_DIRECTIONS][steep]], dim)
    between = directions.fan(lines, has_axes, structure.planes, rank, breadth)

    groups = [
        ([Ridge({"linear": line}) for line in lines], rank > 1),
        ([Ridge({"linear": line}) for line in between], False),
        (curved, True),
    ]
    inputs: list[Input] = [Axes()] if has_axes else []
    return inputs + [_standard(ridges, points, trained)[0] for ridges, trained in groups if ridges]


def _tensor_products(probe: Probe, geometry: Geometry, inputs: list[Input]) -> list[TensorProduct]:
    """For the directions that the programs name, and the single states that they read."""
    structure, points, dim = geometry.structure, geometry.points, probe.problem.dim
    if (
        probe.problem.dynamics.is_constant and not geometry.moves_state
    ) or probe.problem.traits.reads_solution:
        return []
    named = [ridge for ridge in structure.ridges if not ridge.minor]
    lines = directions.sort_ridges(named, points, None)[0]
    samples = probe.samples
    slopes = (
        samples.terminal.slope,
        samples.reward.slope,
        samples.driver.slope,
        probe.findings.payoff_slopes,
    )
    read = np.flatnonzero(
        np.any(np.concatenate([s.reshape(-1, dim) for s in slopes]), axis=0)
        & geometry.is_continuous
    )
    has_axes = any(isinstance(input_, Axes) for input_ in inputs)
    singles = [np.arange(dim) == i for i in read[: tensor_products.MOST_PAIRS]]
    leads = directions.distinct([*lines, *singles * (has_axes and structure.axes)], dim)
    if not len(leads):
        leads = geometry.axes[:1]
    members, across = tensor_products.find_pairs(probe, geometry, leads)
    if not len(members):
        return []
    turns = probe.problem.traits.moves_state or not directions.is_single(members).all()
    ridges = _standard([Ridge({"linear": line}) for line in members], points, bool(turns))[0]
    return [TensorProduct(ridges, **tensor_products.shape_factors(across, points.coordinates))]


def _standard(ridges: Sequence[Ridge], points: Points, trained: bool) -> tuple[Ridges, np.ndarray]:
    """The ridges as one input, centred and of unit variance, and its values at the probe."""
    lifts = tuple(dict.fromkeys(name for ridge in ridges for name in ridge.weights))
    zeros = np.zeros(len(points.typical))
    matrix = np.stack([np.concatenate([f.weights.get(n, zeros) for n in lifts]) for f in ridges])
    values = np.concatenate([points.lift(name)[0] for name in lifts], axis=1) @ matrix.T
    deviation = values.std(axis=0) + 1e-2 * np.linalg.norm(matrix, axis=1)
    offset = values.mean(axis=0) / deviation
    input_ = Ridges(matrix / deviation[:, None], offset, points.typical, lifts, trained)
    return input_, values / deviation - offset


def _log_sum_exp(group: Group, points: Points) -> LogSumExp:
    members: Input = Axes()
    raw = standard = points.coordinates
    if group.ridges:
        members, standard = _standard(group.ridges, points, trained=True)
        raw = np.stack([ridge.values(points) for ridge in group.ridges], axis=1)
    values = group.gain * raw.reshape(-1, *group.gain.shape) + group.bias
    standard = standard.reshape(values.shape)
    gain = np.sum(standard * (values - values.mean(axis=0)), axis=0)
    gain /= np.sum(standard**2, axis=0) + TINY
    # The softest maximum blurs over half of the distance by which the members move apart.
    apart = values - values.mean(axis=0)
    apart = np.sqrt(apart.var(axis=2, ddof=1).mean(axis=0))[:, None]
    sharpness = 2 / (apart + 1e-3 * np.abs(gain).max() + TINY)
    level = values.max(axis=2).mean(axis=0)[:, None]
    return LogSumExp(members, sharpness * gain, sharpness * (values.mean(axis=0) - level))


def _given(probe: Probe, without: Sequence[str]) -> list[Input]:
    samples, inputs = probe.samples, list[Input]()
    is_rough = probe.terminal_kinks or probe.terminal_discontinuous
    if samples.terminal.slope.any() and not is_rough and "terminal_input" not in without:
        inputs.append(TerminalValue())
    is_rough = probe.source_kinks or probe.driver_discontinuous
    lasts = source_rate(probe) * probe.problem.horizon < _SMOOTHED_AWAY
    if samples.driver.slope.any() and not is_rough and lasts:
        inputs.append(SourceTerm(samples.terminal.value.mean(axis=0)))
    return inputs
