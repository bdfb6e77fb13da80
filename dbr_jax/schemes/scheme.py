"""The paper's setting: Y and Z networks of (t, x), fitted to labels by one or more losses."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.networks import GroupSort, Mlp, Regressor
from dbr_jax.numerics.calculus import over_points
from dbr_jax.planning.plan import Plan
from dbr_jax.regression.training import Batches, train
from dbr_jax.runtime.arrays import Array, Batch, Scalar, State, Tree, Value, Z, static
from dbr_jax.runtime.devices import Layout, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import as_key, normals
from dbr_jax.sampling.base_paths import Block
from dbr_jax.schemes.base import BaseScheme, Report, Step
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import EULER, Increment, transition


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stage:
    """One fit of a step.

    Attributes:
        networks: Those to train: `("y",)`, `("z",)` or both. The other is held fixed.
        residual: `residual(scheme, params, step, x, label)` at one base point. The loss is the
            mean of its squared norm.
    """

    networks: tuple[str, ...]
    residual: Callable[..., Array]


class Scheme(BaseScheme):
    """The base class for a scheme of your own: define `labels`, and list its `stages`.

    Both see one base point, with `y` of shape (n,) and `z` of shape (n, m) even for a scalar
    equation. They can call `self.y(params, t, x)`, `self.z(params, t, x)`,
    `self.problem.f(t, x, y, z)` and `self.sample`. Pass the class as `Config(scheme=...)`.
    """

    scales: dict[str, Any]
    y_network: nn.Module = static()
    z_network: nn.Module = static()
    inner_samples: int = static()

    stages: ClassVar[tuple[Stage, ...]] = ()

    def labels(self, step: Step, key: jax.Array, x: State) -> Tree:
        """Returns any arrays that the stages need at the base point `x`."""
        raise NotImplementedError

    def sample(self, step: Step, key: jax.Array, x: State, count: int) -> tuple[Batch, Batch]:
        """Takes `count` Euler steps from `x`: returns ΔW (count, m) and u there (count, n)."""
        dw = jnp.sqrt(step.h) * normals(key, (count, self.problem.noises))

        def later(dw: jax.Array) -> Value:
            increment = Increment(step.t, step.h, dw, jnp.zeros_like(dw))
            return self.value(step.later, transition(self.problem, EULER, x, increment).x)

        return dw, jax.vmap(later)(dw)

    @classmethod
    def build(cls, problem: Problem, layout: Layout, plan: Plan) -> Self:
        config, n = plan.config, problem.outputs
        assert config.width and config.steps and config.inner_samples

        def network(outputs: int, lipschitz: float) -> nn.Module:
            assert config.width
            if config.network == "groupsort":
                return GroupSort(config.width, config.depth, outputs, lipschitz)
            custom = isinstance(config.network, nn.Module)
            trunk: Any = config.network if custom else Mlp(config.width, config.depth)
            return Regressor(trunk, outputs)

        scales = plan.scales
        if not config.standardize:
            scales = {k: np.full_like(v, k.endswith("scale")) for k, v in scales.items()}
        # The paper's theorem allows Z a constant √(d / h) times that of Y.
        lipschitz = 2.0 ** np.ceil(np.log2(plan.profile.lipschitz))
        z_lipschitz = lipschitz * np.sqrt(problem.dim * config.steps)
        scheme = cls(
            problem,
            layout,
            scales,
            network(n, float(lipschitz)),
            network(n * problem.noises, float(z_lipschitz)),
            int(np.max(config.inner_samples)),
        )
        return layout.put(scheme)

    def untrained(self, key: np.ndarray) -> Tree:
        return fetch(_initial_params(self, self.layout.put(key)))

    def initial(self, key: jax.Array) -> Tree:
        inputs = self._inputs(self.problem.horizon, self.problem.x0)
        y_key, z_key = jax.random.split(key)
        params = {"y": self.y_network.init(y_key, inputs)}
        if self.has_z_network:
            params["z"] = self.z_network.init(z_key, inputs)
        return params

    def trained_weights(self, params: Tree) -> list[Tree]:
        return [{name: params[name] for name in stage.networks} for stage in self.stages]

    def y(self, params: Tree, t: Scalar, x: State) -> Value:
        """The Y network at one point, with shape (n,)."""
        output = self.y_network.apply(params["y"], self._inputs(t, x))[0]
        return self.scales["y_centre"] + self.scales["y_scale"] * output

    def z(self, params: Tree, t: Scalar, x: State) -> Z:
        """The Z network at one point, with shape (n, m); σᵀ∇Y if no stage trains one."""
        if not self.has_z_network:
            return super().z(params, t, x)
        output: Any = self.z_network.apply(params["z"], self._inputs(t, x))[0]
        return self.scales["z_scale"][:, None] * output.reshape(self.problem.outputs, -1)

    def fit(self, step: Step, params: Tree, blocks: list[Block]) -> tuple[Tree, Report]:
        (block,) = blocks
        return self.regress(self.layout.put(step), self.layout.put(params), block.x)

    def regress(self, step: Step, params: Tree, x: Batch) -> tuple[Tree, Report]:
        """On base points of shape (batches, points, d)."""
        labels = make_labels(self, step, x)
        for stage in self.stages:
            weights = {name: params[name] for name in stage.networks}
            context = (self, stage, params, step)
            data = [Batches((x, labels), 0, len(x))]
            params = params | train(_stage_loss, step.trainer, self.layout, weights, context, data)
        return params, _report(self, step, params, x, labels)

    @property
    def has_z_network(self) -> bool:
        return any("z" in stage.networks for stage in self.stages)

    def _inputs(self, t: Scalar, x: State) -> jax.Array:
        time = jnp.reshape(t / self.scales["t_scale"], 1)
        return jnp.concatenate([time, (x - self.scales["x_centre"]) / self.scales["x_scale"]])


@program
def make_labels(scheme: Scheme, step: Step, x: jax.Array) -> Tree:
    keys = jax.random.split(as_key(step.key), x.shape[:2])
    batch = jax.vmap(functools.partial(scheme.labels, step))
    at_once = len(x) if scheme.layout.whole_blocks else None
    return scheme.layout.split(
        jax.lax.map(lambda pair: batch(*pair), (keys, x), batch_size=at_once)
    )


@program
def _initial_params(scheme: Scheme, key: jax.Array) -> Tree:
    return scheme.initial(as_key(key))


def _stage_loss(weights: Tree, context: Tree, point: Tree) -> jax.Array:
    scheme, stage, params, step = context
    residual = stage.residual(scheme, params | weights, step, *point)
    # A constant factor, so that Adam's epsilon means the same in any units.
    return jnp.sum((residual / scheme.scales["y_scale"].max()) ** 2)


@program
def _report(scheme: Scheme, step: Step, params: Tree, x: jax.Array, labels: Tree) -> Report:
    def at_point(x: jax.Array, label: Tree) -> Report:
        loss = _stage_loss({}, (scheme, scheme.stages[-1], params, step), (x, label))
        y, z = scheme.y(params, step.t, x), scheme.z(params, step.t, x)
        rate = LinearDriver.of(functools.partial(scheme.problem.f, step.t, x), y, z).rate
        return Report(loss + 0 * z.sum(), jnp.diag(rate).max())

    return jax.tree.map(jnp.mean, over_points(at_point)(x, labels))
