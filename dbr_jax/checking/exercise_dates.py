"""What an American option is worth beyond the solver's finitely many dates.

Both that loss and the margin by which stopping wins vanish as the dates close up, and to first
order in proportion. So the price is extrapolated in the margin, from two grids.
"""

from typing import NamedTuple

import numpy as np

from dbr_jax.arrays import Array

# The loss per margin, and its deviation, before any measurement. With smooth pasting, waiting at
# the boundary costs k h per step; dates lose k h / 4, and a path overshoots to win by k h / 2.
_SMOOTH, _WITHOUT_PASTING = (0.5, 0.1), (1.0, 1.0)
# The share of a measured departure from it that lasts as the dates close up. With smooth pasting
# it is a term of higher order, which the coarse grid overstates.
_LASTING = (0.45, 1.0)
_HIGHER_ORDER = 0.06  # Of the margin, and the next of the departure: what is of higher order still.
_ERROR_OF_DEPARTURE = 0.4
_ERROR_WITHOUT_PASTING = 0.15  # Of the addition, which then rests on the measurement alone.
_NEAR_MISS = 1 / 8  # Without noise, the best time between two dates gains at most this share.


class ExerciseGrid(NamedTuple):
    """What one grid gave, for a holder who waits at time 0: for each component, or for one."""

    value: Array
    error: Array  # A standard error of `value`, its biases included.
    margin: Array  # It is negative where the other side decides, as an issuer who calls does.
    margin_size: Array
    continuation_premium: Array  # By how much waiting won on the date before the stop.
    steps: Array

    def component(self, index: int, sign: float) -> "ExerciseGrid":
        """As seen by the side that gains by deciding."""
        own = ExerciseGrid(*(float(array[index]) for array in self))
        return own._replace(value=sign * own.value, margin=sign * own.margin)


def usual_loss(lacks_smooth_pasting: bool) -> float:
    """Per unit of margin, where no second grid measures it."""
    return (_WITHOUT_PASTING if lacks_smooth_pasting else _SMOOTH)[0]


def missing_value(
    own: ExerciseGrid, fewer: ExerciseGrid | None, lacks_smooth_pasting: bool, is_noiseless: bool
) -> tuple[float, float]:
    """What continuous exercise adds to `own.value`, and a bound on the error of that."""
    usual, deviation = _WITHOUT_PASTING if lacks_smooth_pasting else _SMOOTH
    departure = 0.0
    if fewer is not None and (drop := fewer.margin - own.margin) > 0:
        # No loss falls more slowly than √h, though a margin may where a coarse grid misses stops.
        drop = max(drop, own.margin * ((own.steps / fewer.steps) ** 0.5 - 1))
        measured = (own.value - fewer.value) / drop - usual
        noise = np.hypot(own.error, fewer.error) / drop
        # A departure that stands out from its noise is believed, however unusual it is.
        trust = max(
            deviation**2 / (deviation**2 + noise**2), 1 - (2 * noise / (measured or 1e-9)) ** 2
        )
        departure, deviation = trust * measured, min(deviation, noise * trust**0.5)
    share = max(usual + _LASTING[lacks_smooth_pasting] * departure, 0)
    error = _HIGHER_ORDER + deviation
    error += (
        _ERROR_WITHOUT_PASTING * share
        if lacks_smooth_pasting
        else _ERROR_OF_DEPARTURE * abs(departure)
    )
    near_miss = is_noiseless * _NEAR_MISS * (own.margin + max(own.continuation_premium, 0))
    return share * own.margin, error * own.margin_size + near_miss
