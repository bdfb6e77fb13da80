"""Backward induction for an annuity with a guaranteed withdrawal benefit."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

_REACH = 8  # Premiums. Beyond so large an account the value is linear in it.


class Guarantee(NamedTuple):
    """The premium may be withdrawn evenly over the horizon, or up to `haste` times as fast."""

    premium: float
    horizon: float
    rate: float
    fee: float  # Taken from the account, each year.
    volatility: float
    penalty: float  # The share that is lost of all that is withdrawn faster than evenly.
    haste: int


def guarantee_value(terms: Guarantee, steps: int = 50) -> float:
    """From so many steps, and twice and four times as many, less the errors of order 1 and 2."""
    coarse, middle, fine = (_on_grid(terms, factor * steps) for factor in (1, 2, 4))
    return (8 * fine - 6 * middle + coarse) / 3


def _on_grid(terms: Guarantee, steps: int) -> float:
    """A cell is one step's even withdrawal, so that every withdrawal ends on a node."""
    h, cell = terms.horizon / steps, terms.premium / steps
    account, guarantee = np.arange(_REACH * steps + 1), np.arange(steps + 1)

    # An implicit step in the account, with central differences but for the last node.
    diffusion = h * (terms.volatility * account) ** 2 / 2
    drift = h * (terms.rate - terms.fee) * account
    up, down = diffusion + drift / 2, diffusion - drift / 2
    up[-1], down[-1] = 0.0, -drift[-1]
    bands = np.stack([np.roll(-up, 1), 1 + h * terms.rate + up + down, np.roll(-down, -1)])

    u = cell * np.maximum(account[:, None], (1 - terms.penalty) * guarantee[None])
    for _ in range(steps):
        waiting = linalg.solve_banded((1, 1), bands, u)
        u = waiting.copy()
        for cells in range(1, terms.haste + 1):
            paid = cell * (cells - terms.penalty * (cells - 1))
            after = waiting[np.maximum(account - cells, 0), :-cells]
            u[:, cells:] = np.maximum(u[:, cells:], paid + after)
    return float(u[steps, steps])
