"""The cost of steering one double well, by Chebyshev collocation."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

_WALL = 3.5  # The well is so steep here that a reflecting wall changes nothing within ±3.
_DEGREE = 160  # Enough for about 1e-7 where paths go.


def double_well_cost(left: float, w: np.ndarray, depth: float, penalty: float) -> np.ndarray:
    """−ln E exp(−penalty · (W − 1)²) after the time `left` from each `w`, above its slope.

    W has unit noise and the drift 4 · depth · W(1 − W²).
    """
    if left == 0:
        return np.stack([penalty * (w - 1) ** 2, 2 * penalty * (w - 1)])
    unit_nodes = chebyshev.chebpts2(_DEGREE + 1)
    nodes = _WALL * unit_nodes
    to_series = np.linalg.inv(chebyshev.chebvander(unit_nodes, _DEGREE))
    derivative = chebyshev.chebval(unit_nodes, chebyshev.chebder(to_series)).T / _WALL
    drift = 4 * depth * nodes * (1 - nodes**2)
    generator = drift[:, None] * derivative + derivative @ derivative / 2

    # The values on the walls follow from those inside, since the slope there is zero.
    walls, inside = [0, -1], slice(1, -1)
    extend = np.eye(len(nodes))[:, inside]
    extend[walls] = -np.linalg.solve(derivative[walls][:, walls], derivative[walls, inside])
    final = np.exp(-penalty * (nodes[inside] - 1) ** 2)
    values = extend @ linalg.expm(left * generator[inside] @ extend) @ final

    series = to_series @ np.stack([values, derivative @ values], axis=1)
    mean, slope = chebyshev.chebval(np.clip(w / _WALL, -1, 1), series)
    return np.stack([-np.log(mean), -slope / mean])
