"""Goes from level to level until the next one is not worth its work."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from dbr_jax.checking.answer import FieldError
from dbr_jax.config import Config
from dbr_jax.errors import InputError
from dbr_jax.lattice import field_error, jumps, work
from dbr_jax.lattice.backward import Unstable
from dbr_jax.lattice.interpolation import LINEAR
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.mesh import shape_of
from dbr_jax.lattice.refinement import limit
from dbr_jax.lattice.survey import PILOT_CELLS, Survey
from dbr_jax.lattice.times import Calendar
from dbr_jax.numerics.estimates import student_factor
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.runtime.devices import device_memory
from dbr_jax.runtime.progress import Progress
from dbr_jax.sizes.budget import Budget, Exhausted

_CELLS = {1: 64, 2: 24, 3: 11, 4: 7}  # Of level 0, along each of so many states.
_LEAST_CELLS, _MOST_UNEVEN = 6, 4
_STEPS, _STEPS_PER_JUMP = (16, 1024), 2  # Of level 0.
_LEVELS = (3, 12)  # Fewer than the first show no order.
_ENOUGH = 3e-5  # A relative error.
# A level may take so many seconds at this relative error, and more as the error to that power.
_WORTH = (1.5, 1e-4, 0.85)
_ROUGH_GRADIENT = 0.01  # A larger error of it counts as the usual one of y0.
_MOST_BYTES, _BYTES_PER_NUMBER = 1.2e9, 8 * 40  # A step holds about 40 arrays for each state.
_REPLICATES = 4  # Of the quadrature of jumps.
_FOR_EDGE = 2
_ROUNDING = 2e-7  # The equation's own numbers may be in float32.
_SPREAD_AS_SIZE = 0.3
_MOST_SHARE_WITH_DECISIONS = 0.5  # More would make waiting look as good as stopping.


class Reached(NamedTuple):
    """The errors have a row for each component, of u(x0) and then its gradient."""

    ladder: Ladder
    level: int
    values: np.ndarray  # (n, 1 + d)
    of_mesh: np.ndarray
    of_box: np.ndarray
    of_jumps: np.ndarray
    solved: Solved  # With extrapolated tables.
    field: FieldError
    region_error: float | None
    size: float  # What an error of u is large or small beside.

    @property
    def errors(self) -> np.ndarray:
        return self.of_mesh + self.of_box + self.of_jumps


@dataclasses.dataclass
class Climb:
    survey: Survey
    calendar: Calendar
    asked: Config
    budget: Budget
    progress: Progress
    _may_stop: bool = False

    def run(self) -> tuple[Reached, bool]:
        """Also returns whether the budget or the memory denied a level that was wanted."""
        with self.progress.stage("solving on the first lattices", 0):
            ladder, solved, of_steps = self._first_levels()
            level = int(ladder.shape(1) == ladder.shape(0))
            of_box, of_jumps = (
                self._of_box(ladder, level, solved[level]),
                self._of_jumps(ladder, solved),
            )
        history, reached = [_values(each) for each in solved], None
        previous, last = solved
        while True:
            found = [limit(np.array(history)[..., column]) for column in range(history[0].shape[1])]
            values, bounds = (np.stack([each[part] for each in found], axis=1) for part in range(2))
            share = found[0].share
            if ladder.setting.problem.traits.decides:
                share = min(share, _MOST_SHARE_WITH_DECISIONS)
            best = ladder.extrapolated(previous, last, share)
            before = previous if reached is None else reached.solved
            size = self._size(values[:, 0], best)
            bounds += of_steps + last.unsettled[:, None] + _ROUNDING * size
            errors = field_error.measure(self.survey, ladder, before, best, found[0].share)
            given = (values, bounds, of_box, of_jumps, best, *errors, size)
            reached = Reached(ladder, len(history) - 1, *given)
            self.progress.show(values[0, 0], reached.errors[:, 0].max())
            if not self._wants_more(reached):
                return reached, False
            if not self._can_afford(ladder, level := len(history)):
                return reached, True
            try:
                previous, last = last, self._next_level(ladder, level, last)
                self._may_stop = False
            except (Exhausted, Unstable):
                return reached, True
            history.append(_values(last))
            # Coarse cells smear the paths out to the edge. Finer ones show what it really adds.
            if 4 * of_box[:, 0].max() > bounds[:, 0].max() and ladder.shape(level) == ladder.shape(
                0
            ):
                of_box = self._of_box(ladder, level, last)

    def _spend(self, amount: float) -> None:
        self.budget.spend(amount)
        self.progress.advance()
        if self._may_stop:
            self.budget.enforce()

    def _next_level(self, ladder: Ladder, level: int, last: Solved) -> Solved:
        times, self._may_stop = ladder.times(level), True
        cells = " × ".join(str(size) for size in shape_of(ladder.mesh, level))
        with self.progress.stage(f"solving on {cells} nodes", len(times.is_damped) if times else 1):
            self.budget.promise(ladder.work(level))
            return ladder.solve(level, guess=_guess(ladder, level - 1, last))

    def _first_levels(self) -> tuple[Ladder, list[Solved], np.ndarray | float]:
        """Steps are added until they err no more than the cells do. Where very many dates set the
        steps and those err far less, they are held, and the last result is their error."""
        ladder = self._first_ladder()
        if not self._fits_memory(ladder, 1):
            raise InputError(
                f"a lattice of {math.prod(shape_of(ladder.mesh, 1)):,} nodes for each of the "
                f"{ladder.setting.problem.outputs} components does not fit in the memory. Use the "
                "`scheme` 'dbr2'"
            )
        if ladder.times(0) is None:
            first = ladder.solve(0)
            return ladder, [first, ladder.solve(1, guess=_guess(ladder, 0, first))], 0.0
        while True:
            try:
                first = ladder.solve(0)
                halved = dataclasses.replace(ladder, time_levels=(1,)).solve(0)
                of_steps = np.abs(_values(halved) - _values(first))
                if len(self.calendar.instants) > 4 * ladder.steps:
                    held = dataclasses.replace(ladder, time_levels=(0,))
                    second = held.solve(1)
                    if of_steps[:, 0].max() < np.abs(second.value - first.value).max() / 10:
                        return held, [first, second], 2 * of_steps
                second = ladder.solve(1)
                of_cells = np.abs(second.value - halved.value).max()
                is_even = of_steps[:, 0].max() <= of_cells + _ENOUGH * np.abs(first.value).max()
                is_dear = 2 * ladder.work(_LEVELS[0]) > self.budget.total / 10
                if is_even or is_dear or 2 * ladder.steps > _STEPS[1]:
                    return ladder, [first, second], 0.0
            except Unstable:
                if 2 * ladder.steps > _STEPS[1] or self.budget.allowance.left < 0:
                    raise
            ladder = dataclasses.replace(ladder, steps=2 * ladder.steps)

    def _first_ladder(self) -> Ladder:
        """Each state gets cells by the root of the error that it showed in the pilot."""
        survey, states = self.survey, self.survey.continuous
        errors = np.array([sight.error.sum() for sight in survey.pilot.sights]) + 1e-300
        shares = np.sqrt(errors / errors[states].max()).clip(1 / _MOST_UNEVEN, 1)
        shares /= np.exp(np.log(shares[states]).mean())
        while True:
            cells = np.maximum(np.round(_CELLS[len(states)] * shares), _LEAST_CELLS)
            crossings = np.max(survey.pilot.crossings * cells) / PILOT_CELLS[len(states)]
            steps = int(np.clip(max(crossings, _STEPS_PER_JUMP * survey.pilot.jumps), *_STEPS))
            ladder = Ladder(survey.setting, self.calendar, survey.mesh(cells), steps, self._spend)
            cheapest = dataclasses.replace(ladder, time_levels=(0,))
            fits = self._fits_memory(ladder, 2) and cheapest.work(2) < self.budget.total / 2
            if fits or cells[states].max() <= _LEAST_CELLS:
                return ladder
            shares *= 0.9

    def _of_box(self, ladder: Ladder, level: int, solved: Solved) -> np.ndarray:
        trimmed = dataclasses.replace(ladder, mesh=self.survey.trimmed(ladder.mesh))
        found = trimmed.solve(level, ladder.shape(level), _guess(ladder, level, solved))
        return _FOR_EDGE * np.abs(_values(found) - _values(solved))

    def _of_jumps(self, ladder: Ladder, solved: list[Solved]) -> np.ndarray:
        """From the spread between independent quadratures."""
        setting, own, guess = ladder.setting, _values(solved[0]), _guess(ladder, 1, solved[1])
        if setting.rule is None:
            return 0 * own
        each = [own]
        for seed in range(1, _REPLICATES):
            rule = jumps.quadrature(setting.problem, len(self.survey.continuous), seed)
            other = dataclasses.replace(ladder, setting=setting._replace(rule=rule))
            each.append(_values(other.solve(0, guess=guess)))
        return student_factor(_REPLICATES) * np.std(each, axis=0, ddof=1)

    def _size(self, value: np.ndarray, solved: Solved) -> float:
        """An answer of one sign is judged against itself, however small it is."""
        low, high = solved.tables[0].min(), solved.tables[0].max()
        has_one_sign = min(-low, high) < 1e-3 * max(-low, high)
        spread = 0.0 if has_one_sign and value.any() else _SPREAD_AS_SIZE * self.survey.pilot.size
        return max(float(np.abs(value).max()), spread, 1e-300)

    def _wants_more(self, reached: Reached) -> bool:
        asked, level = self.asked, reached.level + 1
        error = max(reached.errors[:, 0].max(), reached.region_error or 0)
        if level < _LEVELS[0]:
            return True
        # A finer mesh does nothing about the other parts.
        can_gain = 4 * reached.of_mesh[:, 0].max() > reached.errors[:, 0].max()
        can_gain &= reached.of_mesh[:, 0].max() > 2 * _ROUNDING * reached.size
        can_gain |= error > reached.errors[:, 0].max()
        if asked.has_tolerance:
            is_rough = reached.field.grad > (asked.field_tolerance or np.inf)
            return is_rough or bool(can_gain and error > (asked.tolerance or np.inf))
        seconds, usual, power = _WORTH
        is_rough = reached.field.grad > _ROUGH_GRADIENT
        relative = max(can_gain * error / reached.size, is_rough * usual)
        worth = seconds * (relative / usual) ** power / SECONDS_PER_WORK
        ladder = reached.ladder
        compiling = work.OF_COMPILING * (ladder.shape(level) != ladder.shape(reached.level))
        return bool(relative > _ENOUGH and ladder.work(level) + compiling < worth)

    def _can_afford(self, ladder: Ladder, level: int) -> bool:
        is_in_time = ladder.work(level) < self.budget.allowance.left
        return level < _LEVELS[1] and is_in_time and self._fits_memory(ladder, level)

    def _fits_memory(self, ladder: Ladder, level: int) -> bool:
        setting, states = ladder.setting, len(self.survey.continuous)
        numbers = states * (1 + setting.problem.outputs / 4)
        numbers += 0 if setting.rule is None else len(setting.rule.weights) * states / 8
        needed = _BYTES_PER_NUMBER * numbers * math.prod(shape_of(ladder.mesh, level))
        most = device_memory() / 2
        return needed < (most if self.asked.has_tolerance else min(most, _MOST_BYTES))


def _values(solved: Solved) -> np.ndarray:
    return np.column_stack([solved.value, solved.gradient])


def _guess(ladder: Ladder, level: int, solved: Solved) -> functools.partial[np.ndarray]:
    return functools.partial(ladder.nodes(level).read_on_host, solved.first, order=LINEAR)
