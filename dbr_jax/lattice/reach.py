"""How far paths go, by following some on the host with their noise stretched.

The lattice's own law cannot tell: where a drift outweighs the noise, its cells smear it.
"""

import itertools
from collections.abc import Callable

import numpy as np

from dbr_jax.lattice import jumps, points
from dbr_jax.lattice.mesh import Axis
from dbr_jax.lattice.times import Times
from dbr_jax.runtime.devices import fetch
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Nonlocal

_STRETCH = 2.0  # For half of the paths, of which the farthest then lies at 6.5 deviations.
_LEAST_JUMPS = 2.0  # In the horizon, for those.
STEPS = 96

# The drift and the covariance at points, during the step with this index, at this time.
Coefficients = Callable[[int, float, np.ndarray], tuple[np.ndarray, np.ndarray]]


def follow(
    problem: Problem,
    axes: list[Axis],
    times: Times,
    coefficients: Coefficients,
    starts: np.ndarray,
    limits: np.ndarray,
    least_steps: int,
    acted: Callable[[int, np.ndarray], np.ndarray],
) -> np.ndarray:
    """(times, paths, d), warped. The first half have their true law, and start at x0.

    `acted` gives the points after any impulses at the time with an index.
    """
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
            np.nan_to_num(a, posinf=0, neginf=0) for a in coefficients(index, t, x)
        )
        unit = np.where(is_logarithmic, x, 1)
        covariance = covariance / unit[:, None] / unit[..., None]
        return drift / unit - is_logarithmic * np.einsum("pii->pi", covariance) / 2, covariance

    seen = [warped(x)]
    for index, (start, end) in enumerate(itertools.pairwise(times.times)):
        x = before = moved(acted(index, x), 0 * x) if problem.traits.intervenes else x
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
