"""What an optional part of an equation can do. Each hook does nothing unless a part overrides it.

A part acts during a step, as a term of the generator, or at an instant, where it maps the value
after to the value before.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import jax
import numpy as np

from dbr_jax.equation import Equation
from dbr_jax.numerics.estimates import Extrapolation
from dbr_jax.runtime.arrays import Array, Batch, Flag, Jet, Node, Scalar, State, Tree, Value
from dbr_jax.runtime.randomness import Random
from dbr_jax.stepping.crossing import Choice, Crossing, Instant, Landing
from dbr_jax.tracing.traced import Traced, UserFunction

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem
    from dbr_jax.stepping.transition import Increment, Measure, Transition
    from dbr_jax.stepping.value_function import ValueFunction


class Traits(NamedTuple):
    """What a part means for the solver. An equation has the largest of each over its parts."""

    decides: bool = False  # At instants u is more than a payment plus its later value:
    stops: bool = False  # the larger of that and a reward,
    updates: bool = False  # or any function of it,
    constrains: bool = False  # which may act without a date.
    lacks_smooth_pasting: bool = False  # Nothing says that u stays smooth where a decision starts.
    ends_paths: bool = False  # Paths may leave the domain, so their weights become uneven.
    moves_state: bool = False  # At instants, which may turn the directions along which u varies.
    is_nonlocal: bool = False  # It has a `nonlocal_term`, and some paths land far from the bulk.
    confines_paths: bool = False  # One long Gaussian step says nothing of where they go.
    opposes_drift: bool = False  # It does so exactly only for a step that the drift moves little.
    hides_range: bool = False  # They reach values of u that a probe does not see.
    reads_solution: bool = False  # The process depends on u,
    reads_gradient: bool = False  # and what it leaves to the driver depends on ∇u.
    has_actions: bool = False  # It has a policy.
    has_flux: bool = False  # Paths collect more than the driver and the instants show.
    mixes_components: bool = False  # Of a system, during a step.
    extends_generator: bool = False  # A step has an error even where the process's own has none.
    first_order: bool = False  # That error may be of first order,
    extrapolation: Extrapolation = Extrapolation()  # or of a mixed order that is known.
    parameters: int = 0  # States that stand for the parameters of a family.
    least_steps: float = 0.0
    least_rough_steps: float = 0.0  # Where g has a kink.
    steps_per_settling: float = 0.0  # See `Problem.settling`.
    work: float = 0.0  # Of one inner sample, as `planning.work` counts it.
    work_factor: float = 1.0
    hessian_entries: int = 0  # That each point holds, for each component of u.
    face_entries: int = 0  # Likewise, of the normals of all faces.


@dataclasses.dataclass
class Findings:
    """What the parts see on the probe's paths. Slopes refer to the chart."""

    paid: np.ndarray  # (points, n): what each path collects before the horizon.
    updated: np.ndarray  # (points, n): the sum of what updates make of a later value of zero.
    payoff_slopes: np.ndarray  # (rows, n, d): of what is collected at instants.
    moved: np.ndarray  # (d,): the states that are moved at instants,
    noiseless: np.ndarray  # and those of them that noise does not move.
    payment_range: tuple[float, float] = (0.0, 0.0)  # Of the sum of a path's payments.
    exit_range: tuple[float, float] = (0.0, 0.0)  # Of the values on the boundary.
    unseen: float = 0.0  # A part of the answer that may come from paths too rare to be sampled.
    kinks: bool = False  # Of what happens at instants.
    discontinuous: bool = False
    chooses: bool = False  # Some update is not affine in y.
    boundary_rate: float = 0.0  # How fast noise crosses the domain.
    face_slopes: np.ndarray | None = None  # Of each face's level, in the noise.
    jump_rate: float = 0.0
    translates: bool = True  # Whether a step moves all points alike, in the chart.
    # For each face at which u vanishes, its largest level and the slope of its level in the noise.
    boundary_layer: tuple[np.ndarray, np.ndarray] | None = None


class Observer:
    """Follows one run of the probe's paths on the host, and raises if a function misbehaves."""

    def step(self, t: float, h: float, x: np.ndarray, noise: np.ndarray) -> None:
        """Before each step from the points x."""

    def instant(self, t: float, date: int, x: np.ndarray) -> None:
        """Before the points x cross a date."""

    def report(self, findings: Findings, line: np.ndarray) -> None:
        """Kinks are looked for in the slope along `line`, a direction in the chart."""


