"""The set of actions of a control or of impulses: a box, or a list."""

from typing import Any

import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.errors import InputError


def checked_actions(owner: str, bounds: Any, choices: Any) -> tuple[Any, Any, Any]:
    """The least and the largest of each entry, and the list of actions if there is one."""
    if (bounds is None) == (choices is None):
        raise InputError(
            f"{owner} needs either `bounds` or `choices`. For k actions with no "
            "limits, give `bounds=(np.full(k, -np.inf), np.full(k, np.inf))`"
        )
    if bounds is None:
        plain = validation.parameter("choices", choices)
        if plain.ndim not in (1, 2) or not plain.size:
            raise InputError(f"`choices` must have shape (count, k), found shape {plain.shape}")
        listed = plain.reshape(len(plain), -1)
        live = validation.live(choices, plain).reshape(listed.shape)
        return listed.min(axis=0), listed.max(axis=0), live
    try:
        given_low, given_high = bounds
        plain_ends = validation.primal("bounds", (given_low, given_high))
        low, high = np.broadcast_arrays(*(np.array(end, float, ndmin=1) for end in plain_ends))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`bounds` must be (low, high), each of shape (k,), found {bounds!r}"
        ) from error
    if low.ndim != 1 or not low.size:
        raise InputError(f"`bounds` must each have shape (k,), found shape {low.shape}")
    is_ordered = ((low <= high) & (low < np.inf) & (high > -np.inf)).all()
    if not (is_ordered or validation.is_unknown(bounds)):
        raise InputError(f"`bounds` must have low <= high, found low {low} and high {high}")
    return validation.live(given_low, low), validation.live(given_high, high), None
