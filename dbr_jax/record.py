"""Everything that a solve leaves behind, as arrays on the host."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np

from dbr_jax.backward import Pass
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
    estimate: Estimate | None
    status: str
    seconds: float
    timings: dict[str, float]

    @classmethod
    def of(cls, result: Pass, *rest: Any) -> Self:
        def stack(trees: list[Any]) -> Any:
            return jax.tree.map(lambda *arrays: np.stack(arrays), *jax.device_get(trees))

        params = stack([level.params for level in result.surface.levels])
        return cls(result.surface.plan, params, stack(result.reports), stack(result.extents), *rest)
