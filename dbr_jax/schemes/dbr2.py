"""The default scheme: a trapezoid step in the driver's frame, fitted on values and gradients."""

import functools
from collections.abc import Iterator
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.networks import GroupSort, Mlp
from dbr_jax.planning.cloud import Cloud
from dbr_jax.planning.plan import Plan
from dbr_jax.regression import least_squares
from dbr_jax.regression.inputs import Axes
from dbr_jax.regression.least_squares import Quality
from dbr_jax.regression.model import Encoder, Labels, Model
from dbr_jax.regression.training import fit
from dbr_jax.runtime.compiling import kernel, large_kernel
from dbr_jax.runtime.devices import Layout
from dbr_jax.sampling import quadrature, seeds
from dbr_jax.sampling.randomness import as_key
from dbr_jax.schemes.base import Level, Report, Step
from dbr_jax.schemes.frame import enter, find_frame, find_tangent, framed_slopes
from dbr_jax.schemes.means import Means, plus
from dbr_jax.traced import hessians, tangents
from dbr_jax.traced.problem import Problem

_NEGLIGIBLE_MISFIT = 1e-3  # Of the gradient in one step. Below it the optimiser only adds noise.
_MOST_TURNS = 4
_PROGRESS = 0.8  # Training goes on while it multiplies the loss by less than this.
_SETBACK = 1.5  # Training that multiplies the loss by more than this is undone.
_JUMPY_VALUES = 1e-4  # A jump of f at the start of a step is in the values, and not in u.
_INPUT_GAIN = 0.6  # Puts the first layer's units in their curved range.
_LIPSCHITZ = 8.0
_BLUR = 1.3  # The largest noise that an equation may choose is usually above that of the probe.
_KINK_POINTS = 6  # They reach a kink that is over three deviations away.


