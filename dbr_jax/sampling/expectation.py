"""The means of u and of the driver over one step, which labels and the check both take.

Points come in blocks, (batches, points, ...), whose inner samples are taken in chunks: the whole
block if that fits, and otherwise one batch.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.numerics.calculus import finite_or_zero, finite_slope, over_points, phi
from dbr_jax.runtime.arrays import Array, Batch, Index, Jet, Noise, Scalar, Tree, Value
from dbr_jax.runtime.devices import Layout, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random
from dbr_jax.sampling import quadrature
from dbr_jax.sampling.quadrature import Rule, Sample, Samples
from dbr_jax.stepping.generator import StepStart
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Nonlocal
from dbr_jax.stepping.transition import INNER_SAMPLES, Increment, Transition, transition
from dbr_jax.stepping.value_function import ValueFunction, combine, evaluate


class Arrival(NamedTuple):
    """The inner samples of a chunk at the end of their step: (samples, batches, points, ...)."""

    samples: Samples
    steps: Transition
    u: Jet


class Expectation(NamedTuple):
    """Over the step from t to t + h. It lives on the host, and its arrays on the devices."""

    problem: Problem  # Without its payoffs.
    layout: Layout
    rule: Rule
    lead: Array  # `Cloud.lead`
    random: Random
    t: Scalar
    h: Scalar
    end: Scalar

    def chunks(self, block: Tree, batches: int) -> list[Tree]:
        """Of the first so many batches of a block."""
        if self.layout.whole_blocks:
            return [block]
        return [_batch(block, index) for index in self.layout.put(list(range(batches)))]

    def halfway(self) -> "Expectation":
        """Over the first half of the step."""
        t, h = fetch((self.t, self.h))
        half, end = self.layout.put((h / 2, t + h / 2))
        return self._replace(h=half, end=end)

    def arrive(self, start: StepStart, later: ValueFunction, with_gradient: bool) -> Arrival:
        samples = quadrature.draw(self.rule, self.problem.dynamics, start.direction, self.random)
        steps = _step_samples(self.problem, self.t, self.h, start, samples)
        return Arrival(samples, steps, evaluate(later, steps.x, with_gradient))

    def nonlocal_term(
        self, u: ValueFunction, t: Scalar, x: Batch, at_x: Jet, weights: Array
    ) -> Jet | None:
        """The sum of `Nonlocal.nonlocal_term`."""
        given = (self.problem, u, t, x, at_x, weights, self.random, self.lead)
        terms = [part.nonlocal_term(*given) for part in self.problem.parts_in(Nonlocal)]
        return functools.reduce(lambda *two: combine((1, 1), two), terms) if terms else None

    def nonlocal_term_at(self, u: ValueFunction, x: Batch, at_x: Jet) -> Jet | None:
        """Its mean at the start of the step, for one chunk, from half as many samples."""
        if not self.problem.traits.is_nonlocal:
            return None
        count = (self.rule.count + 1) // 2
        weights = np.full((count, *x.shape[:2]), 1 / count)
        return self.nonlocal_term(u, self.t, x, at_x, weights)


def over_samples(function: Callable[..., Tree], start: Tree, *samples: Tree) -> Tree:
    """`start` has one entry for each point. What depends on it alone is computed once."""
    return jax.vmap(over_points(function), (None, *[0] * len(samples)))(start, *samples)


def step_sample(
    problem: Problem,
    t: Scalar,
    h: Scalar,
    start: StepStart,
    sample: Sample,
    shift: Noise | float = 0.0,
) -> Transition:
    """`shift` is added to the Brownian increment."""
    halves = None
    if sample.bridge is not None and sample.is_halved is not None:
        halves = jnp.sqrt(h) * sample.bridge, sample.is_halved
    dw, push = jnp.sqrt(h) * sample.noise + shift, h * start.linearisation.drift
    increment = Increment(t, h, dw, push, halves=halves)
    return transition(start.linearisation.enter(problem), INNER_SAMPLES, start.x, increment)


def driver_weights(h: Scalar, theta: Scalar, rate: Value) -> tuple[Value, Value]:
    """Of F at the start and at the end of a step, in ∫ exp(a s) F ds.

    θ = 1/2 is the exponential trapezoid rule (Cox and Matthews 2002), and 0 or 1 reads one end.
    """
    whole = h * phi(h * rate)
    late = theta * whole + 4 * theta * (1 - theta) * (whole / 2 - h * phi(h * rate, 2))
    return whole - late, late


def midpoint_weight(h: Scalar, rate: Value) -> Value:
    """Simpson's rule adds this times F halfway, less the mean of F at the two ends."""
    return 2 / 3 * h * jnp.exp(h * rate / 2)


def integrands(
    problem: Problem,
    t: Scalar,
    h: Scalar,
    start: StepStart,
    step: Transition,
    y: Value,
    f: Value,
    nonlocal_term: Value | float,
) -> tuple[Value, Value]:
    """One sample of exp(a h) u, less u at `start`, and of F, for the rule of `driver_weights`.

    `y` and `f` are those of a path that goes on. One that has ended stands still, and gives back
    what the rule then adds too much.
    """
    # Subtracting before averaging keeps the rounding of a large u out of the sum.
    rate, u = start.linearisation.rate, start.u.value
    growth, y = h * rate * phi(h * rate), problem.before_step_end(t + h, step, y)
    y, f = step.weigh((1 + growth) * (y - u) + growth * u), step.weigh(f)
    for exit_ in step.exits:
        when = finite_slope(t + exit_.lived)
        there = start.linearisation.remainder(
            problem, when, exit_.last, exit_.value, start.u.gradient
        )
        there = finite_or_zero(there)
        lived, value = exit_.lived, exit_.value
        unlived = h * phi(h * rate) - lived * phi(lived * rate)
        y += exit_.chance * (jnp.exp(lived * rate) * value - u - unlived * (there + nonlocal_term))
        f += exit_.chance * there
    if problem.uses_control_variate:
        y -= (1 + growth) * jnp.sum(start.u.gradient * jnp.asarray(step.martingale)[None], axis=1)
    return y, f + nonlocal_term


@program
def _step_samples(
    problem: Problem, t: Scalar, h: Scalar, start: StepStart, samples: Samples
) -> Transition:
    rows = samples.rows(start.direction)[0]
    return over_samples(functools.partial(step_sample, problem, t, h), start, rows)


@program
def _batch(block: Tree, index: Index) -> Tree:
    return jax.tree.map(lambda a: jax.lax.dynamic_index_in_dim(a, index), block)
