"""States that u is steep in, though paths hardly spread in them.

A fit counts each state's slope times its spread, and would leave these out. So their paths start
from a range that is wide enough to show them.
"""

import numpy as np

from dbr_jax.planning.geometry import Geometry
from dbr_jax.planning.probe import Probe
from dbr_jax.planning.samples import known
from dbr_jax.runtime.arrays import TINY64

_MATTERS = 0.02  # A share of the squared gradient.
_NEGLECTED = 100  # Times that share, over the one that a fit gives it.
_OF_A_PRICE = 0.3  # The most by which a positive state starts apart, relative to it.


def start_spread(probe: Probe, geometry: Geometry) -> np.ndarray | None:
    """(d,), in the chart. `None` if there is no such state."""
    problem, samples = probe.problem, probe.samples
    if probe.pilot.parameters.any() or problem.traits.reads_solution:
        return None
    seen = (samples.terminal.slope, samples.reward.slope, problem.horizon * samples.driver.slope)
    slopes = np.sqrt(np.mean(known(np.concatenate(seen, axis=1)) ** 2, axis=(0, 1)))
    unit, spread = np.abs(samples.process.unit).mean(axis=0), probe.chart.std(axis=0)
    plain, fitted = (each**2 for each in (slopes / unit, slopes * spread))
    if not fitted.any():
        return None
    is_quiet = (plain > _MATTERS * plain.sum()) & geometry.is_continuous & ~probe.findings.moved
    is_quiet &= _NEGLECTED * fitted / fitted.sum() < plain / plain.sum()
    wanted = np.minimum(np.sqrt(fitted.sum()) / (slopes + TINY64), (spread * unit).max() / unit)
    if problem.chart.logarithmic or problem.dynamics.keeps_positive:
        wanted = np.minimum(wanted, _OF_A_PRICE * np.abs(problem.x0) / unit)
    is_quiet &= wanted > 3 * spread
    return wanted * is_quiet if is_quiet.any() else None
