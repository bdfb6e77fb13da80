"""The default scheme: a trapezoid step under the Girsanov drift, fitted on values and gradients."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.networks import GroupSort, Mlp
from dbr_jax.planning.plan import Plan, halves_steps
from dbr_jax.regression import emphasis, gauss_newton, least_squares, model
from dbr_jax.regression.basis import Basis
from dbr_jax.regression.compression import compressed
from dbr_jax.regression.design import Data
from dbr_jax.regression.inputs import Axes
from dbr_jax.regression.least_squares import Fit, LeastSquares, Quality, Rows
from dbr_jax.regression.model import Coefficients, Columns, Encoder, Model, Params
from dbr_jax.regression.modes import as_outputs, in_mode
from dbr_jax.regression.training import Batches, Trainer, train
from dbr_jax.regression.transport import transported
from dbr_jax.runtime.arrays import Array, Batch, Index, Jet, Scalar, State, Tree, Value, static
from dbr_jax.runtime.devices import Layout, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random
from dbr_jax.sampling.base_paths import Block, Guide
from dbr_jax.sampling.expectation import Expectation
from dbr_jax.sampling.quadrature import Rule
from dbr_jax.schemes.base import BaseScheme, Report, Step
from dbr_jax.schemes.labels import Labels
from dbr_jax.schemes.likelihood_ratio import Discontinuities
from dbr_jax.stepping.cloud import Cloud
from dbr_jax.stepping.generator import StepStart
from dbr_jax.stepping.hessians import Stencil
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.value_function import Composite, Link, ValueFunction

_NEGLIGIBLE_ERROR = 1e-3  # Of the gradient in one step. Below it the optimiser only adds noise.
_MOST_TURNS = 4
_PROGRESS = 0.8  # Training goes on while it multiplies the loss by less than this.
_AS_GOOD = 1.2  # Times the loss of an earlier solution's fit.
_SETBACK = 1.5  # Training that multiplies the loss by more than this is undone.
_UNTRUSTED_VALUES = 1e-4  # A discontinuity of f at the start of a step is in them, and not in u.
_INPUT_GAIN = 0.6  # Puts the first layer's units in their curved range.
_LIPSCHITZ = 8.0
_BLUR = 1.3  # The largest noise that an equation may choose is usually above that of the probe.
_KINK_POINTS = 6  # They reach a kink that is over three deviations away.


class _OnHost(NamedTuple):
    """What only the loop reads. No program depends on it."""

    plan: Plan
    problem: Problem
    encoder: Encoder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OnHost)

    def __hash__(self) -> int:
        return 0


@dataclasses.dataclass
class _Tally:
    """Counts the work of a step's fits."""

    solver: LeastSquares
    passes: list[Index] = dataclasses.field(default_factory=list)
    iterations: int = 0  # Of the optimiser.

    def solve(self, params: Params, data: list[Data]) -> Fit:
        fit = self.solver.solve(params, data)
        self.passes.append(fit.passes)
        return fit


