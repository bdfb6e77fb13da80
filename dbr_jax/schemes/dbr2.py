"""The default scheme: a trapezoid step, fitted on values and gradients together."""

import functools
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.networks import GroupSort, Mlp, Regressor
from dbr_jax.planning.plan import Plan
from dbr_jax.regression import sobolev
from dbr_jax.regression.sobolev import Labels
from dbr_jax.regression.training import fit
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import Layout
from dbr_jax.sampling import quadrature
from dbr_jax.sampling.randomness import as_key
from dbr_jax.schemes.base import BaseScheme, Level, Report, Step
from dbr_jax.traced.calculus import finite_or_zero, over_paths, pull_rows, value_and_jacobian
from dbr_jax.traced.problem import Problem


class Dbr2(BaseScheme):
    """With F the driver at the next time, and E the mean over inner samples:

        predictor   Ỹ ≈ E[Y' + h F]
        corrector   Y ≈ E[Y' + h F / 2] + h f(t, x, Ỹ, σᵀ∇Ỹ) / 2

    Each label comes with its gradient in x, and Z = σᵀ∇Y.
    """

    model: sobolev.Model
    on_grid: Any
    implicit_start: Any  # Leave F out at the horizon, where a rough g has no usable z.
    inner_samples: int = struct.field(pytree_node=False)
    value_jumps: bool = struct.field(pytree_node=False)  # Where u is g, or may be the obstacle.
    driver_jumps: bool = struct.field(pytree_node=False)
    corrections: int = struct.field(pytree_node=False)
    least_squares: bool = struct.field(pytree_node=False)

    widens_paths = True

    @classmethod
    def build(cls, problem: Problem, layout: Layout, plan: Plan) -> Self:
        config, profile, without = plan.config, plan.profile, plan.config.without
        assert config.width and isinstance(config.inner_samples, int)
        trunk: Any = Mlp(config.width, config.depth, nn.silu, (1 + len(plan.model.kinds)) ** -0.5)
        network = Regressor(trunk if config.network == "mlp" else config.network, problem.outputs)  # type: ignore[arg-type]
        groupsort = GroupSort(config.width, config.depth, problem.outputs, lipschitz=8.0)
        # Along a ridge, values pin u down well; in many directions, the gradients must.
        gradient_weight = 0.2 if plan.model.is_ridge else 1.0
        model = sobolev.Model(
            plan.model,
            np.asarray(0.0 if "gradient_labels" in without else gradient_weight),
            groupsort if config.network == "groupsort" else network,
        )
        corrects = problem.driver is not None and "second_order" not in without
        return cls(
            problem,
            layout,
            model,
            on_grid=np.asarray(plan.on_grid),
            implicit_start=np.asarray(plan.implicit_start),
            inner_samples=config.inner_samples,
            value_jumps=profile.terminal_jumps or profile.pointed_obstacle,
            # Where stopping starts to pay, z jumps, and so does a driver that reads it.
            driver_jumps=profile.driver_jumps or (problem.obstacle is not None and problem.reads_z),
            corrections=int(corrects),
            least_squares="least_squares" not in without,
        )

    def initial(self, key: jax.Array) -> Any:
        return self.model.initial(self.problem, key)

    def trained_weights(self, params: Any) -> list[Any]:
        return [params["weights"]]

    def y(self, params: Any, t: Any, x: jax.Array) -> jax.Array:
        return self.model.value(self.problem, params, t, x)

    def regress(self, step: Step, params: Any, x: jax.Array) -> tuple[Any, Report]:
        _, directions, growth = evaluate_driver(self, step.later, x)
        later, driver = make_labels(self, step, x, directions)
        params, inputs, labels = _predictor(self, step, params, x, later, driver)
        params, loss = self._fit(step, params, inputs, labels, train=True)
        for _ in range(self.corrections):
            predicted = Level(step.t, params, *self.layout.put((False, False)))
            own_driver, _, growth = evaluate_driver(self, predicted, x)
            labels = _corrector(self, step, params, later, driver, own_driver)
            params, loss = self._fit(step, params, inputs, labels, train=not self.least_squares)
        return params, Report(loss, growth)

    def _fit(self, step: Step, params: Any, inputs: Any, labels: Labels, train: bool) -> Any:
        if train:
            context = (self.model, params)
            weights, loss = fit(_loss, step.trainer, params["weights"], context, (inputs, labels))
            params = params | {"weights": weights}
        if self.least_squares:
            params, loss = _solve_readout(self.layout, self.model, params, inputs, labels)
        return params, loss

    def _with_driver(self, level: Level, x: jax.Array) -> tuple[Labels, Labels]:
        """u and f(t, x, u, σᵀ∇u) at a level, each with its gradient in x."""

        def driver(x: jax.Array) -> tuple[jax.Array, Labels]:
            y, gradient = value_and_jacobian(lambda x: self.value(level, x), x)
            gradient = finite_or_zero(gradient)
            z = self.problem.dynamics.z(level.time, x, gradient)
            return self.problem.f(level.time, x, y, z), Labels(y, gradient)

        f, f_gradient, u = value_and_jacobian(driver, x, has_aux=True)
        return u, Labels(f, finite_or_zero(f_gradient))

    def _expect(self, step: Step, x: jax.Array, samples: quadrature.Samples) -> tuple[Labels, ...]:
        """E[Y'] and E[F] at one base point."""
        dynamics = self.problem.dynamics

        def pulled_back(move: quadrature.Move) -> tuple[Labels, ...]:
            moved, pullback = jax.vjp(move, x)
            both = self._with_driver(step.later, moved)
            return tuple(Labels(value, *pull_rows(pullback, slope)) for value, slope in both)

        def at_sample(noise: jax.Array, bridge: jax.Array) -> tuple[Labels, ...]:
            return quadrature.at_next_state(pulled_back, dynamics, step.t, step.h, noise, bridge)

        def add_jumps(values: jax.Array, mean: Labels, active: Any) -> Labels:
            # Pathwise slopes miss a jump. The ΔW weight sees it; their plane is a control variate.
            dw = jnp.sqrt(step.h) * samples.noise
            rest = values - mean.value[None] - dw @ dynamics.z(step.t, x, mean.gradient).T
            missed = dynamics.gradient(step.t, x, (samples.weights[:, None] * rest).T @ dw / step.h)
            return Labels(mean.value, mean.gradient + jnp.where(active, missed, 0))

        each = jax.vmap(at_sample)(samples.noise, samples.bridge)
        later, driver = quadrature.average(samples.weights, each)
        if self.value_jumps:
            later = add_jumps(each[0].value, later, step.later.terminal | step.later.exercise)
        if self.value_jumps or self.driver_jumps:
            driver = add_jumps(each[1].value, driver, step.later.terminal | self.driver_jumps)
        return self._compress(x, later), self._compress(x, driver)

    def _compress(self, x: jax.Array, labels: Labels) -> Labels:
        return Labels(labels.value, self.model.features.compress(self.problem, x, labels.gradient))


