"""The law on a lattice: coarse solves find the box and the mesh, and finer ones the limit.

Each level has half the cells and a quarter of the steps' length, so both errors fall alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from dbr_jax.lattice.backward import Unsuitable
from dbr_jax.lattice.interpolation import Nodes
from dbr_jax.lattice.mesh import Axis, Demand, Mesh, placed, shape_of
from dbr_jax.lattice.solver import in_float64
from dbr_jax.lattice.states import States, survey_states, within_limits
from dbr_jax.lattice.times import Calendar
from dbr_jax.laws.chain import Chain
from dbr_jax.laws.law import JUDGED_FROM, Region, covering
from dbr_jax.laws.source import Source
from dbr_jax.laws.tabulated import TabulatedLaw
from dbr_jax.runtime.arrays import ROUNDING, TINY64
from dbr_jax.runtime.devices import fetch
from dbr_jax.stepping.faults import unsettled_process

_CELLS = {1: 128, 2: 32}  # Of level 0, along each of so many states.
_MOST_STATES = 12
_STEPS, _EARLY = (
    64,
    1 / 200,
)  # Steps grow in proportion to the time, from this share of the horizon.
_TAIL, _FAR_TAIL = 1e-10, 1e-14  # The mass beyond the box lies between these.
_WIDER, _MOST_ROUNDS, _SETTLED_ROUNDS = 0.6, 40, 3
_ENOUGH = 1e-4
_MOST_LEVELS = 7
_PER_NODE, _PER_COEFFICIENT, _PER_LEAP, _PER_FACTORISED = 40, 500, 3, 300  # Work.
_PER_STEP = 4e4
_LEAST_LOG = -600.0


class _Level(NamedTuple):
    """Its tables are (times, nodes), with any regime as the last state."""

    nodes: list[np.ndarray]
    logs: np.ndarray
    masses: np.ndarray
    atoms: np.ndarray


def solve_on_lattice(
    source: Source,
    region: Region,
    tolerance: float | None,
    allowed: float,
    spend: Callable[[float], object],
) -> TabulatedLaw:
    solver = _Solver(source, region)
    mesh, at_edges = solver.find_mesh()
    levels, law = [solver.solve(mesh, level) for level in range(2)], None
    for level in range(2, _MOST_LEVELS):
        work = solver.work(mesh, level)
        if law is not None and (law.error < (tolerance or _ENOUGH) or work > allowed):
            break
        levels, allowed = [*levels[-2:], solver.solve(mesh, level)], allowed - work
        spend(work)
        law = solver.concluded(mesh, levels, at_edges)
    assert law is not None
    return law


class _Solver:
    def __init__(self, source: Source, region: Region) -> None:
        self._source, self._region = source, region
        length = 1.0 if source.is_stationary else source.horizon
        self._origin = _EARLY * length
        self._clock = np.linspace(
            0, np.log1p(1 / _EARLY), 1 if source.is_stationary else _STEPS + 1
        )
        if source.problem.dim > _MOST_STATES:
            raise Unsuitable(
                f"it takes 1 or 2 states that vary continuously, found {source.problem.dim}"
            )
        with jax.enable_x64():
            self._problem = in_float64(source.problem)
            nothing = np.zeros(0)
            self._states: States = survey_states(
                self._problem, Calendar(0.0, length, nothing, nothing, nothing)
            )
        states = self._states
        is_fixed = states.is_constant & (source.log_start is None)
        axes = [
            Axis(axis.nodes, False, True) if own else axis
            for axis, own in zip(states.axes, is_fixed, strict=True)
        ]
        self._states = states._replace(axes=axes)
        if (count := len(self._states.continuous)) not in _CELLS:
            raise Unsuitable(f"it takes 1 or 2 states that vary continuously, found {count}")

    def find_mesh(self) -> tuple[Mesh, float]:
        """Also returns the mass at those edges of the box that are no limits of the process."""
        states, x0 = self._states, np.asarray(self._problem.x0)
        ends, cells = states.core.copy(), _CELLS[len(states.continuous)]
        demands = [Demand(own, np.ones(2)) for own in ends.T]
        steady = 0
        for _ in range(_MOST_ROUNDS):
            wanted = np.stack(
                [
                    axis.nodes[[0, -1]] if axis.is_discrete else axis.unwarp(own)
                    for axis, own in zip(states.axes, ends.T, strict=True)
                ],
                axis=1,
            )
            with jax.enable_x64():
                box = within_limits(self._problem, states, wanted)
            is_limit = box != wanted
            if self._source.box is not None:
                box = box.clip(*self._source.box)
            is_fixed = is_limit | (box != wanted)
            given = zip(states.axes, box.T, demands, x0, strict=True)
            mesh = tuple(
                axis if axis.is_discrete else placed(axis, own, demand, cells, [start])
                for axis, own, demand, start in given
            )
            level = self.solve(mesh, 0)
            masses = (level.masses + level.atoms).reshape(len(self._clock), *map(len, level.nodes))
            masses = masses / (
                masses.sum(axis=tuple(range(1, masses.ndim)), keepdims=True) + TINY64
            )
            steady, at_edges = steady + 1, 0.0
            for state in states.continuous:
                marginals = masses.sum(
                    axis=tuple(k + 1 for k in range(masses.ndim - 1) if k != state)
                )
                nodes, most = mesh[state].warp(mesh[state].nodes), marginals.max(axis=0)
                edges = most[[0, -1]]
                at_edges += float(edges @ ~is_limit[:, state])
                held = nodes[np.convolve(most > _FAR_TAIL, np.ones(3), "same") > 0]
                start = mesh[state].warp(x0[state])
                new = np.array(
                    [
                        min(held[0], start - 1e-3 * np.ptp(held)),
                        max(held[-1], start + 1e-3 * np.ptp(held)),
                    ]
                )
                is_heavy = edges > _TAIL
                new += (
                    np.array([-1, 1])
                    * (is_heavy | (is_fixed[:, state] & (new == nodes[[0, -1]])))
                    * _WIDER
                    * np.ptp(new)
                )
                new = np.where(
                    is_fixed[:, state] & (held[[0, -1]] == nodes[[0, -1]]),
                    nodes[[0, -1]] + np.array([-1, 1]) * _WIDER * np.ptp(nodes),
                    new,
                )
                if (is_heavy & ~is_fixed[:, state]).any() or np.ptp(new) < np.ptp(nodes) / 2:
                    steady = 0
                ends[:, state], widths = new, np.gradient(nodes)
                # The error of a logarithm matters in the tails too, so they get many nodes.
                shares = (marginals[len(marginals) // 4 :] / widths) ** (1 / 3)
                density = (shares / (shares @ widths)[:, None]).mean(axis=0)
                demands[state] = Demand(nodes, density + 0.1 / np.ptp(nodes))
            if steady == _SETTLED_ROUNDS:
                return mesh, at_edges
            if np.abs(ends).max() > 1e25 or any(
                axis.is_logarithmic and np.abs(own).max() > 60
                for axis, own in zip(mesh, ends.T, strict=True)
            ):
                break
        if self._source.is_stationary:
            raise unsettled_process()
        raise Unsuitable("no box was found that holds the law")

    def work(self, mesh: Mesh, level: int) -> float:
        source, problem, states = self._source, self._problem, len(self._states.continuous)
        nodes = int(np.prod(shape_of(mesh, level))) * source.regimes
        leaps = _PER_LEAP * 256 * problem.traits.is_nonlocal
        searched = 0 if problem.intervener is None else 30 * problem.intervener.evaluations
        of_rates = (states + 1) * (_PER_COEFFICIENT + problem.traits.work) + 30 * leaps + searched
        if source.is_stationary:
            return nodes * (
                of_rates + _PER_FACTORISED * nodes ** ((states - 1) / 4) * (1 + leaps / 100)
            )
        each = (
            nodes * (_PER_NODE * states + leaps) + source.reads_time * max(nodes, 2048) * of_rates
        )
        return _STEPS * 4**level * (_PER_STEP + each)

    def solve(self, mesh: Mesh, level: int) -> _Level:
        chain, every = Chain(self._source, mesh, level), 4**level
        times = self._origin * np.expm1(np.linspace(0, self._clock[-1], _STEPS * every + 1))
        found = (
            [chain.stationary()]
            if self._source.is_stationary
            else list(chain.through(times, every))
        )
        masses, is_atom = (
            np.array(each)
            for each in zip(*((own, rates.is_atom) for own, rates in found), strict=True)
        )
        with jax.enable_x64():
            distances = fetch(jax.vmap(self._region.log_distance)(chain.x.T))
        logs = np.maximum(np.log(masses / chain.volumes + TINY64), _LEAST_LOG) - distances
        for stride in chain.lattice.strides:  # The density beside an atom stands for that at it.
            for way in (-1, 1):
                is_source = np.roll(chain.is_live & ~is_atom, way * stride, axis=2)
                is_next = (
                    np.roll(chain.x, way * stride, axis=1).sum(axis=0) * way
                    < chain.x.sum(axis=0) * way
                )
                logs = np.where(
                    is_atom & is_source & is_next, np.roll(logs, way * stride, axis=2), logs
                )
        if (nearest := chain.lattice.nearest) is not None:
            logs = logs[..., nearest]
        tables = (
            array.swapaxes(1, 2).reshape(len(masses), -1)
            for array in (logs, masses * ~is_atom, masses * is_atom)
        )
        regimes = [np.arange(self._source.regimes, dtype=float)] * (self._source.regimes > 1)
        return _Level(chain.along + regimes, *tables)

    def concluded(self, mesh: Mesh, levels: list[_Level], at_edges: float) -> TabulatedLaw:
        """Richardson's limit at the measured order, beside that of one level fewer."""
        continuous, times = tuple(self._states.continuous), self._origin * np.expm1(self._clock)
        is_judged = times >= JUDGED_FROM * times[-1]

        def on(coarse: _Level, fine: _Level, table: np.ndarray) -> np.ndarray:
            steps = (
                slice(None, None, max((len(b) - 1) // max(len(a) - 1, 1), 1))
                for a, b in zip(coarse.nodes, fine.nodes, strict=True)
            )
            return table.reshape(len(table), *map(len, fine.nodes))[:, *steps].reshape(
                len(table), -1
            )

        first, middle, last = levels
        changes = [on(a, b, b.logs) - a.logs for a, b in ((first, middle), (middle, last))]
        sizes = [
            covering(change[is_judged], own.masses[is_judged])
            for change, own in zip(changes, levels, strict=False)
        ]
        ratio = sizes[0] / (sizes[1] + TINY64)
        share = 1 / 3 if ratio > 3 else 1.0 if ratio > 1.5 else 0.0
        earlier, logs = (
            own.logs + change + share * change.clip(-1, 1)
            for own, change in zip(levels, changes, strict=False)
        )
        points = np.stack(np.meshgrid(*middle.nodes, indexing="ij"), axis=-1).reshape(
            -1, len(middle.nodes)
        )
        misses = Nodes.of(first.nodes, continuous).read_on_host(earlier, points) - logs
        # Each time from those beside it, as a cubic would have it from twice as far.
        between = (
            np.pad(np.diff(logs, 4, axis=0) / 40, [(2, 2), (0, 0)], "edge")
            if len(times) > 1
            else 0 * logs
        )
        errors = [
            covering(np.abs(a) + np.abs(b), m)
            for a, b, m in zip(misses, between, middle.masses, strict=True)
        ]
        errors = np.array(errors) * (1 if share else 3) + ROUNDING + at_edges

        inside = [own.masses.sum(axis=1) for own in (middle, last)]
        on_limit = (1 - inside[1] - share * (inside[1] - inside[0])).clip(0, 1)
        masses = middle.masses * np.exp((logs - middle.logs).clip(max=2))
        masses *= ((1 - on_limit) / (masses.sum(axis=1) + TINY64))[:, None]
        atoms = [own.atoms.sum(axis=1) for own in (middle, last)]
        kept = (atoms[1] + share * (atoms[1] - atoms[0])).clip(0, 1) / (atoms[0] + TINY64)
        values = tuple(
            np.zeros(0) if state in continuous else own for state, own in enumerate(middle.nodes)
        )
        is_positive = np.array(
            [axis.is_logarithmic for axis in mesh] + [False] * (len(values) - len(mesh))
        )
        return TabulatedLaw(
            region=self._region.replace(values=values, is_positive=is_positive),
            times=times,
            errors=errors,
            on_limit=np.where(on_limit < 1e-9, 0, on_limit),
            nodes=Nodes.of(
                [self._clock, *middle.nodes],
                (0,) * (len(times) > 1) + tuple(k + 1 for k in continuous),
            ),
            logs=logs.reshape(1, -1).astype(self._source.problem.x0.dtype),
            masses=masses.astype(np.float32),
            atoms=(middle.atoms * kept[:, None]).astype(np.float32),
            origin=self._origin,
        )
