"""What became of each pass. The next one is chosen from these alone."""

import dataclasses

from dbr_jax.checking.answer import Answer
from dbr_jax.checking.combination import ValueEstimate
from dbr_jax.planning.plan import Plan


@dataclasses.dataclass(frozen=True)
class Failed:
    plan: Plan
    has_last_resort: bool = False  # The expansion about the best path could still answer.
    is_too_slow: bool = False  # For the time limit. Otherwise it broke down.
    lost_stability: bool = False


@dataclasses.dataclass(frozen=True)
class Provisional:
    """It only serves to guide the paths of the next, and was not checked."""

    plan: Plan
    surprise: float = 1.0  # The work of its fits, over what was foreseen.


@dataclasses.dataclass(frozen=True)
class Checked:
    plan: Plan
    answer: Answer
    surprise: float = 1.0
    noise: float = 0.0  # The part of the sampling error that must be left to a better model.
    is_too_short: bool = False  # For a stationary u to settle.
    is_final: bool = False  # No further pass could improve y0.
    estimates: tuple[ValueEstimate, ...] = ()  # Those behind the answer, with its own check first.


Outcome = Failed | Provisional | Checked
