"""Version 3 of the format: version 2, and solutions on a lattice."""

import dataclasses

import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.planning.plan import Course
from dbr_jax.runtime.arrays import Array
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.storage import format2
from dbr_jax.storage.format2 import Content

_COURSE = ("scales", "times", "exercise", "dates", "american", "settling", "horizon")
_RECORD = ("nodes", "tables", "ranges", "growth", "status", "seconds", "timings", "known_actions", "acting")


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


def holds_lattice(saved: Content) -> bool:
    return "lattice" in saved


def write(record: LatticeRecord) -> Content:
    course = record.course
    content = {name: getattr(record, name) for name in _RECORD}
    content |= {name: getattr(course, name) for name in _COURSE}
    return {
        "lattice": content | {"continuous": list(record.continuous), "finest": list(record.finest)},
        "config": format2.write_config(course.config),
        "cloud": {"centre": course.cloud.centre, "scale": course.cloud.scale},
        "estimate": format2.write_answer(record.answer),
    }


def read(saved: Content) -> LatticeRecord:
    content, cloud = saved["lattice"], saved["cloud"]
    course = Course(
        **{name: content[name] for name in _COURSE},
        config=format2.read_config(saved["config"], {}),
        cloud=Cloud(cloud["centre"], cloud["scale"], np.eye(len(cloud["centre"]))[0], np.ones(())),
    )
    return LatticeRecord(
        **{name: content.get(name) for name in _RECORD},
        course=course,
        continuous=tuple(content["continuous"]),
        finest=tuple(content["finest"]),
        answer=format2.read_answer(saved["estimate"]),
    )
