"""How far paths go, by following some on the host with their noise stretched.

The lattice's own law cannot tell: where a drift outweighs the noise, its cells smear it.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dbr_jax.lattice import jumps, points
from dbr_jax.lattice.geometry import Lattice
from dbr_jax.lattice.interpolation import LINEAR
from dbr_jax.lattice.mesh import Axis
from dbr_jax.lattice.pilot import Pilot
from dbr_jax.lattice.times import Times
from dbr_jax.runtime.devices import fetch
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Nonlocal

_STRETCH = 2.0  # For half of the paths, of which the farthest then lies at 6.5 deviations.
_LEAST_JUMPS = 2.0  # In the horizon, for those.
STEPS = 96


class Guide(NamedTuple):
    """The policy of a pilot on its lattice, or without one any actions."""

    problem: Problem
    times: Times
    lattice: Lattice | None = None
    pilot: Pilot | None = None

    def coefficients(self, index: int, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The drift and the covariance, during the step with this index."""
        if self.pilot is None:
            return points.examine(self.problem, x, t)[-2:]
        found, dim = self._read(self.pilot.coefficients[index], x), self.problem.dim
        return found[:, :dim], found[:, dim:].reshape(-1, dim, dim)

    def acted(self, index: int, x: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """After any impulses at the time with this index. At random, each path takes about one."""
        if self.pilot is None or self.pilot.impulses is None:
            times, (shares, chances) = self.times.times, random.random((2, len(x)))
            moved = points.after_any_impulse(self.problem, times[index], x, shares)
            return np.where(chances[:, None] < 1 / len(times), moved, x)
        share, move = np.split(self._read(self.pilot.impulses[index], x), [1], axis=1)
        return x + np.where(share > 0.5, move / share.clip(0.5), 0)

    def _read(self, tables: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Each path keeps to one regime."""
        assert (lattice := self.lattice) is not None
        tables = tables if lattice.nearest is None else tables[..., lattice.nearest]
        found, paths = (
            lattice.nodes.read_on_host(np.concatenate(tables), x, LINEAR),
            np.arange(len(x)),
        )
        return found.reshape(len(tables), -1, len(x))[paths % len(tables), :, paths]


def follow(
    guide: Guide, axes: list[Axis], starts: np.ndarray, limits: np.ndarray, least_steps: int
) -> np.ndarray:
    """(times, paths, d), warped. The first half have their true law, and start at x0."""
    problem, times = guide.problem, guide.times
    random, is_logarithmic = np.random.default_rng(0), np.array([a.is_logarithmic for a in axes])
    is_wide = np.arange(points.CHUNK) >= points.CHUNK // 2
    x = np.where(is_wide[:, None], np.resize(starts, (points.CHUNK, len(axes))), problem.x0)
    stretches, parts = (
        np.where(is_wide, _STRETCH, 1)[:, None],
        -(-least_steps // len(times.is_damped)),
    )

    def warped(x: np.ndarray) -> np.ndarray:
        return np.where(is_logarithmic, np.log(x), x)

    def moved(x: np.ndarray, move: np.ndarray) -> np.ndarray:
        end = np.where(is_logarithmic, x * np.exp(move), x + move)
        return np.where(np.isfinite(warped(end)), end, x).clip(*limits)

    def in_warp(index: int, t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        drift, covariance = (
            np.nan_to_num(a, posinf=0, neginf=0) for a in guide.coefficients(index, t, x)
        )
        unit = np.where(is_logarithmic, x, 1)
        covariance = covariance / unit[:, None] / unit[..., None]
        return drift / unit - is_logarithmic * np.einsum("pii->pi", covariance) / 2, covariance

    seen = [warped(x)]
    for index, (start, end) in enumerate(itertools.pairwise(times.times)):
        x = before = moved(guide.acted(index, x, random), 0 * x) if problem.traits.intervenes else x
        h = (end - start) / parts
        for t in start + h * (np.arange(parts) + 0.5):
            drift, covariance = in_warp(index, t, x)
            # Heun's step, or an exponential one along a state whose drift is stiff.
            ahead = in_warp(index, t, moved(x, h * drift))[0]
            stiffness = np.nan_to_num((drift - ahead) / drift, posinf=0, neginf=0).clip(1e-9)
            is_stiff = (stiffness > 1) & (np.abs(drift) * h > np.abs(seen[-1]).max(axis=0) * 1e-9)
            mean = np.where(is_stiff, drift / stiffness, (drift + ahead) / 2)
            noise = (
                stretches
                * _drawn(random, h * covariance)
                / np.sqrt(np.where(is_stiff, 2 * stiffness, 1))
            )
            x = moved(x, h * mean + noise)
            if problem.traits.is_nonlocal:
                seeds = random.random((len(x), problem.parts_in(Nonlocal)[0].seed_size))
                landed, rates, _ = fetch(jumps.landed(problem, t, x, seeds))
                least = is_wide * (rates > 0) * _LEAST_JUMPS / np.ptp(times.times)
                x = np.where(
                    (random.random(len(x)) < h * np.maximum(rates, least))[:, None], landed, x
                )
        if problem.traits.confines_paths:
            x = np.where(points.examine(problem, x).is_live[:, None], x, before)
        if (date := times.dates[index + 1]) and problem.traits.moves_state:
            x = points.moved(problem, end, date, x)[0]
        seen.append(warped(x))
    return np.array(seen)


def _drawn(random: np.random.Generator, covariance: np.ndarray) -> np.ndarray:
    """By Cholesky's factor, with a column of zeros where the covariance is singular."""
    noise, left = np.zeros(covariance.shape[:2]), covariance
    for state in range(covariance.shape[-1]):
        pivot = left[:, state, state, None]
        has_noise = pivot > 1e-9 * np.abs(covariance[:, state, state, None])
        column = has_noise * left[:, state] / np.sqrt(np.where(has_noise, pivot, 1))
        noise += column * random.normal(size=(len(noise), 1))
        left = left - column[:, None] * column[..., None]
    return noise
