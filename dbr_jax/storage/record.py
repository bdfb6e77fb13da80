"""Everything that a solve leaves behind, as arrays on the host."""

import dataclasses
from typing import Any

from dbr_jax.checking.estimate import Estimate
from dbr_jax.planning.plan import Plan
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.base import Report


@dataclasses.dataclass(frozen=True)
class Record:
    """`params` has one leading entry for each time; `reports` and `extents` for each step."""

    plan: Plan
    params: Any
    reports: Report
    extents: Extent
    estimate: Estimate | None = None  # Until the check has run.
    sags: Any = None  # (steps, n): what the check adds to u midway between the times.
    status: str = "ok"
    seconds: float = 0.0
    timings: dict[str, float] = dataclasses.field(default_factory=dict)