class Dbr2(Means):
    """With F = f − b·z at the next time, and E the mean over inner samples shifted by h·b:

        predictor   Ỹ ≈ E[Y' + h F]
        corrector   Y ≈ E[Y' + h F / 2] + h F(t, x, Ỹ, σᵀ∇Ỹ) / 2

    Each label comes with its gradient in x, for b held fixed, and Z = σᵀ∇Y.
    """

    model: Model
    cloud: Cloud
    on_grid: Any
    settings: least_squares.Settings
    inner_samples: int = struct.field(pytree_node=False)
    on_line: bool = struct.field(pytree_node=False)  # The grid's direction is the only one.
    corrects: bool = struct.field(pytree_node=False)
    stencil_points: int = struct.field(pytree_node=False)

    widens_paths = True

    @classmethod
    def build(cls, problem: Problem, layout: Layout, plan: Plan) -> Self:
        config, profile, dictionary = plan.config, plan.profile, plan.model
        assert config.width and isinstance(config.inner_samples, int)
        trunks = {
            "mlp": Mlp(config.width, config.depth, nn.silu, _INPUT_GAIN),
            "groupsort": GroupSort(config.width, config.depth, problem.outputs, _LIPSCHITZ),
        }
        trunk = trunks[config.network] if isinstance(config.network, str) else config.network
        return cls(
            problem,
            layout,
            model=Model(dictionary, Encoder(trunk if dictionary.deep else None, problem.outputs)),
            cloud=plan.cloud,
            on_grid=np.asarray(plan.on_grid),
            implicit_start=np.asarray(plan.implicit_start),
            settings=least_squares.Settings(
                trust=np.array(
                    [
                        _JUMPY_VALUES if profile.driver_jumps else 1,
                        "gradient_labels" not in config.without,
                    ],
                    float,
                ),
                iterations=least_squares.MOST_ITERATIONS * ("least_squares" not in config.without),
            ),
            inner_samples=config.inner_samples,
            on_line=plan.on_grid and plan.check.on_line,
            value_jumps=profile.terminal_jumps or profile.pointed_obstacle or profile.event_jumps,
            # Where stopping starts to pay, z jumps, and so does a driver that reads it.
            driver_jumps=profile.driver_jumps or (problem.obstacle is not None and problem.reads_z),
            corrects=problem.is_driven and "second_order" not in config.without,
            stencil_points=_KINK_POINTS if profile.rough and problem.coupling else 2,
        )

    def initial(self, key: jax.Array) -> Any:
        return self.model.initial(self.problem, key)

    def y(self, params: Any, t: Any, x: jax.Array) -> jax.Array:
        return self.model.value(self.problem, params, t, x)

    def stencil(self, h: Any) -> hessians.Stencil:
        dictionary = self.model.dictionary
        is_sum = all(isinstance(input_, Axes) for input_ in dictionary.inputs)
        return hessians.Stencil(
            blur=_BLUR * dictionary.scale * jnp.sqrt(h / self.problem.horizon),
            points=self.stencil_points,
            basis=dictionary.basis.T if dictionary.closed else None,
            is_sum=is_sum and not (dictionary.quadratic or dictionary.deep),
        )

    def trained_weights(self, params: Any) -> list[Any]:
        return [params["weights"]]

    def shifted(self, params: Any, offsets: np.ndarray) -> Any:
        linear = params["linear"]
        constant = (linear["constant"] + offsets).astype(linear["constant"].dtype)
        return params | {"linear": linear | {"constant": constant}}

    def regress(self, step: Step, params: Any, x: jax.Array) -> tuple[Any, Report]:
        x, frames, later, driver, predictor = make_labels(self, step, x)
        turns = self.problem.dynamics.programs or self.problem.has_moves
        if turns and jax.tree.leaves(params["weights"]):
            params = carry(self, step.t, step.h, step.later.date, params, x)
        params, balance, quality = solve_linear(self, step.t, step.h, params, x, predictor)
        labels, data, (growth, steering, share) = correct(
            self, step, params, x, frames, later, driver
        )

        def refit(params: Any) -> tuple[Any, Quality]:
            params, _, quality = solve_linear(self, step.t, step.h, params, x, labels)
            return params, jax.device_get(quality)

        # The optimiser and the least squares take turns, for as long as that pays.
        quality, iterations = jax.device_get((quality, step.trainer.iterations))
        is_corrected = False
        for _ in range(_MOST_TURNS if iterations and jax.tree.leaves(params["weights"]) else 0):
            must_train = self.model.dictionary.deep and not is_corrected
            if not (must_train or quality.misfit > max(_NEGLIGIBLE_MISFIT**2, quality.scatter)):
                break
            context, loss = (self.model, self.problem, params, step.t, balance), quality.loss
            weights, _ = fit(_loss, step.trainer, params["weights"], context, data)
            trained, after = refit(params | {"weights": weights})
            if after.loss <= loss * (1 if is_corrected else _SETBACK):
                params, quality, is_corrected = trained, after, True
            if not after.loss < _PROGRESS * loss:
                break
        if not is_corrected:
            params, quality = refit(params)
        return params, Report(
            quality.loss, growth, steering, quality.misfit, quality.scatter, share
        )

    def lower_fits(self, step: Step, params: Any, shape: tuple[int, int]) -> Iterator[Any]:
        n, d, m = self.problem.outputs, self.problem.dim, self.problem.noises
        sizes = ((d,), (m,), (n,), (n, d))
        x, drift, *labels = self.layout.put(
            [np.zeros(shape + size, step.t.dtype) for size in sizes]
        )
        yield solve_linear.lower(self, step.t, step.h, params, x, Labels(*labels))
        if self.problem.coupling is None:
            yield correct.lower(self, step, params, x, drift, Labels(*labels), Labels(*labels))

    def _in_coordinates(self, x: jax.Array, labels: Labels) -> Labels:
        unit = self.model.dictionary.unit(self.problem, x)
        return Labels(labels.value, labels.gradient * unit[None])


