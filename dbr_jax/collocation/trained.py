"""What training leaves: enough to read u, to check it, and to go on from it."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from dbr_jax.collocation.conditions import Policy, Trusted
from dbr_jax.collocation.model import Model
from dbr_jax.runtime.devices import LOCAL
from dbr_jax.stepping.problem import Problem

_URGENCIES = (8.0, 40.0, 80.0)  # For each capacity, in the least time to cross a scale.
_STEP = 0.1  # Of that time.
_LEAST_STEPS = 32  # In a finite horizon.


class Spread(NamedTuple):
    """What the points show."""

    centre: np.ndarray  # In the chart.
    scale: np.ndarray
    shortest: float  # Of the times in which a state crosses its scale.
    settling: float  # The longest.

    def step(self, problem: Problem) -> float:
        most = float(problem.horizon) / _LEAST_STEPS if problem.timeline.has_terminal else np.inf
        return min(_STEP * self.shortest, most)


class Trained(NamedTuple):
    """Files hold these names."""

    model: Model
    probe: Model  # An earlier one, in the same frame.
    capacity: int
    spread: Spread  # That of the frame.
    step: float
    trusted: Trusted

    def policy(self, problem: Problem) -> Policy:
        urgency = _URGENCIES[self.capacity] / self.spread.shortest
        return LOCAL.put(Policy(problem, self.model, urgency, self.trusted))

    def write(self) -> dict[str, Any]:
        own = {
            "model": self.model.write(),
            "probe": self.probe.write(),
            "spread": self.spread._asdict(),
            "trusted": self.trusted._asdict(),
        }
        return self._asdict() | own

    @classmethod
    def read(cls, saved: dict[str, Any], problem: Problem) -> Self:
        models = {name: Model.read(saved[name], problem.chart) for name in ("model", "probe")}
        models = jax.tree.map(lambda array: np.asarray(array, problem.x0.dtype), models)
        return cls(
            **saved
            | models
            | {"spread": Spread(**saved["spread"]), "trusted": Trusted(**saved["trusted"])}
        )
