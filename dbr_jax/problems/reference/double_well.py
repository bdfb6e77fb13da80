"""The cost of steering one double well, by Chebyshev collocation."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg

_WALL = 3.5  # The well is so steep here that a reflecting wall changes nothing within ±3.
_DEGREE = 160  # Enough for about 1e-7 where paths go.
_CHAIN = np.linspace(-2.5, 2.5, 201)  # The states of a Markov chain that stands in for a well.


def double_well_cost(
    left: float,
    w: np.ndarray,
    depth: float,
    penalty: float,
    running: float = 0.0,
    wall: float = _WALL,
) -> np.ndarray:
    """−ln E exp(−cost) over the time `left` from each `w`, above its slope.

    W has unit noise and the drift 4 · depth · W(1 − W²). The cost is penalty · (W − 1)² at the
    end, and running · (W² − 1)² in each unit of time. A deep well needs a nearer `wall`, or the
    nodes do not resolve the layer beside it.
    """
    if left == 0:
        return np.stack([penalty * (w - 1) ** 2, 2 * penalty * (w - 1)])
    unit_nodes = chebyshev.chebpts2(_DEGREE + 1)
    nodes = wall * unit_nodes
    to_series = np.linalg.inv(chebyshev.chebvander(unit_nodes, _DEGREE))
    derivative = chebyshev.chebval(unit_nodes, chebyshev.chebder(to_series)).T / wall
    drift = 4 * depth * nodes * (1 - nodes**2)
    generator = drift[:, None] * derivative + derivative @ derivative / 2
    generator -= np.diag(running * (nodes**2 - 1) ** 2)

    # The values at the ends follow from those inside, since the slope there is zero.
    ends, inside = [0, -1], slice(1, -1)
    extend = np.eye(len(nodes))[:, inside]
    extend[ends] = -np.linalg.solve(derivative[ends][:, ends], derivative[ends, inside])
    final = np.exp(-penalty * (nodes[inside] - 1) ** 2)
    values = extend @ linalg.expm(left * generator[inside] @ extend) @ final

    series = to_series @ np.stack([values, derivative @ values], axis=1)
    mean, slope = chebyshev.chebval(np.clip(w / wall, -1, 1), series)
    return np.stack([-np.log(mean), -slope / mean])


def controlled_well_states(
    t: float,
    left: float,
    depth: float,
    running: float,
    random: np.random.Generator,
    shape: tuple[int, ...],
) -> np.ndarray:
    """Draws of the optimally controlled W at time t, from 0 and with only a running cost.

    Their law is that of the free W, weighted by exp(−cost) over the past and the time `left`.
    """
    spacing, height = _CHAIN[1] - _CHAIN[0], (_CHAIN**2 - 1) ** 2
    up, down = (np.exp(sign * depth * np.diff(height)) / (2 * spacing**2) for sign in (-1, 1))
    rates = np.diag(up, 1) + np.diag(down, -1)
    generator = rates - np.diag(rates.sum(axis=1) + running * height)
    past = linalg.expm(t * generator)[len(_CHAIN) // 2]
    law = np.maximum(past * linalg.expm(left * generator).sum(axis=1), 0)
    return random.choice(_CHAIN, shape, p=law / law.sum())
