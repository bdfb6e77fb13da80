"""The errors that finer levels do not remove. Each shows when one choice of a ladder is changed."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dbr_jax.lattice import jumps
from dbr_jax.lattice.generator import may_be_slowed
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.survey import Survey

_QUADRATURES = 3  # Of jumps, beside the one that is used.
_FOR_QUADRATURE = 2.8  # Times the mean difference from those, it is about Student's bound.
_FOR_EDGE = 2.0
_FOR_SLOWING = 1.0  # Half the speed more than doubles the time that is lost.


class Variant(NamedTuple):
    part: str  # Of `Solution.error_parts`.
    factor: float  # From the change to its share of the bound.
    ladder: Ladder


def variants(survey: Survey, ladder: Ladder) -> list[Variant]:
    setting, states = ladder.setting, len(survey.continuous)
    found = []
    trimmed = survey.trimmed(ladder.mesh)
    if any(len(a.nodes) < len(b.nodes) for a, b in zip(trimmed, ladder.mesh, strict=True)):
        found.append(Variant("regression", _FOR_EDGE, dataclasses.replace(ladder, mesh=trimmed)))
    if survey.times is not None and may_be_slowed(setting.problem, states):
        slower = setting._replace(most_crossings=setting.most_crossings / 2)
        if survey.pilot.fastest.any():
            found.append(Variant("time_step", _FOR_SLOWING, ladder.under(slower)))
    for seed in range(1, 1 + _QUADRATURES * (setting.rule is not None)):
        other = setting._replace(rule=jumps.quadrature(setting.problem, states, seed))
        found.append(Variant("sampling", _FOR_QUADRATURE / _QUADRATURES, ladder.under(other)))
    return found


def error_of(variant: Variant, ladder: Ladder, solved: Solved) -> np.ndarray:
    """Of u(x0) and its gradient, on the level of `solved`."""
    level = solved.level
    other = variant.ladder.solve(level, ladder.shape(level), ladder.guess(solved))
    return variant.factor * np.abs(other.at_start - solved.at_start)
