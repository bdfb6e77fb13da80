"""One batch of fresh paths, forward along a grid and back."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from dbr_jax.derivatives import step
from dbr_jax.derivatives.knots import Knots
from dbr_jax.derivatives.noise import Noise
from dbr_jax.derivatives.numbers import Numbers
from dbr_jax.field import Field, View
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.devices import local_layout
from dbr_jax.sampling.randomness import Stream, key_data

_SAMPLE = 1024


class Learned(NamedTuple):
    """A solution, with its levels on the host."""

    field: Field
    plan: Plan


class Outcome(NamedTuple):
    """Arrays have a leading axis for the n components of u."""

    value: Any
    slopes: Any  # A list, with the derivative in each chosen array, and last in the dates.
    margin: Any  # By how much stopping wins, where it stands in for a stop between the dates.


@dataclasses.dataclass(frozen=True)
class Sweep:
    """`times` run from the start of the paths to the horizon, through all the plan's dates."""

    numbers: Numbers
    jumpy: step.Jumpy
    learned: Learned
    times: np.ndarray
    knots: Knots
    disturbance: step.Disturbance = step.Disturbance()

    def run(self, noise: Noise, batch: int) -> Outcome:
        put, numbers, problem = local_layout().put, self.numbers, self.numbers.problem
        paths, history, margins = self._forward(noise, batch)
        value, later = step.finish(paths)
        sums = put([np.zeros((problem.outputs, *a.shape)) for a in numbers.pick(problem)])
        clocks = []
        while history:
            later, sums, clock = step.backward(numbers, *history.pop(), later, sums)
            clocks.append(clock)
        found = (value, step.close(numbers, later, sums), clocks[::-1], margins)
        value, slopes, clocks, margins = jax.tree.map(
            lambda a: np.asarray(a, float), jax.device_get(found)
        )
        slopes = self.knots.add_slopes(slopes, self.times, _in_times(clocks))
        return Outcome(value, slopes, np.full_like(value, sum(margins)))

    def first_guess(self, count: int) -> step.Guess:
        """The learned y and z at the start. A batch's `count` reuses its kernel."""
        put, problem = local_layout().put, self.numbers.problem
        node, view = self._nodes[0]
        key, dw = key_data(0, Stream.DERIVATIVES), np.zeros((count, problem.noises))
        paths = step.start(problem, put(np.ones(count)))
        seen = step.forward(
            self.jumpy, problem, view, node, *put((self.disturbance, key, paths, dw))
        )[1]
        return jax.tree.map(lambda a: a[0], jax.device_get(seen.leaving))

    def sample(self, noise: Noise) -> dict[str, np.ndarray]:
        """Arguments for the equation's functions, from all along the paths."""
        history = jax.device_get(self._forward(noise, 0)[1][1:])
        random, count = np.random.default_rng(0), noise.count
        rows = []
        for index, path in random.integers((len(history), count), size=(_SAMPLE, 2)):
            node, seen, paths, _ = history[index]
            t, h, _ = node.clock
            dw = np.sqrt(h) * random.normal(size=self.numbers.problem.noises)
            rows.append((t, h, paths.x[path], dw, seen.leaving.y[path], seen.leaving.z[path]))
        columns = map(np.array, zip(*rows, strict=True))
        return dict(zip(("t", "h", "x", "dw", "y", "z"), columns, strict=True))

    def _forward(self, noise: Noise, batch: int) -> tuple[step.Path, list[Any], list[Any]]:
        put, problem = local_layout().put, self.numbers.problem
        key, disturbance = noise.key(batch), put(self.disturbance)
        paths, history, margins = step.start(problem, noise.weights(batch)), [], []
        increments = noise.increments(batch, self.times)
        for (node, view), dw in zip(self._nodes, increments, strict=True):
            moved, seen, margin = step.forward(
                self.jumpy, problem, view, node, disturbance, key, paths, dw
            )
            history.append((node, seen, paths, dw))
            margins.append(margin)
            paths = moved
        return paths, history, margins

    @functools.cached_property
    def _nodes(self) -> list[tuple[step.Node, View]]:
        (field, plan), times, put = self.learned, self.times, local_layout().put
        lengths = np.diff(times, prepend=times[0], append=times[-1])
        places = {time: place for place, time in enumerate(plan.times)}
        floor = 0.0 if plan.profile.nonnegative else -np.inf
        memory = 1 / max(2 * plan.profile.process_rate, 1e-30)
        regular, sorted_at, nodes = plan.regular, times[0], []
        for index, t in enumerate(times):
            place, is_last = places.get(t), index == len(times) - 1
            # Paths start just after any events, as `Solution.u` does.
            date = 0 if place is None or not index else plan.dates[place]
            may_stop = (plan.american and not index) if place is None else plan.exercise[place]
            is_regular = place is not None and regular[place] and index > 0 and not is_last
            smooth = min(t - sorted_at, memory)
            node = step.Node(
                index,
                step.Clock(t, *lengths[index : index + 2]),
                int(date),
                bool(may_stop),
                bool(is_regular),
                is_last,
                -np.inf if is_last else floor,
                smooth,
                smooth / max(min(t - times[0], memory), 1e-30),
            )
            view = field.leaving(t)
            if is_last:
                level = view.late.replace(date=put(0), exercise=put(False))
                view = View(field.scheme, level, level, *put((0.0, t)))
            nodes.append((put(node), view))
            if may_stop or (date and plan.profile.rough_events):
                sorted_at = t
        return nodes


def _in_times(clocks: list[step.Clock]) -> np.ndarray:
    """The derivative in each time of the grid, with shape (times, n)."""
    t, before, h = (np.array(part) for part in zip(*clocks, strict=True))
    in_steps = before[1:] + h[:-1]
    t[1:] += in_steps
    t[:-1] -= in_steps
    return t
