"""The default scheme's labels, with their gradients in the base point.

With F the remainder of the driver, E the mean over a step with the Girsanov drift, and w₀ and w₁
the `driver_weights`, which are both h/2 where a = 0:

    predictor   Ỹ ≈ E[exp(a h) Y' + (w₀ + w₁) F']
    corrector   Y ≈ E[exp(a h) Y' + w₁ F'] + w₀ F(t, x, Ỹ, ∇Ỹ)

The linearisation is held fixed in the gradients. Where F changes fast along the paths, the
predictor takes Simpson's rule instead, with Y' at all three times. The corrector then only adds w₀
times what Ỹ changes in F at the start.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import (
    affine,
    finite_or_zero,
    finite_slope,
    jacobians,
    over_points,
    value_and_jacobian,
)
from dbr_jax.runtime.arrays import Array, Batch, Gradient, Jet, Noise, Scalar, State, Tree, Value
from dbr_jax.runtime.programs import program, stored
from dbr_jax.runtime.resident import namespace, near, resident
from dbr_jax.sampling.expectation import (
    Expectation,
    driver_weights,
    integrands,
    midpoint_weight,
    over_samples,
    step_sample,
)
from dbr_jax.sampling.quadrature import Sample, Samples, average
from dbr_jax.schemes.likelihood_ratio import Discontinuities, Pathwise
from dbr_jax.stepping.feynman_kac import LinearDriver
from dbr_jax.stepping.generator import Linearisation, StepStart
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.value_function import ValueFunction


class Means(NamedTuple):
    predictor: Jet
    explicit: Jet  # The corrector's mean, to which the driver at the start is still to be added.
    driver: Jet  # E F'


class Labels:
    """Those of one step, for blocks of base points of which so many batches are `used`."""

    def __init__(
        self,
        expectation: Expectation,
        later: ValueFunction,
        starts: list[StepStart],
        used: list[int],
        theta: Scalar,
        discontinuities: Discontinuities,
        has_midpoint: bool,
    ) -> None:
        self.starts, self._expectation, self._used, self._theta = starts, expectation, used, theta
        means_of = _simpson_means if has_midpoint else sample_means
        self._means = [
            means_of(expectation, later, start, count, theta, discontinuities)
            for start, count in zip(starts, used, strict=True)
        ]
        self.predictor = [means.predictor for means in self._means]

    def corrector(self, predicted: ValueFunction) -> tuple[list[Jet], np.ndarray]:
        """Also returns the means of ∂f/∂y, of the squared drift and of being backward."""
        jets, measures = [], []
        for start, count, means in zip(self.starts, self._used, self._means, strict=True):
            jet, own = _correct(
                self._expectation, predicted, start, count, means.explicit, self._theta
            )
            jets.append(jet)
            measures.append(own)
        return jets, _mean_of_used(measures, np.array(self._used))


@resident
def _mean_of_used(blocks: list[Batch], used: np.ndarray) -> np.ndarray:
    xp = namespace()
    means = xp.stack(near(blocks)).mean(axis=2)
    return means.mean(axis=(0, 1), where=(xp.arange(means.shape[1]) < used[:, None])[..., None])


def sample_means(
    expectation: Expectation,
    later: ValueFunction,
    start: StepStart,
    used: int,
    theta: Scalar,
    discontinuities: Discontinuities,
) -> Means:
    problem, batches, found = expectation.problem, len(start.x), []
    for chunk in expectation.chunks(start, used):
        samples, steps, u = expectation.arrive(chunk, later, with_gradient=True)
        through_z = None
        if problem.reads_z:
            rows = _slopes_in_gradient(problem, expectation.end, chunk.linearisation, steps.x, u)
            through_z = later.curvature(steps.x, rows)
        term = expectation.nonlocal_term(later, expectation.end, steps.x, u, samples.weights)
        timing = (expectation.t, expectation.h, theta)
        found.append(_means(problem, discontinuities, *timing, chunk, samples, u, through_z, term))
    return _joined(expectation, found, batches)


def _simpson_means(
    expectation: Expectation,
    later: ValueFunction,
    start: StepStart,
    used: int,
    theta: Scalar,
    discontinuities: Discontinuities,
) -> Means:
    whole, half = (
        sample_means(each, later, start, used, theta, discontinuities)
        for each in (expectation, expectation.halfway())
    )
    nothing = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), whole.driver)
    at_start = _correct(expectation, later, start, used, nothing, theta)[0]
    return _with_midpoint(expectation.h, theta, start.linearisation.rate, at_start, half, whole)


@program
def _with_midpoint(
    h: Scalar, theta: Scalar, rate: Batch, at_start: Jet, half: Means, whole: Means
) -> Means:
    """`at_start` is w₀ F."""
    weight, early = midpoint_weight(h, rate), driver_weights(h, theta, rate)[0]
    explicit = _plus(_plus(whole.explicit, weight, half.driver), -weight / 2, whole.driver)
    explicit = _plus(explicit, -weight / (2 * early), at_start)
    return Means(jax.tree.map(jnp.add, explicit, at_start), explicit, whole.driver)


def _correct(
    expectation: Expectation,
    predicted: ValueFunction,
    start: StepStart,
    used: int,
    explicit: Jet,
    theta: Scalar,
) -> tuple[Jet, Batch]:
    """Adds the driver at the start."""
    problem, x, u = expectation.problem, start.x, predicted.expand(start.x)
    through_z = term = None
    if problem.reads_z:
        rows = _slopes_at_start(problem, expectation.t, start.linearisation, x, u)
        through_z = predicted.curvature(x, rows)
    if problem.traits.is_nonlocal:
        chunks = expectation.chunks((x, u), used)
        terms = [expectation.nonlocal_term_at(predicted, *chunk) for chunk in chunks]
        term = _joined(expectation, terms, len(x))
    timing = (expectation.t, expectation.h, theta)
    return _add_driver(problem, *timing, start.linearisation, x, u, explicit, through_z, term)


def _joined(expectation: Expectation, chunks: list, batches: int) -> Tree:
    """The last chunk also stands for the batches that are not used."""
    if expectation.layout.whole_blocks:
        return chunks[0]
    return _concatenated(chunks + chunks[-1:] * (batches - len(chunks)))


@program
def _concatenated(chunks: list) -> Tree:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *chunks)


def _slope_in_gradient(problem: Problem, t: Scalar, own: Linearisation, x: State, u: Jet) -> Array:
    """Of F, with shape (n, n, d)."""
    remainder = functools.partial(own.remainder, problem, t, x, u.value)
    return finite_or_zero(value_and_jacobian(remainder, u.gradient).gradient)


@program
def _slopes_in_gradient(problem: Problem, t: Scalar, own: Linearisation, x: Batch, u: Jet) -> Batch:
    return over_samples(functools.partial(_slope_in_gradient, problem, t), own, x, u)


@program
def _slopes_at_start(problem: Problem, t: Scalar, own: Linearisation, x: Batch, u: Jet) -> Batch:
    return over_points(functools.partial(_slope_in_gradient, problem, t))(own, x, u)


@program
def _add_driver(
    problem: Problem, t: Scalar, h: Scalar, theta: Scalar, *points: Tree
) -> tuple[Jet, Batch]:
    def at(
        own: Linearisation, x: State, u: Jet, labels: Jet, through_z: Gradient, term: Jet | None
    ) -> tuple:
        def remainder(x: State, y: Value) -> Value:
            return own.remainder(problem, t, x, y, u.gradient)

        f, slope = value_and_jacobian(
            lambda x: remainder(finite_slope(x), finite_slope(affine(u, x))), x
        )
        slope = finite_or_zero(slope)
        driver = Jet(f, slope if through_z is None else slope + through_z)
        driver = driver if term is None else jax.tree.map(jnp.add, driver, term)
        no_z, is_separate = jnp.zeros((len(f), 0)), problem.has_separate_components
        rate = LinearDriver.of(lambda y, _: remainder(x, y), u.value, no_z, is_separate).own_rate
        measures = jnp.array([(rate + own.rate).max(), own.drift @ own.drift, own.is_backward])
        return _plus(labels, driver_weights(h, theta, own.rate)[0], driver), measures

    return over_points(at)(*points)


def _plus(first: Jet, weight: Value, second: Jet) -> Jet:
    return Jet(
        first.value + weight * second.value, first.gradient + weight[..., None] * second.gradient
    )


@program
def _means(
    problem: Problem,
    discontinuities: Discontinuities,
    t: Scalar,
    h: Scalar,
    theta: Scalar,
    start: StepStart,
    samples: Samples,
    u: Jet,
    through_z: Batch | None,
    nonlocal_term: Jet | None,
) -> Means:
    """The step is taken again here, to pull the gradients at its ends back to its start."""
    rows, weights = samples.rows(start.direction)

    def at_sample(
        point: tuple[StepStart, Noise],
        sample: Sample,
        u: Jet,
        through_z: Gradient | None,
        term: Jet | None,
    ) -> tuple[Value, Value]:
        start, shift = point
        step = step_sample(problem, t, h, start, sample, shift)
        if problem.outputs > 1:  # XLA would take the step again for each component.
            step = step._replace(x=stored(step.x), martingale=stored(step.martingale))
        end = finite_slope(step.x)  # An infinite slope of the driver must not spoil that of u.
        f = start.linearisation.remainder(problem, t + h, end, affine(u, end), u.gradient)
        if through_z is not None:
            f += affine(Jet(jnp.zeros_like(f), through_z), step.x)
        added = 0.0 if term is None else affine(term, step.x)
        return integrands(problem, t, h, start, step, affine(u, step.x), f, added)

    def pathwise(which: int) -> Pathwise:
        def mean(x: Batch, shift: Batch) -> tuple[Batch, Batch]:
            points = (start._replace(x=x), shift)
            each = over_samples(at_sample, points, rows, u, through_z, nonlocal_term)[which]
            return average(weights, each), each

        inputs = (start.x, jnp.zeros_like(start.direction))
        value, pullback, each = jax.vjp(mean, *inputs, has_aux=True)
        return Pathwise(each, value, *jacobians(pullback, value, inputs))

    found = pathwise(0), pathwise(1)
    y, f = discontinuities.complete(problem, t, h, start, rows.noise, weights, u, *found)
    y = Jet(y.value + start.u.value, y.gradient)
    early, late = driver_weights(h, theta, start.linearisation.rate)
    return Means(_plus(y, early + late, f), _plus(y, late, f), f)
