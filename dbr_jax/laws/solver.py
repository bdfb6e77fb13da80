"""Chooses between the lattice and a model for a law."""

import time
import warnings
from typing import NamedTuple

import numpy as np

from dbr_jax.config import Config
from dbr_jax.errors import AccuracyWarning, InputError
from dbr_jax.lattice.backward import Unsuitable
from dbr_jax.laws.by_model import solve_by_model
from dbr_jax.laws.law import Law, Region
from dbr_jax.laws.on_lattice import solve_on_lattice
from dbr_jax.laws.source import Source
from dbr_jax.runtime.progress import Progress
from dbr_jax.sizes.budget import Budget
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain, Restraint
from dbr_jax.tracing.traced import Role

_MOST_STATES = 200
_FOR_LATTICE, _FOR_MODEL = 0.1, 0.5  # Of the budget.
_LOOSE, _UNRELIABLE = 0.05, 0.5  # Errors of the logarithm. From the first, a model may do better.


class Found(NamedTuple):
    law: Law
    status: str
    seconds: float
    work: float = 0.0


def find_law(source: Source, config: Config, started: float) -> Found:
    if config.scheme not in ("auto", "lattice", "dbr2", "collocation"):
        raise InputError(
            f"the `scheme` of a density must be 'auto', 'lattice' or 'collocation', "
            f"found {config.scheme!r}"
        )
    if source.problem.dim > _MOST_STATES:
        raise InputError(
            f"a density takes at most {_MOST_STATES} states, found {source.problem.dim}"
        )
    budget, region, laws = (
        Budget.of(config, source.problem, started),
        region_of(source.problem),
        list[Law](),
    )
    progress = Progress(config.progress, lambda: None)

    def spend(work: float) -> None:
        budget.spend(work)
        progress.advance()

    def allowed(share: float) -> float:
        return (
            budget.allowance.left
            if config.tolerance
            else min(share * budget.total, budget.allowance.left)
        )

    with progress.stage("finding the law", 0, compiles=True):
        if config.scheme in ("auto", "lattice"):
            try:
                laws.append(
                    solve_on_lattice(source, region, config.tolerance, allowed(_FOR_LATTICE), spend)
                )
            except Unsuitable as reason:
                if config.scheme == "lattice":
                    raise InputError(f"the `scheme` 'lattice' does not suit: {reason}") from None
        is_smooth = not (
            source.problem.traits.is_nonlocal
            or source.problem.traits.needs_collocation
            and source.field is not None
        )
        if not laws or (config.scheme == "auto" and is_smooth and not laws[0].error < _LOOSE):
            laws.append(
                solve_by_model(
                    source, region, config.seed, config.tolerance, allowed(_FOR_MODEL), spend
                )
            )
    law = min(laws, key=lambda own: np.nan_to_num(own.error, nan=np.inf))
    law = law.replace(errors=law.errors + source.policy_error)
    status = "ok" if config.tolerance is None else "tolerance_met"
    if not law.error <= (config.tolerance or _UNRELIABLE):
        status = "unreliable" if config.tolerance is None else "tolerance_not_met"
        warnings.warn(
            f"the logarithm of the density may be {law.error:.2g} off. The law may be too rough, "
            "or its paths too slow to settle",
            AccuracyWarning,
            stacklevel=4,
        )
    return Found(law, status, time.perf_counter() - started, budget.spent)


def region_of(problem: Problem) -> Region:
    """Each route adds what it finds of the states."""
    parts = problem.parts_in(Domain)
    levels = tuple(
        function.traced for function in problem.functions if function.role == Role.LEVELS
    )
    absorbs = tuple(not (part.reflects or isinstance(part, Restraint)) for part in parts)
    return Region(levels, absorbs, np.zeros(problem.dim, bool), ())
