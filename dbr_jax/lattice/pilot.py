"""A coarse solve, and what it shows of each state: where paths go, and where the error arises."""

from typing import NamedTuple

import jax
import numpy as np

from dbr_jax.lattice import backward, law, stationary
from dbr_jax.lattice.backward import Setting
from dbr_jax.lattice.generator import Weights, is_linear_in_slopes, upwind_rates
from dbr_jax.lattice.geometry import CUT, EDGE, OPEN, Lattice
from dbr_jax.lattice.impulses import Acts
from dbr_jax.lattice.times import Times
from dbr_jax.runtime.arrays import TINY64
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem

_ROUNDING = 1e-9  # Of u: a smaller change between two nodes is none.
_SELDOM = 0.02  # Of the paths' time. If noise outweighs the drift elsewhere, no side is chosen.
_LOST_TIME = 0.03  # Of the horizon.
_READ_STEPS, _READ_COMPONENTS = 48, 12  # At most so many are looked at.


class Sight(NamedTuple):
    """Arrays over the nodes of one state."""

    laws: np.ndarray  # (times, nodes)
    energy: np.ndarray  # Of u's changes along the paths. It finds a rare payoff too.
    error: np.ndarray  # What the cells around each node add to the error of y0.
    exits: np.ndarray  # Of the paths, through a face beside each node.
    arrivals: np.ndarray  # (2,): how often a path reaches each edge of the box.


class Pilot(NamedTuple):
    value: np.ndarray  # (n,)
    sights: list[Sight]  # For each state.
    laws: np.ndarray  # (times, N)
    crossings: np.ndarray  # (d,): the cells across which the drift carries a path.
    fastest: np.ndarray  # (d,): the most in a unit of time that matters, under a policy.
    jumps: float  # The most that a path expects in the horizon.
    size: float  # How much u varies along the paths.
    # For each step: the drift and the covariance under the best policy, (regimes, d + d², N).
    coefficients: list[np.ndarray]
    rivals: np.ndarray | None = None  # Those that changed a stencil.
    # For each step: whether an impulse is given, and its move, (n, 1 + d, N).
    impulses: list[np.ndarray] | None = None
    settling: float = 1.0  # See `law.occupation`.


def run_pilot(
    setting: Setting, lattice: Lattice, times: Times | None, start: np.ndarray, is_moved: np.ndarray
) -> Pilot:
    """`start` is the law at first. A stationary problem has no `times`."""
    problem, tally = setting.problem, _Tally(lattice)
    if times is not None:
        return _up_to_horizon(setting, tally, times, start, is_moved)
    found = stationary.settle(setting, lattice, None)
    times_spent, settling = law.occupation(lattice, found, start)
    weights = found.turn.linearised.weights
    for row, time in enumerate(times_spent):
        u = found.u if len(times_spent) == 1 else found.u[row : row + 1]
        own = jax.tree.map(lambda w, row=row: w[row % len(w)][None], weights)
        tally.add(u, own, time, 0 * is_moved, start)
    pilot = tally.concluded(problem, 0.0, found.u, times_spent.sum(axis=0)[None], [])
    impulses = found.turn.acts and [_table_of(found.turn.acts)]
    return pilot._replace(impulses=impulses, settling=settling)


def _table_of(acts: Acts) -> np.ndarray:
    is_acting = np.asarray(acts.is_acting)[:, None]
    return np.concatenate([is_acting, np.where(is_acting, acts.move.swapaxes(1, 2), 0)], axis=1)