class Dbr2(BaseScheme):
    """Z is σᵀ∇Y. `labels` has the formulas, and `regression` the model."""

    encoder: Encoder
    cloud: Cloud
    host: _OnHost = static()

    is_general: ClassVar[bool] = True

    @classmethod
    def build(cls, problem: Problem, layout: Layout, plan: Plan) -> Self:
        config = plan.config
        assert config.width
        trunks = {
            "mlp": Mlp(config.width, config.depth, nn.silu, _INPUT_GAIN),
            "groupsort": GroupSort(
                config.width, config.depth, problem.outputs * plan.model.anchors, _LIPSCHITZ
            ),
        }
        trunk = trunks[config.network] if isinstance(config.network, str) else config.network
        encoder = Encoder.of(problem, plan.model, trunk if plan.model.deep else None)
        return layout.put(
            cls(problem, layout, encoder, plan.cloud, _OnHost(plan, problem, encoder))
        )

    def untrained(self, key: np.ndarray) -> Params:
        return model.initial_params(self.host.problem, self.host.encoder, key)

    def trained_weights(self, params: Params) -> list[Params]:
        return [params["weights"]]

    def shifted(self, params: Params, offsets: np.ndarray) -> Params:
        linear = params["linear"]
        constant = (linear["constant"] + np.tile(offsets, self._basis.anchors)).astype(
            linear["constant"].dtype
        )
        return params | {"linear": linear | {"constant": constant}}

    def stencil(self, h: float) -> Stencil:
        basis = self._basis
        is_sum = all(isinstance(input_, Axes) for input_ in basis.inputs)
        return Stencil(
            blur=_BLUR * np.asarray(basis.scale) * np.sqrt(h / self.host.problem.horizon),
            points=_KINK_POINTS if self.host.plan.profile.rough else 2,
            span=np.transpose(basis.directions) if basis.closed else None,
            is_separable=is_sum and not (basis.quadratic or basis.deep),
        )

    def prepare(self, params: Params, t: float) -> Coefficients:
        return model.coefficients_of(
            params, self._basis, model.inverse_time_left(self.host.problem, t)
        )

    def fitted(self, params: Params, t: float) -> ValueFunction:
        u: ValueFunction = self._model(params, t)
        for link in self._links(self.layout.put(t)):
            u = Composite(link, u)
        return u

    def y(self, params: Coefficients, t: Scalar, x: State) -> Value:
        trained = params.trained._replace(
            inverse_time=model.inverse_time_left(self.problem, t, jnp)
        )
        u: Callable[[Tree], Value] = Model(self.encoder, params._replace(trained=trained))
        for link in self._links(t):
            u = functools.partial(link, u)
        return u(x)

    def fit(self, step: Step, params: Params, blocks: list[Block]) -> tuple[Params, Report]:
        x, end = _with_twins(blocks[0].x), step.later.instant
        if (modes := self.encoder.basis.modes) is not None:
            x = in_mode(modes, self.layout.put(0), x)
        params = transported(params, self._basis, self.problem, self.layout, end, float(step.h), x)
        return self._fit_from(step, params, blocks)

    def adapt(
        self, step: Step, params: Params, loss: float, blocks: list[Block]
    ) -> tuple[Params, Report] | None:
        """The least squares alone follow a small change. The optimiser runs only if they fail."""
        params, report = self._fit_from(step, params, blocks, good_loss=_AS_GOOD * loss)
        return (
            (params, report)
            if report.loss < _SETBACK * _AS_GOOD * loss + _NEGLIGIBLE_ERROR**2
            else None
        )

    def _fit_from(
        self, step: Step, params: Params, blocks: list[Block], good_loss: float = 0.0
    ) -> tuple[Params, Report]:
        t, modes = float(step.t), self.encoder.basis.modes
        x = [_with_twins(blocks[0].x), *(b.x for b in blocks[1:])]
        used = [b.used for b in blocks]
        if modes is None:
            each = [self._labels(step, x, used)]
        else:
            assert self._basis.modes is not None
            rows = self.layout.put([0, *self._basis.modes.anchors])
            x, *anchored = ([in_mode(modes, row, points) for points in x] for row in rows)
            each = [self._labels(step, points, used) for points in anchored]

        are_far = [self.layout.put(b.emphasis < 1) for b in blocks if b.emphasis is not None]
        are_lost: list[Batch] = []

        def joined(jets: Sequence[list[Jet]]) -> list[Jet]:
            by_block = zip(*jets, strict=True)
            found = jets[0] if modes is None else [as_outputs(modes, list(j)) for j in by_block]
            if are_far:
                found, are_lost[:] = map(list, zip(*map(_finite_far, found, are_far), strict=True))
            if (compression := self.encoder.basis.compression) is not None:
                found = [compressed(compression, jet) for jet in found]
            if self.encoder.square_root_states is None:
                return found
            return list(map(functools.partial(model.with_bounded_slopes, self.encoder), x, found))

        predictors = joined([own.predictor for own in each])
        factors = self._emphasis(each[0].starts, blocks, predictors, are_lost)
        solver = self.least_squares(step, blocks, factors)
        data = self.data(t, x, predictors)
        tally = _Tally(solver)
        predicted = tally.solve(params, data)

        u = self.fitted(predicted.params, t)
        corrected, measures = zip(*(own.corrector(u) for own in each), strict=True)
        data = [old._replace(labels=new) for old, new in zip(data, joined(corrected), strict=True)]
        batches = [
            Batches(block, first=index == 0, used=count - (index == 0))
            for index, (block, count) in enumerate(zip(data, used, strict=True))
        ]
        fit = self._refit(tally, step.trainer, t, predicted, batches, good_loss)
        params, quality, passes, means = fetch((fit.params, fit.quality, tally.passes, measures))
        growth, squared_drift, backward_share = np.mean(means, axis=0)
        loss, approximation_error, variance = map(float, quality)
        work = self.host.plan.step_work(sum(passes), tally.iterations)
        return params, Report(
            loss, growth, squared_drift, approximation_error, variance, backward_share, work
        )

    def imitate(
        self, guide: Guide, step: Step, params: Params, blocks: list[Block]
    ) -> tuple[Params, Report]:
        """As `fit`, with the guide's values and gradients for labels."""
        u, x = guide(float(step.t), float(step.h))[0], [block.x for block in blocks]
        solver = self.least_squares(step, blocks)
        jets = list(map(u.expand, x))
        if (modes := self.encoder.basis.modes) is not None:
            x = [in_mode(modes, self.layout.put(0), points) for points in x]
            jets = [as_outputs(modes, [jet] * self._basis.anchors) for jet in jets]
        fit = solver.solve(params, self.data(step.t, x, jets))
        return fit.params, Report(fit.quality.loss, 0.0)

    def data(self, t: Scalar, x: list[Batch], jets: list[Jet]) -> list[Data]:
        columns = self._columns(self.layout.put(t))
        read: list[dict[str, Jet]] = [
            {} if columns is None else model.read_columns(columns, points) for points in x
        ]
        return list(map(Data, x, read, jets))

    def least_squares(
        self, step: Step, blocks: list[Block], factors: Sequence[Array] = ()
    ) -> LeastSquares:
        plan, problem, _ = self.host
        of_values = _UNTRUSTED_VALUES if plan.profile.driver_discontinuous else 1
        # The logarithm of a mean that few samples decide has a wild slope.
        has_slopes = (
            "gradient_labels" not in plan.config.without and self._basis.compression is None
        )
        shape, is_far = blocks[0].x.shape[:2], None
        if blocks[0].emphasis is not None:
            is_far = np.array([block.emphasis for block in blocks]) < 1
        return LeastSquares(
            self._basis,
            self.encoder,
            Rows.of(shape, [block.used for block in blocks], is_far),
            list(factors),
            trust=np.array([of_values, has_slopes], float),
            inverse_time=model.inverse_time_left(problem, step.t),
            blur=float(step.h / problem.horizon) ** 0.5,
            layout=self.layout,
            shape=shape,
            iterations=least_squares.MOST_ITERATIONS * ("least_squares" not in plan.config.without),
            has_outliers=problem.traits.is_nonlocal,
        )

    def _refit(
        self,
        solver: _Tally,
        trainer: Trainer,
        t: float,
        fit: Fit,
        batches: list[Batches],
        good_loss: float,
    ) -> Fit:
        """The optimiser and the least squares take turns, for as long as that pays."""
        data = [own.block for own in batches]
        # Without a network, inputs would be turned to make up for weights that are out of date.
        if is_corrected := not self._basis.deep or good_loss > 0:
            fit = solver.solve(fit.params, data)
        balance = fit.balance
        for _ in range(
            _MOST_TURNS if trainer.iterations and jax.tree.leaves(fit.params["weights"]) else 0
        ):
            loss, approximation_error, estimation_variance = fetch(fit.quality)
            is_held = not approximation_error > max(_NEGLIGIBLE_ERROR**2, estimation_variance)
            if is_corrected and (is_held or loss < good_loss):
                break
            u = self._model(fit.params, t)
            context = (u, self.layout.put(balance))
            weights = u.coefficients.trained.weights
            if self.host.plan.newton_weights:
                steps = -(-int(trainer.iterations) // gauss_newton.ITERATIONS_PER_STEP)
                weights = gauss_newton.train(model.errors, steps, weights, context, batches)
            else:
                weights = train(model.loss, trainer, self.layout, weights, context, batches)
            solver.iterations += int(trainer.iterations)
            trained = solver.solve(fit.params | {"weights": weights}, data)
            trained = trained._replace(quality=Quality(*fetch(trained.quality)))
            if trained.quality.loss <= loss * (1 if is_corrected else _SETBACK):
                fit, is_corrected = trained, True
            if not trained.quality.loss < _PROGRESS * loss:
                break
        return fit if is_corrected else solver.solve(fit.params, data)

    def _emphasis(
        self, starts: list[StepStart], blocks: list[Block], labels: list[Jet], are_lost: list[Batch]
    ) -> list[Array]:
        problem, factors = self.host.problem, []
        if problem.reads_z and not self.host.plan.profile.linear:
            drifts = [start.linearisation.drift for start in starts]
            factors.append(emphasis.of_drifts(drifts, problem.noises / problem.settling))
        if blocks[0].emphasis is not None:
            own = np.array([block.emphasis for block in blocks])
            factors.append(emphasis.of_tails(own, [jet.value for jet in labels], are_lost))
        return factors

    def _labels(self, step: Step, x: list[Batch], used: list[int]) -> Labels:
        """Every call takes the same inner samples."""
        expectation, stencil = self._expectation(step), self.stencil(float(step.h))
        later = self.before(step.later, self.after(step.later))
        given = (expectation.problem, self.cloud, later, stencil, expectation.t, expectation.h)
        starts = [self.problem.generator.look_ahead(*given, points) for points in x]
        theta, discontinuities = self.layout.put((self._theta(step), self._discontinuities(step)))
        has_midpoint = self.host.plan.has_midpoint
        return Labels(expectation, later, starts, used, theta, discontinuities, has_midpoint)

    def _expectation(self, step: Step) -> Expectation:
        plan = self.host.plan
        on_line = plan.on_grid and plan.check.on_line
        is_exact = not halves_steps(self.host.problem, plan.profile)
        rule = Rule(int(step.inner_samples), plan.on_grid, on_line, is_exact=is_exact)
        random = Random(self.layout, *map(int, step.key))
        times = self.layout.put((step.t, step.h, step.later.time))
        return Expectation(
            self.problem.without_payoffs, self.layout, rule, self.cloud.lead, random, *times
        )

    def _theta(self, step: Step) -> float:
        """The share of the driver that is read at the end of the step."""
        plan = self.host.plan
        is_driven = self.problem.is_driven or self.problem.traits.is_nonlocal
        if not is_driven or "second_order" in plan.config.without:
            return 1.0
        return 0.0 if step.later.terminal and plan.implicit_start else 0.5

    def _discontinuities(self, step: Step) -> Discontinuities:
        profile, later = self.host.plan.profile, step.later
        in_value = (
            profile.terminal_discontinuous
            or profile.lacks_smooth_pasting
            or profile.events_discontinuous
        )
        return Discontinuities(
            value_is_due=bool(later.terminal or later.exercise or later.date),
            is_rough=bool(later.terminal and (in_value or self.host.plan.implicit_start)),
            in_value=in_value,
            # Where stopping starts to pay, z is discontinuous, and so is a driver that reads it.
            in_driver=profile.driver_discontinuous
            or (self.problem.traits.decides and self.problem.reads_z),
        )

    @property
    def _basis(self) -> Basis:
        return self.host.encoder.basis

    def _model(self, params: Params, t: float) -> Model:
        return Model(self.encoder, self.layout.put(self.prepare(params, t)))

    def _links(self, t: Scalar) -> list[Link]:
        """From the model outwards."""
        basis = self.encoder.basis
        links = (self._columns(t), basis.compression, basis.modes)
        return [link for link in links if link is not None]

    def _columns(self, t: Scalar) -> Columns | None:
        return Columns.of(self.problem, self.encoder.basis, t)


@program
def _with_twins(x: Batch) -> Batch:
    """The first batch, which is held back, gets each of half of its points twice."""
    return x.at[0].set(x[0, np.arange(x.shape[1]) // 2 * 2])


@program
def _finite_far(labels: Jet, is_far: Batch) -> tuple[Jet, Batch]:
    """Far out a step may overflow. Such a point is lost, which does not spoil the others."""
    is_finite = jnp.isfinite(labels.value).all(axis=2) & jnp.isfinite(labels.gradient).all((2, 3))
    is_lost = is_far & ~is_finite
    value = jnp.where(is_lost[..., None], 0, labels.value)
    return Jet(value, jnp.where(is_lost[..., None, None], 0, labels.gradient)), is_lost
