"""The one step of a path. Its callers differ only in the `Measure` under which they sample."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from dbr_jax.dynamics.base import Dynamics
from dbr_jax.dynamics.extrapolation import extrapolated_step
from dbr_jax.numerics.calculus import over_points
from dbr_jax.runtime.arrays import Array, Batch, Flag, Noise, Scalar, State, Tree, Value
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.crossing import Crossing, Instant

if TYPE_CHECKING:
    from dbr_jax.stepping.generator import Linearisation
    from dbr_jax.stepping.problem import Problem


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Measure:
    """How paths are sampled.

    Attributes:
        explores: They only have to cover the states, so nothing ends them and weights are ignored.
        least_events: Random moves are drawn at least this often while the paths spread, so that
            rare ones are seen, and the weight undoes that. With `None` they are not drawn: the
            caller adds them to the driver.
        euler: Take Euler's step, as the paper does, in place of the process's own.
        extrapolates: Give each path the limit of its whole and its halved step.
    """

    explores: bool = False
    least_events: float | None = 0.0
    euler: bool = False
    extrapolates: bool = False


TRUE_LAW = Measure()
EXTRAPOLATED = Measure(extrapolates=True)
INNER_SAMPLES = Measure(least_events=None)
WEIGHTED = Measure(least_events=0.5)
EXPLORING = Measure(explores=True, least_events=0.5)
EULER = Measure(explores=True, euler=True)


class Increment(NamedTuple):
    """What drives one step."""

    t: Scalar
    h: Scalar
    dw: Noise
    push: Noise  # Is added to dw: h times a Girsanov drift.
    draws: Array | None = None  # Uniform, `Problem.draws` of them. A part sees only its own.
    origin: State | None = None  # Where the path began, for one that explores.
    # For a step that is taken in halves: the Brownian bridge at its middle, and whether to use it.
    halves: tuple[Noise, Flag] | None = None
    share: Scalar | None = None  # Of the step, for a path that explores and takes only that much.


class Exit(NamedTuple):
    """One way in which a path may have ended during its step."""

    chance: Array  # (), times any likelihood ratio.
    lived: Scalar  # The mean time until then.
    last: State  # Its last point in the domain or on the boundary.
    spot: State  # Where it ends.
    value: Value  # What it collects there.


class Transition(NamedTuple):
    x: State  # Where the path goes on, within the domain.
    weight: Array | None = None  # (): the chance that it does, times any likelihood ratio.
    martingale: State | None = None  # See `Dynamics.step_and_martingale`.
    exits: tuple[Exit, ...] = ()
    contacts: Tree = None  # What `Part.before_step_end` needs of the way.

    def weigh(self, amount: Array) -> Array:
        return amount if self.weight is None else self.weight * amount

    def sampled(self, uniform: Scalar) -> Transition:
        """Takes one exit for good, or none, by a uniform number. x is then where the path ends."""
        x, goes_on, exits = self.x, jnp.asarray(True), []
        for exit_ in self.exits:
            uniform -= exit_.chance
            is_taken, goes_on = goes_on & (uniform < 0), goes_on & ~(uniform < 0)
            x = jnp.where(is_taken, exit_.spot, x)
            exits.append(exit_._replace(chance=is_taken.astype(x.dtype)))
        return self._replace(x=x, weight=goes_on.astype(x.dtype), exits=tuple(exits))


def transition(problem: Problem, measure: Measure, x: State, increment: Increment) -> Transition:
    """The process takes its step, and then each part acts on the result."""
    if not measure.explores:
        real, halves = problem.dynamics.real, increment.halves
        increment = increment._replace(
            dw=real(increment.dw), halves=halves and (real(halves[0]), halves[1])
        )
    draws, first = [], 0
    for part in problem.parts:
        draws.append(None if increment.draws is None else increment.draws[first:][: part.draws])
        first += part.draws
    for part, own in zip(problem.parts, draws, strict=True):
        x, increment = part.before_step(problem, measure, x, increment._replace(draws=own))
    result = _diffuse(problem.dynamics, measure, x, increment)
    for part, own in zip(problem.parts, draws, strict=True):
        result = part.during_step(problem, measure, x, increment._replace(draws=own), result)
    return result


def _diffuse(dynamics: Dynamics, measure: Measure, x: State, increment: Increment) -> Transition:
    t, h, dw, push, *_ = increment
    if measure.euler:
        return Transition(dynamics.euler(t, h, x, dw + push))
    if increment.share is not None:
        return Transition(dynamics.part_of_step(t, h, increment.share, x, dw, push))
    if increment.halves is None:
        end, martingale = dynamics.step_and_martingale(t, h, x, dw, push)
        return Transition(end, martingale=martingale if measure == INNER_SAMPLES else None)
    bridge, is_halved = increment.halves
    if measure.extrapolates:
        return Transition(extrapolated_step(dynamics, t, h, x, dw, bridge, push))
    share = jnp.where(is_halved, 0.5, 1)
    first = jnp.where(is_halved, (dw + bridge) / 2, dw)
    middle = dynamics.step_and_martingale(t, share * h, x, first, share * push)[0]
    end = dynamics.step_and_martingale(t + h / 2, h / 2, middle, dw - first, push / 2)[0]
    return Transition(jnp.where(is_halved, end, middle))


@program
def step_paths(
    problem: Problem,
    measure: Measure,
    t: Scalar,
    h: Scalar,
    x: Batch,
    noise: Batch,
    draws: Batch,
    origin: Batch | None,
    linearisation: Linearisation | None,
    shares: Batch | None = None,
) -> Transition:
    """For a batch of paths with standard normal `noise`."""

    def step(
        share: Scalar,
        x: State,
        noise: Noise,
        draws: Array,
        origin: State,
        own: Linearisation | None,
    ) -> Transition:
        local, drift = (problem, 0 * noise) if own is None else (own.enter(problem), own.drift)
        increment = Increment(t, h, jnp.sqrt(h) * noise, h * drift, draws, origin, share=share)
        return transition(local, measure, x, increment)

    return over_points(step, x.ndim - 1)(shares, x, noise, draws, origin, linearisation)


@program
def cross_paths(problem: Problem, instant: Instant, x: Batch) -> Crossing:
    return over_points(lambda x: problem.cross(instant, x), x.ndim - 1)(x)
