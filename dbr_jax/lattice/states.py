"""What kind each state is, how far it may go at first sight, and where it cannot go at all."""

from typing import NamedTuple

import numpy as np

from dbr_jax.lattice import jumps, points
from dbr_jax.lattice.mesh import Axis
from dbr_jax.lattice.times import Calendar
from dbr_jax.planning.discrete_states import MOST_VALUES
from dbr_jax.runtime.devices import fetch
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Nonlocal

_DEVIATIONS = 6
_WIDEST_LOGARITHM = 8.0
_OF_A_CONSTANT = 0.1  # Of itself, or of one: the room for a state that never moves.
_NEAR_ZERO, _VANISHED = 1e-10, 1e-7  # Of a price, and of its drift and noise there.
_SAME_VALUE = 1e-6  # Relative. Events may round a state to float32.
_CONSTANT_CELLS = 4
_BESIDE_CONSTANTS = 0.85  # For each, the other states get this share of their cells.
_PLANES, _ZOOMS = 16, 12  # In the search for a limit.
_BEYOND_CURVED = 0.1  # Of the box. Samples miss the very top of a curved face.


class States(NamedTuple):
    axes: list[Axis]  # Only the discrete ones have their nodes yet.
    core: np.ndarray  # (2, d), warped: a first guess at the range of the paths.
    is_noisy: np.ndarray
    is_moved: np.ndarray  # By events or jumps.
    is_constant: np.ndarray
    is_suspect: bool  # Some function is not as it must be, though perhaps where no path goes.

    @property
    def continuous(self) -> list[int]:
        return [state for state, axis in enumerate(self.axes) if not axis.is_discrete]

    def cells(self, usual: dict[int, int]) -> np.ndarray:
        """For each state, from the `usual` count along each of so many that move.

        Along a constant one the table is only read, and a cubic does that on very few cells.
        """
        constant = int(self.is_constant.sum())
        moving = usual[max(len(self.continuous) - constant, 1)] * _BESIDE_CONSTANTS**constant
        return np.where(self.is_constant, _CONSTANT_CELLS, round(moving))


def survey_states(problem: Problem, calendar: Calendar) -> States:
    random, x0 = np.random.default_rng(0), np.asarray(problem.x0)
    at_start = points.examine(problem, np.tile(x0, (points.CHUNK, 1)))
    speeds = _speeds(at_start)
    is_price = (np.minimum(x0, problem.low) > 0) & speeds.any(axis=0)
    beside = np.where(x0 == 0, _OF_A_CONSTANT * speeds.max(axis=0), x0)  # The others will move.
    for state in np.flatnonzero(is_price):
        near_zero = np.where(np.arange(len(x0)) == state, _NEAR_ZERO * x0, beside)
        there = _speeds(points.examine(problem, np.tile(near_zero, (points.CHUNK, 1))))
        is_price[state] = (there[:, state] <= _VANISHED * speeds[:, state]).all()

    length, sizes = calendar.horizon - calendar.start, np.where(x0 == 0, 1, np.abs(x0))
    widths = speeds[0] * length + _DEVIATIONS * speeds[1] * length**0.5
    if not problem.timeline.has_terminal:
        widths = np.where((x0 == 0) & (widths > 0), widths, sizes)
    widths = np.where(widths > 0, widths, _OF_A_CONSTANT * sizes)
    logarithms = np.minimum(widths / sizes, _WIDEST_LOGARITHM)
    signs = np.array([[-1], [1]])
    box = np.where(is_price, x0 * np.exp(signs * logarithms), x0 + signs * widths)
    box = np.stack([np.minimum(box[0], problem.low), np.maximum(box[1], problem.high)])

    x = x0 + (box[0] - x0 + np.ptp(box, axis=0) * random.random((points.CHUNK, len(x0))))
    x[::2] = np.where(
        is_price, x0 * np.exp(random.uniform(-1, 1, x[::2].shape) * logarithms), x[::2]
    )
    found = points.examine(problem, x)
    speeds = np.maximum(speeds, _speeds(found))
    is_still = ~speeds.any(axis=0)
    x = np.where(found.is_live[:, None], x, x0)
    values, landed, is_moved, is_suspect = _reached_by_moves(problem, calendar, x, is_still)
    if problem.traits.stops and problem.timeline.has_terminal:
        g = points.examine(problem, x).terminal
        gains = points.decided(problem, calendar.horizon, x, g) - g
        is_suspect |= bool((gains > _SAME_VALUE * np.abs(g).max()).any())
    is_price &= landed[0] > 0
    is_discrete = is_still & is_moved & (np.asarray(problem.low) == problem.high)
    is_discrete &= np.array([len(own) <= MOST_VALUES for own in values])
    box[0] = np.where(is_moved & is_still, np.minimum(landed[0], problem.low), box[0])
    box[1] = np.where(is_moved & is_still, np.maximum(landed[1], problem.high), box[1])
    if problem.traits.intervenes:
        box = np.stack([np.minimum(box[0], landed[0]), np.maximum(box[1], landed[1])])
    axes = list(map(Axis, values, map(bool, is_price), map(bool, is_discrete)))
    core = np.stack([axis.warp(ends) for axis, ends in zip(axes, box.T, strict=True)], axis=1)
    return States(axes, core, speeds[1] > 0, is_moved, is_still & ~is_moved, is_suspect)


