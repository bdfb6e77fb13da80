"""The residual of one step: its label, by the trapezoid rule, less the learned u at its start."""

import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import over_points
from dbr_jax.runtime.arrays import ABSENT, Batch, Jet, Scalar, State, Value
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.resident import namespace, near, resident
from dbr_jax.sampling.expectation import (
    Arrival,
    Expectation,
    driver_weights,
    integrands,
    midpoint_weight,
    over_samples,
)
from dbr_jax.sampling.quadrature import average
from dbr_jax.stepping.generator import StepStart
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import Transition
from dbr_jax.stepping.value_function import ValueFunction


def residuals(
    expectation: Expectation,
    here: ValueFunction,
    middle: ValueFunction | None,
    later: ValueFunction,
    start: StepStart,
    sets: int,
    theta: float,
) -> tuple[np.ndarray, np.ndarray]:
    """From independent sets of inner samples, with shape (groups, points, sets, n).

    With u in the `middle` of the step, the rule is Simpson's. Also returns what halving the forward
    step added to them.
    """
    problem, groups = expectation.problem, len(start.x)
    timing = (expectation.t, expectation.h, expectation.layout.put(theta))
    half = expectation if middle is None else expectation.halfway()

    def of_chunk(chunk: StepStart) -> tuple[Batch, Batch]:
        arrival = expectation.arrive(chunk, later, with_gradient=problem.reads_z)
        at_ends, weights = arrival.u._replace(gradient=ABSENT), arrival.samples.weights
        late = expectation.nonlocal_term(later, expectation.end, arrival.steps.x, at_ends, weights)
        early = expectation.nonlocal_term_at(here, chunk.x, chunk.u._replace(gradient=ABSENT))
        halfway = None if middle is None else half.arrive(chunk, middle, problem.reads_z)
        return _residuals(problem, *timing, chunk, arrival, early, late, halfway)

    chunks = expectation.chunks(start, groups)
    return _joined([[of_chunk(chunk) for chunk in chunks] for _ in range(sets)])


@resident
def _joined(sets: list[list[tuple[Batch, Batch]]]) -> tuple[np.ndarray, np.ndarray]:
    xp = namespace()
    each, changes = zip(
        *(map(xp.concatenate, zip(*own, strict=True)) for own in near(sets)), strict=True
    )
    return xp.stack(each, axis=2), xp.stack(changes, axis=2)


@program
def _residuals(
    problem: Problem,
    t: Scalar,
    h: Scalar,
    theta: Scalar,
    start: StepStart,
    arrival: Arrival,
    early: Jet | None,
    late: Jet | None,
    halfway: Arrival | None,
) -> tuple[Batch, Batch]:
    def weights(start: StepStart) -> tuple[Value, Value, Value]:
        """Of F at the start, halfway and at the end."""
        first, last = driver_weights(h, theta, start.linearisation.rate)
        middle = 0 * first if halfway is None else midpoint_weight(h, start.linearisation.rate)
        return first - middle / 2, middle, last - middle / 2

    def driver(start: StepStart, time: Scalar, x: State, u: Jet) -> Value:
        gradient = jnp.zeros_like(start.u.gradient) if u.gradient is None else u.gradient
        return start.linearisation.remainder(problem, time, x, u.value, gradient)

    def at_start(start: StepStart, term: Jet | None) -> Value:
        f = driver(start, t, start.x, start.u)
        return weights(start)[0] * (f if term is None else f + term.value)

    def at_middle(start: StepStart, step: Transition, u: Jet) -> Value:
        return weights(start)[1] * driver(start, t + h / 2, step.x, u)

    def at_end(start: StepStart, step: Transition, u: Jet, term: Jet | None) -> Value:
        f, added = driver(start, t + h, step.x, u), 0.0 if term is None else term.value
        y, f = integrands(problem, t, h, start, step, u.value, f, added)
        return y + weights(start)[2] * f

    each = over_samples(at_end, start, arrival.steps, arrival.u, late)
    mean = average(arrival.samples.rows(start.direction)[1], each)
    mean += over_points(at_start)(start, early)
    if halfway is not None:
        drivers = over_samples(at_middle, start, halfway.steps, halfway.u)
        mean += average(halfway.samples.rows(start.direction)[1], drivers)
    change = arrival.samples.effect_of_halving(each)
    return mean, jnp.zeros_like(mean) if change is None else change