@large_kernel
def make_labels(scheme: Dbr2, step: Step, x: jax.Array) -> Any:
    """The points, with those of the last batch in pairs; frames; E[Y']; E[F]; the predictor."""
    problem, dynamics = scheme.problem, scheme.problem.dynamics

    def frame(x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        later = functools.partial(scheme.at_level, step.later)
        found: Any
        if problem.coupling is None:
            found, z, steep = find_frame(problem, later, step.t, step.h, x)
            local = problem
        else:
            middle, u = step.t + step.h / 2, lambda x: later(x)[::2]
            found, _, steep = find_tangent(scheme, scheme.cloud, u, middle, step.h, x)
            local = tangents.enter(problem, found)
            z = local.dynamics.z(step.t, x, steep)
        return found, steep, quadrature.direction(z, scheme.cloud.leading_noise(local, step.t, x))

    def chunk(key: jax.Array, x: jax.Array) -> Any:
        frames, steep, directions = jax.vmap(frame)(x)
        if scheme.on_line:
            samples = quadrature.draw_lines(key, directions, scheme.inner_samples)
        else:
            samples = quadrature.draw(
                key, dynamics, directions, scheme.inner_samples, scheme.on_grid
            )
        (drawn,) = seeds.draw(problem, key, step.t, scheme.cloud.lead, samples.weights)
        samples = samples._replace(seeds=drawn)
        means = jax.vmap(functools.partial(scheme.expect, step))(x, frames, steep, samples)
        return frames, *(jax.vmap(scheme._in_coordinates)(x, labels) for labels in means)

    x = x.at[-1].set(x[-1, np.arange(x.shape[1]) // 2 * 2])
    keys = jax.random.split(as_key(step.key), len(x))
    frames, later, driver = scheme.layout.map_chunks(chunk, keys, x)
    predictor = jax.tree.map(lambda y, f: y + step.h * f, later, driver)
    return scheme.layout.split((x, frames, later, driver, predictor))


@large_kernel
def correct(
    scheme: Dbr2, step: Step, params: Any, x: Any, frames: Any, later: Labels, driver: Labels
) -> tuple[Labels, Any, Any]:
    """The corrector's labels, the data to train on, and three of the means of a `Report`."""
    problem, predicted = scheme.problem, Level(step.t, params, False, False)

    def at_point(x: jax.Array, frame: Any, drawn: Any) -> tuple[Labels, Any]:
        u, own = scheme.with_driver(predicted, frame, x)
        if drawn is not None:
            gains = jax.vmap(functools.partial(scheme.gain, predicted, x, u))(drawn)
            own = plus(own, jax.tree.map(lambda a: a.mean(axis=0), gains))
        local, drift = enter(problem, frame)
        z = local.dynamics.z(step.t, x, u.gradient)
        growth = jnp.diag(framed_slopes(local, step.t, x, u.value, z, u.gradient)[0]).max()
        is_backward = 0.0 if local.tangent is None else 1.0 * local.tangent.is_backward
        return scheme._in_coordinates(x, own), (growth, drift @ drift, is_backward)

    def chunk(key: jax.Array, x: jax.Array, frames: Any) -> Any:
        count = (scheme.inner_samples + 1) // 2
        even = jnp.full((len(x), count), 1 / count)
        return jax.vmap(at_point)(
            x, frames, *seeds.draw(problem, key, step.t, scheme.cloud.lead, even)
        )

    keys = problem.leaps and jax.random.split(jax.random.fold_in(as_key(step.key), 1), len(x))
    own, measures = scheme.layout.map_chunks(chunk, keys, x, frames)
    share = (
        jnp.where(step.later.terminal & scheme.implicit_start, 0.0, 0.5) if scheme.corrects else 1
    )
    labels = jax.tree.map(
        lambda y, f, own: y + step.h * (share * f + (1 - share) * own), later, driver, own
    )
    data = jax.tree.map(lambda array: array[:-1], (x, labels))
    measures = jax.tree.map(jnp.mean, measures)
    return *scheme.layout.split((labels, data)), scheme.layout.share(measures)


@kernel
def carry(scheme: Dbr2, t: Any, h: Any, date: Any, params: Any, x: jax.Array) -> Any:
    return scheme.layout.share(scheme.model.carry(scheme.problem, params, t, h, date, x[0]))


@large_kernel
def solve_linear(scheme: Dbr2, t: Any, h: Any, params: Any, x: jax.Array, labels: Labels) -> Any:
    return scheme.layout.share(
        least_squares.solve(scheme.model, scheme.problem, scheme.settings, params, t, h, x, labels)
    )


def _loss(weights: Any, context: Any, point: Any) -> jax.Array:
    model, problem, params, t, balance = context
    return model.loss(problem, params | {"weights": weights}, t, balance, *point)
