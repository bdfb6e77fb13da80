"""What fresh paths of a linear equation collect. They read no model, so none can spoil them."""

import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.planning.plan import Plan, halves_steps
from dbr_jax.planning.work import work
from dbr_jax.runtime.arrays import Array, Batch, Noise, Scalar, Value
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.crossing import Crossing, Instant
from dbr_jax.stepping.feynman_kac import LinearDriver, Path, weighted
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import WEIGHTED, cross_paths

# For each half of a step: standard normals, (halves, paths, m), and uniforms, (halves, paths, k).
Draws = tuple[Array, Array | None]


def is_linear(problem: Problem, plan: Plan) -> bool:
    """Whether u(0, x0) is the mean of something that paths collect without knowing u."""
    profile = plan.profile
    return (
        problem.timeline.has_terminal
        and profile.linear
        and not (profile.chooses or problem.traits.stops)
    )


class Payoffs:
    """On the plan's grid, and on one twice as fine unless the steps are exact.

    Any other equation is linearised about u = 0, and decided with foresight. That gives no estimate
    of u, but shows which paths matter.
    """

    def __init__(self, problem: Problem, plan: Plan, count: int) -> None:
        self.halves = 1 + halves_steps(problem, plan.profile)
        kept = (
            np.ones(len(plan.times), bool) if self.halves > 1 else (plan.dates > 0) | plan.exercise
        )
        kept[[0, -1]] = True
        self.times, self._dates = plan.times[kept], plan.dates[kept]
        self._may_stop = plan.exercise[kept]
        self.steps = len(self.times) - 1
        self.work_per_path = self.steps * (2 * self.halves - 1) * work(problem, None, 0) / 2
        self._problem, x0 = LOCAL.put(problem), np.tile(problem.x0, (count, 1))
        self._start = LOCAL.put((Path.starting(problem, x0), np.zeros((count, problem.outputs))))

    def __call__(self, draws: Iterable[Draws]) -> np.ndarray:
        """With shape (grids, paths, n). Normals for half as many paths are mirrored."""
        problem, grids = self._problem, [self._start] * self.halves
        passed: list[list[tuple]] = [[] for _ in grids]
        steps = zip(
            itertools.pairwise(self.times), self._dates[1:], self._may_stop[1:], draws, strict=True
        )
        for (t, end), date, may_stop, drawn in steps:
            h = end - t
            whole = [(end, h, 1 / self.halves, 1 / self.halves)]
            halved = [(t + h / 2, h / 2, 1.0, 0.0), (end, h / 2, 0.0, 1.0)]
            for grid, pieces in enumerate([whole, halved][: self.halves]):
                for *clock, first, second in pieces:
                    given = LOCAL.put((*clock, np.array([first, second][: self.halves], float)))
                    grids[grid] = _step(problem.without_payoffs, *given, *drawn, *grids[grid])
                if date or may_stop:
                    paths, total = grids[grid]
                    instant = LOCAL.put(Instant(end, date, may_stop))
                    crossing = cross_paths(problem, instant, paths.x)
                    passed[grid].append((instant, crossing.for_values(), paths.weight, total))
                    start, nothing = self._start
                    grids[grid] = paths._replace(x=crossing.x, weight=start.weight), nothing
        values = [_at_horizon(problem, *paths) for paths in grids]
        for grid, instants in enumerate(passed):
            for instant in instants[::-1]:
                values[grid] = _before(problem, *instant, values[grid])
        return np.array(fetch(values), float)


@program
def _step(
    problem: Problem,
    end: Scalar,
    h: Scalar,
    shares: Array,
    noise: Batch,
    uniforms: Batch | None,
    paths: Path,
    totals: Batch,
) -> tuple[Path, Batch]:
    """`shares` are those of the step's variance that come from each half of `noise`."""
    y, z = jnp.zeros(problem.outputs), jnp.zeros((problem.outputs, problem.noises))

    def step(path: Path, total: Value, dw: Noise, draws: Array | None) -> tuple[Path, Value]:
        before = LinearDriver.at(problem, end - h, path.x, y, z)
        total += weighted(path.weight, h / 2 * before.source)
        path, collected = path.depart(problem, WEIGHTED, before, end - h, h, dw, draws, y, z)
        after = LinearDriver.at(problem, end, path.x, y, z)
        path = path.arrive(after, h)
        return path, total + collected + weighted(path.weight, h / 2 * after.source)

    dw = jnp.tensordot(jnp.sqrt(shares * h), noise, axes=1)
    dw = dw if len(dw) == len(totals) else jnp.concatenate([dw, -dw])
    draws = None if uniforms is None else uniforms[jnp.argmax(shares)]
    return jax.vmap(step)(paths, totals, dw, draws)


@program
def _at_horizon(problem: Problem, paths: Path, totals: Batch) -> Batch:
    return totals + jax.vmap(lambda path: weighted(path.weight, problem.g(path.x)))(paths)


@program
def _before(problem: Problem, instant: Instant, *points: Batch) -> Batch:
    def at(crossing: Crossing, weight: Array, total: Value, later: Value) -> Value:
        return total + weighted(weight, problem.value_before(instant, crossing, later))

    return jax.vmap(at)(*points)
