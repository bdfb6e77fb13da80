"""The errors that finer levels do not remove. Each shows when one choice of a ladder is changed."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dbr_jax.lattice import jumps
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.survey import Survey

_QUADRATURES = 3  # Of jumps, beside the one that is used.
_FOR_QUADRATURE = 2.8  # Times the mean difference from those, it is about Student's bound.
_FOR_EDGE = 2.0
_FOR_STEPS = 2.0  # Twice the steps take out at least half of that error.


class Variant(NamedTuple):
    part: str  # Of `Solution.error_parts`.
    factor: float  # From the change to its share of the bound.
    ladder: Ladder


class Measured(NamedTuple):
    variant: Variant
    level: int
    change: np.ndarray  # Of u(x0) and its gradient.

    @property
    def error(self) -> np.ndarray:
        return self.variant.factor * self.change


def has_lasting_steps(survey: Survey) -> bool:
    """Whether some of the steps' error goes by their length in cells, which levels keep.

    A policy may be slowed, and a step split by states errs at a curved reflecting face.
    """
    has_ghosts = survey.lattice.ghosts is not None and len(survey.continuous) > 1
    return survey.times is not None and bool(has_ghosts or survey.pilot.fastest.any())


def variants(survey: Survey, ladder: Ladder) -> list[Variant]:
    setting, states = ladder.setting, len(survey.continuous)
    found = []
    trimmed = survey.trimmed(ladder.mesh)
    if any(not np.array_equal(a.nodes, b.nodes) for a, b in zip(trimmed, ladder.mesh, strict=True)):
        found.append(Variant("regression", _FOR_EDGE, dataclasses.replace(ladder, mesh=trimmed)))
    if has_lasting_steps(survey) or len(ladder.time_levels) == 1:
        found.append(Variant("time_step", _FOR_STEPS, ladder.with_more_steps()))
    for seed in range(1, 1 + _QUADRATURES * (setting.rule is not None)):
        other = setting._replace(rule=jumps.quadrature(setting.problem, states, seed))
        found.append(Variant("sampling", _FOR_QUADRATURE / _QUADRATURES, ladder.under(other)))
    return found


def measure(variant: Variant, ladder: Ladder, solved: Solved) -> Measured:
    """On the level of `solved`."""
    level = solved.level
    other = variant.ladder.solve(level, ladder.shape(level), ladder.guess(solved))
    return Measured(variant, level, np.abs(other.at_start - solved.at_start))
