"""DBDP1 of Huré, Pham and Warin: a pathwise loss with a Y and a Z network."""

import jax

from dbr_jax.runtime.arrays import Array, State, Tree
from dbr_jax.schemes.base import Step
from dbr_jax.schemes.scheme import Scheme, Stage


class Dbdp1(Scheme):
    """Y' ≈ Y − h f(t, x, Y, Z) + Z ΔW, on one increment from each base point."""

    def labels(self, step: Step, key: jax.Array, x: State) -> Tree:
        dw, later = self.sample(step, key, x, 1)
        return {"dw": dw[0], "y": later[0]}

    def residual(self, params: Tree, step: Step, x: State, label: Tree) -> Array:
        y, z = self.y(params, step.t, x), self.z(params, step.t, x)
        return label["y"] + step.h * self.problem.f(step.t, x, y, z) - z @ label["dw"] - y

    stages = (Stage(("y", "z"), residual),)
