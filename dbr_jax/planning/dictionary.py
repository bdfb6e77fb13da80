"""Chooses what the default model is built on, for each step of a ladder of capacities.

Capacity 0 has what the user's program names. It then grows wide or deep, whichever the program
suggests, and then both. Wide means the single states, a quadratic form, and directions between
neighbouring ones, which hold interactions. Deep means a network.
"""

from collections.abc import Sequence

import numpy as np

from dbr_jax.config import Config
from dbr_jax.planning import directions, gates
from dbr_jax.planning.geometry import WHOLE_BASIS, Geometry
from dbr_jax.planning.probe import Survey
from dbr_jax.planning.profile import Profile, source_rate, terminal_rate
from dbr_jax.planning.structure import Chart, Form, Group
from dbr_jax.regression.inputs import Axes, Forms, Gated, Input, Pool, Source, Terminal, Walled
from dbr_jax.regression.model import Dictionary

_MOST_SPLINED_AXES = 2048  # Unless the program asks for them.
_MOST_WALLED = 2  # Inputs: the states, and the directions or the forms that come next.
_FEW_STATES = 4  # So few cost nothing, and always have splines.
_FREE_DIRECTIONS = 4  # The steepest ones are added, for a program that hides its own.
_EQUATIONS_PER_CELL = 16  # The noise of a spline's slope is then a quarter of a label's.
_CELLS = (16, 64)  # Fewer cannot follow a kink, and more gain nothing on the noise of the labels.
_SMOOTHED_AWAY = 4  # A source that diffusion smooths at more than this over T leaves little trace.
_TOO_WIGGLY = 4  # A g that is smoothed faster has more waves on the paths than a spline can hold.
_WEAK_BENDING = 0.3  # Below it, interactions are about a percent of u.
_BESIDE_POOLS = 12  # Directions for the network. More would only let it fit noise.
_LONG_SOLVE = 16  # A source this fast takes so many steps that a wide model must first be needed.
_SCATTERED = 0.05  # A direction with less of the slope is one of many.


def first_capacity(geometry: Geometry, profile: Profile, horizon: float) -> int:
    """1 if the driver is bound to make the program's terms interact."""
    structure, dim = geometry.structure, len(geometry.cloud.centre)
    is_polynomial = not structure.axes and all(form.minor for form in structure.forms)
    if is_polynomial or structure.pools or geometry.closed_rank == 1:
        return 0
    if profile.bend_rate * horizon < _WEAK_BENDING or profile.source_rate * horizon > _LONG_SOLVE:
        return 0
    lines = directions.sort_forms(structure.forms, geometry.chart, None)[0]
    lines = lines[~(directions.is_single(lines) & structure.axes)]
    return int(
        (bool(structure.planes) or directions.overlap(lines, structure.axes))
        and dim <= _MOST_SPLINED_AXES
    )