@kernel
def make_labels(scheme: Dbr2, step: Step, x: jax.Array, directions: jax.Array) -> Any:
    def chunk(key: jax.Array, x: jax.Array, directions: jax.Array) -> Any:
        dynamics = scheme.problem.dynamics
        samples = quadrature.draw(key, dynamics, directions, scheme.inner_samples, scheme.on_grid)
        return jax.vmap(lambda x, samples: scheme._expect(step, x, samples))(x, samples)

    keys = jax.random.split(as_key(step.key), len(x))
    return scheme.layout.split(scheme.layout.map_chunks(chunk, keys, x, directions))


@kernel
def evaluate_driver(scheme: Dbr2, level: Level, x: jax.Array) -> tuple[Labels, Any, Any]:
    """At the base points: f with its gradient, the steepest noise, and the mean of ∂f/∂y."""
    problem, t = scheme.problem, level.time

    def at_point(x: jax.Array) -> tuple[Labels, Any, Any]:
        u, driver = scheme._with_driver(level, x)
        z = problem.dynamics.z(t, x, u.gradient)
        direction = quadrature.direction(z, scheme.model.features.leading_noise(problem, t, x))
        growth = jnp.diag(problem.slopes(t, x, u.value, z)[0]).max()
        return scheme._compress(x, driver), direction, growth

    driver, directions, growth = over_paths(at_point)(x)
    return *scheme.layout.split((driver, directions)), scheme.layout.share(growth.mean())


@kernel
def _predictor(
    scheme: Dbr2, step: Step, params: Any, x: jax.Array, later: Labels, driver: Labels
) -> Any:
    labels = jax.tree.map(lambda y, f: y + step.h * f, later, driver)
    params, inputs, labels = scheme.model.standardize(scheme.problem, params, step.t, x, labels)
    return scheme.layout.share(params), *scheme.layout.split((inputs, labels))


@kernel
def _corrector(
    scheme: Dbr2, step: Step, params: Any, later: Labels, driver: Labels, own_driver: Labels
) -> Labels:
    share = jnp.where(step.later.terminal & scheme.implicit_start, 0.0, 0.5)
    labels = jax.tree.map(
        lambda y, f, own: y + step.h * (share * f + (1 - share) * own), later, driver, own_driver
    )
    return scheme.layout.split(sobolev.normalize(params, labels))


def _loss(weights: Any, context: Any, point: Any) -> jax.Array:
    model, params = context
    return model.loss(weights, params, *point)


@functools.partial(kernel, static_argnums=0)
def _solve_readout(layout: Layout, model: sobolev.Model, *arguments: Any) -> Any:
    return layout.share(model.solve_readout(*arguments))
