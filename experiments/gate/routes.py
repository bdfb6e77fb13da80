"""The parts of an equation and the routes of the solver, and which of them one solve took."""

from collections.abc import Callable
from typing import Any

from dbr_jax.checking import annealing, cole_hopf, plain, rare_events
from dbr_jax.parts import PARTS
from dbr_jax.regression import inputs as kinds_of_input
from dbr_jax.regression.inputs import Input
from dbr_jax.solution import Solution
from dbr_jax.storage.format3 import CollocatedRecord, LatticeRecord

_ESTIMATORS = [module.METHOD for module in (annealing, cole_hopf, plain, rare_events)]
_SCHEMES = ["dbr2", "dbr", "rdbr", "dbdp1", "lattice", "whole_paths", "collocation"]
_OTHERS: dict[str, Callable[[Any], bool]] = {
    "samples on a line": lambda record: record.plan.check.on_line,
    "inner grid": lambda record: record.plan.on_grid,
    "network": lambda record: getattr(record.plan.model, "deep", False),
    "own splines": lambda record: getattr(record.plan.model, "has_own_splines", False),
    "anchor": lambda record: getattr(record.plan.model, "is_anchored", False),
    "heated paths": lambda record: record.plan.exploration.heat > 1,
    "Gauss–Newton": lambda record: record.plan.newton_weights > 0,
    "discrete states": lambda record: getattr(record.plan.model, "modes", None) is not None,
    "fewer dates": lambda record: record.fewer_dates is not None,
    "tails": lambda record: record.plan.exploration.tails is not None,
    "tilted paths": lambda record: record.plan.exploration.rare is not None,
    "quiet states": lambda record: record.plan.exploration.start_spread is not None,
    "global search": lambda record: record.known_actions is not None,
    "region": lambda record: record.answer.region is not None,
}


def known() -> set[str]:
    inputs = [getattr(kinds_of_input, name) for name in kinds_of_input.__all__]
    kinds = [*PARTS, *(kind for kind in inputs if issubclass(kind, Input) and kind is not Input)]
    return {*(kind.__name__ for kind in kinds), *_ESTIMATORS, *_SCHEMES, *_OTHERS}


def taken(solution: Solution) -> list[str]:
    record = solution._record
    if isinstance(record, LatticeRecord):  # The parts count only where the regression takes them.
        return ["lattice"]
    if isinstance(record, CollocatedRecord):
        return sorted(
            known() & {"collocation", *(type(own).__name__ for own in solution._problem.parts)}
        )
    pieces = [*solution._problem.parts, *getattr(record.plan.model, "inputs", ())]
    names = {kind.__name__ for piece in pieces for kind in type(piece).__mro__} | {
        solution.config.scheme,
        *record.methods,
    }
    names |= {name for name, is_taken in _OTHERS.items() if is_taken(record)}
    return sorted(known() & names)
