"""The limit of values on successive levels, and a bound on its error, by their measured order."""

from typing import NamedTuple

import numpy as np

_RATIOS = (1.3, 4.0)  # Of successive differences: from an order of 0.4 to the scheme's own.
_OF_CORRECTION = 0.25  # The least share of it that the bound holds.
_GROWING, _UNSEEN = 1.5, 1e3  # Where changes grow so, the error may be so many times the last.
_DOUBTED = 3.0  # Times the correction: with this much doubt, half of it is made.


class Limit(NamedTuple):
    value: np.ndarray
    bound: np.ndarray
    share: float  # Of the last difference, which was added.


def limit(values: np.ndarray) -> Limit:
    """`values` has a row for each level, the coarsest first, and at least two.

    Where the differences fall by a steady ratio, Richardson's extrapolation takes out the rest.
    What they fall by otherwise than foretold measures what is left.
    """
    changes = np.diff(values, axis=0)
    last = changes[-1]
    if len(changes) == 1:
        return Limit(values[-1], 2 * np.abs(last), 0.0)
    before = changes[-2]
    measured = np.sum(before**2) / np.sum(before * last) if np.sum(before * last) else np.inf
    if len(changes) > 2 and _have_grown(changes[-3:]):
        return Limit(values[-1], _UNSEEN * np.abs(last), 0.0)
    if not measured > _RATIOS[0]:
        return Limit(values[-1], _irregular(changes), 0.0)
    ratio = min(measured, _RATIOS[1])
    share = 1 / (ratio - 1)
    surprise = np.abs(before / ratio - last)
    if len(changes) > 2:
        surprise = np.maximum(surprise, np.abs(changes[-3] / ratio - before) / ratio**1.5)
    # Three levels always fit some ratio. Only the scheme's own one is then evidence.
    unproven = 0.0 if len(changes) > 2 else min(2 * abs(np.log2(measured / _RATIOS[1])), 1)
    correction, doubt = share * np.abs(last), 3 * share * surprise
    bound = (_OF_CORRECTION + unproven) * correction + doubt
    bound = np.minimum(bound, _irregular(changes) + 2 * correction)
    # A correction that is lost in its own doubt is as likely to harm.
    trust = 1 / (1 + np.sum(doubt**2) / (_DOUBTED**2 * np.sum(correction**2) + 1e-300))
    if len(changes) == 2:  # A low order is more likely to be one that has not shown itself yet.
        trust = min(trust, 1 / share)
    bound = np.maximum(bound, 2 * (1 - trust) * correction)
    return Limit(values[-1] + trust * share * last, bound, trust * share)


def _have_grown(changes: np.ndarray) -> bool:
    """Steadily, as they do while a single cell holds what matters."""
    early, late = changes[:-1], changes[1:]
    return bool((np.sum(early * late, axis=1) > _GROWING * np.sum(early**2, axis=1)).all())


def _irregular(changes: np.ndarray) -> np.ndarray:
    """As if each change were the whole error of a scheme of order one and a half."""
    changes = changes[-3:]
    ages = np.arange(len(changes))[::-1, None]
    return 1.5 * np.max(np.abs(changes) / 2 ** (1.5 * ages), axis=0)
