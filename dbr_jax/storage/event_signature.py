"""Recognises an equation's events by what each date does to a few points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.runtime.compiling import kernel
from dbr_jax.storage import readings
from dbr_jax.traced.problem import Problem

_NUMBERS = 2**16  # In the points of all dates together, which bounds the size of the file.
_LEAST_POINTS = 6  # For each date.


def sign(problem: Problem, cloud: np.ndarray, groups: np.ndarray) -> dict[str, Any] | None:
    """Takes points from `cloud`, and adds some on both sides of each jump."""
    if problem.events is None:
        return None
    dates = 1 + np.arange(len(problem.events.times))
    size = int(np.clip(_NUMBERS // (len(dates) * problem.dim), _LEAST_POINTS, len(cloud)))
    rows = ((np.arange(size) * len(cloud) // size)[None] + dates[:, None]).ravel() % len(cloud)
    x, date = cloud[rows].astype(float), dates.repeat(size)

    def between(share: np.ndarray) -> np.ndarray:
        return x + share[:, None] * (np.roll(x, 1, axis=0) - x)

    low, high, change = readings.bisect(lambda share: _at(problem, date, between(share)), len(x))
    jumps, gap = change[-1] > change[-5] / 2, high - low
    points = {
        "x": np.concatenate([x, between(low - gap)[jumps], between(high + gap)[jumps]]),
        "date": np.concatenate([date, date[jumps], date[jumps]]),
        "groups": np.pad(groups[rows], (0, 2 * jumps.sum()), constant_values=-1),
    }
    points["x"] = points["x"].astype(problem.x0.dtype)
    return points | {"results": _read(problem, points)}


def agree(saved: dict[str, Any] | None, problem: Problem) -> bool:
    """For a problem that has the same dates."""
    return saved is None or readings.agree(
        saved["results"], _read(problem, saved), saved["groups"] == 0
    )


def _read(problem: Problem, points: dict[str, Any]) -> readings.Arrays:
    def results(moved: readings.Arrays) -> readings.Arrays:
        return {"results": _at(problem, points["date"], moved["x"])}

    return readings.take(results, {"x": points["x"]}, points["groups"], problem.x0.dtype)["results"]


def _at(problem: Problem, date: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.array(jax.device_get(_cross(problem, date, x.astype(problem.x0.dtype))))


@kernel
def _cross(problem: Problem, date: jax.Array, x: jax.Array) -> jax.Array:
    return jax.vmap(lambda date, x: jnp.concatenate(problem.cross(date, 0.0, x)[:2]))(date, x)
