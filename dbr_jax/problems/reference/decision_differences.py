"""Backward induction on a grid in one Gaussian state, for contracts with modes and decisions."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

# From a time, the grid's states as a column and the values (states, modes) after, to those before.
Decision = Callable[[float, np.ndarray, np.ndarray], np.ndarray]


def induction_value(
    *,
    start: float,
    drift: Callable[[np.ndarray], np.ndarray],
    volatility: float,
    reach: float,
    times: Sequence[float],
    decide: Decision,
    terminal: Callable[[np.ndarray], np.ndarray],
    discount: float = 0.0,
    half: int = 400,
) -> np.ndarray:
    """The value of each mode at time 0. Between `times`, central differences are solved exactly.

    The grid has 2 · `half` + 1 states within `reach` of `start`, and u is straight at its ends.
    """
    spacing = reach / half
    x = start + spacing * np.arange(-half, half + 1)
    spread, slope = volatility**2 / (2 * spacing**2), drift(x) / (2 * spacing)
    generator = np.diag((spread + slope)[:-1], 1) + np.diag((spread - slope)[1:], -1)
    generator -= 2 * spread * np.eye(len(x))
    generator[[0, -1]] = 0
    generator[0, :2], generator[-1, -2:] = 2 * np.outer(slope[[0, -1]], [-1, 1])
    flows: dict[float, np.ndarray] = {}
    values = terminal(x[:, None])
    for end, begin in zip(times[::-1], [*times[-2::-1], 0.0], strict=True):
        if (h := round(end - begin, 12)) not in flows:
            flows[h] = np.exp(-discount * h) * linalg.expm(h * generator)
        values = flows[h] @ decide(end, x[:, None], values)
    return values[half]
