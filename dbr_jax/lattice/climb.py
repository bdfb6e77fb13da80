"""Goes from level to level until the next one is not worth its work."""

import contextlib
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from dbr_jax.checking.answer import SPREAD_AS_SIZE, FieldError
from dbr_jax.checking.status import LOOSE
from dbr_jax.config import Config
from dbr_jax.lattice import field_error, unseen, work
from dbr_jax.lattice.backward import Unstable
from dbr_jax.lattice.earlier import first_guess
from dbr_jax.lattice.first_levels import (
    ENOUGH,
    ORDERED,
    first_ladder,
    fits_memory,
    solve_first_levels,
)
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.mesh import shape_of
from dbr_jax.lattice.reading import Reader
from dbr_jax.lattice.refinement import limit
from dbr_jax.lattice.survey import Survey
from dbr_jax.lattice.variants import Measured, has_lasting_steps, measure, variants
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.runtime.arrays import TINY64
from dbr_jax.runtime.progress import Progress
from dbr_jax.sizes.budget import Budget, Exhausted
from dbr_jax.storage.format3 import LatticeRecord
from dbr_jax.storage.journal import Journal
from dbr_jax.tracing.switches import may_be_discontinuous
from dbr_jax.tracing.traced import Role

PARTS = ("sampling", "regression", "time_step")
_MOST_LEVELS = 12
# A level may take so many seconds at this relative error, and more as the error to that power.
_WORTH, _MOST_WORTH = (1.5, 1e-4, 0.85), 15.0
_ROUGH_GRADIENT = 0.01  # A larger error of it counts as the usual one of y0.
_ROUNDING = 2e-7  # The equation's own numbers may be in float32.
_MOST_SHARE_WITH_DECISIONS = 0.5  # More would make waiting look as good as stopping.
_IF_OBLIQUE = 2.0  # Times the last change. Such a face leaves an uneven error of first order.
_IF_IMPULSES = 0.5  # Likewise. Their edge and their landings lie anywhere in a cell.
_ROUNDING_OF_IMPULSES = 1e-5  # That of the user's functions, over the many that a path is given.
_FOR_VARIANT = 0.3  # Of the work of the last level.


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
    scales: np.ndarray  # Of each component of a book, over the largest; otherwise ones.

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
    earlier: LatticeRecord | None = None  # Of a nearby equation.
    _may_stop: bool = False
    _on_region: list[np.ndarray] = dataclasses.field(default_factory=list)  # For each level.

    def run(self) -> tuple[Reached, bool]:
        """Also returns whether the budget or the memory denied a level that was wanted."""
        survey = self.survey
        blank = Ladder(survey.setting, survey.calendar, (), 0, self._spend, journal=self.journal)
        ladder = first_ladder(survey, blank, self.budget, self.earlier)
        guess = None if self.earlier is None else first_guess(self.earlier)
        with self.progress.stage("solving on the first lattices", 0), ladder.compiling(ORDERED):
            is_lasting = has_lasting_steps(survey)
            ladder, (previous, last), of_steps = solve_first_levels(
                ladder, self.budget, is_lasting, guess
            )
            others = [
                Measured(variant, 0, of_steps)
                if variant.part == "time_step"
                else measure(variant, ladder, previous)
                for variant in variants(survey, ladder)
            ]
        history, reached = [previous, last], None
        while True:
            reached = self._reached(ladder, history, reached, _by_parts(others, last))
            others = [self._measured_again(each, reached, history) for each in others]
            reached = reached._replace(lasting=_by_parts(others, last))
            self.progress.show(reached.values[0, 0], reached.errors[:, 0].max())
            if not self._wants_more(reached):
                return reached, False
            if not self._can_afford(ladder, last.level + 1):
                return reached, True
            try:
                last = self._next_level(reached, last)
            except (Exhausted, Unstable):
                return reached, True
            finally:
                self._may_stop = False
            history[-2] = history[-2]._replace(tables=np.zeros(0))  # Only its start is read again.
            history.append(last)

    @property
    def _cuts_cells(self) -> bool:
        """Whether a face does, with the gap between g and its value that it usually has at T."""
        survey = self.survey
        has_faces = survey.lattice.exits is not None and len(survey.continuous) > 1
        return has_faces and survey.times is not None

    @functools.cached_property
    def _is_rough(self) -> bool:
        """Whether u may have an edge that lies anywhere in its cells."""
        setting = self.survey.setting
        payoffs = [f.traced for f in setting.problem.functions if f.role == Role.PAYOFF]
        has_free_boundary = setting.is_american or setting.problem.traits.intervenes
        return has_free_boundary or self._cuts_cells or any(map(may_be_discontinuous, payoffs))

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
        history: list[Solved],
        earlier: Reached | None,
        lasting: dict[str, np.ndarray],
    ) -> Reached:
        *_, previous, last = history
        columns = np.array([solved.at_start for solved in history]).transpose(2, 0, 1)
        found = [limit(column, self._is_rough) for column in columns]
        values, bounds = (np.stack([each[part] for each in found], axis=1) for part in range(2))
        share = found[0].share
        if ladder.setting.problem.traits.decides:
            share = min(share, _MOST_SHARE_WITH_DECISIONS)
        best = ladder.extrapolated(previous, last, share)
        reader = Reader(self.survey, ladder, best)
        before = reader._replace(solved=previous if earlier is None else earlier.solved)
        size = _size(values[:, 0], reader)
        if self._cuts_cells and not self.survey.lattice.is_box:
            bounds = np.maximum(bounds, _IF_OBLIQUE * np.abs(last.at_start - previous.at_start))
        if ladder.setting.problem.traits.intervenes:
            bounds = np.maximum(bounds, _IF_IMPULSES * np.abs(last.at_start - previous.at_start))
            bounds += _ROUNDING_OF_IMPULSES * size
        bounds[:, 0] += unseen.beside_decision(ladder, previous, last)
        scales = _scales(values[:, 0], reader)
        bounds += (last.unsettled + _ROUNDING * size * scales)[:, None]
        if last.level >= ORDERED:
            bounds[:, 0] += unseen.between_nodes(reader, last.level)
        field, unresolved = field_error.measure(before, reader, found[0].share, size * reader.span)
        # Coarse cells may wipe that out before it reaches x0.
        bounds[:, 0] = np.maximum(bounds[:, 0], unresolved / reader.span)
        for solved in (last,) if self._on_region else (previous, last):
            self._on_region.append(field_error.on_region(reader._replace(solved=solved)))
        region = field_error.region_error(
            self._on_region, field_error.on_region(reader), self._is_rough
        )
        return Reached(
            ladder, last.level, values, bounds, lasting, best, field, region, size, scales
        )

    def _measured_again(
        self, measured: Measured, reached: Reached, history: list[Solved]
    ) -> Measured:
        """Coarse cells smear the paths out to the edge. Finer ones show what it really adds."""
        ladder, variant = reached.ladder, measured.variant
        if reached.level < ORDERED or variant.part == "sampling":
            return measured
        least = max(reached.of_mesh[:, 0].max(), ENOUGH / 3 * reached.size)
        most = max(work.OF_COMPILING, _FOR_VARIANT * ladder.work(reached.level))
        for solved in history[measured.level + 1 :]:
            cost = variant.ladder.work(solved.level, ladder.shape(solved.level))
            if measured.error[:, 0].max() < least or cost > min(most, self.budget.allowance.left):
                break
            measured = measure(variant, ladder, solved)
        return measured

    def _wants_more(self, reached: Reached) -> bool:
        asked, level = self.asked, reached.level + 1
        if asked.tolerance is None:  # That is absolute.
            gains = 1 / reached.scales[:, None]
            lasting = {part: gains * error for part, error in reached.lasting.items()}
            reached = reached._replace(of_mesh=gains * reached.of_mesh, lasting=lasting)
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


def _by_parts(others: list[Measured], like: Solved) -> dict[str, np.ndarray]:
    return {
        part: sum((each.error for each in others if each.variant.part == part), 0 * like.at_start)
        for part in PARTS
    }


def _size(value: np.ndarray, reader: Reader) -> float:
    """An answer of one sign is judged against itself, however small it is."""
    t = reader.time_at(0.5)
    along_paths = reader.u(t, reader.points_at(t, np.random.default_rng(0))[0])
    low, high = np.quantile(along_paths, [0.05, 0.95])
    spread = min(-low, high) if value.any() else max(-low, high)
    spread /= reader.span
    return max(float(np.abs(value).max()), SPREAD_AS_SIZE * spread, TINY64)


def _scales(value: np.ndarray, reader: Reader) -> np.ndarray:
    if not reader.survey.setting.problem.is_book:
        return np.ones(len(value))
    t = reader.time_at(0.5)
    along_paths = reader.u(t, reader.points_at(t, np.random.default_rng(0))[0])
    sizes = np.maximum(np.sqrt(np.mean(along_paths**2, axis=1)), np.abs(value))
    return np.where(sizes > 0, sizes / (sizes.max() or 1), 1)
