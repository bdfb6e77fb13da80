"""What an American option is worth beyond the solver's finitely many dates.

Both that loss and the margin by which stopping wins vanish as the dates close up, and to first
order in proportion. So the price is extrapolated in the margin, from two grids.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dbr_jax.runtime.arrays import TINY

# The loss per margin, and its deviation, before any measurement. With smooth pasting, waiting at
# the boundary costs k h per step; dates lose k h / 4, and a path overshoots to win by k h / 2.
_SMOOTH, _WITHOUT_PASTING = (0.5, 0.1), (1.0, 1.0)
# The share of the coarse grid's departure from it that is left on the fine one. With smooth pasting
# it is of order h, or √h for a start near the boundary: a fourth to a half, for a fourth of h.
_LASTING, _ERROR_OF_DEPARTURE = (0.3, 1.0), 0.35
_FEW_DATES = 1.1  # The departure times the number of steps, as trees show it for puts.
_HIGHER_ORDER = 0.06  # Of the margin: what is of higher order still.
_ERROR_WITHOUT_PASTING = 0.25  # Of the addition, which then rests on the measurement alone.
_NEAR_MISS = 1 / 8  # Without noise, the best time between two dates gains at most this share.


Number = TypeVar("Number", float, np.ndarray)


class ExerciseGrid(NamedTuple, Generic[Number]):
    """What one grid gave, for a holder who waits at time 0: for each component, or for one."""

    value: Number
    error: Number  # A standard error of `value`, its biases included.
    margin: Number  # It is negative where the other side decides, as an issuer who calls does.
    margin_size: Number
    continuation_premium: Number  # By how much waiting won on the date before the stop.
    steps: Number


def component(grid: ExerciseGrid[np.ndarray], index: int, sign: float) -> ExerciseGrid[float]:
    """As seen by the side that gains by deciding."""
    own = ExerciseGrid(*np.array(grid, float)[:, index].tolist())
    return own._replace(value=sign * own.value, margin=sign * own.margin)


def usual_loss(lacks_smooth_pasting: bool) -> float:
    """Per unit of margin, where no second grid measures it."""
    return (_WITHOUT_PASTING if lacks_smooth_pasting else _SMOOTH)[0]


def missing_value(
    own: ExerciseGrid[float],
    fewer: ExerciseGrid[float] | None,
    lacks_smooth_pasting: bool,
    is_noiseless: bool,
) -> tuple[float, float]:
    """What continuous exercise adds to `own.value`, and a bound on the error of that."""
    usual, deviation = _WITHOUT_PASTING if lacks_smooth_pasting else _SMOOTH
    lasting = _LASTING[lacks_smooth_pasting]
    guessed = 0.0  # The share of the coarse grid's margin that was not seen.
    if fewer is None or own.margin <= 0:
        departure = max(_FEW_DATES / own.steps, _coarseness(own)) / _LASTING[0]
        departure *= not lacks_smooth_pasting
    else:
        # No loss falls more slowly than √h, though a margin may where a coarse grid misses stops.
        margin = max(fewer.margin, own.margin * (own.steps / fewer.steps) ** 0.5)
        lever, guessed = margin - lasting * own.margin, 1 - max(fewer.margin, 0) / margin
        measured = (own.value - fewer.value - usual * (margin - own.margin)) / lever
        noise = np.hypot(own.error, fewer.error) / lever
        # A departure that stands out from its noise is believed, however unusual it is.
        trust = max(
            deviation**2 / (deviation**2 + noise**2), 1 - (2 * noise / (measured or 1e-9)) ** 2
        )
        departure, deviation = trust * measured, min(deviation, noise * trust**0.5)
    share = max(usual + lasting * departure, 0)
    error = _HIGHER_ORDER + deviation
    error += (
        _ERROR_WITHOUT_PASTING * share * (1 + guessed) + _coarseness(fewer or own)
        if lacks_smooth_pasting
        else _ERROR_OF_DEPARTURE * abs(departure)
    )
    near_miss = is_noiseless * _NEAR_MISS * (own.margin + max(own.continuation_premium, 0))
    return share * own.margin, error * own.margin_size + near_miss


def _coarseness(grid: ExerciseGrid[float]) -> float:
    """No expansion in the step holds once the margin is much of the value."""
    share = min(grid.margin_size / (abs(grid.value) + TINY), 0.8)
    return share / (1 - share)
