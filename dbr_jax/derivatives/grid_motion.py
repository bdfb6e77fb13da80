"""How a grid moves when the horizon, a date, or a break in t does.

Those times are knots. The grid's other times keep their places in proportion between them.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.derivatives.numbers import NamedTimes, Numbers
from dbr_jax.equation import INSTANT
from dbr_jax.errors import InputError
from dbr_jax.planning.grid import straddle
from dbr_jax.runtime.arrays import Array, Index, Scalar, State, Tree
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.tracing.switches import Reach, reach, switches

_NEAR = 3 * INSTANT  # Times this close to a break move with it.
_NEWTON_STEPS = 4


@dataclasses.dataclass(frozen=True)
class GridMotion:
    """`motions` has, for each knot's time, its derivatives as in `Outcome.slopes`, or `None`."""

    motions: dict[float, list[np.ndarray] | None]
    dates: int

    @classmethod
    def find(
        cls, numbers: Numbers, dates: NamedTimes, times: np.ndarray, knots: np.ndarray
    ) -> Self:
        """For a grid of `times`, among which are the `knots`."""
        still = [np.zeros(a.shape) for a in numbers.pick(numbers.problem)]
        motions: dict[float, Any] = dict.fromkeys(knots)
        for moment, slopes in _breaks(numbers, times):
            around = straddle(np.array(sorted({0.0, *motions, times[-1]})), np.array([moment]))
            near = around[np.abs(around - moment) < _NEAR * times[-1]]
            motions |= dict.fromkeys(near, [*slopes, 0 * dates.times])
        places = np.abs(times[:, None] - dates.times.clip(INSTANT * times[-1])).argmin(axis=0)
        for place in np.unique(places):
            together = places == place
            if place == len(times) - 1:  # Stopping at the horizon adds nothing to g.
                together[1 + dates.events :] = False
            if dates.moves[together].any() != dates.moves[together].all():
                raise InputError(
                    f"two of the equation's times meet at t = {times[place]:g} and only one is "
                    "differentiated by, so u has no derivative. Build both from the same number"
                )
            motion = [*still, together / together.sum()]
            motions[times[place]] = motion if dates.moves[together].any() else None
        return cls(motions | {0.0: None}, len(dates.times))

    def among(self, times: np.ndarray) -> np.ndarray:
        """The grid `times`, with the knots that lie within it."""
        return np.union1d(times, [knot for knot in self.motions if knot > times[0]])

    def moved(self, direction: list[np.ndarray], times: np.ndarray) -> np.ndarray:
        """The grid `times`, after the numbers and the dates have changed by `direction`."""
        knots = sorted(self.motions)
        shifts = [
            sum(np.sum(a * b) for a, b in zip(self.motions[knot] or (), direction, strict=False))
            for knot in knots
        ]
        return times + np.interp(times, knots, shifts)

    def add_slopes(
        self, slopes: list[Array], times: np.ndarray, in_times: np.ndarray
    ) -> list[Array]:
        """Adds what passes through the grid, whose times have the derivatives `in_times`."""
        slopes = [*slopes, np.zeros((in_times.shape[1], self.dates))]
        knots = sorted(self.motions)
        for knot, motion in self.motions.items():
            if motion is not None:
                slope = np.interp(times, knots, np.equal(knots, knot)) @ in_times
                slopes = [
                    a + np.multiply.outer(slope, b) for a, b in zip(slopes, motion, strict=True)
                ]
        return slopes


def _in_time(problem: Problem, t: Scalar, x: State) -> list[Array]:
    """Calls every function of the time and the state."""
    found: list[Array] = []
    for _, traced, names, _ in problem.functions:
        if names[:2] == ("t", "x"):
            found.append(traced(t, x, *(jnp.full(a.shape, x.mean()) for a in traced.inputs[2:])))
    return found


def _breaks(numbers: Numbers, times: np.ndarray) -> list[tuple[float, list[np.ndarray]]]:
    """The moments at which a switch of the time alone is zero, and their derivatives."""
    problem, put = numbers.problem, LOCAL.put
    unmarked = jax.tree.map(lambda _: False, problem)
    if not reach(_in_time, (problem, 0.0, problem.x0), (unmarked, True, False)) & Reach.LISTED:
        return []
    here, there = np.moveaxis(fetch([_levels_at(problem, put(t)) for t in times]), 1, 0)
    crosses = np.diff(here > 0, axis=0) & (here == there).all(axis=0)
    guesses = [(times[step : step + 2].mean(), switch) for step, switch in np.argwhere(crosses)]
    found = fetch([_root(numbers, *put(guess)) for guess in guesses])
    margin = _NEAR * times[-1]
    return [(float(t), slopes) for t, slopes in found if margin < t < times[-1] - margin]


def _levels(problem: Problem, t: Scalar) -> Array:
    """At two states, which tells the switches that read the state from those that do not."""
    x = jax.lax.stop_gradient(problem.x0)
    return jax.vmap(lambda x: switches(_in_time, problem, t, x))(jnp.stack([x, 1.1 * x + 0.1]))


_levels_at = program(_levels)


@program
def _root(numbers: Numbers, t: Array, index: Array) -> tuple[Array, list[Array]]:
    def level(values: list[Array], t: Array) -> Array:
        return _levels(numbers.with_values(values), t)[0, index]

    def newton(_: Index, state: Tree) -> Tree:
        value, (slopes, speed) = jax.value_and_grad(level, (0, 1))(values, state[0])
        return state[0] - value / speed, [(-slope / speed).astype(slope.dtype) for slope in slopes]

    values = numbers.pick(numbers.problem)
    return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (t, values))
