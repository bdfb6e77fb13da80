"""An equation with checked shapes, in the form that programs take as an argument."""

from __future__ import annotations

import functools
import math
import operator
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from flax import struct

from dbr_jax.dynamics.base import Dynamics
from dbr_jax.dynamics.chart import Chart
from dbr_jax.runtime.arrays import Array, Flag, Index, Scalar, State, Value, Z, static
from dbr_jax.stepping.crossing import Choice, Crossing, Instant, Landing
from dbr_jax.stepping.generator import Generator
from dbr_jax.stepping.part import Part, Traits
from dbr_jax.stepping.roles import Decider, Domain, Intervener, Mover, Restraint
from dbr_jax.stepping.timeline import Timeline
from dbr_jax.stepping.transition import Transition
from dbr_jax.tracing.traced import SCALAR, Role, Traced, UserFunction

Kind = TypeVar("Kind")


class Problem(struct.PyTreeNode):
    """Every equation as a system: here y is always (n,) and z is always (n, m)."""

    dynamics: Dynamics
    x0: Array  # (d,)
    low: Array  # (d,): the corners of the region.
    high: Array
    horizon: Array  # (). For a stationary problem, the time after which no path matters.
    settling: Array  # (): the time over which paths spread, which is at most the horizon.
    terminal: Traced | None  # Only `without_payoffs` has none.
    driver: Traced | None
    parts: tuple[Part, ...]
    shape: tuple[int, ...] = static()  # Of u, as the user sees it.

    @property
    def dim(self) -> int:
        return self.x0.shape[0]

    @property
    def noises(self) -> int:
        return self.dynamics.noises

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)

    @property
    def chart(self) -> Chart:
        return self.dynamics.chart

    @functools.cached_property
    def traits(self) -> Traits:
        return Traits(*map(max, Traits(), Traits(), *(part.traits(self) for part in self.parts)))

    def parts_in(self, role: type[Kind]) -> list[Kind]:
        return [part for part in self.parts if isinstance(part, role)]

    @property
    def generator(self) -> Generator:
        return next(iter(self.parts_in(Generator)), Generator())

    @property
    def timeline(self) -> Timeline:
        return next(iter(self.parts_in(Timeline)), Timeline())

    @property
    def intervener(self) -> Intervener | None:
        return next(iter(self.parts_in(Intervener)), None)

    @property
    def has_regimes(self) -> bool:
        """Whether each component acts in its own way, so that a path is in one at a time."""
        return self.outputs > 1 and (self.traits.has_actions or self.traits.intervenes)

    @property
    def paths_read_solution(self) -> bool:
        """Whether it takes u to draw users' paths."""
        traits, is_steered = self.traits, self.timeline.is_average and self.reads_z
        return traits.reads_solution or traits.has_actions or traits.intervenes or is_steered

    def in_regime(self, regime: Index) -> Problem:
        return self._with_generator(self.generator.in_regime(regime))

    def facing(self, normals: Array) -> Problem:
        """With only the actions that do not lead through faces with these inward normals."""
        return self._with_generator(self.generator.facing(normals))

    def restrained_at(self, x: State) -> Problem:
        """With only the actions that are allowed at x."""
        restraints = self.parts_in(Restraint)
        return self.facing(restraints[0].touched(x)) if restraints else self

    def can_stay(self, t: Scalar, x: State, normals: Array | None = None) -> Flag:
        """Whether some action keeps a path within the `Restraint`, with no impulse."""
        if not (restraints := self.parts_in(Restraint)):
            return True
        normals = restraints[0].touched(x) if normals is None else normals
        return self.generator.can_stay(self, t, x, normals)

    def _with_generator(self, generator: Generator) -> Problem:
        parts = (generator if isinstance(part, Generator) else part for part in self.parts)
        return self.replace(parts=tuple(parts))

    @property
    def can_be_ruined(self) -> bool:
        """Whether a move can take a positive price to zero or below."""
        return any(part.can_ruin(self) for part in self.parts_in(Mover))

    @property
    def functions(self) -> list[UserFunction]:
        found = [
            UserFunction(name, traced, arguments, role)
            for name, traced, arguments, role in (
                ("terminal", self.terminal, ("x",), Role.PAYOFF),
                ("driver", self.driver, ("t", "x", "y", "z"), Role.DRIVER),
            )
            if traced is not None
        ]
        return found + [f for part in self.parts for f in part.functions] + self.dynamics.functions

    @property
    def extensions(self) -> list[Part]:
        """The parts that add to the generator of a diffusion."""
        return [part for part in self.parts if part.traits(self).extends_generator]

    @property
    def has_region(self) -> bool:
        """On the host."""
        return bool((np.asarray(self.low) < np.asarray(self.high)).any())

    @property
    def is_diffusion(self) -> bool:
        """Whether paths only diffuse, under a driver, and nothing happens at instants."""
        are_generators = all(isinstance(part, Generator) for part in self.parts)
        return are_generators and not self.extensions

    @property
    def reads_z(self) -> bool:
        """Whether what a step leaves to the driver reads the gradient of u."""
        return self.traits.reads_gradient or (self.driver is not None and self.driver.reads(3))

    @functools.cached_property
    def has_separate_components(self) -> bool:
        """Whether this is a system in which, between instants, no component reads another."""
        if self.outputs == 1 or self.reads_z or self.traits.mixes_components:
            return False
        return self.driver is None or self.driver.is_elementwise(2)

    @property
    def is_book(self) -> bool:
        """Whether no component ever reads another, as with the trades on one model."""
        return self.has_separate_components and not self.traits.updates

    @property
    def is_driven(self) -> bool:
        """Whether a step leaves anything to a driver."""
        return self.driver is not None or self.traits.reads_solution

    @property
    def uses_control_variate(self) -> bool:
        """A driver that reads z shifts the noise, and the martingale increment's mean with it."""
        return self.dynamics.is_skewed and not self.reads_z

    @property
    def draws(self) -> int:
        """The uniform numbers that each step of a path needs."""
        return sum(part.draws for part in self.parts)

    @functools.cached_property
    def without_payoffs(self) -> Problem:
        """All that a step reads. Its programs serve any g and whatever acts at instants."""
        parts = tuple(part for part in self.parts if part.acts_during_steps)
        return self.replace(terminal=None, parts=parts)

    @functools.cached_property
    def diffusion_alone(self) -> Problem:
        parts = tuple(part for part in self.parts if isinstance(part, Generator))
        return self.replace(terminal=None, parts=parts)

    def completed(self) -> Problem:
        """With the times that have to be measured on paths."""
        return self.timeline.completed(self)

    def lasting(self, horizon: float, settling: float) -> Problem:
        """With such times as were measured before."""
        return self.timeline.lasting(self, horizon, settling)

    @property
    def known_actions(self) -> Array | None:
        searched = self.generator.searched
        return None if searched is None else searched.known

    def with_known_actions(self, known: Array | None) -> Problem:
        """On the host. The search for the best action then also starts from these."""
        if known is None or np.array_equal(known, self.known_actions):  # type: ignore[arg-type]
            return self
        return self.generator.with_known_actions(self, np.asarray(known, self.x0.dtype))

    def g(self, x: State) -> Value:
        assert self.terminal is not None
        return self.terminal(x).reshape(-1)

    def f(self, t: Scalar, x: State, y: Value, z: Z) -> Value:
        if self.driver is None:
            return jnp.zeros_like(y)
        value = self.driver(t, x, y.reshape(self.shape), z.reshape(*self.shape, -1))
        return jnp.broadcast_to(value, y.shape)

    def like_u(self, name: str, function: Traced) -> Traced:
        """Raises unless the function's result has the shape of u."""
        shapes = SCALAR if self.outputs == 1 else [self.shape]
        return function.returning(f"`{name}`", *shapes, like=" like `terminal`")

    def before_step_end(self, t: Scalar, step: Transition, y: Value) -> Value:
        for part in self.parts:
            y = part.before_step_end(t, step.contacts, y)
        return y

    def random_move_rate(self, t: Scalar, x: State) -> Array:
        rates = (f.traced(t, x).reshape(()) for f in self.functions if f.role == Role.RATE)
        return sum(rates, jnp.zeros((), x.dtype))

    def cross(self, instant: Instant, x: State) -> Crossing:
        """Every path crosses an instant by this."""
        crossing = Crossing.at_rest(instant.guarded(x), self.outputs)
        for part in self.parts:
            crossing = part.at_instant(self, instant, crossing)
        return crossing._replace(choice=self.choice(instant, crossing.x))

    def value_before(self, instant: Instant, crossing: Crossing, y: Value) -> Value:
        """u just before an instant, from u just after it at the point where the path goes on."""
        return self.before_events(instant, crossing, self.decide(crossing.choice, y))

    def before_events(self, instant: Instant, crossing: Crossing, y: Value) -> Value:
        y = jnp.where(crossing.landing.is_lost, crossing.landing.exit_value, y)
        for part in self.parts[::-1]:
            y = part.before_instant(self, instant, crossing.stages, y)
        return y

    def choice(self, instant: Instant, x: State, is_before: bool = False) -> Choice | None:
        choices = (part.choice(self, instant, x, is_before) for part in self.parts_in(Decider))
        return next(choices, None)

    def decide(self, choice: Choice | None, y: Value) -> Value:
        """The value with the best of the choices, from the value of doing nothing."""
        for part in self.parts_in(Decider):
            y = y if choice is None else part.decide(choice, y)
        return y

    def choice_switches(self, instant: Instant, x: State, is_before: bool) -> list[Array]:
        each = (
            part.choice_switches(self, instant, x, is_before) for part in self.parts_in(Decider)
        )
        return [switches for own in each for switches in own]

    def reward(self, t: Scalar, x: State) -> Value:
        """For stopping, or −∞."""
        choice = self.choice(Instant(t, may_stop=True), x)
        if choice is None or choice.offer is None:
            return jnp.full(self.outputs, -jnp.inf, x.dtype)
        return choice.offer

    def levels(self, x: State) -> Array:
        """One number for each face of the domain, all positive within it."""
        return jnp.concatenate([x[:0], *(part.levels(x) for part in self.parts_in(Domain))])

    def contains(self, x: State) -> Flag:
        each = (part.contains(x) for part in self.parts_in(Domain))
        return functools.reduce(operator.and_, each, True)

    def admits(self, x: State) -> Flag:
        """Whether u has a value at x, as it has beyond an absorbing boundary."""
        each = (part.admits(x) for part in self.parts_in(Domain))
        return functools.reduce(operator.and_, each, True)

    def land(self, t: Scalar, target: State, origin: State) -> Landing:
        """Moves a path from `origin` to `target`, in no time."""
        landing = Landing(target, jnp.asarray(False), jnp.zeros(self.outputs, target.dtype))
        for part in self.parts_in(Domain):
            landing = part.on_landing(t, target, origin, landing)
        return landing

    def brought_inside(self, x: State) -> State:
        """x, or a point of the domain on the way to x0."""
        found = jnp.asarray(self.x0)
        for share in (0.25, 0.5, 0.75):
            nearer = self.x0 + share * (x - self.x0)
            found = jnp.where(self.contains(nearer), nearer, found)
        return jnp.where(self.contains(x), x, found)
