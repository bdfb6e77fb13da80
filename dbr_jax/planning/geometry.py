"""The directions along which an equation varies, from its slopes and from its programs."""

import dataclasses

import numpy as np

from dbr_jax.planning.probe import Probe
from dbr_jax.planning.samples import known
from dbr_jax.planning.structure import POINTS, Points, Structure, find_structure
from dbr_jax.regression.modes import Modes
from dbr_jax.runtime.arrays import TINY, TINY64
from dbr_jax.stepping.cloud import Cloud

WHOLE_BASIS = 128  # Up to this d a model's basis has every direction; beyond, half this many.
_ROUNDING = 1e-6  # Singular values below this share of the largest are float32 noise.
_SLOPES_PER_DIRECTION = 4  # Fewer slopes could span few directions by chance.
_CHANCE = 5  # Standard errors by which spreads must differ to count as unequal.


@dataclasses.dataclass(frozen=True)
class Geometry:
    """Directions are in the coordinates of `points`."""

    cloud: Cloud
    points: Points
    structure: Structure
    shares: np.ndarray  # Of the squared slope, along each principal direction.
    axes: np.ndarray  # Those directions, as rows.
    closed_rank: int | None  # u is constant along all but this many of them.
    modes: Modes | None
    is_continuous: np.ndarray  # (d,): the states that the model reads.
    moves_state: bool  # Whether instants move any of those.
    has_one_noise: bool  # Whether a mean over a step is an integral in one normal variable.


def measure_geometry(probe: Probe, modes: Modes | None) -> Geometry:
    problem, samples, dim = probe.problem, probe.samples, probe.problem.dim
    centre, scale = _centre_and_scale(probe)
    is_continuous, moves_state = np.ones(dim, bool), problem.traits.moves_state
    if modes is not None:
        is_continuous = ~np.asarray(modes.is_discrete)
        moves_state = bool((probe.findings.moved & is_continuous).any())
    x, logarithmic = probe.x.astype(float), problem.chart.logarithmic
    unit = scale * samples.process.unit
    typical = np.maximum(np.abs(x).mean(axis=0), TINY)
    points = Points(x, (probe.chart - centre) / scale, unit, typical, logarithmic)
    few = slice(0, 2 * POINTS, 2)  # Neighbours in the probe mirror each other.
    structure = find_structure(
        problem,
        points.at(few),
        samples.terminal.value[few],
        known(samples.terminal.z[few]),
        is_continuous,
    )

    seen = [
        known(s).reshape(-1, dim) * scale * is_continuous
        for s in (
            samples.terminal.slope,
            samples.reward.slope,
            probe.perturbed.driver.slope,
            probe.findings.payoff_slopes,
            samples.others.slope,
        )
    ]
    named = np.reshape(
        [ridge.slopes(points.at(slice(1)))[0] for ridge in structure.hidden], (-1, dim)
    )
    named = np.vstack(
        [named, np.equal.outer(np.flatnonzero(probe.pilot.parameters), np.arange(dim))]
    )
    slopes = [rows / np.linalg.norm(rows) for rows in (*seen, named) if rows.any()]
    sizes, axes = _principal_axes(np.concatenate([np.zeros((1, dim)), *slopes]))
    if is_continuous.sum() == 1:  # Its slopes may all vanish, as those of a digital do.
        axes = np.eye(dim)[np.argsort(~is_continuous, kind="stable")]
    shares = sizes**2 / np.sum(sizes**2) if sizes[0] else np.full(len(sizes), 1 / dim)
    rank = int(np.sum(sizes > _ROUNDING * sizes[0]))

    # With constant coefficients, u is constant along any direction that g, f and Φ ignore.
    has_source = problem.driver is not None and problem.driver.reads(1)
    is_discontinuous = probe.terminal_discontinuous or probe.findings.discontinuous
    is_discontinuous |= probe.driver_discontinuous and has_source
    count = sum(np.count_nonzero(rows.any(axis=1)) for rows in seen)
    is_closed = is_continuous.sum() == 1 or (
        (problem.dynamics.is_constant or problem.dynamics.is_constant_along_paths)
        and not moves_state
        and probe.findings.translates
        and all(ridge.is_direction for ridge in structure.hidden)
        and not structure.hides_axes
        and (
            len(named) >= rank
            or (count > _SLOPES_PER_DIRECTION * rank and (len(named) or not is_discontinuous))
        )
        and 0 < rank <= min(WHOLE_BASIS // 2, dim - 1)
    )
    lead, lead_share = axes[0], shares[0]
    if (is_still := probe.pilot.parameters).any():  # Samples can lie only where noise leads.
        moving, turned = _principal_axes(np.concatenate(slopes) * ~is_still)
        lead, lead_share = turned[0], moving[0] ** 2 / (np.sum(moving**2) + TINY64)
    cloud = Cloud(centre, scale, lead / scale, np.asarray(lead_share))
    noises = min(problem.noises, samples.process.is_noisy.any(axis=0).sum())
    return Geometry(
        cloud,
        points,
        structure,
        shares,
        axes,
        max(rank, 1) if is_closed else None,
        modes,
        is_continuous,
        moves_state,
        has_one_noise=bool(noises == 1 and not (problem.extensions or problem.dynamics.is_skewed)),
    )


def _centre_and_scale(probe: Probe) -> tuple[np.ndarray, np.ndarray]:
    centre, scale = probe.chart.mean(axis=0), probe.chart.std(axis=0)
    frozen = scale <= _ROUNDING * np.abs(centre)
    stand_in = np.where(centre != 0, 0.1 * np.abs(centre), scale.max() or 1.0)
    scale = np.where(frozen, stand_in, scale)
    # Spreads that differ by sampling noise alone are made equal, which keeps a sphere round.
    if np.abs(np.log(scale / scale.mean())).max() < _CHANCE / np.sqrt(len(probe.chart)):
        scale = np.full_like(scale, np.sqrt(np.mean(scale**2)))
    return centre, scale


def _principal_axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and right singular vectors: all of them where that is cheap."""
    count, dim = rows.shape
    if dim > 4 * WHOLE_BASIS:
        padded = np.pad(rows, ((0, max(WHOLE_BASIS - count, 0)), (0, 0)))
        return np.linalg.svd(padded, full_matrices=False)[1:]
    values, vectors = np.linalg.eigh(rows.T.astype(float) @ rows)
    return np.sqrt(np.maximum(values[::-1], 0)), vectors.T[::-1]
