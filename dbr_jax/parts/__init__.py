"""The optional parts of an equation, one to a file."""

from dbr_jax.parts.absorbing import AbsorbingBoundary
from dbr_jax.parts.average import LongRunAverage
from dbr_jax.parts.confined import Confinement
from dbr_jax.parts.control import Control
from dbr_jax.parts.coupling import Coupling
from dbr_jax.parts.decisions import Decisions
from dbr_jax.parts.events import Events
from dbr_jax.parts.impulses import ImpulseControl
from dbr_jax.parts.infinite_horizon import InfiniteHorizon
from dbr_jax.parts.jumps import PoissonJumps
from dbr_jax.parts.parameters import Parameters
from dbr_jax.parts.reflecting import ReflectingBoundary
from dbr_jax.parts.regimes import Regimes
from dbr_jax.stepping.part import Part

# In the order in which they are bound, and in which they act on a step or at an instant.
PARTS: tuple[type[Part], ...] = (
    Regimes,
    Control,
    Events,
    Decisions,
    Confinement,
    ReflectingBoundary,
    AbsorbingBoundary,
    PoissonJumps,
    ImpulseControl,
    InfiniteHorizon,
    LongRunAverage,
    Coupling,
    Parameters,
)
