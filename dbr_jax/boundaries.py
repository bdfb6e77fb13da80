"""The boundary conditions of a domain."""

import dataclasses
from collections.abc import Callable
from typing import Any

from dbr_jax.arguments import validation


@dataclasses.dataclass(frozen=True, eq=False)
class Absorbing(validation.Checked):
    """A path ends when it leaves the domain, and u is `value` there: a Dirichlet condition.

    Attributes:
        inside: `inside(x)` returns a number, or one for each face, and all are positive within the
            domain. They need not be distances, but must pass through zero with a slope.
        value: `value(t, x)` on the edge, and beyond it where a jump or an event can lead there.
            It may be a number.
    """

    inside: Callable[..., Any]
    value: Any

    def _check(self) -> None:
        validation.function("inside", self.inside, "x")
        if not callable(self.value):
            validation.parameter("value", self.value)


@dataclasses.dataclass(frozen=True, eq=False)
class Reflecting(validation.Checked):
    """A path is pushed back at the edge, where ∂u/∂n + flux(t, x, y) = 0.

    The derivative is along the conormal σσᵀn, scaled to one unit along the inward normal n.

    Attributes:
        inside: As for `Absorbing`.
        flux: Optional. `flux(t, x, y)`, or a number: what a path collects for each unit by which
            the edge pushes it. It gives Neumann data, or Robin data if it reads y.
    """

    inside: Callable[..., Any]
    flux: Any = None

    def _check(self) -> None:
        validation.function("inside", self.inside, "x")
        if self.flux is not None and not callable(self.flux):
            validation.parameter("flux", self.flux)


@dataclasses.dataclass(frozen=True, eq=False)
class Confined(validation.Checked):
    """A state constraint: on the edge, only actions that keep the state inside are allowed.

    Such an action has no noise across the edge, and no drift outwards. Where there is none, an
    impulse must be given.

    Attributes:
        inside: As for `Absorbing`.
    """

    inside: Callable[..., Any]

    def _check(self) -> None:
        validation.function("inside", self.inside, "x")


Edge = Absorbing | Reflecting | Confined
