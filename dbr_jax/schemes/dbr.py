"""Algorithm 1 of the paper: regression on conditional expectations, Z first and then Y."""

import jax
import jax.numpy as jnp

from dbr_jax.runtime.arrays import Array, State, Tree
from dbr_jax.schemes.base import Step
from dbr_jax.schemes.scheme import Scheme, Stage


class Dbr(Scheme):
    """Z ≈ mean(Y' ΔWᵀ) / h, and then Y ≈ mean(Y') + h f(t, x, Y, Z), implicit in Y."""

    def labels(self, step: Step, key: jax.Array, x: State) -> Tree:
        dw, later = self.sample(step, key, x, self.inner_samples)
        # Every step draws the largest count and uses its own, so that one compilation serves all.
        weights = (jnp.arange(self.inner_samples) < step.inner_samples) / step.inner_samples
        return {"y": weights @ later, "z": (weights[:, None] * later).T @ dw / step.h}

    def z_residual(self, params: Tree, step: Step, x: State, label: Tree) -> Array:
        return label["z"] - self.z(params, step.t, x)

    def y_residual(self, params: Tree, step: Step, x: State, label: Tree) -> Array:
        y, z = self.y(params, step.t, x), self.z(params, step.t, x)
        return label["y"] + step.h * self.problem.f(step.t, x, y, z) - y

    stages = (Stage(("z",), z_residual), Stage(("y",), y_residual))
    reflects = False
