"""What the policy loses along the check's paths, because its search misses better actions."""

from typing import NamedTuple

import jax
import numpy as np

from dbr_jax.dynamics.challenge import LEAST_GAIN, POINTS, Situations, challenge
from dbr_jax.dynamics.hamiltonian import Hamiltonian

MOST_RESTARTS = 2  # Of a solve, with actions that have beaten its own.
PER_GROUP = 8  # Particles that are kept at each step.
_UNFOUND = 2  # The challengers are few, so they find only a part of the loss.


class Visit(NamedTuple):
    situations: Situations
    weights: np.ndarray  # The step's length, times the size of Γ.


class Loss(NamedTuple):
    bound: float = 0.0  # On what it does to u(0, x0).
    better_actions: np.ndarray | None = None  # For the search to start from.


def measure_loss(
    hamiltonian: Hamiltonian, visits: list[Visit], random: np.random.Generator
) -> Loss:
    """To first order it is the mean of ∫ Γ · gain dt, as for any error of the driver."""
    situations, weights = jax.tree.map(lambda *arrays: np.concatenate(arrays), *visits)
    weights = np.nan_to_num(weights.astype(float), posinf=0)
    if not weights.any():
        return Loss()
    rows = random.choice(len(weights), POINTS, p=weights / weights.sum())
    found = challenge(hamiltonian, jax.tree.map(lambda a: a[rows], situations), random)
    found = found._replace(gains=found.gains * found.is_bounded)
    gain = _UNFOUND * found.gains.mean()
    if hamiltonian.known is not None:
        # A search by values errs to one side, also by less than a challenge can tell.
        gain = max(gain, LEAST_GAIN * np.mean(found.sizes * found.is_bounded))
    loss = gain * weights.sum() / len(visits[0].weights)
    better = found.distinct_winners(hamiltonian.known) if found.gains.any() else None
    return Loss(float(loss), better)
