"""Finds the states that take few values, their modes, and the anchors that span those modes.

For a linear equation, if what a path collects in one mode is on every path the same combination of
what it collects in the anchors, then so is u. A note with 18 modes may need three anchors, and one
that has been called needs none. For any other equation, only modes that are alike are merged.
"""

import itertools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.planning.probe import Probe
from dbr_jax.planning.profile import summarize
from dbr_jax.planning.samples import known
from dbr_jax.regression.modes import Modes
from dbr_jax.runtime.arrays import TINY, Batch, State, Value
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import EXPLORING, step_paths

MOST_VALUES = 64  # Of one state.
_MOST_MODES = 128
_MOST_ANCHORS = 13  # Each costs a solve. A count of months still fits.
_SIDE_BY_SIDE = 4  # Modes that share one batch of paths.
_JUMP_STEPS = 16
_ROUNDING = 1e-4  # Of the size of a state, or of what paths collect.


def find_modes(probe: Probe, dates: Sequence[float]) -> Modes | None:
    """`None` if there are none or too many. The model then reads such states like any other."""
    problem, traits = probe.problem, probe.problem.traits
    if traits.reads_solution or not (traits.moves_state or traits.is_nonlocal):
        return None
    seen = np.sort(np.concatenate([probe.x, problem.x0[None]]), axis=0)
    counts = 1 + np.sum(np.diff(seen, axis=0) > _ROUNDING * np.ptp(seen, axis=0), axis=0)
    is_discrete = (counts > 1) & (counts <= MOST_VALUES) & (problem.low == problem.high)
    if not is_discrete.any():
        return None
    walk = _DatedPaths(probe, dates, is_discrete)
    if not walk.is_discrete.any() or walk.is_discrete.all():
        return None
    # An anchor is fitted at all times, so the modes that follow it at any date must be known too.
    reached = walk.modes_from(np.asarray(problem.x0)[None, walk.is_discrete], is_growing=True)
    modes = walk.modes_from(reached, is_growing=False)
    if len(modes) > _MOST_MODES:
        return None

    collected, behaviour = walk.records(modes)
    is_linear = summarize(probe, False).linear and not (traits.decides or traits.is_nonlocal)
    if not (is_linear and np.abs(behaviour - behaviour[0]).max() <= _ROUNDING):
        whole = np.concatenate([collected, behaviour], axis=1)
        distances = np.stack([np.abs(whole - row).max(axis=1) for row in whole])
        collected = np.eye(len(modes))[(distances <= _ROUNDING).argmax(axis=1)]
    anchors = _independent_rows(collected[: len(reached)])
    if not 0 < len(anchors) <= _MOST_ANCHORS:
        return None
    weights = np.linalg.lstsq(collected[anchors].T, collected.T)[0].T
    is_spanned = np.abs(weights @ collected[anchors] - collected).max(axis=1) <= 10 * _ROUNDING
    values = np.zeros((len(modes), problem.dim))
    values[:, walk.is_discrete] = modes
    is_spanned[: len(reached)] = True
    return Modes(walk.is_discrete, values[is_spanned], weights[is_spanned].round(5), anchors)


def _independent_rows(rows: np.ndarray) -> np.ndarray:
    """The earliest that span them all, by Gram–Schmidt. Early modes are the likely ones."""
    chosen, rest = [], rows.astype(float)
    for index in range(len(rows)):
        if np.abs(rest[index]).max() > 10 * _ROUNDING:
            unit = rest[index] / np.linalg.norm(rest[index])
            chosen.append(index)
            rest = rest - np.outer(rest @ unit, unit)
    return np.array(chosen, int)


