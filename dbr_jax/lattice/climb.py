"""Goes from level to level until the next one is not worth its work."""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from dbr_jax.checking.answer import FieldError
from dbr_jax.config import Config
from dbr_jax.lattice import field_error, unseen, work
from dbr_jax.lattice.backward import Unstable
from dbr_jax.lattice.first_levels import (
    ENOUGH,
    ORDERED,
    first_ladder,
    fits_memory,
    solve_first_levels,
)
from dbr_jax.lattice.journal import Journal
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.mesh import shape_of
from dbr_jax.lattice.reading import Reader
from dbr_jax.lattice.refinement import limit
from dbr_jax.lattice.survey import Survey
from dbr_jax.lattice.variants import Variant, error_of, has_lasting_steps, variants
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.runtime.progress import Progress
from dbr_jax.sizes.budget import Budget, Exhausted

PARTS = ("sampling", "regression", "time_step")
LOOSE = 2e-2  # A larger relative error is worth any level that the budget allows.
_MOST_LEVELS = 12
# A level may take so many seconds at this relative error, and more as the error to that power.
_WORTH, _MOST_WORTH = (1.5, 1e-4, 0.85), 15.0
_ROUGH_GRADIENT = 0.01  # A larger error of it counts as the usual one of y0.
_ROUNDING = 2e-7  # The equation's own numbers may be in float32.
_SPREAD_AS_SIZE = 0.3
_MOST_SHARE_WITH_DECISIONS = 0.5  # More would make waiting look as good as stopping.
_MATTERS = 0.25  # Of the error of the cells. A smaller one is not measured again.


class Reached(NamedTuple):
    """The values and errors have a row for each component, of u(x0) and then its gradient."""

    ladder: Ladder
    level: int
    values: np.ndarray  # (n, 1 + d)
    of_mesh: np.ndarray  # What finer levels would remove.
    lasting: dict[str, np.ndarray]  # The rest, by the `PARTS`.
    solved: Solved  # With extrapolated tables.
    field: FieldError
    region_error: float | None
    size: float  # What an error of u is large or small beside.

    @property
    def errors(self) -> np.ndarray:
        return self.of_mesh + sum(self.lasting.values())


