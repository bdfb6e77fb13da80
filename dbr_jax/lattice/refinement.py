"""The limit of values on successive levels, and a bound on its error, by their measured order."""

from typing import NamedTuple

import numpy as np

_OWN, _LEAST = 4.0, 1.3  # Ratios of successive changes: the scheme's, and that of an order of 0.4.
_NEARLY_OWN = 2.4  # From here on, a ratio that is not steady is on its way to the scheme's.
_STEADY = 0.7  # The least of its distance from the scheme's that a steady ratio keeps.
# The least share of the correction that the bound holds. A discontinuity lies anywhere in its cell.
_OF_SMOOTH, _OF_ROUGH = 0.06, 0.5
_OF_ONE_RATIO = 0.15  # It may be the scheme's own by chance.
# Of the change of the limit with the last ratio, with the one before, and with that if it is used.
_OF_LAST, _OF_EARLIER, _OF_STEADY = 1.2, 0.25, 1.5
_SUDDEN, _OF_SUDDEN = 6.0, 0.1  # A change that falls by more may be small by chance.
_GROWING, _UNSEEN = 1.5, 1e3  # Where changes grow so, the error may be so many times the last.


class Limit(NamedTuple):
    value: np.ndarray
    bound: np.ndarray
    share: float  # Of the last change, which was added.


def limit(values: np.ndarray, is_rough: bool) -> Limit:
    """`values` has a row for each level, the coarsest first, and at least two.

    Where the changes fall by a steady ratio, Richardson's extrapolation takes out the rest. The
    bound holds the limits that the other ratios which were seen would give.
    """
    changes = np.diff(values, axis=0)[-3:]
    last = changes[-1]
    ratios = [_ratio(early, late) for early, late in zip(changes, changes[1:], strict=False)]
    if not ratios:
        return Limit(values[-1], 2 * np.abs(last), 0.0)
    *earlier, ratio = ratios
    if earlier and all(0 < each < 1 / _GROWING for each in ratios):
        return Limit(values[-1], _UNSEEN * np.abs(last), 0.0)  # One cell holds what matters.
    if not ratio > _LEAST:
        return Limit(values[-1], _irregular(changes), 0.0)
    is_steady = any(_STEADY * abs(_OWN - each) < _OWN - ratio for each in earlier)
    if is_steady:
        share, weights = _share(ratio), (0.0, _OF_STEADY)
    else:
        share = _share(_OWN if ratio > _NEARLY_OWN else max(ratio, 2))
        if any(each < _LEAST for each in earlier):  # Then no more is assumed than was seen.
            share = min(share, _share(ratio))
        weights = (_OF_LAST, _OF_EARLIER)
    doubt = sum(
        w * abs(_share(each) - share) for w, each in zip(weights, ratios[::-1], strict=False)
    )
    if not is_steady:
        doubt += _OF_LAST * abs(share - _share(_OWN))
    least = (_OF_ROUGH if is_rough else _OF_SMOOTH if earlier else _OF_ONE_RATIO) * share
    out_of_line = _OF_LAST * share * np.abs(changes[-2] / ratio - last)  # Among the components.
    bound = (least + doubt) * np.abs(last) + out_of_line
    bound += _OF_SUDDEN * np.maximum(np.abs(changes[-2]) - _SUDDEN * np.abs(last), 0)
    bound = np.minimum(bound, _irregular(changes) + 2 * share * np.abs(last))
    return Limit(values[-1] + share * last, bound, share)


def _ratio(early: np.ndarray, late: np.ndarray) -> float:
    product = np.sum(early * late)
    return float(np.sum(early**2) / product) if product else np.inf


def _share(ratio: float) -> float:
    """The sum of all later changes, over the last."""
    return 1 / (max(ratio, _LEAST) - 1)


def _irregular(changes: np.ndarray) -> np.ndarray:
    """As if each change were the whole error of a scheme of order one and a half."""
    ages = np.arange(len(changes))[::-1, None]
    return 1.5 * np.max(np.abs(changes) / 2 ** (1.5 * ages), axis=0)
