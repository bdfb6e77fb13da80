"""The check of a solution that has none yet: the paper's schemes run it only when asked."""

import dataclasses
import time
import warnings

import numpy as np

from dbr_jax.checking import status
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.region import RegionCheck
from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.checking.value import conclude
from dbr_jax.errors import AccuracyWarning
from dbr_jax.runtime import hosts
from dbr_jax.runtime.devices import at_once
from dbr_jax.sizes import rounds
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.record import Record
from dbr_jax.storage.solutions import levels_of

_REGION_ROUNDS = 3


def with_answer(problem: Problem, record: Record, y0: np.ndarray) -> Record:
    if record.answer is not None:
        return record
    answer, outcome = _check(problem, record), record.status
    if not np.isfinite(answer.error):
        unknown = np.full(problem.outputs, np.inf)
        answer = dataclasses.replace(
            answer, value=y0, sampling=unknown, regression=unknown, time_step=unknown
        )
    if reason := status.about_the_bound(record.plan, answer):
        outcome = "unreliable"
    if reason := reason or status.about_the_gradient(answer):
        warnings.warn(reason, AccuracyWarning, stacklevel=4)
    return dataclasses.replace(record, answer=answer, status=outcome)


def with_field_error(problem: Problem, record: Record) -> Record:
    """For a file of format 1, whose y0 and error stay as they were saved."""
    assert record.answer is not None
    if record.answer.field is not None:
        return record
    return dataclasses.replace(
        record, answer=dataclasses.replace(record.answer, field=_check(problem, record).field)
    )


def with_region_error(problem: Problem, record: Record) -> Record:
    """It only measures: u stays as it was given out."""
    assert record.answer is not None
    if record.answer.region is not None or not problem.has_region:
        return record
    with at_once():
        sweeps = Sweeps(levels_of(problem, record))
        sweeps.add_round()
        check = RegionCheck(sweeps.levels, sweeps, record.answer)
        for _ in range(_REGION_ROUNDS):
            check.add_round(lambda: None)
        region = check.conclude(corrects=False)
    return dataclasses.replace(record, answer=dataclasses.replace(record.answer, region=region))


def _check(problem: Problem, record: Record) -> Answer:
    with at_once():
        sweeps = Sweeps(levels_of(problem, record))
        deadline = time.perf_counter() + record.plan.config.time_limit
        while True:
            sweeps.add_round()
            answer = conclude(sweeps, record.reports)
            is_late = hosts.decide(lambda: time.perf_counter() > deadline)
            if is_late or rounds.is_usual_enough(sweeps, answer):
                return answer
