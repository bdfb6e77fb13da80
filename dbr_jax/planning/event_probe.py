"""What the events do to the probe's paths."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.planning.discontinuities import find_jumps
from dbr_jax.planning.trial import Trial
from dbr_jax.runtime.compiling import kernel
from dbr_jax.runtime.devices import local_layout
from dbr_jax.traced.problem import Problem


class EventSurvey(NamedTuple):
    payment_x: np.ndarray  # (points, n, d): slopes in the chart.
    kinks: bool
    jumps: bool
    quiet: np.ndarray  # (d,): the states that events move and noise does not.


def survey_events(problem: Problem, placed: Problem, trial: Trial, line: np.ndarray) -> EventSurvey:
    """Kinks are looked for in the slope along `line`."""
    if problem.events is None:
        none = np.zeros((0, problem.outputs, problem.dim))
        return EventSurvey(none, False, False, np.zeros(problem.dim, bool))

    def read(x: np.ndarray) -> Any:
        return jax.device_get(_read(placed, *local_layout().put((line, trial.date, x))))

    results, _, payment_x, noise = read(trial.before)
    is_moved = (results[:, : problem.dim] != trial.before.astype(results.dtype)).any(axis=0)
    return EventSurvey(
        payment_x=np.nan_to_num(payment_x, posinf=0, neginf=0),
        kinks=len(find_jumps(lambda x: read(x)[1], trial.before)) > 0,
        jumps=len(find_jumps(lambda x: read(x)[0], trial.before)) > 0,
        quiet=is_moved & ~noise.any(axis=0),
    )


@kernel
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _read(problem: Problem, line: jax.Array, date: jax.Array, x: jax.Array) -> Any:
    def cross(x: jax.Array) -> jax.Array:
        return jnp.concatenate(problem.cross(date, problem.horizon, x)[:2])

    dynamics, unit = problem.dynamics, problem.dynamics.chart_unit(x)
    results, slopes = jax.jvp(cross, (x,), (line * unit,))
    payment_x = jax.jacrev(lambda x: cross(x)[problem.dim :])(x) * unit[None]
    noise = dynamics.diffuse(problem.horizon / 2, x, 1.5 + jnp.cos(jnp.arange(problem.noises)))
    return results, slopes, payment_x, noise