def choose_dictionary(
    survey: Survey, geometry: Geometry, config: Config, capacity: int, paths: int
) -> Dictionary:
    dim, structure, without = survey.problem.dim, geometry.structure, config.without
    directed = "active_directions" not in without
    closed = directed and geometry.closed_rank is not None
    whole = dim if dim <= WHOLE_BASIS else WHOLE_BASIS // 2
    basis = geometry.axes[: geometry.closed_rank if closed else whole]
    rank = len(basis) if closed else dim
    has_pools = bool(structure.pools) and directed and rank > 1
    # Along one direction a spline is all that there is to want, and it only gets finer.
    breadth = max(capacity - has_pools, 0) * (rank > 1)
    # A payoff on a maximum, or the choice to stop at it, joins its soft maxima in a network.
    is_composite = structure.tangled and (survey.terminal_kinks or len(survey.terminal_jumps) > 0)
    stops = survey.problem.obstacle is not None
    depth = capacity + (has_pools or structure.tangled) + (has_pools and (is_composite or stops))
    is_asked = config.network != "mlp" or config.optimizer is not None
    deep = (depth > 1 and rank > 1) or is_asked or not directed or "least_squares" in without

    inputs: list[Input] = [Axes()] if dim <= whole else []
    if directed:
        inputs = _splined(geometry, basis, closed, breadth, survey.problem.has_moves and dim > 1)
    count = sum(len(i.matrix) if isinstance(i, Forms) else dim for i in inputs)
    gated = _gated(survey, geometry, inputs) if directed and not closed else []
    count += sum(input_.powers[..., 0].size for input_ in gated)
    walled = []
    if directed and survey.problem.absorbs and rank > 1:
        edge = survey.trial.edge
        assert edge is not None
        walled = [Walled(input_, edge.depth, edge.slope) for input_ in inputs[:_MOST_WALLED]]
        count *= 2
    pools = [_pool(group, geometry.chart) for group in structure.pools if has_pools]
    # Beside an input that is trained towards it, g would only stand in for that training.
    is_wiggly = (
        terminal_rate(survey) * survey.problem.horizon > _TOO_WIGGLY and not survey.terminal_kinks
    )
    is_joint = structure.tangled or bool(structure.planes)
    needs_given = deep or is_wiggly or (is_joint and not has_pools and rank > 1)
    needs_given |= survey.problem.coupling is not None  # Its curvature holds where splines end.
    inputs += pools + (_given(survey, without) if needs_given else []) + gated + walled
    cells = np.clip(paths * rank // (_EQUATIONS_PER_CELL * max(count, 1)), *_CELLS)

    shares = geometry.shares[: len(basis)]
    emphasis = np.sqrt(shares + 0.3 / rank) if directed else np.full(len(basis), len(basis) ** -0.5)
    if directed and any(input_.feeds_network for input_ in inputs):
        # Those already carry the slope of g, so scattered directions start with a small say.
        emphasis *= np.where(shares < _SCATTERED, 0.2, 1.0)
    return Dictionary(
        centre=geometry.cloud.centre,
        scale=geometry.cloud.scale,
        basis=basis.T,
        emphasis=emphasis[: _BESIDE_POOLS if has_pools and not breadth else len(basis)]
        if deep
        else emphasis[:0],
        inputs=tuple(inputs),
        cells=int(cells) * (2**capacity if rank == 1 else 1),
        closed=closed,
        quadratic=structure.quadratic or breadth > 0,
        deep=bool(deep),
    )


def _splined(
    geometry: Geometry, basis: np.ndarray, closed: bool, breadth: int, turned: bool
) -> list[Input]:
    """The single states, the directions and the other forms. Events may turn a single state."""
    structure, chart, dim = geometry.structure, geometry.chart, basis.shape[1]
    rank = len(basis) if closed else dim
    forms = [form for form in structure.forms if breadth or not form.minor]
    lines, curved = directions.sort_forms(forms, chart, basis if closed else None)
    single = directions.is_single(lines)
    has_axes = not closed and (
        structure.axes
        or 4 * np.sum(single) >= dim
        or dim <= (_MOST_SPLINED_AXES if breadth else _FEW_STATES)
    )
    lines = lines[~(single & has_axes & (not turned))]
    if closed and (structure.axes or breadth):
        spanned = np.flatnonzero(np.sum(basis**2, axis=0) > directions.SAME)
        lines = directions.distinct([*lines, *(np.arange(dim) == i for i in spanned)], dim)
    if closed and len(lines) < rank and (rank == 1 or breadth or not curved):
        lines = directions.distinct([*lines, *basis], dim)
    elif breadth and not closed:
        steep = geometry.shares[:_FREE_DIRECTIONS] > 2 / dim
        lines = directions.distinct([*lines, *basis[:_FREE_DIRECTIONS][steep]], dim)
    between = directions.fan(lines, has_axes, structure.planes, rank, breadth)

    groups = [
        ([Form({"linear": line}) for line in lines], rank > 1),
        ([Form({"linear": line}) for line in between], False),
        (curved, True),
    ]
    inputs: list[Input] = [Axes()] if has_axes else []
    return inputs + [_standard(forms, chart, trained)[0] for forms, trained in groups if forms]


def _gated(survey: Survey, geometry: Geometry, inputs: list[Input]) -> list[Gated]:
    """For the directions that the programs name, and the single states that they read."""
    structure, chart, dim = geometry.structure, geometry.chart, survey.problem.dim
    if (survey.problem.dynamics.exact and not survey.problem.has_moves) or survey.problem.coupling:
        return []
    named = [form for form in structure.forms if not form.minor]
    lines = directions.sort_forms(named, chart, None)[0]
    reading = survey.reading
    slopes = (reading.g_x, reading.reward_x, reading.f_x, survey.events.payment_x)
    read = np.flatnonzero(np.any(np.concatenate([s.reshape(-1, dim) for s in slopes]), axis=0))
    has_axes = any(isinstance(input_, Axes) for input_ in inputs)
    singles = [np.arange(dim) == i for i in read[: gates.MOST_PAIRS]]
    leads = directions.distinct([*lines, *singles * (has_axes and structure.axes)], dim)
    if not len(leads):
        leads = geometry.axes[:1]
    members, across = gates.find_pairs(survey, geometry, leads)
    if not len(members):
        return []
    turns = survey.problem.has_moves or not directions.is_single(members).all()
    forms = _standard([Form({"linear": line}) for line in members], chart, bool(turns))[0]
    return [Gated(forms, **gates.shape_gates(across, chart.coordinates))]


def _standard(forms: Sequence[Form], chart: Chart, trained: bool) -> tuple[Forms, np.ndarray]:
    """The forms as one input, centred and of unit variance, and its values at the probe."""
    lifts = tuple(dict.fromkeys(name for form in forms for name in form.weights))
    zeros = np.zeros(len(chart.typical))
    matrix = np.stack([np.concatenate([f.weights.get(n, zeros) for n in lifts]) for f in forms])
    values = np.concatenate([chart.lift(name)[0] for name in lifts], axis=1) @ matrix.T
    deviation = values.std(axis=0) + 1e-2 * np.linalg.norm(matrix, axis=1)
    offset = values.mean(axis=0) / deviation
    input_ = Forms(matrix / deviation[:, None], offset, chart.typical, lifts, trained)
    return input_, values / deviation - offset


def _pool(group: Group, chart: Chart) -> Pool:
    members: Input = Axes()
    raw = standard = chart.coordinates
    if group.forms:
        members, standard = _standard(group.forms, chart, trained=True)
        raw = np.stack([form.values(chart) for form in group.forms], axis=1)
    values = group.gain * raw.reshape(-1, *group.gain.shape) + group.bias
    standard = standard.reshape(values.shape)
    gain = np.sum(standard * (values - values.mean(axis=0)), axis=0)
    gain /= np.sum(standard**2, axis=0) + 1e-30
    # The softest maximum blurs over half of the distance by which the members move apart.
    apart = values - values.mean(axis=0)
    apart = np.sqrt(apart.var(axis=2, ddof=1).mean(axis=0))[:, None]
    sharpness = 2 / (apart + 1e-3 * np.abs(gain).max() + 1e-30)
    level = values.max(axis=2).mean(axis=0)[:, None]
    return Pool(members, sharpness * gain, sharpness * (values.mean(axis=0) - level))


def _given(survey: Survey, without: Sequence[str]) -> list[Input]:
    reading, inputs = survey.reading, list[Input]()
    is_rough = survey.terminal_kinks or len(survey.terminal_jumps)
    if reading.g_x.any() and not is_rough and "terminal_input" not in without:
        inputs.append(Terminal())
    is_rough = survey.source_kinks or survey.driver_jumps
    lasts = source_rate(survey) * survey.problem.horizon < _SMOOTHED_AWAY
    if reading.f_x.any() and not is_rough and lasts:
        inputs.append(Source(reading.g.mean(axis=0)))
    return inputs
