"""Faults of an equation that only its solution's paths show, in the same words on every route."""

import numpy as np

from dbr_jax.arguments.validation import brief
from dbr_jax.errors import InputError


def unsettled_process() -> InputError:
    return InputError(
        "the process does not settle: its paths spread or drift without end, so it has no long "
        "run. Give it a drift that pulls back, a Reflecting `boundary`, or a reason to steer back"
    )


def no_way_inside(t: float, x: np.ndarray) -> InputError:
    return InputError(
        f"no action keeps the state inside the Confined `boundary` at t = {t:.4g}, x = {brief(x)}: "
        "each has noise across the edge there, or drifts outwards. Widen the `bounds`, or use an "
        "Absorbing or a Reflecting edge"
    )
