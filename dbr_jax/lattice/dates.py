"""The times of an equation that every grid must have."""

import numpy as np

from dbr_jax.equation import Equation, exercise_dates, horizon_of, schedule
from dbr_jax.lattice.times import Calendar
from dbr_jax.planning.breaks import find_breaks
from dbr_jax.planning.samples import CoefficientSamples
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.stepping.problem import Problem

_SCANNED_POINTS, _SCANNED_STEPS, _MOST_CHANGES = 2048, 32, 1024


def calendar_of(equation: Equation, problem: Problem, start: float) -> Calendar:
    horizon, dates, changes = horizon_of(equation), exercise_dates(equation), np.zeros(0)
    if any(function.reads("t") for function in problem.functions):
        random = np.random.default_rng(0)
        x = np.asarray(problem.x0) * np.exp(
            0.2 * random.normal(size=(_SCANNED_POINTS, problem.dim))
        )
        x += (problem.x0 == 0) * random.normal(size=x.shape)
        y = random.random((_SCANNED_POINTS, problem.outputs))
        z = random.normal(size=(*y.shape, problem.noises))
        breaks, scan = find_breaks(
            problem, CoefficientSamples(LOCAL.put(problem), y[:, 0], x, y, z)
        )
        changes = breaks[:_MOST_CHANGES]
        if scan is not None:
            even = np.union1d(np.linspace(0, horizon, _SCANNED_STEPS + 1), changes)
            halves = np.setdiff1d(scan.resolving(even, _MOST_CHANGES), even)
            around = np.searchsorted(even, halves)
            changes = np.concatenate([changes, halves, even[around - 1], even[around]])
    events = np.array(list(schedule(equation)))
    return Calendar(start, horizon, events, np.zeros(0) if dates is None else dates, changes)
