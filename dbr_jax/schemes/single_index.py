"""The default scheme on the one state of `planning.single_index`.

Base paths and saved weights keep all d states, so nothing outside a fit or a check sees s.
"""

import dataclasses
from typing import Self

import numpy as np

from dbr_jax.numerics.calculus import over_points
from dbr_jax.planning import single_index
from dbr_jax.planning.plan import Plan
from dbr_jax.regression.model import Encoder, Params
from dbr_jax.runtime.arrays import Batch
from dbr_jax.runtime.programs import program
from dbr_jax.sampling.base_paths import Block
from dbr_jax.schemes.base import BaseScheme, Report, Step
from dbr_jax.schemes.dbr2 import Dbr2
from dbr_jax.stepping.cloud import Cloud


@dataclasses.dataclass(frozen=True)
class SingleIndex:
    """`scheme` and `plan` are those in s."""

    whole: Dbr2
    scheme: Dbr2
    plan: Plan

    @classmethod
    def of(cls, whole: BaseScheme, plan: Plan) -> Self | None:
        if type(whole) is not Dbr2 or not single_index.applies(whole.host.problem, plan.model):
            return None
        problem = single_index.restated_problem(whole.host.problem, plan.model)
        basis = plan.model
        cloud = Cloud(np.zeros(1), np.ones(1), np.ones(1), np.ones(()))
        plan = dataclasses.replace(plan, model=single_index.restated_basis(plan.model), cloud=cloud)
        if (rare := plan.exploration.rare) is not None:
            rare = rare._replace(
                noises=single_index.restated_noises(whole.host.problem, basis, rare.noises)
            )
            plan = dataclasses.replace(plan, exploration=plan.exploration._replace(rare=rare))
        return cls(whole, Dbr2.build(problem, whole.layout, plan), plan)

    def fit(self, step: Step, params: Params, blocks: list[Block]) -> tuple[Params, Report]:
        later = step.later.replace(params=self.restricted(step.later.params))
        points = [block._replace(x=_index(self.whole.encoder, block.x)) for block in blocks]
        params, report = self.scheme.fit(step.replace(later=later), self.restricted(params), points)
        return _turned(params, self._direction.T), report

    def restricted(self, params: Params) -> Params:
        """Of the same u as a function of s, at one time or stacked over the times."""
        return _turned(params, self._direction)

    @property
    def _direction(self) -> np.ndarray:
        return np.asarray(self.whole.host.encoder.basis.directions)


def _turned(params: Params, matrix: np.ndarray) -> Params:
    """Only the polynomial's slope and origin have an entry for each state."""
    linear, matrix = params["linear"], matrix.astype(params["origin"].dtype)
    slope = linear["slope"] @ matrix
    return params | {"origin": params["origin"] @ matrix, "linear": linear | {"slope": slope}}


@program
def _index(encoder: Encoder, x: Batch) -> Batch:
    return over_points(encoder.coordinates)(x) @ encoder.basis.directions