def _speeds(found: points.Findings) -> np.ndarray:
    """The largest drift and deviation of each state: (2, d)."""
    sizes = np.stack([np.abs(found.drift), np.sqrt(found.variance)])
    return np.nan_to_num(sizes, posinf=0).max(axis=1)


def _reached_by_moves(
    problem: Problem, calendar: Calendar, x: np.ndarray, is_still: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray, bool]:
    """From points at which the still states take the values found so far.

    Returns those values, the range of all landings, which states were moved, and whether any
    move was not allowed.
    """
    random, x = np.random.default_rng(0), x.copy()
    values = [np.array([start]) for start in np.asarray(problem.x0)]
    landed, is_moved = np.stack([problem.x0] * 2), np.zeros(len(is_still), bool)
    is_suspect = False
    moves = [(t, date) for date, t in enumerate(calendar.events, 1) if t > calendar.start]
    moves = moves * problem.traits.moves_state
    moves += [
        (t, 0) for t in calendar.horizon * random.random(MOST_VALUES * problem.traits.is_nonlocal)
    ]
    moves += (
        [(calendar.start, -1)] * problem.traits.intervenes * (MOST_VALUES if is_still.any() else 1)
    )
    for t, date in moves:
        for state in np.flatnonzero(is_still):
            x[:, state] = random.choice(values[state], len(x))
        if date < 0:
            has_ended = any(len(values[state]) > MOST_VALUES for state in np.flatnonzero(is_still))
            after, is_faulty = x, np.zeros(1, bool)
            if not has_ended:
                after = points.after_any_impulse(problem, t, x, random.random(len(x)))
        elif date:
            after, _, is_faulty = points.moved(problem, t, date, x)
        else:
            seeds = random.random((len(x), problem.parts_in(Nonlocal)[0].seed_size))
            after, _, is_faulty = fetch(jumps.landed(problem, t, x, seeds))
        is_suspect |= bool(is_faulty.any())
        is_moved |= (np.abs(after - x) > _SAME_VALUE * np.abs(x)).any(axis=0)
        landed = np.stack(
            [np.minimum(landed[0], after.min(0)), np.maximum(landed[1], after.max(0))]
        )
        for state in np.flatnonzero(is_still):
            both = np.sort(np.append(values[state], after[:, state]))
            both = both[np.diff(both, prepend=-np.inf) > _SAME_VALUE * np.abs(both).max()]
            values[state] = both[:: max(len(both) // points.CHUNK, 1)]
    return values, landed, is_moved, is_suspect


def within_limits(problem: Problem, states: States, box: np.ndarray) -> np.ndarray:
    """The box, (2, d), less the slabs at its ends that no path can enter.

    Those lie outside the domain, or where the equation is not finite, or beyond a level at which
    the noise ends and the drift does not lead on.
    """
    box, x0 = box.copy(), np.asarray(problem.x0)
    for state, axis in enumerate(states.axes):
        for side in () if axis.is_discrete else range(2):
            plane = _Plane(problem, states, box, state, side)
            inner, outer = x0[state], box[side, state]
            if plane.shares(np.array([outer]))[0].any():
                continue
            for _ in range(_ZOOMS):
                levels = np.linspace(inner, outer, _PLANES + 1)
                last = np.flatnonzero(np.append(True, plane.shares(levels[1:])[0][:-1] > 0))[-1]
                inner, outer = levels[last : last + 2]
            width = box[side, state] - box[1 - side, state]
            shares, absorbs = plane.shares(np.array([inner, inner - 1e-3 * width, outer]))
            if shares[0] < shares[1] / 2 or 0 < shares[0] < 0.1:
                outer = outer + _BEYOND_CURVED * min(width, box[side, state] - outer, key=abs)
            elif not absorbs[2]:
                outer = inner
            box[side, state] = outer
    return box


class _Plane:
    """Points across the box, at any level of one state."""

    def __init__(self, problem: Problem, states: States, box: np.ndarray, state: int, side: int):
        random, count = np.random.default_rng(0), points.CHUNK // _PLANES
        shrinks = np.where(np.arange(count) % 2, 1, random.random(count) ** 3)[:, None]
        x = box[0] + np.ptp(box, axis=0) * random.random((count, len(box[0])))
        self._x = problem.x0 + shrinks * (x - problem.x0)
        for other, axis in enumerate(states.axes):
            if axis.is_discrete:
                self._x[:, other] = random.choice(axis.nodes, count)
        self._problem, self._state, self._way = problem, state, 2 * side - 1
        self._needs_noise = states.is_noisy[state] and not states.is_moved[state]

    def shares(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each level, the share of its points that paths can reach, and if all absorb."""
        x = np.tile(self._x, (len(levels), 1, 1))
        x[..., self._state] = levels[:, None]
        found = points.examine(self._problem, x.reshape(-1, x.shape[2]))
        is_noisy, drift = found.variance[:, self._state] > 0, found.drift[:, self._state]
        is_open = found.is_live & (is_noisy | (self._way * drift > 0) | (not self._needs_noise))
        shares, absorbed = (
            np.reshape(a, x.shape[:2]).mean(1) for a in (is_open, found.is_absorbed)
        )
        return shares, absorbed == 1
