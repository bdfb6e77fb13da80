"""The errors of what users read, from how it changed with the last level."""

import numpy as np

from dbr_jax.checking.answer import FieldError
from dbr_jax.lattice import points
from dbr_jax.lattice.levels import Ladder, Solved
from dbr_jax.lattice.survey import Survey

_SHARES_OF_HORIZON = (0.1, 0.5, 0.8)
_POINTS = 512
_BESIDE = 0.05  # Of a cell, for a slope.
_LEAST_SHARE = 0.2  # Of the change. A read is of third order at best.
_COVERED = 0.95


def measure(
    survey: Survey, ladder: Ladder, earlier: Solved, later: Solved, share: float
) -> tuple[FieldError, float | None]:
    """Along the paths, and on any region. `share` is that of `refinement.Limit`."""
    problem, random = ladder.setting.problem, np.random.default_rng(0)
    share, lattice = max(share, _LEAST_SHARE) if share else 1.0, survey.lattice
    start, length = ladder.calendar.start, ladder.calendar.horizon - ladder.calendar.start
    states, of_u, of_gradient = lattice.nodes.continuous, [0.0], [0.0]
    for t in start + length * np.array(_SHARES_OF_HORIZON):
        index = 0 if survey.times is None else np.searchsorted(survey.times.times, t)
        law = survey.pilot.laws[index] * survey.is_readable(index)
        if not law.any():
            continue
        chosen = random.choice(len(law), _POINTS, p=law / law.sum())
        cells = np.zeros((_POINTS, problem.dim))
        cells[:, states] = lattice.arms.min(axis=1).T[chosen]
        x = np.asarray(lattice.x).T[chosen] + cells * random.uniform(-0.5, 0.5, cells.shape)
        moves = _BESIDE * cells * np.eye(problem.dim)[states, None]
        both = [
            _read(ladder, each, t, np.vstack([x[None], x + moves])) for each in (earlier, later)
        ]
        slopes = [(each[:, 1:] - each[:, :1]) / moves.sum(axis=2) for each in both]
        sizes = np.sqrt(np.mean(slopes[1] ** 2, axis=(1, 2)))
        of_gradient += _relative(np.sqrt(np.mean(np.subtract(*slopes) ** 2, axis=(1, 2))), sizes)
        changes = np.sqrt(np.mean(np.subtract(*both)[:, 0] ** 2, axis=1))
        of_u += _relative(changes, both[1][:, 0].std(axis=1))
    grad = share * max(of_gradient)
    causes = {"time_step": 0.0, "approximation": grad, "estimation": 0.0}
    field = FieldError(share * max(of_u), grad, causes)
    if not problem.has_region:
        return field, None
    x = random.uniform(problem.low, problem.high, (_POINTS, problem.dim))
    changes = np.abs(_read(ladder, earlier, start, x) - _read(ladder, later, start, x))
    return field, float(np.quantile(changes.max(axis=0), _COVERED)) * max(2 * share, 1)


def _relative(errors: np.ndarray, sizes: np.ndarray) -> list[float]:
    """A component that has nearly vanished is judged beside the largest."""
    return list(errors / (np.maximum(sizes, 1e-3 * sizes.max()) + 1e-300))


def _read(ladder: Ladder, solved: Solved, t: float, x: np.ndarray) -> np.ndarray:
    """(n, ...)"""
    waiting = _waiting(ladder, solved, t, x)
    if not ladder.setting.is_american:
        return waiting
    given = x.reshape(-1, x.shape[-1]), waiting.reshape(len(waiting), -1).T
    return points.decided(ladder.setting.problem, t, *given).T.reshape(waiting.shape)


def _waiting(ladder: Ladder, solved: Solved, t: float, x: np.ndarray) -> np.ndarray:
    """Just before an instant it is read a step earlier."""
    nodes, times = ladder.nodes(solved.kept), ladder.times(solved.kept)
    tables = solved.tables.reshape(*solved.tables.shape[:2], -1)
    if times is None:
        return nodes.read_on_host(tables[0], x)
    index = int(np.clip(np.searchsorted(times.times, t, "right") - 1, 0, len(tables) - 2))
    early, late = (nodes.read_on_host(table, x) for table in tables[index : index + 2])
    if times.are_instants[index + 1] or index + 2 == len(tables):
        return early
    return early + (late - early) * np.interp(t, times.times[index : index + 2], [0, 1])
