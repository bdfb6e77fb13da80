"""Derivatives of y0 in the equation's numbers, on the same levels as y0 itself.

A few numbers take two solves each, on the same nodes. Many take the discrete adjoint. That cannot
see a face or a discontinuity that a number moves, so a difference tests it on each array, and the
arrays that fail take differences too.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from dbr_jax.derivatives.grid_motion import GridMotion
from dbr_jax.derivatives.numbers import Live, Numbers
from dbr_jax.lattice import adjoint, jumps, work
from dbr_jax.lattice.backward import Unstable, Unsuitable
from dbr_jax.lattice.climb import Reached
from dbr_jax.lattice.first_levels import ORDERED
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.mesh import shape_of
from dbr_jax.lattice.states import survey_states
from dbr_jax.lattice.survey import Survey
from dbr_jax.lattice.variants import variants
from dbr_jax.numerics.estimates import Estimate
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.journal import Journal
from dbr_jax.tracing.traced import Role

_BUMP, _SHRINKING, _MOST_SHRINKINGS = 1e-2, 4, 4  # Of a number; float32 allows no smaller one.
_CURVED = 0.02  # The most second difference of y0, over the first.
_ROUNDING = 3e-7  # Of y0, from the user's functions.
_MOST_NOISE = 10  # Times that, where their terms cancel. Two bumps then disagree.
_AGREES = 2e-3  # Of the sum of the effects of an array's entries.
_ADJOINT = 5  # Its work for each component, in solves.
_FOR_ADJOINT = 3 * work.OF_COMPILING  # It must spare so much, for its programs.
_LEAST_WORK, _MOST_WORK = 4 / SECONDS_PER_WORK, 300 / SECONDS_PER_WORK
_MOST_STORED = 5e7  # Numbers in all the tables of an adjoint.
_BESIDE_ZERO = 0.1  # The size of a number that is zero.

Slopes = list[np.ndarray]  # For each live array, with a leading axis for the components of u.


def slopes_on_lattice(live: Live, survey: Survey, reached: Reached) -> Estimate:
    with jax.enable_x64():
        ladder = dataclasses.replace(reached.ladder, spend=float, journal=Journal())
        slopes = _Slopes(live, survey, ladder, reached.size)
        level = slopes.choose_method(reached.level)
        _, middle, fine = each = [slopes.on(ladder, max(level - k, 0)) for k in (2, 1, 0)]
        biases = {
            "cells": _mixed(each, [0, -0.5, 0.5]),
            "order": _mixed(each, [-0.25, 1.25, -1]),
            "rounding": slopes.rounding,
        }
        base = max(level - 1, 0)
        for place, variant in enumerate(variants(survey, ladder)):
            other = slopes.on(variant.ladder, base, ladder.shape(base))
            biases[f"variant {place}"] = _mixed([middle, other], [variant.factor, -variant.factor])
    mean = _mixed([middle, fine], [-1 / 3, 4 / 3])
    return Estimate([np.stack([array] * 2) for array in mean], biases)


def _mixed(each: list[Slopes], factors: list[float]) -> Slopes:
    return [np.tensordot(factors, arrays, 1) for arrays in zip(*each, strict=True)]


class _Slopes:
    def __init__(self, live: Live, survey: Survey, ladder: Ladder, size: float) -> None:
        problem, self._survey, self._ladder, self._size = (
            ladder.setting.problem,
            survey,
            ladder,
            size,
        )
        self._numbers = numbers = Numbers(problem, _places(live.numbers, problem))
        self._values = [np.asarray(a, float) for a in (*numbers.pick(problem), live.dates.times)]
        self._motion, grid = None, ladder.times(0)
        if grid is not None:
            knots = grid.times[grid.are_instants | np.isin(grid.times, ladder.calendar.changes)]
            self._motion = GridMotion.find(numbers, live.dates, grid.times, knots)
        marks = numbers.marks.replace(x0=...)
        self._is_start = [*(mark is ... for mark in numbers.pick(marks)), False]
        self._moves = [np.full(a.shape, True) for a in self._values[:-1]] + [live.dates.moves]
        self._by_adjoint = [False] * len(self._values)
        self.rounding = [np.zeros((problem.outputs, *a.shape)) for a in self._values]

    def choose_method(self, finest: int) -> int:
        """Returns the finest level that is worth its work."""
        ladder, outputs = self._ladder, self._ladder.setting.problem.outputs
        arrays = [k for k, is_start in enumerate(self._is_start) if not is_start]

        def solves() -> int:
            entries = sum(self._moves[k].sum() for k in arrays if not self._by_adjoint[k])
            return int(1 + 2 * entries + _ADJOINT * outputs * any(self._by_adjoint))

        def cost(level: int) -> float:
            return ladder.work(level, ladder.shape(level))

        ordered = min(ORDERED, finest)
        if (solves() - _ADJOINT * outputs) * cost(ordered) > _FOR_ADJOINT:
            self._test_adjoint([k for k in arrays if self._moves[k].any()], min(1, finest))
        if solves() * cost(ordered) > _MOST_WORK:
            raise Unsuitable(f"the derivatives in these numbers would take {solves():,} solves")
        allowed = max(_LEAST_WORK, 2 * cost(finest))

        def fits(level: int) -> bool:
            times = ladder.times(level)
            stored = np.prod(ladder.shape(level)) * outputs * (len(times.times) if times else 1)
            is_stored = stored < _MOST_STORED or not any(self._by_adjoint)
            return bool(solves() * cost(level) < allowed and is_stored)

        return max(filter(fits, range(ordered, finest + 1)), default=ordered)

    def on(self, ladder: Ladder, level: int, shape: tuple[int, ...] = ()) -> Slopes:
        shape = shape or ladder.shape(level)
        solved = ladder.solve(level, shape)
        found = self._adjoint(ladder, solved, shape) if any(self._by_adjoint) else None
        slopes = [np.zeros_like(array) for array in self.rounding]
        for k, slope in enumerate(slopes):
            if self._is_start[k]:
                slope[:] = solved.gradient * (not ladder.setting.problem.timeline.is_average)
            elif self._by_adjoint[k]:
                assert found is not None
                slope[:] = found[k]
            else:
                for entry, direction in self._along_entries(k):
                    change, noise = self._difference(ladder, solved, shape, direction)
                    slope[:, *entry] = change / direction[k][entry]
                    self.rounding[k][:, *entry] = noise / direction[k][entry]
        return slopes

    def _test_adjoint(self, arrays: list[int], level: int) -> None:
        ladder, random = self._ladder, np.random.default_rng(0)
        solved, shape = ladder.solve(level), ladder.shape(level)
        found = self._adjoint(ladder, solved, shape)
        for k in arrays:
            weights = random.uniform(0.3, 1, self._values[k].shape) * self._moves[k]
            if k == len(self._values) - 1:  # Dates keep their order.
                weights = 1.0 * self._moves[k]
            direction = self._direction(k, weights * self._sizes(k))
            change, noise = self._difference(ladder, solved, shape, direction)
            effects = (found[k] * direction[k]).reshape(len(change), -1)
            gap = np.abs(effects.sum(axis=1) - change)
            self._by_adjoint[k] = (gap <= _AGREES * np.abs(effects).sum(axis=1) + noise).all()

    def _adjoint(self, ladder: Ladder, solved: Solved, shape: tuple[int, ...]) -> Slopes:
        slopes, in_times = adjoint.slopes(self._numbers, ladder, solved, shape)
        if self._motion is None:
            return [*slopes, np.zeros_like(self.rounding[-1])]
        times = ladder.times(solved.level)
        assert times is not None
        return list(map(np.asarray, self._motion.add_slopes([*slopes], times.times, in_times)))

    def _sizes(self, k: int) -> np.ndarray:
        sizes = np.abs(self._values[k])
        return np.where(sizes > 0, sizes, sizes.mean() or _BESIDE_ZERO)

    def _direction(self, k: int, array: np.ndarray) -> Slopes:
        return [array if place == k else 0 * own for place, own in enumerate(self._values)]

    def _along_entries(self, k: int) -> Iterator[tuple[Any, Slopes]]:
        for entry in map(tuple, np.argwhere(self._moves[k])):
            array = np.zeros(self._values[k].shape)
            array[entry] = self._sizes(k)[entry]
            yield entry, self._direction(k, array)

    def _difference(
        self, ladder: Ladder, solved: Solved, shape: tuple[int, ...], direction: Slopes
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope of y0 along a direction, and what the length of the bump may add to it."""
        bump, firsts = _BUMP * _SHRINKING, []
        for _ in range(_MOST_SHRINKINGS + 1):
            bump /= _SHRINKING
            below, above = (
                self._value(ladder, solved, shape, [way * bump * a for a in direction])
                for way in (-1, 1)
            )
            first, second = (above - below) / 2, above + below - 2 * solved.value
            noise = _ROUNDING * self._size
            firsts.append(first / bump)
            if np.abs(second).max() <= _CURVED * np.abs(first).max() + _MOST_NOISE * noise:
                break
        if not np.isfinite(first).all():
            raise Unsuitable("the equation has no solution for numbers just beside these")
        # As for an exponential, whose third difference is the square of the second over the first.
        curved = np.minimum(second**2 / (np.abs(first) + noise), np.abs(second)) / 2
        seen = np.minimum(np.ptp(firsts[-2:], axis=0) * bump, _MOST_NOISE * noise)
        return first / bump, (np.maximum(noise, seen) + curved) / bump

    def _value(
        self, ladder: Ladder, solved: Solved, shape: tuple[int, ...], change: Slopes
    ) -> np.ndarray:
        picked = self._numbers.pick(ladder.setting.problem)
        values = [np.asarray(a + b, a.dtype) for a, b in zip(picked, change, strict=False)]
        changed = self._changed(ladder, self._numbers.with_values([*values]))
        if self._motion is not None:
            changed = dataclasses.replace(
                changed, moved=functools.partial(self._motion.moved, change)
            )
        times = changed.times(solved.level)
        if times is not None and (np.diff(times.times) <= 0).any():
            return np.full_like(solved.value, np.nan)
        try:
            return changed.solve(solved.level, shape, ladder.guess(solved)).value
        except Unstable:
            return np.full_like(solved.value, np.nan)

    def _changed(self, ladder: Ladder, problem: Problem) -> Ladder:
        """The values of flags and counters, and the law of jumps, may change with the numbers."""
        setting, mesh = ladder.setting._replace(problem=problem), ladder.mesh
        if _differ(problem, ladder.setting.problem, Role.RANDOM_MOVE):
            assert setting.rule is not None
            rule = jumps.quadrature(problem, len(self._survey.continuous), int(setting.rule.seed))
            setting = setting._replace(rule=rule)
        if any(a.is_discrete for a in mesh) and _differ(
            problem, ladder.setting.problem, Role.PAYOFF
        ):
            found = survey_states(problem, ladder.calendar).axes
            mesh = tuple(b if a.is_discrete else a for a, b in zip(mesh, found, strict=True))
            if shape_of(mesh, 0) != shape_of(ladder.mesh, 0):
                raise Unsuitable("these numbers change how many values a counter can take")
        return dataclasses.replace(ladder, setting=setting, mesh=mesh)


def _places(numbers: Numbers, problem: Problem) -> tuple[int, ...]:
    """Those of the chosen arrays, in a problem that may have gained known actions."""
    paths = [path for path, _ in jax.tree.leaves_with_path(numbers.problem)]
    own = {path: place for place, (path, _) in enumerate(jax.tree.leaves_with_path(problem))}
    return tuple(own[paths[place]] for place in numbers.chosen)


def _differ(first: Problem, second: Problem, role: Role) -> bool:
    own, other = (
        [f.traced.numbers for f in p.functions if f.role == role] for p in (first, second)
    )
    return not all(map(np.array_equal, jax.tree.leaves(own), jax.tree.leaves(other)))
