"""Finds the box and the mesh, by coarse solves that each improve those of the next.

The *core* of a state is the range of the best policy's paths, out to one in many millions. The box
reaches half as far again, in cells that grow quickly. Within the core, nodes follow the error that
each cell adds to y0, and the paths themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dbr_jax.lattice import geometry, law, points, reach, work
from dbr_jax.lattice.backward import Setting, Unstable, Unsuitable
from dbr_jax.lattice.generator import follows_policy, is_linear_in_slopes
from dbr_jax.lattice.impulses import can_stay
from dbr_jax.lattice.mesh import Demand, Mesh, padded_shape, placed
from dbr_jax.lattice.pilot import Pilot, Sight, run_pilot
from dbr_jax.lattice.states import States, within_limits
from dbr_jax.lattice.step import MOST_CROSSINGS
from dbr_jax.lattice.times import Calendar
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.runtime.arrays import TINY64
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.faults import no_way_inside, unsettled_process

PILOT_CELLS = {1: 128, 2: 40, 3: 12, 4: 8}  # Along each of so many states.
_PILOT_STEPS = (32, 256)
_MOST_FOR_DRIFT = 128  # Steps. More are taken only if halving them shows a gain.
_MOST_ROUNDS = 16
# For each round: if the best nodes would leave so many times less error, another follows.
_WASTEFUL = (4, 100, 100, 100, np.inf)
_IN_PILOTS = 4  # The least work of a whole solve.
_MEETINGS = 1e-2  # Of a path with a node that is not finite, on average.
_SETTLED = 0.25  # Of the core: by how much its ends may still move.
# The share of u's changes along the paths that lies beyond the core: with a horizon, and without.
_TAILS = (0.03, 1e-9)
_HEAVY, _MOST_GROWTH = 1e-3, 3.0  # With this share at the edge, the core grows by that factor.
# Paths that never end may reach any edge. So it moves out, to show what lies there.
_RARE, _STRETCH, _MOST_STRETCH = 1e-8, 10.0, 1e3
_BEYOND = 0.5  # The box's reach beyond the core, over the core's own on that side.
_LEAST_TRIMMED = 0.2  # Of the way from an edge to the centre, half of which a trimmed box lacks.
_MOST_TAIL = 30.0  # The core's reach beyond the ordinary paths, over their range.
_IN_TAILS = 0.2  # Of the demand, where no ordinary path goes.
_FIRST_PEAK = 3.0  # Of the demand at x0, before anything is known.
_NEAR_IN_TIME = 0.2  # Of the horizon: u can be read wherever paths are within that time.
_MARGIN = 0.3  # About x0, in deviations of the paths.
_BESIDE_START = 1e-3  # The weight of paths that start near x0, so that u can be read there.
_BUMP, _MOST_BUMP = 0.05, 20  # Of x0: the least such distance, unless it is so many deviations.
# Of the nodes: by the error, the paths, their exits, and evenly. The second are for a stationary
# problem between two limits, all of which users will read.
_SHARES = (0.55, 0.25, 0.1, 0.1), (0.4, 0.15, 0.1, 0.35)


class Span(NamedTuple):
    """Of one state, in its warped coordinate."""

    core: np.ndarray
    centre: float
    margin: float  # About x0.
    demand: Demand
    stretches: np.ndarray = np.ones(2)  # Of the box's reach beyond each end of the core.


class Survey:
    """
    Attributes:
        box: (2, d).
        ranges: (times, 2, d): where u may be read at each of the `times`.
        is_limit: For each end of the box, whether the equation itself sets it.
        is_settled: Whether the box came to rest.
        pilot: The last coarse solve, on the `lattice`.
    """

    box: np.ndarray
    pilot: Pilot
    lattice: geometry.Lattice
    ranges: np.ndarray

    def __init__(
        self,
        setting: Setting,
        states: States,
        calendar: Calendar,
        on_round: Callable[[float], bool],
        most_work: float,
    ) -> None:
        """`on_round` is told the work of each, and says whether there is time for another."""
        self.setting, self.states, self._problem = setting, states, setting.problem
        self.calendar, self._most_work = calendar, most_work
        self._start = [
            float(axis.warp(x)) for axis, x in zip(states.axes, self._problem.x0, strict=True)
        ]
        # With all the time in the world, a control would profit from any edge that it can reach.
        traits = self._problem.traits
        seeks_edges = (
            traits.has_actions or traits.intervenes
        ) and not self._problem.timeline.has_terminal
        stretches = np.full(2, _STRETCH if seeks_edges else 1.0)
        peaks = np.where(states.is_constant, 1.0, _FIRST_PEAK)
        self.spans = [
            Span(core, x0, 0.0, Demand(np.sort([*core, x0]), np.array([1, peak, 1])), stretches)
            for core, x0, peak in zip(states.core.T, self._start, peaks, strict=True)
        ]
        steps = _PILOT_STEPS[0]
        if not is_linear_in_slopes(self._problem):  # However slowed, a policy can reach any node.
            steps = max(steps, states.cells(PILOT_CELLS)[states.continuous].max())
        self.times = calendar.grid(steps, 0) if self._problem.timeline.has_terminal else None
        self._paths, self.is_limit = None, np.zeros(states.core.shape, bool)
        self._grown = [np.zeros(0)] * len(self.spans)
        self._enclose()
        if self.times is not None:
            for steps in (1, reach.STEPS):  # The first time only for their margin about x0.
                self._paths = self._follow(None, steps)
                self.spans = [self._first_span(state) for state in range(len(self.spans))]
                self._enclose()
        for done in range(1, _MOST_ROUNDS + 1):
            if not self._solve():
                self.times = self.times and calendar.grid(_PILOT_STEPS[1], 0)
                self._paths = self.times and self._follow(None)
                if not self._solve():
                    raise Unstable
            has_time = on_round(self._work)
            if self.times is not None and follows_policy(self._problem):
                self._paths = self._follow(self.pilot)
            earlier, self.spans = self.spans, list(map(self._span, range(len(self.spans))))
            if done > 1 and self.times is not None:
                self._keep_growth(earlier)
            self.is_settled = all(map(_has_settled, earlier, self.spans))
            is_first_guess = done == 1 and follows_policy(self._problem)
            is_done = (
                not is_first_guess
                and self.is_settled
                and self._waste() < _WASTEFUL[min(done, len(_WASTEFUL)) - 1]
            )
            if done == _MOST_ROUNDS or not has_time or is_done:
                break  # The box stays the one that was tried.
            steps = int(min(max(2 * self.pilot.crossings.max(), self.steps(1.0)), _PILOT_STEPS[1]))
            if self.times is not None and steps > 1.5 * len(self.times.times):
                self.times = calendar.grid(steps, 0)
                self._paths = None if follows_policy(self._problem) else self._follow(None)
            self._enclose()
        if self._meets_non_finite():
            raise Unstable
        if self._problem.timeline.is_average and not self.is_settled and has_time:
            raise unsettled_process()
        self._require_way_inside()
        if self.pilot.rivals is not None:
            self.setting = setting._replace(rivals=self.pilot.rivals)
        self.ranges = np.stack(list(map(self._readable, range(len(self.spans)))), axis=2)

    @property
    def continuous(self) -> list[int]:
        return self.states.continuous

    @property
    def _work(self) -> float:
        shape = self.lattice.nodes.shape
        return work.of_solve(self.setting, len(self.continuous), shape, shape, self.times)

    def mesh(self, cells: np.ndarray) -> Mesh:
        """With so many cells along each state that is continuous."""
        given = zip(self.states.axes, self.box.T, self.spans, cells, self._problem.x0, strict=True)
        return tuple(
            axis if axis.is_discrete else placed(axis, ends, span.demand, int(count), [x0])
            for axis, ends, span, count, x0 in given
        )

    def steps(self, fineness: np.ndarray | float) -> float:
        """That a mesh needs which is so many times as fine as the pilot's, along each state."""
        if self.times is None:
            return 0.0
        longest = self.calendar.grading * np.ptp(self.times.times)  # Times the count of steps.
        unslowed = longest * self.pilot.fastest / MOST_CROSSINGS
        crossings = np.minimum(self.pilot.crossings * fineness, _MOST_FOR_DRIFT)
        return float(np.max(np.maximum(crossings, unslowed * fineness)))

    def is_readable(self, index: int) -> np.ndarray:
        """For each node of the pilot, at the time with this index."""
        (low, high), x = self.ranges[index], np.asarray(self.lattice.x).T
        return ((low <= x) & (x <= high)).all(axis=1)

    def trimmed(self, mesh: Mesh) -> Mesh:
        """Without the outer half of what lies beyond the core, wherever the box is not a limit."""
        trimmed = []
        for axis, span, is_limit in zip(mesh, self.spans, self.is_limit.T, strict=True):
            nodes, kept = axis.warp(axis.nodes), list(axis.nodes)
            for end, way in [(0, -1), (-1, 1)] * (not axis.is_discrete):
                if is_limit[end]:
                    continue
                # A core may reach the edge itself, which then matters most.
                least = nodes[end] + _LEAST_TRIMMED * (span.centre - nodes[end])
                core = way * min(way * span.core[end], way * least)
                half = (core + nodes[end]) / 2
                count = max(np.sum(way * (nodes - half) > 0) - 1, 1)
                del kept[slice(count) if way < 0 else slice(-count, None)]
                if way * (axis.warp(kept[end]) - core) < 0:  # One cell held all that.
                    kept.insert(len(kept) * (way > 0), axis.unwarp(half))
            trimmed.append(axis._replace(nodes=np.array(kept)))
        return tuple(trimmed)

    def _waste(self) -> float:
        """The error of the pilot's mesh, over that of the best one with as many nodes."""
        errors = [self.pilot.sights[state].error for state in self.continuous]
        least = sum(np.cbrt(error).sum() ** 3 / len(error) ** 2 for error in errors)
        return float(sum(map(np.sum, errors)) / (least + TINY64))

    def _meets_non_finite(self) -> bool:
        """Whether noise takes paths to where the equation is not finite. No limit lies there."""
        lattice, problem = self.lattice, self._problem
        row, side, node = np.nonzero((lattice.links == geometry.EDGE) & lattice.is_live)
        arms, states = lattice.arms[row, side, node], np.take(self.continuous, row)
        x = np.asarray(lattice.x).T[node]
        beyond = x + np.eye(problem.dim)[states] * ((2 * side - 1) * arms)[:, None]
        variances = points.examine(problem, x).variance[np.arange(len(x)), states]
        is_logarithmic = np.array([axis.is_logarithmic for axis in self.states.axes])[states]
        is_bad = ~points.examine(problem, beyond).is_finite & ~is_logarithmic
        length = 1.0 if self.times is None else np.ptp(self.times.times)
        times = length * self.pilot.laws.mean(axis=0)[node]
        return bool((times * variances / arms**2) @ is_bad > _MEETINGS)

    def _require_way_inside(self) -> None:
        """At the nodes beside a `Restraint` that paths reach."""
        if self.lattice.rim is None:
            return
        times = [0.0] if self.times is None else self.times.times[:-1]
        for index, t in enumerate(times):
            is_stuck = ~fetch(_can_stay(self._problem, self.lattice, np.float64(t)))
            if self.pilot.impulses is not None:
                is_stuck &= ~self.pilot.impulses[index][:, 0].all(axis=0)
            reached = is_stuck * self.pilot.laws[index + (self.times is not None)]
            if reached.sum() > _RARE * self.pilot.laws[0].sum():
                raise no_way_inside(t, np.asarray(self.lattice.x)[:, reached.argmax()])

    def _keep_growth(self, earlier: list[Span]) -> None:
        """Or a control could find an edge, lose it, and find it again."""
        for state, (old, new) in enumerate(zip(earlier, self.spans, strict=True)):
            grown = new.core[(new.core - old.core) * [-1, 1] > _SETTLED * np.ptp(old.core)]
            self._grown[state] = np.append(self._grown[state], grown)
            self.spans[state] = new._replace(core=_hull(new.core, self._grown[state]))

    def _enclose(self) -> None:
        ends = []
        for axis, (core, centre, *_, stretches) in zip(self.states.axes, self.spans, strict=True):
            widths = np.maximum(np.abs(core - centre), 0.05 * np.ptp(core))
            widths *= _BEYOND * stretches ** (0.25 if axis.is_logarithmic else 1)
            wide = core + np.array([-1, 1]) * widths
            ends.append(axis.nodes[[0, -1]] if axis.is_discrete else axis.unwarp(wide))
        wanted, region = np.stack(ends, axis=1), np.array([self._problem.low, self._problem.high])
        is_given = self.states.is_constant & (region[0] < region[1])  # Such as a parameter.
        wanted = np.where(is_given, region, wanted)
        if self.times is None and self.is_limit.any():
            # u may hardly change near a face, and yet owe everything to it.
            beyond = self.box + _BEYOND * (self.box - self.box[::-1])
            is_short = self.is_limit & ((wanted - self.box) * [[-1], [1]] <= 0)
            is_logarithmic = np.array([axis.is_logarithmic for axis in self.states.axes])
            beyond[0] = np.where(is_logarithmic, self.box[0] / 2, beyond[0])
            wanted = np.where(is_short, beyond, wanted)
        self.box = within_limits(self._problem, self.states, wanted)
        self.is_limit = (self.box != wanted) | is_given

    def _solve(self) -> bool:
        """False if it was not finite."""
        problem = self._problem
        self._mesh = self.mesh(self.states.cells(PILOT_CELLS))
        self.lattice = geometry.build(problem, self._mesh, 0, padded_shape(self._mesh, 0))
        if (needed := _IN_PILOTS * self._work) > self._most_work:
            raise Unsuitable(
                f"its {len(self.lattice.is_live):,} nodes would take at least about "
                f"{needed * SECONDS_PER_WORK:,.0f} s, which the `time_limit` does not allow"
            )
        near, in_region = self._starts()
        masses = np.repeat([1, _BESIDE_START, 1], [len(near)] * 3) / (2 * len(near))
        start = law.placed_at(
            self.lattice, np.vstack([0 * near + problem.x0, near, in_region]), masses
        )
        self.pilot = run_pilot(self.setting, self.lattice, self.times, start, self.states.is_moved)
        return all(
            np.isfinite(a).all() for own in self.pilot.sights for a in (self.pilot.value, *own)
        )

    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        """Points near x0, and points of the region."""
        problem = self._problem
        shares = np.random.default_rng(0).uniform(-0.05, 1.05, (256, problem.dim)).clip(0, 1)
        given = zip(self.states.axes, self.spans, self._start, shares.T, strict=True)
        near = [axis.unwarp(x0 + span.margin * (2 * share - 1)) for axis, span, x0, share in given]
        return np.transpose(near), points.of_region(problem, shares)

    def _follow(self, pilot: Pilot | None, least_steps: int = reach.STEPS) -> np.ndarray:
        """Under its policy, or else under any actions."""
        assert self.times is not None
        problem, guide = self._problem, reach.Guide(self._problem, self.times)
        if pilot is not None:
            guide = reach.Guide(problem, self.times, self.lattice, pilot)
        limits = np.where(self.is_limit, self.box, [[-np.inf], [np.inf]])
        starts = np.vstack(self._starts()).clip(*limits)
        starts = np.where(points.examine(problem, starts).is_live[:, None], starts, problem.x0)
        return reach.follow(guide, self.states.axes, starts, limits, least_steps)

    def _first_span(self, state: int) -> Span:
        assert self._paths is not None
        old, paths = self.spans[state], self._paths[..., state]
        if self.states.axes[state].is_discrete or self.states.is_constant[state]:
            return old
        usual = paths[:, : paths.shape[1] // 2]
        centre, margin = (
            float(np.median(usual[len(usual) // 2 :])),
            self._margin(state, usual.std()),
        )
        least = self._least(state, margin)
        marks = np.array([*np.quantile(usual, [0.002, 0.1, 0.9, 0.998]), *least])
        core, body = _hull(paths, least), _hull(marks)
        if not self.states.is_moved[state]:  # Stretched noise compounds, if it scales other noise.
            core = core.clip(*(body + np.array([-1, 1]) * _MOST_TAIL * np.ptp(body)))
        density = np.array([1, 5, 20, 20, 20, 20, 5, 1.0])
        demand = Demand(np.sort([*core, *marks]), density, tuple(body))
        return Span(core, centre, margin, demand)

    def _span(self, state: int) -> Span:
        axis, old, sight = self._mesh[state], self.spans[state], self.pilot.sights[state]
        if axis.is_discrete or self.states.is_constant[state]:
            return old
        nodes, is_limit = axis.warp(axis.nodes), self.is_limit[:, state]
        usual = sight.laws / (sight.laws.sum(axis=1, keepdims=True) + TINY64)
        if self._paths is not None:
            usual, new = usual.mean(axis=0), self._first_span(state)
            changing, centre, margin = (
                _range(nodes, sight.energy, _TAILS[0]),
                new.centre,
                new.margin,
            )
            core, body = _hull(new.core, changing), _hull(new.demand.points[1:-1], changing)
            if self.pilot.fastest[state]:  # The pilot's own law is then smeared by its cells.
                core, body = new.core, _hull(new.demand.body)
            is_reached = np.zeros(2, bool)
        else:
            usual = sight.energy if sight.energy.any() else usual[0]
            centre = float(np.interp(usual.sum() / 2, np.cumsum(usual) - usual / 2, nodes))
            margin = self._margin(state, np.sqrt(np.average((nodes - centre) ** 2, weights=usual)))
            core = _hull(_range(nodes, usual, _TAILS[1]), self._least(state, margin))
            at_edges = usual[[[0, 1], [-1, -2]]].sum(axis=1)
            # An edge flattens u, so there the paths must speak for themselves.
            at_edges += sight.arrivals * [core[0] <= nodes[0], core[1] >= nodes[-1]]
            is_heavy = (at_edges > _HEAVY) & ~is_limit
            core += is_heavy * (_MOST_GROWTH - 1) * (core - self._start[state])
            is_inside = np.array([core[0] > nodes[0], core[1] < nodes[-1]])
            body, is_reached = core, (sight.arrivals > _RARE) & is_inside
        core = np.where(is_limit, core.clip(nodes[0], nodes[-1]), core)
        stretches = np.minimum(old.stretches * _STRETCH ** (is_reached & ~is_limit), _MOST_STRETCH)
        is_enclosed = self.times is None and is_limit.all()
        demand = _demand(nodes, core, body, sight, usual, _SHARES[bool(is_enclosed)])
        return Span(core, float(np.clip(centre, *core)), margin, demand, stretches)

    def _margin(self, state: int, deviation: float) -> float:
        axis, start = self.states.axes[state], self._start[state]
        if not deviation > 1e-12 * abs(start):
            reaches = np.abs(self.states.core[:, state] - start)
            return float(reaches.min() or _BUMP * reaches.max())
        bump = _BUMP * (1 if axis.is_logarithmic else abs(start))
        return float(max(_MARGIN * deviation, min(bump, _MOST_BUMP * deviation)))

    def _least(self, state: int, margin: float) -> np.ndarray:
        """What the core holds wherever the paths go."""
        region = self.states.axes[state].warp(
            np.array([self._problem.low, self._problem.high])[:, state]
        )
        return _hull(self._start[state] + np.array([-margin, margin]), region)

    def _readable(self, state: int) -> np.ndarray:
        """(times, 2)"""
        axis, span = self.states.axes[state], self.spans[state]
        if self.states.is_constant[state]:
            return np.tile(self.box[:, state], (len(self.pilot.laws), 1))
        if self._paths is None:
            return self._with_impulses(state, 0, axis.unwarp(span.core))[None]
        if axis.is_discrete:
            are_reached = self.pilot.sights[state].laws > 0
            return np.array(
                [_hull(axis.nodes[row], self._problem.x0[state]) for row in are_reached]
            )
        assert self.times is not None
        ends, least = (
            np.array(list(map(_hull, self._paths[..., state]))),
            self._least(state, span.margin),
        )
        gaps = np.abs(self.times.times - self.times.times[:, None]) / np.ptp(self.times.times)
        ranges = [_hull(ends[row < _NEAR_IN_TIME].clip(*span.core), least) for row in gaps]
        return np.array(
            [self._with_impulses(state, k, axis.unwarp(own)) for k, own in enumerate(ranges)]
        )

    def _with_impulses(self, state: int, index: int, ends: np.ndarray) -> np.ndarray:
        """And as far beyond as impulses lead straight back, since u is then known there too."""
        if self.pilot.impulses is None:
            return ends
        table = self.pilot.impulses[min(index, len(self.pilot.impulses) - 1)]
        x = np.asarray(self.lattice.x)[state]
        landed = x + table[:, 1 + state]
        leads_back = ((table[:, 0] > 0) & (landed == landed.clip(*ends))).all(axis=0)
        others = x[self.lattice.is_live & ~leads_back]
        low = max(others[others < ends[0]], default=-np.inf)
        high = min(others[others > ends[1]], default=np.inf)
        nodes = self._mesh[state].nodes
        return _hull(ends, nodes[(low < nodes) & (nodes < high)])


_can_stay = program(can_stay)


def _has_settled(old: Span, new: Span) -> bool:
    is_near = np.abs(new.core - old.core).max() <= _SETTLED * np.ptp(new.core)
    return bool(is_near and (new.stretches == old.stretches).all())


def _hull(*arrays: ArrayLike) -> np.ndarray:
    values = np.concatenate([np.ravel(array) for array in arrays])
    return np.array([np.nanmin(values), np.nanmax(values)])


def _range(nodes: np.ndarray, masses: np.ndarray, tail: float) -> np.ndarray:
    """Beyond each end lies that much of the mass."""
    if not masses.sum() > tail:
        return np.full(2, np.nan)

    def end(nodes: np.ndarray, masses: np.ndarray) -> float:
        return float(np.interp(np.log(tail), np.log(np.cumsum(masses) + tail**2), nodes))

    return np.array([end(nodes, masses), end(nodes[::-1], masses[::-1])])


def _demand(
    nodes: np.ndarray,
    core: np.ndarray,
    body: np.ndarray,
    sight: Sight,
    usual: np.ndarray,
    shares: ArrayLike,
) -> Demand:
    """A cell's error grows as the cube of its length, so equal errors ask for its cube root."""
    cells = np.gradient(nodes)
    marks = np.union1d(
        nodes[(core[0] < nodes) & (nodes < core[1])], np.linspace(core[0], core[1], 17)
    )
    smoothed = np.convolve(np.pad(sight.error, 1, "edge"), [0.25, 0.5, 0.25], "valid")
    exits = sight.exits * (np.count_nonzero(sight.exits) > 2)  # A flat face has its own node.
    kinds = (np.cbrt(smoothed) / cells, np.sqrt(usual / cells), np.sqrt(exits / cells), cells**0)
    emphasis = np.where((body[0] <= marks) & (marks <= body[1]), 1, _IN_TAILS)
    densities = [emphasis * np.interp(marks, nodes, kind) for kind in kinds]
    totals = [np.trapezoid(Demand(marks, d, tuple(body)).at(marks), marks) for d in densities]
    factors = np.array(shares) / (np.array(totals) + TINY64)
    return Demand(marks, sum(map(np.multiply, factors, densities)), tuple(body))
