"""What an optional part of an equation can do. Each hook does nothing unless a part overrides it.

A part acts during a step, as a term of the generator, or at an instant, where it maps the value
after to the value before. What only some parts do is in `roles`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from dbr_jax.equation import Equation
from dbr_jax.numerics.estimates import Extrapolation
from dbr_jax.runtime.arrays import Array, Node, Scalar, State, Tree, Value
from dbr_jax.stepping.crossing import Crossing, Instant
from dbr_jax.tracing.traced import UserFunction

if TYPE_CHECKING:
    from dbr_jax.stepping.problem import Problem
    from dbr_jax.stepping.transition import Increment, Measure, Transition


class Traits(NamedTuple):
    """What a part means for the solver. An equation has the largest of each over its parts."""

    decides: bool = False  # At instants u is more than a payment plus its later value:
    stops: bool = False  # the larger of that and a reward,
    updates: bool = False  # or any function of it,
    constrains: bool = False  # which may act without a date.
    lacks_smooth_pasting: bool = False  # Nothing says that u stays smooth where a decision starts.
    ends_paths: bool = False  # Paths may leave the domain, so their weights become uneven.
    moves_state: bool = False  # At instants, which may turn the directions along which u varies.
    is_nonlocal: bool = False  # It is `Nonlocal`, and some paths land far from the bulk.
    confines_paths: bool = False  # One long Gaussian step says nothing of where they go.
    opposes_drift: bool = False  # It does so exactly only for a step that the drift moves little.
    hides_range: bool = False  # They reach values of u that a probe does not see.
    reads_solution: bool = False  # The process depends on u,
    reads_gradient: bool = False  # and what it leaves to the driver depends on ∇u.
    has_actions: bool = False  # It has a policy.
    intervenes: bool = False  # It is an `Intervener`.
    needs_collocation: bool = False  # No backward pass can take it.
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


class Part(Node):
    """Subclasses are listed in `parts.PARTS`, in the order in which they act."""

    keyword: ClassVar[str]  # The field of `Equation` that asks for it.
    acts_during_steps: ClassVar[bool] = True
    draws: ClassVar[int] = 0  # The uniform numbers that it needs for each step of a path.
    # The keys of its `signature_values`, each with whether it has a value for each state or face.
    signed: ClassVar[dict[str, bool]] = {}

    # What it is.

    @classmethod
    def restate(cls, equation: Equation) -> tuple[Equation, Part | None]:
        """Before anything is traced: the equation in simpler terms, and the part that is left."""
        return equation, None

    @classmethod
    def bind(cls, equation: Equation, problem: Problem) -> Self | None:
        """Traces and checks the user's functions. `problem` has the parts that come earlier."""
        raise NotImplementedError

    def adjusted(self, problem: Problem) -> Problem:
        """After all parts are bound."""
        return problem

    @property
    def description(self) -> str:
        """In messages."""
        return f"`{self.keyword}`"

    @property
    def functions(self) -> list[UserFunction]:
        return []

    def traits(self, problem: Problem) -> Traits:
        return Traits()

    def signature_values(self, problem: Problem, point: dict[str, Array]) -> dict[str, Array]:
        """What a file recognises it by, from one point's t, x, y and z, and a step's h and dw."""
        return {}

    # A term of the generator.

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

    def generator_term(
        self, problem: Problem, u: Callable[[State], Value], t: Scalar, x: State
    ) -> Value | None:
        """What it adds to the PDE for a formula u."""
        return None

    # A map at an instant.

    def at_instant(self, problem: Problem, instant: Instant, so_far: Crossing) -> Crossing:
        return so_far

    def before_instant(self, problem: Problem, instant: Instant, stages: Tree, y: Value) -> Value:
        """u before it has acted, from u after that and the `stages` of its crossing."""
        return y
