"""Chooses the networks' inputs from the slopes that the probe measured."""

import numpy as np

from dbr_jax.planning.probe import Survey
from dbr_jax.planning.profile import source_rate
from dbr_jax.regression.features import Features

_MOST_DIRECTIONS = 128
_DIRECTIONS_WHEN_LARGE = 16  # When d exceeds the above by far, more would be mostly noise.
_SKETCH_SIZE = 8
_ROUNDING = 1e-6  # Singular values below this share of the largest are float32 noise.


def choose_features(survey: Survey, without: tuple[str, ...]) -> Features:
    problem, dim = survey.problem, survey.problem.dim
    centre, scale = _centre_and_scale(survey)
    root = _correlation_root((survey.chart - centre) / scale)

    def whiten(slopes: np.ndarray) -> np.ndarray:
        rows = np.nan_to_num(slopes.reshape(-1, dim).astype(float), posinf=0, neginf=0) * scale
        rows = rows if root is None else rows @ root
        return rows / max(np.linalg.norm(rows), 1e-300)

    normal, curved = _jump_normal(survey.terminal_jumps, scale)
    sources = (survey.reading.g_x, survey.reading.reward_x, survey.shaken.f_x, normal)
    slopes = [rows for rows in map(whiten, sources) if rows.any()]
    sizes, axes = _principal_axes(np.concatenate([np.zeros((1, dim)), *slopes]))
    leading_share = float(sizes[0] ** 2 / max(np.sum(sizes**2), 1e-300))
    # With constant coefficients, u is constant along any direction that g, f and Φ ignore.
    closed = (
        problem.dynamics.exact and not curved and not (survey.driver_jumps and _has_source(survey))
    )
    rank = int(np.sum(sizes > _ROUNDING * sizes[0]))
    reduce = "active_directions" not in without
    seen = sum(np.count_nonzero(rows.any(axis=1)) for rows in slopes)
    closed &= bool(seen > 4 * rank or len(normal))  # A few slopes span few directions by chance.
    narrow = reduce and closed and 0 < rank <= min(_DIRECTIONS_WHEN_LARGE, max(dim - 1, 1))
    if not narrow:
        rank = min(dim, _MOST_DIRECTIONS) if dim <= 4 * _MOST_DIRECTIONS else _DIRECTIONS_WHEN_LARGE

    shares = sizes**2 / np.sum(sizes**2) if sizes[0] else np.full(len(sizes), 1 / dim)
    floor = 1e-3 if closed else 0.3 / dim
    emphasis = np.sqrt(shares[:rank] + floor) if reduce else np.full(rank, rank**-0.5)
    kinds = _nonlinear_kinds(survey, narrow, curved, without)
    if reduce and {"terminal", "maximum", "minimum"} & set(kinds):
        # These already carry the slope of g, so scattered directions start with a small say.
        emphasis *= np.where(shares[:rank] < 0.05, 0.2, 1.0)
    active = axes[:rank].T
    # A narrow model with only linear inputs has no slope in any other direction.
    sketch = active if narrow else _with_sketch(active)
    typical = survey.reading.g_x[:, 0] / (survey.x if problem.dynamics.logarithmic else 1)
    return Features(
        centre=centre,
        scale=scale,
        basis=(active if root is None else np.linalg.solve(root, active)) / scale[:, None],
        emphasis=emphasis,
        sketch=(sketch if root is None else root @ sketch) * scale[:, None],
        basket=_basket(typical, survey) if "basket" in kinds else np.zeros(dim),
        typical_y=survey.reading.g.mean(axis=0),
        sharpness=np.asarray(2 / np.sqrt(np.mean(scale**2))),
        kinds=kinds,
        is_ridge=leading_share > 0.6,
    )


def _has_source(survey: Survey) -> bool:
    return survey.problem.driver is not None and survey.problem.driver.reads(1)


def _nonlinear_kinds(
    survey: Survey, narrow: bool, curved: bool, without: tuple[str, ...]
) -> tuple[str, ...]:
    problem, reading = survey.problem, survey.reading
    extremes = () if narrow else _extremes(survey, curved)
    jumps = len(survey.terminal_jumps) > 0
    # A kink in an input stays in u for ever, so a kinked g is an input only as a last resort.
    kink_needed = not (narrow or extremes or problem.dim <= 8 or problem.dynamics.logarithmic)
    wanted = {
        "terminal": "terminal_input" not in without
        and reading.g_x.any()
        and not jumps
        and (kink_needed or not survey.terminal_kinks),
        "source": not narrow
        and reading.f_x.any()
        and not (survey.source_kinks or survey.driver_jumps)
        and source_rate(survey) * problem.horizon < 4,
        "radius": not narrow and problem.dim > 1,
        "basket": not narrow and not extremes and problem.dynamics.logarithmic,
    }
    return (*(kind for kind, is_wanted in wanted.items() if is_wanted), *extremes)