@dataclasses.dataclass
class Climb:
    survey: Survey
    asked: Config
    budget: Budget
    progress: Progress
    journal: Journal
    _may_stop: bool = False

    def run(self) -> tuple[Reached, bool]:
        """Also returns whether the budget or the memory denied a level that was wanted."""
        survey = self.survey
        blank = Ladder(survey.setting, survey.calendar, (), 0, self._spend, journal=self.journal)
        ladder = first_ladder(survey, blank, self.budget)
        with self.progress.stage("solving on the first lattices", 0), ladder.compiling(ORDERED):
            ladder, (previous, last), of_steps = solve_first_levels(
                ladder, self.budget, has_lasting_steps(survey)
            )
            others = variants(survey, ladder)
            changes = [error_of(variant, ladder, previous) for variant in others]
        history, reached = [previous.at_start, last.at_start], None
        while True:
            lasting = _by_parts(others, changes, of_steps + 0 * last.at_start)
            reached = self._reached(ladder, history, previous, last, reached, lasting)
            # Coarse cells smear the paths out to the edge. Finer ones show what it really adds.
            for index, variant in enumerate(others):
                if self._is_worth_measuring(reached, variant, changes[index]):
                    changes[index] = error_of(variant, ladder, last)
            lasting = _by_parts(others, changes, of_steps + 0 * last.at_start)
            reached = reached._replace(lasting=lasting)
            self.progress.show(reached.values[0, 0], reached.errors[:, 0].max())
            if not self._wants_more(reached):
                return reached, False
            if not self._can_afford(ladder, last.level + 1):
                return reached, True
            try:
                previous, last = last, self._next_level(reached, last)
            except (Exhausted, Unstable):
                return reached, True
            finally:
                self._may_stop = False
            history.append(last.at_start)

    def _spend(self, amount: float) -> None:
        self.budget.spend(amount)
        self.progress.advance()
        if self._may_stop:
            self.budget.enforce()

    def _next_level(self, reached: Reached, last: Solved) -> Solved:
        ladder, level, self._may_stop = reached.ladder, last.level + 1, True
        times, cells = ladder.times(level), " × ".join(map(str, shape_of(ladder.mesh, level)))
        foreseen = reached._replace(level=level, of_mesh=reached.of_mesh / 8, region_error=None)
        is_followed = self._wants_more(foreseen) and self._can_afford(ladder, level + 1)
        with (
            self.progress.stage(f"solving on {cells} nodes", len(times.is_damped) if times else 1),
            ladder.compiling(level + 1) if is_followed else contextlib.nullcontext(),
        ):
            self.budget.promise(ladder.work(level))
            return ladder.solve(level, guess=ladder.guess(last))

    def _reached(
        self,
        ladder: Ladder,
        history: list[np.ndarray],
        previous: Solved,
        last: Solved,
        earlier: Reached | None,
        lasting: dict[str, np.ndarray],
    ) -> Reached:
        found = [limit(column) for column in np.moveaxis(history, 2, 0)]
        values, bounds = (np.stack([each[part] for each in found], axis=1) for part in range(2))
        share = found[0].share
        if ladder.setting.problem.traits.decides:
            share = min(share, _MOST_SHARE_WITH_DECISIONS)
        best = ladder.extrapolated(previous, last, share)
        reader = Reader(self.survey, ladder, best)
        before = reader._replace(solved=previous if earlier is None else earlier.solved)
        size = _size(values[:, 0], reader)
        bounds += last.unsettled[:, None] + _ROUNDING * size
        if last.level >= ORDERED:
            bounds[:, 0] += unseen.between_nodes(reader, last.level)
        errors = field_error.measure(before, reader, found[0].share)
        return Reached(ladder, last.level, values, bounds, lasting, best, *errors, size)

    def _is_worth_measuring(self, reached: Reached, variant: Variant, change: np.ndarray) -> bool:
        ladder, level = reached.ladder, reached.level
        least = max(_MATTERS * reached.of_mesh[:, 0].max(), ENOUGH / 3 * reached.size)
        if level == 1:  # Its bound says little yet, and it is cheap.
            least = ENOUGH / 3 * reached.size
        cost = variant.ladder.work(level, ladder.shape(level))
        is_cheap = cost < min(work.OF_COMPILING, self.budget.allowance.left)
        return bool(variant.part != "sampling" and change[:, 0].max() > least and is_cheap)

    def _wants_more(self, reached: Reached) -> bool:
        asked, level = self.asked, reached.level + 1
        error = max(reached.errors[:, 0].max(), reached.region_error or 0)
        if level <= ORDERED:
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
        worth = min(seconds * (relative / usual) ** power, _MOST_WORTH) / SECONDS_PER_WORK
        ladder = reached.ladder
        compiling = work.OF_COMPILING * (ladder.shape(level) != ladder.shape(reached.level))
        is_worth = relative > ENOUGH and ladder.work(level) + compiling < worth
        return bool(is_worth or relative > LOOSE)

    def _can_afford(self, ladder: Ladder, level: int) -> bool:
        is_in_time = ladder.work(level) < self.budget.allowance.left
        fits = fits_memory(ladder, level, self.asked.has_tolerance)
        return level < _MOST_LEVELS and is_in_time and fits


def _by_parts(
    others: list[Variant], changes: list[np.ndarray], of_steps: np.ndarray
) -> dict[str, np.ndarray]:
    parts = {part: of_steps * (part == "time_step") for part in PARTS}
    for variant, change in zip(others, changes, strict=True):
        parts[variant.part] = parts[variant.part] + change
    return parts


def _size(value: np.ndarray, reader: Reader) -> float:
    """An answer of one sign is judged against itself, however small it is."""
    t = reader.time_at(0.5)
    along_paths = reader.u(t, reader.points_at(t, np.random.default_rng(0))[0])
    low, high = np.quantile(along_paths, [0.05, 0.95])
    spread = min(-low, high) if value.any() else max(-low, high)
    return max(float(np.abs(value).max()), _SPREAD_AS_SIZE * spread, 1e-300)
