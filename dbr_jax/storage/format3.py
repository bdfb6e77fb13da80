"""Version 3 of the format: version 2, and solutions on a lattice or by collocation."""

import dataclasses

import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.planning.plan import Course
from dbr_jax.runtime.arrays import Array
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.storage import format2
from dbr_jax.storage.format2 import Content
from dbr_jax.storage.record import Record

_COURSE = ("scales", "times", "exercise", "dates", "american", "settling", "horizon")
_OF_ANY = ("status", "seconds", "timings", "known_actions")
_RECORD = ("nodes", "tables", "ranges", "growth", "acting", *_OF_ANY)
_COLLOCATED = ("trained", "offset", "spread", "misfit", *_OF_ANY)


@dataclasses.dataclass(frozen=True)
class LatticeRecord:
    course: Course
    nodes: list[np.ndarray]  # Along each state.
    continuous: tuple[int, ...]  # The states that are no flags or counters.
    tables: np.ndarray  # (times, n, nodes): u after any events, if nothing is decided.
    ranges: np.ndarray  # (steps, 2, d): where u may be read.
    growth: np.ndarray  # For each step, the largest ∂f/∂y at x0.
    finest: tuple[int, ...]  # The shape of the last lattice.
    answer: Answer
    status: str = "ok"
    seconds: float = 0.0
    timings: dict[str, float] = dataclasses.field(default_factory=dict)
    known_actions: Array | None = None  # See `Hamiltonian.known`.
    acting: np.ndarray | None = None  # Shaped like `tables`: where an impulse is given.
    work: float = 0.0  # It is not saved.


@dataclasses.dataclass(frozen=True)
class CollocatedRecord:
    course: Course
    trained: Content  # See `collocation.trained`.
    offset: np.ndarray  # (n,): is added to the model at t = 0.
    answer: Answer
    spread: float  # Of u over the points, in the units of y0.
    misfit: float
    status: str = "ok"
    seconds: float = 0.0
    timings: dict[str, float] = dataclasses.field(default_factory=dict)
    known_actions: Array | None = None
    work: float = 0.0  # It is not saved.


AnyRecord = Record | LatticeRecord | CollocatedRecord


def holds_lattice(saved: Content) -> bool:
    return "lattice" in saved


def holds_collocated(saved: Content) -> bool:
    return "collocation" in saved


def write(record: LatticeRecord) -> Content:
    content = {name: getattr(record, name) for name in _RECORD}
    content |= {"continuous": list(record.continuous), "finest": list(record.finest)}
    return _with_course("lattice", content, record.course, record.answer)


def read(saved: Content) -> LatticeRecord:
    content = saved["lattice"]
    return LatticeRecord(
        **{name: content.get(name) for name in _RECORD},
        course=_course(saved, content),
        continuous=tuple(content["continuous"]),
        finest=tuple(content["finest"]),
        answer=format2.read_answer(saved["estimate"]),
    )


def write_collocated(record: CollocatedRecord) -> Content:
    content = {name: getattr(record, name) for name in _COLLOCATED}
    return _with_course("collocation", content, record.course, record.answer)


def read_collocated(saved: Content) -> CollocatedRecord:
    content = saved["collocation"]
    return CollocatedRecord(
        **{name: content[name] for name in _COLLOCATED},
        course=_course(saved, content),
        answer=format2.read_answer(saved["estimate"]),
    )


def _with_course(route: str, content: Content, course: Course, answer: Answer) -> Content:
    return {
        route: content | {name: getattr(course, name) for name in _COURSE},
        "config": format2.write_config(course.config),
        "cloud": {"centre": course.cloud.centre, "scale": course.cloud.scale},
        "estimate": format2.write_answer(answer),
    }


def _course(saved: Content, content: Content) -> Course:
    centre, scale = saved["cloud"]["centre"], saved["cloud"]["scale"]
    return Course(
        **{name: content[name] for name in _COURSE},
        config=format2.read_config(saved["config"], {}),
        cloud=Cloud(centre, scale, np.eye(len(centre))[0], np.ones(())),
    )