def _up_to_horizon(
    setting: Setting, tally: "_Tally", times: Times, start: np.ndarray, is_moved: np.ndarray
) -> Pilot:
    problem, lattice, steps = setting.problem, tally.lattice, len(times.is_damped)
    every, weights, landings, tables, coefficients = -(-steps // _READ_STEPS), [], [], {}, []
    matter, upwinding, acts = np.zeros_like(setting.rivals), {}, list[Acts]()
    for (index, *_), stepped, own in backward.backward(setting, lattice, times):
        if stepped.last.matter is not None:
            matter |= fetch(stepped.last.matter)
        diffusion, drift = fetch(stepped.last.coefficients[:2])
        if not problem.has_regimes:
            diffusion, drift = diffusion[:1], drift[:1]
        if stepped.acts is not None:
            acts.insert(0, fetch(stepped.acts))
        if own is not None:  # Paths that follow these take their jumps by themselves.
            drift, diffusion = (
                drift - fetch(own.drift),
                diffusion - np.eye(problem.dim)[..., None] * fetch(own.variance) / 2,
            )
        covariance = 2 * diffusion.reshape(len(drift), -1, drift.shape[2])
        coefficients.append(np.concatenate([drift, covariance], axis=1))
        weights.append(fetch(stepped.last.weights))
        landings.append(own)
        if not index % every:
            tables[index] = fetch(stepped.u)
            if not is_linear_in_slopes(problem):
                upwinding[index] = fetch(_upwind_rates(lattice, stepped.last.coefficients))

    laws, jumps, last, most_rate = [start], None, None, 0.0
    for index, h in enumerate(np.diff(times.times)):
        if (own := landings.pop()) is not last:
            last, jumps = own, law.of_jumps(lattice, fetch(own))
            most_rate = max(most_rate, -jumps.diagonal().min())
        earlier = law.after_impulses(acts[index], laws[-1]) if acts else laws[-1]
        later = law.stepped(lattice, used := weights.pop(), jumps, h, earlier)
        if index in tables:
            moves = np.count_nonzero(times.dates[index : index + every]) * is_moved
            tally.add(tables[index], used, every * h * (earlier + later) / 2, moves, laws[-1])
        if (date := times.dates[index + 1]) and problem.traits.moves_state and index + 1 < steps:
            later = law.crossed(problem, lattice, times.times[index + 1], date, later)
        laws.append(later)
    pilot = tally.concluded(problem, times.times[0], tables[0], np.array(laws), coefficients[::-1])
    for row, state in enumerate(lattice.nodes.continuous if upwinding else ()):
        rates = np.array([upwinding[index][row] for index in upwinding])
        met = pilot.laws[list(upwinding)]
        if np.sum(met * (rates > 0)) > _SELDOM * met.sum():
            pilot.fastest[state] = _fastest(rates, met)
        else:
            matter[1 + 2 * row : 3 + 2 * row] = False
    pilot = pilot._replace(impulses=list(map(_table_of, acts)) or None)
    return pilot._replace(jumps=most_rate * np.ptp(times.times), rivals=matter & setting.rivals)


_upwind_rates = program(upwind_rates)


def _fastest(rates: np.ndarray, laws: np.ndarray) -> float:
    """The least rate to which paths can be slowed, and lose hardly any time."""
    tried = np.geomspace(1e-3, 1, 40) * rates.max() + TINY64
    lost = np.array([np.sum(laws * (rates / rate - 1).clip(min=0)) for rate in tried])
    return float(tried[np.argmax(lost <= _LOST_TIME * laws.sum())])


class _Tally:
    """Sums over the steps, for each node."""

    def __init__(self, lattice: Lattice) -> None:
        dim, nodes = lattice.x.shape
        self.lattice = lattice
        self._errors, self._exits = np.zeros((dim, nodes)), np.zeros(nodes)
        self._energy = np.zeros((1, nodes))
        self._arrivals, self._crossings = np.zeros((dim, 2)), np.zeros(dim)

    def add(
        self, u: np.ndarray, weights: Weights, time: np.ndarray, moves: np.ndarray, law: np.ndarray
    ) -> None:
        """Paths spend this `time` at each node. So many `moves` of a state read u by the `law`."""
        lattice, u = self.lattice, u[:: -(-len(u) // _READ_COMPONENTS)]
        for row, state in enumerate(lattice.nodes.continuous):
            (down, up), links = np.asarray(lattice.arms[row]), np.asarray(lattice.links[row])
            stride, (lower, diagonal, upper) = (
                lattice.strides[row],
                (w[row].mean(0) for w in weights),
            )
            self._exits -= time * (diagonal + lower + upper).clip(max=0) * (links == CUT).any(0)
            self._arrivals[state, 0] += (time * lower) @ np.roll(links[0] == EDGE, stride)
            self._arrivals[state, 1] += (time * upper) @ np.roll(links[1] == EDGE, -stride)
            self._crossings[state] += time @ (2 * np.abs(upper * up - lower * down) / (down + up))

            changes = self._changes(row, u, np.asarray(lattice.is_live))
            below, above = (np.where(abs(own) > _ROUNDING * abs(u), own, 0) for own in changes)
            self._energy = self._energy + time * (lower * below**2 + upper * above**2)

            # The leading terms that central differences and a cubic leave out.
            is_inner = np.asarray((links == OPEN).all(axis=0))
            curvature = 2 * (above / up - below / down) / (down + up) * is_inner
            below, above = self._changes(row, curvature, is_inner)
            third, fourth = np.abs(below) + np.abs(above), np.abs(above - below)
            of_steps = time * ((lower + upper) * fourth + np.abs(upper - lower) * third)
            of_moves = moves[state] * law * fourth
            self._errors[state] += down * up / 12 * (of_steps + of_moves).sum(axis=0)

    def concluded(
        self,
        problem: Problem,
        start: float,
        u: np.ndarray,
        laws: np.ndarray,
        coefficients: list[np.ndarray],
    ) -> Pilot:
        nodes = self.lattice.nodes
        totals = self._energy.sum(axis=1, keepdims=True)
        energy = (self._energy / (totals + TINY64)).sum(axis=0)

        def sight(state: int) -> Sight:
            others = tuple(i - problem.dim for i in range(problem.dim) if i != state)
            marginals = [
                array.reshape(*array.shape[:-1], *nodes.shape).sum(others)[
                    ..., : nodes.counts[state]
                ]
                for array in (laws, energy, self._errors[state], self._exits)
            ]
            return Sight._make([*marginals, self._arrivals[state]])

        value = nodes.read_on_host(
            fetch(backward.readable(problem, self.lattice, start, u)), problem.x0
        )
        sights, size = list(map(sight, range(problem.dim))), float(totals.max()) ** 0.5
        return Pilot(
            value, sights, laws, self._crossings, 0 * self._crossings, 0.0, size, coefficients
        )

    def _changes(self, row: int, array: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
        """Across the link below each node and that above, where both ends count."""
        stride, is_open = self.lattice.strides[row], self.lattice.links[row] == OPEN
        return [
            way
            * (np.roll(array, -way * stride, axis=-1) - array)
            * (own & counts & np.roll(counts, -way * stride))
            for way, own in zip((-1, 1), np.asarray(is_open), strict=True)
        ]
