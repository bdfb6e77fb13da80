"""Everything that a solve leaves behind, as arrays on the host."""

import dataclasses

import numpy as np

from dbr_jax.checking.answer import Answer
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Array, Tree
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.base import Report


@dataclasses.dataclass(frozen=True)
class Record:
    """`params` has one leading entry for each time; `reports` and `extents` for each step."""

    plan: Plan
    params: Tree
    reports: Report
    extents: Extent
    answer: Answer | None = None  # Until the check has run.
    midpoint_corrections: np.ndarray | None = None  # (steps, n): added to u between the times.
    status: str = "ok"
    seconds: float = 0.0
    timings: dict[str, float] = dataclasses.field(default_factory=dict)
    known_actions: Array | None = None  # See `Hamiltonian.known`.
    # The rest is not saved.
    fewer_dates: "Record | None" = None  # The same American problem.
    work: float = 0.0  # As counted, over all passes.
    methods: tuple[str, ...] = ()  # By which y0 was estimated.
