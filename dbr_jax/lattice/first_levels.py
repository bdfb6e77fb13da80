"""Chooses the cells and the steps of level 0, and solves the first two levels."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from dbr_jax.lattice.backward import Unstable, Unsuitable
from dbr_jax.lattice.earlier import same_mesh
from dbr_jax.lattice.levels import Guess, Ladder, Solved
from dbr_jax.lattice.mesh import padded_shape, shape_of
from dbr_jax.lattice.survey import PILOT_CELLS, Survey
from dbr_jax.lattice.work import OF_COMPILING
from dbr_jax.planning.work import SECONDS_PER_WORK
from dbr_jax.runtime.arrays import TINY64
from dbr_jax.runtime.devices import device_memory
from dbr_jax.sizes.budget import Budget
from dbr_jax.storage.format3 import LatticeRecord

ORDERED = 2  # The first level whose change shows an order.
ENOUGH = 3e-5  # A relative error.
_CELLS = {1: 64, 2: 24, 3: 16, 4: 7}  # Along each of so many states.
_LEAST_CELLS, _MOST_UNEVEN, _FEWER = 6, 4, 0.9
_LEAST_STEPS, _MOST_STEPS, _STEPS_PER_JUMP = {1: 16, 2: 16, 3: 8, 4: 8}, 1024, 2
_SMALL_CHANGE = 1e-4  # Of u on level 0. No more steps are taken for it.
_IF_LASTING = 0.4  # Of the cells' error, for one of the steps that levels do not remove.
_FOR_ORDERED = 0.15  # Of the budget: cells are dropped until that level takes no more.
_REPEATS = (4, 2)
_HELD_FROM = 4  # Dates for each step that is wanted.
_MOST_BYTES, _BYTES_PER_NUMBER = 1.2e9, 8 * 40  # A step holds about 40 arrays for each state.


class FirstLevels(NamedTuple):
    ladder: Ladder
    solved: list[Solved]
    of_steps: np.ndarray  # The change of level 0 with twice the steps.


def first_ladder(
    survey: Survey, blank: Ladder, budget: Budget, earlier: LatticeRecord | None
) -> Ladder:
    """Each state gets cells by the root of the error that it showed in the pilot."""
    states, pilot = survey.states, survey.pilot
    moving = [state for state in states.continuous if not states.is_constant[state]]
    errors = np.array([pilot.sights[state].error.sum() for state in moving]) + TINY64
    shares = np.sqrt(errors / errors.max(initial=0)).clip(1 / _MOST_UNEVEN, 1)
    wanted = states.cells(_CELLS)[moving] * shares / np.prod(shares ** (1 / max(len(moving), 1)))
    cells = states.cells(_CELLS)
    while True:
        cells[moving] = np.maximum(np.round(wanted), _LEAST_CELLS)
        steps = max(survey.steps(cells / states.cells(PILOT_CELLS)), _STEPS_PER_JUMP * pilot.jumps)
        mesh = survey.mesh(cells)
        mesh = mesh if earlier is None else same_mesh(survey, earlier, mesh)
        ladder = dataclasses.replace(
            blank,
            mesh=mesh,
            steps=int(np.clip(steps, _LEAST_STEPS[max(len(moving), 1)], _MOST_STEPS)),
            shapes=(survey.lattice.nodes.shape, padded_shape(mesh, ORDERED)),
        )
        cheapest = _held(ladder) or ladder
        is_small = cheapest.work(ORDERED) < _FOR_ORDERED * budget.total
        if (is_small and fits_memory(ladder, ORDERED)) or (cells[moving] <= _LEAST_CELLS).all():
            _require_room(cheapest, budget)
            return _with_shape_for_repeats(ladder)
        wanted *= _FEWER


def _held(ladder: Ladder) -> Ladder | None:
    """With the same steps on every level, if it is the dates that set them."""
    if len(ladder.calendar.instants) <= _HELD_FROM * ladder.steps * 2 ** ladder.time_levels[0]:
        return None
    return dataclasses.replace(ladder, time_levels=ladder.time_levels[:1])


def _with_shape_for_repeats(ladder: Ladder) -> Ladder:
    """The first two levels are solved several times, which may repay a program of their own."""
    spared = sum(
        count * (ladder.work(level, ladder.shape(level)) - ladder.work(level))
        for level, count in enumerate(_REPEATS)
    )
    if spared < OF_COMPILING:
        return ladder
    return dataclasses.replace(ladder, shapes=(*ladder.shapes, padded_shape(ladder.mesh, 1)))


def solve_first_levels(
    ladder: Ladder, budget: Budget, is_lasting: bool, guess: Guess | None
) -> FirstLevels:
    """Steps are added until they err no more than the cells do. Where very many dates set the
    steps and those err far less, they are held."""
    if ladder.times(0) is None:
        coarse = ladder.solve(0, guess=guess)
        both = [coarse, ladder.solve(1, guess=ladder.guess(coarse))]
        return FirstLevels(ladder, both, 0 * coarse.at_start)
    first: Solved | None = None
    while True:
        halved, finer = None, ladder.with_more_steps()
        steps = ladder.steps * 2 ** ladder.time_levels[0]
        is_last = 2 * steps > _MOST_STEPS or finer.work(1) > budget.allowance.left
        try:
            first = first or ladder.solve(0)
            halved = finer.solve(0)
            of_steps = np.abs(halved.at_start - first.at_start)
            if held := _held(ladder):
                second = held.solve(1)
                if of_steps[:, 0].max() < np.abs(second.value - first.value).max() / 10:
                    return FirstLevels(held, [first, second], of_steps)
            second = ladder.solve(1)
            of_cells = np.abs(second.value - halved.value).max() * _IF_LASTING**is_lasting
            is_even = of_steps[:, 0].max() <= of_cells + _SMALL_CHANGE * np.abs(first.value).max()
            if is_even or is_last or finer.work(ORDERED) > _FOR_ORDERED * budget.total:
                return FirstLevels(ladder, [first, second], of_steps)
        except Unstable:
            if is_last:
                raise
        ladder, first = finer, halved


def fits_memory(ladder: Ladder, level: int, may_take_all: bool = False) -> bool:
    setting, states = ladder.setting, len(ladder.nodes(0).continuous)
    numbers = states * (1 + setting.problem.outputs / 4)
    numbers += 0 if setting.rule is None else len(setting.rule.weights) * states / 8
    needed = _BYTES_PER_NUMBER * numbers * math.prod(shape_of(ladder.mesh, level))
    most = device_memory() / 2
    return needed < (most if may_take_all else min(most, _MOST_BYTES))


def _require_room(ladder: Ladder, budget: Budget) -> None:
    nodes, outputs = math.prod(shape_of(ladder.mesh, 1)), ladder.setting.problem.outputs
    sizes = f"a lattice of {nodes:,} nodes" + (outputs > 1) * f" for each of {outputs} components"
    if not fits_memory(ladder, 1):
        raise Unsuitable(f"{sizes} does not fit in the memory")
    if (work := 4 * ladder.work(0) + ladder.work(1)) > budget.work_before_result:
        raise Unsuitable(
            f"{sizes} would take about {work * SECONDS_PER_WORK:,.0f} s, which the `time_limit` "
            "does not allow"
        )