def _extremes(survey: Survey, curved: bool) -> tuple[str, ...]:
    """Whether the slopes sit on whichever state is largest, or smallest."""
    dim = survey.problem.dim
    if dim == 1:
        return ()
    slopes = np.concatenate([survey.reading.g_x, survey.reading.reward_x], axis=1)
    energy = np.nan_to_num(slopes.astype(float) ** 2, posinf=0).sum(axis=1)
    kinds = []
    for kind, sign in (("maximum", 1), ("minimum", -1)):
        leaders = (sign * survey.chart).argmax(axis=1)
        share = energy[np.arange(len(energy)), leaders].sum() / max(energy.sum(), 1e-300)
        if share > (0.9 if dim < 5 else 0.45) or (curved and not energy.any()):
            kinds.append(kind)
    return tuple(kinds)


def _basket(slopes: np.ndarray, survey: Survey) -> np.ndarray:
    """The direction, in x itself, along which g varies most."""
    spread = survey.x.std(axis=0) + 1e-30
    sizes, axes = _principal_axes(np.nan_to_num(slopes, posinf=0, neginf=0) * spread)
    if sizes[0] > 0:
        return axes[0] / spread
    if len(survey.terminal_jumps):
        return _jump_normal(np.exp(survey.terminal_jumps), spread)[0][0]
    return 1 / survey.x.mean(axis=0)


def _centre_and_scale(survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    centre, scale = survey.chart.mean(axis=0), survey.chart.std(axis=0)
    frozen = scale <= 1e-6 * np.abs(centre)
    stand_in = np.where(centre != 0, 0.1 * np.abs(centre), scale.max() or 1.0)
    scale = np.where(frozen, stand_in, scale)
    # Spreads that differ by sampling noise alone are made equal, which keeps a sphere round.
    if np.abs(np.log(scale / scale.mean())).max() < 5 / np.sqrt(len(survey.chart)):
        scale = np.full_like(scale, np.sqrt(np.mean(scale**2)))
    return centre, scale


def _correlation_root(points: np.ndarray) -> np.ndarray | None:
    """The symmetric root of the points' correlation, or `None` if there is none to see."""
    count, dim = points.shape
    if 4 * dim > count:
        return None
    correlation = points.T @ points / count
    if np.abs(correlation - np.diag(np.diag(correlation))).max() < 5 / np.sqrt(count / 2):
        return None
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(np.maximum(values, 1e-3))) @ vectors.T


def _principal_axes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and right singular vectors, completed to a basis where that is cheap."""
    count, dim = rows.shape
    if dim > 4 * _MOST_DIRECTIONS:
        _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
        if count >= _DIRECTIONS_WHEN_LARGE:
            return sizes, axes
        return np.zeros(_DIRECTIONS_WHEN_LARGE), np.eye(_DIRECTIONS_WHEN_LARGE, dim)
    values, vectors = np.linalg.eigh(rows.T.astype(float) @ rows)
    return np.sqrt(np.maximum(values[::-1], 0)), vectors.T[::-1]


def _jump_normal(points: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, bool]:
    """The normal of the plane that best fits the jumps of g, and whether they stray from it."""
    count, dim = points.shape
    if not count:
        return np.zeros((0, dim)), False
    if dim == 1 or count < 2 * dim:
        return np.ones((1, dim)) / scale, dim > 1
    sizes, axes = _principal_axes((points - points.mean(axis=0)) / scale)
    return axes[-1:] / scale, bool(sizes[-1] > 2e-3 * np.sqrt(count))


def _with_sketch(active: np.ndarray) -> np.ndarray:
    """Appends random directions that measure, on average, the slope outside the active ones."""
    dim, rank = active.shape
    size = min(dim - rank, _SKETCH_SIZE)
    if not size:
        return active
    extra = np.random.default_rng(0).normal(size=(dim, size))
    extra, _ = np.linalg.qr(extra - active @ (active.T @ extra))
    return np.concatenate([active, extra * np.sqrt((dim - rank) / size)], axis=1)