class _DatedPaths:
    """Paths from date to date, whose discrete states are set at will."""

    def __init__(self, probe: Probe, dates: Sequence[float], candidates: np.ndarray) -> None:
        self._probe, self._problem = probe, LOCAL.put(probe.problem)
        steps = _JUMP_STEPS if probe.problem.traits.is_nonlocal else 1
        self._times = np.union1d(np.linspace(0, float(probe.problem.horizon), steps + 1), dates)
        self._dates = {time: date for date, time in enumerate(dates, 1)}
        random = Random(LOCAL, 0, Stream.PROBE, 2)
        alone = self._problem.diffusion_alone
        moved = self._step(alone, 0.0, self._times[-1], probe.x, random, len(probe.x))
        self.is_discrete = candidates & (moved == probe.x).all(axis=0)

    def modes_from(self, first: np.ndarray, is_growing: bool) -> np.ndarray:
        """With those that one date leads to, or with `is_growing` all dates in turn."""
        modes, x, random = first, self._start(), Random(LOCAL, 0, Stream.PROBE, 3)
        rounding = _ROUNDING * np.abs(self._probe.x[:, self.is_discrete]).max(axis=0) + TINY
        for start, end in itertools.pairwise(self._times):
            sources = modes if is_growing else first
            x[:, self.is_discrete] = sources[random.host.integers(len(sources), size=len(x))]
            x = self._step(self._problem.without_payoffs, start, end, x, random, len(x))
            x = self._cross(end, x)[0]
            both = np.concatenate([modes, np.unique(x[:, self.is_discrete], axis=0)])
            modes = both[np.sort(np.unique((both / rounding).round(), True, axis=0)[1])]
            if len(modes) > _MOST_MODES:
                break
        return modes

    def records(self, modes: np.ndarray) -> list[np.ndarray]:
        """For each mode, on the same noise: what its paths collect, and how they behave."""
        padded = np.resize(modes, (-(-len(modes) // _SIDE_BY_SIDE), _SIDE_BY_SIDE, modes.shape[1]))
        found = [list(zip(*self._follow(group), strict=True)) for group in padded]
        records = []
        for kind in zip(*found, strict=True):  # Each is (modes, times, points, columns).
            values = np.concatenate([np.stack(group, axis=1) for group in kind])[: len(modes)]
            values /= np.abs(values).max(axis=(0, 1, 2)) + TINY
            values = values.reshape(len(modes), -1)
            records.append(values[:, (values != 0).any(axis=0)])
        return records

    def _follow(self, modes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each path takes up its mode at a time of its own, and is recorded from then on."""
        probe, random = self._probe, Random(LOCAL, 0, Stream.PROBE, 4)
        count, steps = len(probe.x) // _SIDE_BY_SIDE, len(self._times) - 1
        x = self._start()
        first_step = np.tile(np.arange(count) % steps, _SIDE_BY_SIDE)[:, None]
        held = modes.repeat(count, axis=0)
        mixture = random.host.normal(size=probe.problem.dim)
        mixture *= ~self.is_discrete / (probe.x.std(axis=0) + TINY)
        y, z = (
            np.concatenate([a[:count]] * _SIDE_BY_SIDE)
            for a in (probe.perturbed.y, probe.perturbed.z)
        )
        for step, (start, end) in enumerate(itertools.pairwise(self._times)):
            x[:, self.is_discrete] = np.where(first_step >= step, held, x[:, self.is_discrete])
            x = self._step(self._problem.without_payoffs, start, end, x, random, count)
            here = probe.perturbed.at(t=np.full(len(x), (start + end) / 2), x=x, y=y, z=z)
            x, paid = self._cross(end, x)
            source = here.at(y=0 * y, z=0 * z).driver.value
            terminal = here.at(x=x).terminal.value * (step == steps - 1)
            collected = [paid, source, terminal, here.others.value, here.reward.value]
            behaviour = [(x @ mixture)[:, None], here.driver.in_y, here.driver.in_z @ z[0, 0]]

            def recorded(arrays: list[np.ndarray], step: int = step) -> np.ndarray:
                columns = np.concatenate([a.reshape(len(y), a[0].size) for a in arrays], axis=1)
                return (known(columns) * (first_step <= step)).reshape(_SIDE_BY_SIDE, count, -1)

            yield recorded(collected), recorded(behaviour)
            # Until then it keeps to the first mode's path, so that all modes start alike.
            x = np.where(first_step > step, np.tile(x[:count], (_SIDE_BY_SIDE, 1)), x)

    def _start(self) -> np.ndarray:
        return np.tile(self._probe.problem.x0, (len(self._probe.x), 1))

    def _step(
        self, problem: Problem, start: float, end: float, x: np.ndarray, random: Random, count: int
    ) -> np.ndarray:
        """Its random numbers repeat after `count` paths."""
        noise, draws = (
            np.resize(drawn, (len(x), drawn.shape[1]))
            for drawn in (
                random.host.normal(size=(count, problem.noises)),
                random.host.random((count, problem.draws)),
            )
        )
        t, h = LOCAL.put((start, end - start))
        given = (x, noise, draws if problem.draws else None, self._start(), None)
        return np.array(fetch(step_paths(problem, EXPLORING, t, h, *given).x))

    def _cross(self, time: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        instant = LOCAL.put(Instant(time, self._dates.get(time, 0)))
        return jax.tree.map(np.array, _moved_and_collected(self._problem, instant, x))


@program
def _moved_and_collected(problem: Problem, instant: Instant, x: Batch) -> tuple[Batch, Batch]:
    """An update shows best on values that differ between the components."""
    y = problem.traits.updates * (1.5 + jnp.cos(jnp.arange(problem.outputs)))

    def at(x: State) -> tuple[State, Value]:
        crossing = problem.cross(instant, x)
        return crossing.x, problem.value_before(instant, crossing, y)

    return jax.vmap(at)(x)
