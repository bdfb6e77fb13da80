"""Base paths: the points on which each step's model is fitted."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dbr_jax.runtime import hosts
from dbr_jax.runtime.arrays import Batch
from dbr_jax.runtime.devices import Layout, device_memory
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream, draw_normals, key_data
from dbr_jax.sampling.exploration import Exploration, Shifts
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.hessians import Stencil
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.starts import starting_points
from dbr_jax.stepping.transition import EULER, EXPLORING, cross_paths, step_paths
from dbr_jax.stepping.value_function import ValueFunction

# The longest, as a share of the horizon. Few dimensions get up to the second figure more, so that
# a fit knows the tails. Many cannot: a cloud that is wider is then simply somewhere else.
_HEAD_START = (0.2, 1.5)
_STORED_BYTES = 2**29
# Quantiles of the share of the Girsanov drift that a path follows. Most follow none of it, where
# users evaluate u, or all of it, where u(0, x0) is decided. Some overshoot, as the guide may err.
_SHARES_OF_DRIFT = ((0, 0.3, 0.55, 0.9, 1), (0, 0, 1, 1, 1.3))
# Quantiles of the factor on the noise of paths that all follow a far optimum. In many dimensions
# they would otherwise lie on a thin shell about it.
_NOISE_FACTORS = ((0, 0.1, 0.6, 1), (0.6, 1, 1, 2))
_COLD_SHARE = 0.4  # Of the paths of a heated exploration. They keep their own noise.

Guide = Callable[[float, float], tuple[ValueFunction, Stencil]]  # For a step from t of length h.


class Block(NamedTuple):
    """Points of a fixed shape, so that more of them compile nothing."""

    x: Batch  # (batches, points, d)
    used: int  # The later batches only fill the shape.
    emphasis: np.ndarray | None = None  # (batches, points): factors on their weights in a fit.


class _Habits(NamedTuple):
    """What each path of a block keeps throughout."""

    origin: Batch
    head_start: np.ndarray
    share_of_drift: np.ndarray
    noise_factor: np.ndarray | None
    shifts: Shifts | None = None


@dataclasses.dataclass(frozen=True)
class BasePaths:
    """Simulates paths forward and hands their points back, last step first.

    Attributes:
        dates: For each time, the date of its events, or 0.
        settling: The time in which noise shapes u near the start: the horizon, or less.
        shape: Of a block: (batches, points).
        batches: In all blocks together.
        widened: Use the process's own step, and give each path a clock that is a little early or
            late. The points then surround x0 at t = 0, and cover the times between the steps.
            Otherwise these are the paper's Euler paths.
        guide: An estimate of u, for importance sampling by the drift that it implies.
        is_focused: All paths follow that drift, since u away from it says nothing of u(0, x0).
    """

    problem: Problem
    layout: Layout
    cloud: Cloud
    times: np.ndarray
    dates: np.ndarray
    settling: float
    shape: tuple[int, int]
    batches: int
    seed: int
    widened: bool
    guide: Guide | None = None
    is_focused: bool = False
    exploration: Exploration = Exploration()

    def backward(self) -> Iterator[tuple[int, list[Block]]]:
        """Yields (step, points). Paths too large to store are remade from checkpoints."""
        steps, (x, advance, emphasis) = len(self.times) - 1, self._start()
        budget = min(_STORED_BYTES, hosts.decide(device_memory) // 8) * self.layout.device_count
        stride = steps if sum(a.nbytes for a in x) * steps <= budget else math.isqrt(steps)
        used = np.diff(np.minimum(np.arange(len(x) + 1) * self.shape[0], self.batches)).tolist()

        checkpoints = {0: x}
        for step in range((steps - 1) // stride * stride):
            x = advance(step, x)
            if (step + 1) % stride == 0:
                checkpoints[step + 1] = x
        while checkpoints:
            first, x = checkpoints.popitem()
            stretch = [x]
            for step in range(first, min(first + stride, steps) - 1):
                stretch.append(advance(step, stretch[-1]))
            while stretch:
                yield first + len(stretch) - 1, list(map(Block, stretch.pop(), used, emphasis))

    def _start(self) -> tuple[list[Batch], Callable[[int, list[Batch]], list[Batch]], list]:
        random = np.random.default_rng(key_data(self.seed, Stream.PATHS))
        longest = min(np.diff(self.times).max(), self.settling)
        share = _HEAD_START[0] + _HEAD_START[1] / max(self.problem.dim, 3)
        share *= not self.is_focused
        lead = longest + share * self.settling if self.widened else 0.0
        lag = longest if self.widened else 0.0
        common = self.problem.timeline.head_start(self.problem, self.times[-1])
        lead = lead if common is None else common

        def draw_habits() -> _Habits:
            head_start = (lead + lag) * random.random(self.shape) ** 2 - lag
            if common is not None:
                head_start = np.full(self.shape, common)
            shares = np.interp(random.random(self.shape), *_SHARES_OF_DRIFT)
            x = starting_points(
                self.problem, random, math.prod(self.shape), self.exploration.start_spread
            )
            origin = self.layout.put_block(x.reshape(*self.shape, -1))
            if (heat := self.exploration.heat) > 1:
                factors = np.interp(random.random((*self.shape, 1)), (_COLD_SHARE, 1), (1, heat))
                return _Habits(origin, head_start, shares, factors)
            if not self.is_focused:
                return _Habits(origin, head_start, shares, None)
            factors = np.interp(random.random((*self.shape, 1)), *_NOISE_FACTORS)
            return _Habits(origin, head_start, np.ones(self.shape), factors)

        habits = [draw_habits() for _ in range(-(-self.batches // self.shape[0]))]
        for index, block in enumerate(habits):
            if shifts := Shifts.draw(self.exploration, random, block.head_start, self.settling):
                habits[index] = block._replace(head_start=shifts.head_start, shifts=shifts)
                lead = max(lead, shifts.head_start.max())
        early_steps = math.ceil(lead / longest)
        clock = np.concatenate([np.linspace(-lead, 0, early_steps, endpoint=False), self.times])

        def advance(step: int, x: list[Batch]) -> list[Batch]:
            place, date = early_steps + step, int(self.dates[max(step + 1, 0)])
            start, end = clock[place : place + 2]
            return [
                self._advance((place, index), start, end, date, *block)
                for index, block in enumerate(zip(x, habits, strict=True))
            ]

        x = [block.origin for block in habits]
        for step in range(-early_steps, 0):
            x = advance(step, x)
        return x, advance, [block.shifts and block.shifts.emphasis for block in habits]

    def _advance(
        self, place: tuple[int, int], start: float, end: float, date: int, x: Batch, habits: _Habits
    ) -> Batch:
        problem, layout, shape = self.problem, self.layout, (*self.shape, self.problem.noises)
        random, t = Random(layout, self.seed, Stream.PATHS, *place), max(start, 0.0)
        if self.widened:
            noise = random.normals(*shape)
        else:  # The very numbers from which the tables of the paper's schemes were made.
            noise = draw_normals(layout, key_data(self.seed, Stream.PATHS, place[0]), shape)
        if habits.noise_factor is not None:
            noise = _changed(noise, habits.noise_factor, 0.0)
        elif habits.shifts is not None:
            noise = _changed(noise, 1.0, habits.shifts.of_noise(start, end))
        guide = self.guide(t, end - start) if self.guide else None
        t, h = layout.put((t, end - start))
        steered = problem.generator.steer(
            problem, self.cloud, guide, t, h, x, habits.share_of_drift
        )
        x = step_paths(
            problem.without_payoffs,
            EXPLORING if self.widened else EULER,
            t,
            h,
            x,
            noise,
            random.uniforms(*self.shape, problem.draws) if problem.draws else None,
            habits.origin,
            steered,
            np.clip((end + habits.head_start) / (end - start), 0, 1) if self.widened else None,
        ).x
        if date and problem.traits.moves_state:
            return cross_paths(problem, layout.put(Instant(end, date)), x).x
        return x


@program
def _changed(noise: Batch, factors: Batch, shifts: Batch) -> Batch:
    return factors * noise + shifts
