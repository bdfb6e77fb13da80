"""One batch of fresh paths, forward along a grid and back."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.derivatives import step
from dbr_jax.derivatives.discontinuities import Site, draws_per_site
from dbr_jax.derivatives.grid_motion import GridMotion
from dbr_jax.derivatives.noise import Noise
from dbr_jax.derivatives.numbers import Numbers
from dbr_jax.runtime.arrays import TINY, Array, Batch
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.randomness import Random
from dbr_jax.schemes.levels import Levels
from dbr_jax.stepping.transition import cross_paths
from dbr_jax.stepping.value_function import ValueFunction

_SAMPLE = 1024


class Outcome(NamedTuple):
    """Arrays have a leading axis for the n components of u."""

    value: np.ndarray
    slopes: list[Array]  # In each chosen array, and last in the dates.
    margin: np.ndarray  # See `induction.ToCome`.


@dataclasses.dataclass(frozen=True)
class Adjoint:
    """`times` run from the start of the paths to the horizon, through all the plan's dates."""

    numbers: Numbers
    watched: step.Watched
    levels: Levels
    times: np.ndarray
    motion: GridMotion
    disturbance: step.Disturbance = step.Disturbance()

    def run(self, noise: Noise, batch: int) -> Outcome:
        put, numbers, problem = LOCAL.put, self.numbers, self.numbers.problem
        paths, history, margins = self._forward(noise, batch)
        value, later = step.finish(paths)
        sums = put([np.zeros((problem.outputs, *a.shape)) for a in numbers.pick(problem)])
        clocks = []
        while history:
            later, sums, clock = step.backward(numbers, *history.pop(), later, sums)
            clocks.append(clock)
        found = (value, step.close(numbers, later, sums), clocks[::-1], margins)
        value, slopes, clocks, margins = jax.tree.map(lambda a: np.asarray(a, float), fetch(found))
        slopes = self.motion.add_slopes(slopes, self.times, _in_times(clocks))
        return Outcome(value, slopes, np.sum(margins, axis=0))

    def first_guess(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The learned y and z at the start. A batch's `count` reuses its programs."""
        problem, random = self.numbers.problem, Random(LOCAL, 0)
        paths = step.start(problem, np.ones(count))
        dw = np.zeros((count, problem.noises))
        guess = self._step(0, paths, dw, random)[1].leaving
        return fetch(guess.y)[0], fetch(guess.z)[0]

    def sample(self, noise: Noise) -> dict[str, np.ndarray]:
        """Arguments for the equation's functions, from all along the paths."""
        history = fetch(self._forward(noise, 0)[1][1:])
        random, count = np.random.default_rng(0), noise.count
        rows = []
        for index, path in random.integers((len(history), count), size=(_SAMPLE, 2)):
            point, held, paths, _ = history[index]
            t, h, _ = point.clock
            dw = np.sqrt(h) * random.normal(size=self.numbers.problem.noises)
            rows.append((t, h, paths.path.x[path], dw, held.leaving.y[path], held.leaving.z[path]))
        columns = map(np.array, zip(*rows, strict=True))
        return dict(zip(("t", "h", "x", "dw", "y", "z"), columns, strict=True))

    def _forward(self, noise: Noise, batch: int) -> tuple[step.PaidPath, list[Any], list[Any]]:
        paths = step.start(self.numbers.problem, noise.weights(batch))
        history = []
        margins = []
        random = noise.others(batch)
        for index, dw in enumerate(noise.increments(batch, self.times)):
            moved, held, margin = self._step(index, paths, dw, random)
            history.append((self._points[index][0], held, paths, dw))
            margins.append(margin)
            paths = moved
        return paths, history, margins

    def _step(
        self, index: int, paths: step.PaidPath, dw: Array, random: Random
    ) -> tuple[step.PaidPath, step.Held, Batch]:
        problem, (point, u, has_payoff), x = self.numbers.problem, self._points[index], paths.path.x
        disturbance = LOCAL.put(self.disturbance)
        count = len(x)
        sites = None
        normals = None
        if self.watched.driver or (self.watched.payoffs and has_payoff):
            normals = random.normals(count, draws_per_site(problem.dynamics, problem.dim))
        if self.watched.payoffs and has_payoff:
            sites, sides = step.locate_payoff_sites(problem, point, disturbance, x, normals)
            sites = step.measure_payoff_sites(
                problem, point, disturbance, sites, sides, u.value(sides.x)
            )
        elif self.watched.payoffs:
            sites = Site(np.zeros(count, int), np.zeros(count), np.zeros((count, problem.outputs)))
        if problem.traits.moves_state:
            x = cross_paths(problem, point.instant, x).x
        uniforms = random.uniforms(count, problem.draws) if problem.draws else None
        hessians = None
        if problem.traits.reads_solution:
            # Its blur follows this grid, so that the bias of that is extrapolated too.
            stencil = self.levels.scheme.stencil(np.diff(self.times).mean())
            hessians = jnp.squeeze(problem.generator.hessian(problem, u, stencil, x[None]), 0)  # type: ignore[arg-type]
        given = (
            paths,
            u.expand(x),
            hessians,
            sites,
            dw,
            normals if self.watched.driver else None,
            uniforms,
        )
        return step.forward(self.watched, problem, point, disturbance, *given)

    @functools.cached_property
    def _points(self) -> list[tuple[step.GridPoint, ValueFunction, bool]]:
        """Each with u just after it, and whether anything may be collected there."""
        plan, times, put = self.levels.plan, self.times, LOCAL.put
        lengths = np.diff(times, prepend=times[0], append=times[-1])
        places = {time: place for place, time in enumerate(plan.times)}
        memory = 1 / max(2 * plan.profile.process_rate, TINY)
        regular, sorted_at, points = plan.regular, times[0], []
        for index, t in enumerate(times):
            place, is_last = places.get(t), index == len(times) - 1
            # Paths start just after any events, as `Solution.u` does.
            date = 0 if place is None or not index else plan.dates[place]
            may_stop = (plan.american and not index) if place is None else plan.exercise[place]
            is_regular = place is not None and regular[place] and index > 0 and not is_last
            smooth = min(t - sorted_at, memory)
            point = step.GridPoint(
                step.Clock(t, *lengths[index : index + 2]),
                int(date),
                bool(may_stop),
                bool(is_regular),
                is_last,
                -np.inf if is_last else plan.floor,
                smooth,
                smooth / max(min(t - times[0], memory), TINY),
            )
            u = self.levels.after(len(plan.times) - 1) if is_last else self.levels.leaving(t)
            points.append((put(point), u, bool(point.has_payoff)))
            if may_stop or (date and plan.profile.rough_events):
                sorted_at = t
        return points


def _in_times(clocks: list[step.Clock]) -> np.ndarray:
    """The derivative in each time of the grid, with shape (times, n)."""
    t, before, h = (np.array(part) for part in zip(*clocks, strict=True))
    in_steps = before[1:] + h[:-1]
    t[1:] += in_steps
    t[:-1] -= in_steps
    return t
