"""The directions along which an equation varies, from its slopes and from its programs."""

import dataclasses

import numpy as np

from dbr_jax.planning.cloud import Cloud
from dbr_jax.planning.probe import Survey
from dbr_jax.planning.structure import POINTS, Chart, Structure, find_structure

WHOLE_BASIS = 128  # Up to this d a model's basis has every direction; beyond, half this many.
_ROUNDING = 1e-6  # Singular values below this share of the largest are float32 noise.
_SLOPES_PER_DIRECTION = 4  # Fewer slopes could span few directions by chance.
_CHANCE = 5  # Standard errors by which spreads must differ to count as unequal.


@dataclasses.dataclass(frozen=True)
class Geometry:
    """Directions are in the coordinates of `chart`."""

    cloud: Cloud
    chart: Chart
    structure: Structure
    shares: np.ndarray  # Of the squared slope, along each principal direction.
    axes: np.ndarray  # Those directions, as rows.
    closed_rank: int | None  # u is constant along all but this many of them.


def measure_geometry(survey: Survey) -> Geometry:
    problem, reading, dim = survey.problem, survey.reading, survey.problem.dim
    centre, scale = _centre_and_scale(survey)
    x, logarithmic = survey.x.astype(float), problem.dynamics.logarithmic
    unit = scale * reading.unit
    typical = np.maximum(np.abs(x).mean(axis=0), 1e-30)
    chart = Chart(x, (survey.chart - centre) / scale, unit, typical, logarithmic)
    few = slice(0, 2 * POINTS, 2)  # Neighbours in the probe mirror each other.
    structure = find_structure(problem, chart.at(few), reading.g[few], _known(reading.g_z[few]))

    seen = [
        _known(s).reshape(-1, dim) * scale
        for s in (
            reading.g_x,
            reading.reward_x,
            survey.shaken.f_x,
            survey.events.payment_x,
            reading.others_x,
        )
    ]
    named = np.reshape([form.slopes(chart.at(slice(1)))[0] for form in structure.hidden], (-1, dim))
    slopes = [rows / np.linalg.norm(rows) for rows in (*seen, named) if rows.any()]
    sizes, axes = _principal_axes(np.concatenate([np.zeros((1, dim)), *slopes]))
    shares = sizes**2 / np.sum(sizes**2) if sizes[0] else np.full(len(sizes), 1 / dim)
    rank = int(np.sum(sizes > _ROUNDING * sizes[0]))

    # With constant coefficients, u is constant along any direction that g, f and Φ ignore.
    has_source = problem.driver is not None and problem.driver.reads(1)
    jumps = (
        len(survey.terminal_jumps) or (survey.driver_jumps and has_source) or survey.events.jumps
    )
    count = sum(np.count_nonzero(rows.any(axis=1)) for rows in seen)
    is_closed = dim == 1 or (
        problem.dynamics.exact
        and not problem.has_moves
        and survey.trial.leaps_alike
        and all(form.is_direction for form in structure.hidden)
        and not structure.hides_axes
        and (
            len(named) >= rank
            or (count > _SLOPES_PER_DIRECTION * rank and (len(named) or not jumps))
        )
        and 0 < rank <= min(WHOLE_BASIS // 2, dim - 1)
    )
    cloud = Cloud(centre, scale, axes[0] / scale, np.asarray(shares[0]))
    return Geometry(cloud, chart, structure, shares, axes, max(rank, 1) if is_closed else None)


def _known(slopes: np.ndarray) -> np.ndarray:
    return np.nan_to_num(slopes, posinf=0, neginf=0)


def _centre_and_scale(survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    centre, scale = survey.chart.mean(axis=0), survey.chart.std(axis=0)
    frozen = scale <= _ROUNDING * np.abs(centre)
    stand_in = np.where(centre != 0, 0.1 * np.abs(centre), scale.max() or 1.0)
    scale = np.where(frozen, stand_in, scale)
    # Spreads that differ by sampling noise alone are made equal, which keeps a sphere round.
    if np.abs(np.log(scale / scale.mean())).max() < _CHANCE / np.sqrt(len(survey.chart)):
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