class Part(Node):
    """Subclasses are listed in `parts.PARTS`, in the order in which they act."""

    keyword: ClassVar[str]  # The field of `Equation` that asks for it.
    acts_during_steps: ClassVar[bool] = True
    reads_state_only: ClassVar[bool] = False  # It moves no path, and so has `with_functions`.
    draws: ClassVar[int] = 0  # The uniform numbers that it needs for each step of a path.
    # The keys of its `signature_values`, each with whether it has a value for each state or face.
    signed: ClassVar[dict[str, bool]] = {}
    signature_key: ClassVar[str | None] = None  # Under which a file keeps the result of `sign`.

    # Tracing.

    @classmethod
    def restate(cls, equation: Equation) -> tuple[Equation, Part | None]:
        """Before anything is traced: the equation in simpler terms, and the part that is left."""
        return equation, None

    def adjusted(self, problem: Problem) -> Problem:
        """After all parts are bound."""
        return problem

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        """Traces and checks the user's functions. `problem` has the parts that come earlier."""
        raise NotImplementedError

    @property
    def description(self) -> str:
        """In messages."""
        return f"`{self.keyword}`"

    @property
    def functions(self) -> list[UserFunction]:
        return []

    def with_functions(self, change: Callable[[str, Traced, str], Traced]) -> Self:
        """`change` takes each function's name, itself, and the letters of its arguments."""
        raise NotImplementedError

    def traits(self, problem: Problem) -> Traits:
        return Traits()

    def can_ruin(self, problem: Problem) -> bool:
        """Whether it can take a positive price to zero or below."""
        return False

    def completed(self, problem: Problem) -> Problem:
        """The problem with any numbers that have to be measured on paths."""
        return problem

    def observer(self, problem: Problem, start: np.ndarray, random: Random) -> Observer:
        return Observer()

    def starts(
        self, problem: Problem, random: np.random.Generator, x: np.ndarray, is_fair: bool
    ) -> np.ndarray:
        """Where paths begin, in place of x. Fair points are those on which a region is judged."""
        return x

    # During a step.

    def before_step(
        self, problem: Problem, measure: Measure, x: State, increment: Increment
    ) -> tuple[State, Increment]:
        return x, increment

    def during_step(
        self, problem: Problem, measure: Measure, x: State, increment: Increment, so_far: Transition
    ) -> Transition:
        return so_far

    def before_step_end(self, t: Scalar, contacts: Tree, y: Value) -> Value:
        """What a path that goes on is worth with all that it met, from u where its step ends."""
        return y

    def nonlocal_term(
        self,
        problem: Problem,
        u: ValueFunction,
        t: Scalar,
        x: Batch,
        at_x: Jet,
        weights: Array,
        random: Random,
        lead: Array,
    ) -> Jet | None:
        """Samples of what it adds to the driver by reading u elsewhere, as `x` has them.

        Args:
            x: With shape (samples, batches, points, d), or without the samples for their mean.
            at_x: u there. If it has no gradient, the result has none.
            weights: Of the samples, (samples, batches, points).
            lead: The direction in the chart along which u varies most.
        """
        return None

    # At an instant.

    def at_instant(self, problem: Problem, instant: Instant, so_far: Crossing) -> Crossing:
        return so_far

    def before_instant(self, problem: Problem, instant: Instant, stages: Tree, y: Value) -> Value:
        """u before it has acted, from u after that and the `stages` of its crossing."""
        return y

    def choice(
        self, problem: Problem, instant: Instant, x: State, is_before: bool
    ) -> Choice | None:
        """What is open to decide at x: after the instant's events, or just before one of them."""
        return None

    def decide(self, choice: Choice, y: Value) -> Value:
        return y

    def choice_switches(
        self, problem: Problem, instant: Instant, x: State, is_before: bool
    ) -> list[jax.Array]:
        """The `tracing.switches` of the functions behind its `choice`."""
        return []

    def payoff_switches(
        self, problem: Problem, instant: Instant, x: State
    ) -> tuple[list[jax.Array], State]:
        """The `tracing.switches` of the functions that it calls at an instant, and x after it."""
        return [], x

    # On the domain.

    def levels(self, x: State) -> jax.Array | None:
        """One number for each face, all positive within the domain."""
        return None

    def contains(self, x: State) -> Flag:
        return True

    def admits(self, x: State) -> Flag:
        """Whether u has a value at x."""
        return True

    def on_landing(self, t: Scalar, target: State, origin: State, so_far: Landing) -> Landing:
        return so_far

    def extend(
        self, problem: Problem, u: Callable[[Scalar, State], Value], t: Scalar, x: State
    ) -> Value:
        """u(t, x) for users, from a u that was fitted within the domain."""
        return u(t, x)

    def mismatch(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> tuple[Value, Value, Flag] | None:
        """How far u misses the part's own condition near x, a size for that, and if it counts."""
        return None

    def generator_term(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> Value | None:
        """What it adds to the PDE for a formula u."""
        return None

    # In files.

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, jax.Array]:
        """Vectors that recognise it, from one point's t, x, y and z, and a step's h and dw."""
        return {}

    def sign(self, problem: Problem, points: dict[str, np.ndarray], groups: np.ndarray) -> dict:
        """Whatever else recognises it. Points of group 0 lie where the paths go."""
        raise NotImplementedError

    def agrees(self, problem: Problem, saved: dict) -> bool:
        """With a result of `sign`."""
        raise NotImplementedError
