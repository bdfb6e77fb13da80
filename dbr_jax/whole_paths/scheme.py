"""How the check and a `Solution` read the model: as one `Slice` for each time of the grid."""

from typing import ClassVar, Self

import numpy as np

from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Scalar, State, Tree, Value, static
from dbr_jax.runtime.devices import Layout
from dbr_jax.schemes.base import BaseScheme
from dbr_jax.stepping.problem import Problem
from dbr_jax.whole_paths.model import Ansatz, Slice


class WholePaths(BaseScheme):
    """`training` fits all its times together, so it has no step of its own."""

    ansatz: Ansatz = static()

    is_general: ClassVar[bool] = True

    @classmethod
    def build(cls, problem: Problem, layout: Layout, plan: Plan) -> Self:
        return layout.put(cls(problem, layout, Ansatz.of(problem, plan)))

    def shifted(self, params: Slice, offsets: np.ndarray) -> Tree:
        frame = params["frame"]
        offset = (frame["offset"] + offsets).astype(frame["offset"].dtype)
        return {"weights": params["weights"], "frame": frame | {"offset": offset}}

    def y(self, params: Slice, t: Scalar, x: State) -> Value:
        given = (self.problem.terminal, self.problem.chart, params["frame"], x)
        return self.ansatz.apply({"params": params["weights"]}, *given)  # type: ignore[return-value]
