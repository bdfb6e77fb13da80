"""Fresh paths under the learned policy."""

import dataclasses
from typing import Any

import jax
import numpy as np

from dbr_jax.arguments import validation
from dbr_jax.errors import InputError
from dbr_jax.evaluation import trajectories
from dbr_jax.evaluation.evaluator import Evaluator
from dbr_jax.planning.plan import Course
from dbr_jax.runtime.devices import at_once
from dbr_jax.stepping.problem import Problem


@dataclasses.dataclass(frozen=True)
class Paths:
    """What `Solution.paths` returns. Arrays have the leading axes `(paths, len(times))`.

    A path that has stopped, or has left the domain, stays where it was.

    Attributes:
        times: As they were given.
        x: The states, after any events at each time.
        u: The solution there.
        grad: Its gradient.
        alive: Whether the path goes on; for a system, whether any component does.
        action: The learned action, or `None` without a `Controlled` process.
        total: What each path collects up to the horizon, discounted to time 0, with shape
            `(paths,)`, or `(paths, n)` for a system. Its mean is the value of the learned policy,
            and so checks `y0`. It is `None` unless the driver has the form c(t, x) − r(t, x) y.
            With `average`, it is the cost per unit of time, with u at the end as a last payment.
        discount: exp(−∫ r dt) along each path up to each time, shaped like `u`, or `None` as for
            `total`. For a system, r is what discounts a payment that is the same in all components.
        impulses: How many each path has been given up to each time, or `None` without `impulses`.
        regime: For a system whose components have their own actions, the one that a path is in.
            `action` and `total` are then those of the path, with no axis for the components.
    """

    times: np.ndarray
    x: np.ndarray
    u: np.ndarray
    grad: np.ndarray
    alive: np.ndarray
    action: np.ndarray | None
    total: np.ndarray | None
    discount: np.ndarray | None = None
    impulses: np.ndarray | None = None
    regime: np.ndarray | None = None


def sample_paths(
    problem: Problem,
    plan: Course,
    evaluator: Evaluator,
    times: Any,
    count: Any,
    seed: Any,
    regime: Any = 0,
) -> Paths:
    latest = problem.timeline.latest(plan.times[-1])
    wanted = np.atleast_1d(trajectories.checked_times("times", times, latest))
    count = validation.whole_number("paths", count)
    seed = validation.whole_number("seed", seed, 0)
    if validation.whole_number("regime", regime, 0) >= (
        problem.outputs if problem.has_regimes else 1
    ):
        raise InputError(
            f"`regime` must be that of a component with its own actions, found {regime}"
        )
    if latest > plan.times[-1]:
        plan = plan.lasting(max(plan.horizon, plan.times[-1], wanted.max()))
    is_exact = plan.has_exact_steps(problem) and not problem.traits.has_actions
    fixed = plan.times[plan.exercise | (plan.dates > 0) | np.isin(plan.times, plan.times[[0, -1]])]
    if is_exact:
        grid = trajectories.merged(fixed, wanted, 0)
    else:  # Half of the solver's steps follow any sharp feedback.
        others = np.concatenate([wanted, (plan.times[1:] + plan.times[:-1]) / 2])
        steps = trajectories.INEXACT_STEPS // 2
        if problem.traits.needs_collocation:
            steps = int(trajectories.STEPS_AT_EDGES * max(plan.times[-1] / plan.horizon, 1))
        grid = trajectories.merged(plan.times, others, steps)
    is_kept = np.isin(plan.times, grid)
    dates, exercise = (
        trajectories.at_times(grid, plan.times[is_kept], a[is_kept])
        for a in (plan.dates, plan.exercise)
    )
    kind = type(evaluator.field)
    u, waiting = (jax.tree_util.Partial(f, evaluator.field) for f in (kind.u, kind.waiting))
    simulation = trajectories.Simulation(
        problem, grid, dates, u, waiting, exercise, float(evaluator.field.floor), regime=int(regime)
    )
    if problem.traits.intervenes:
        simulation = simulation._replace(impulse=evaluator.field)
    with at_once():
        seen, last = simulation.at(wanted, count, seed)

    def evaluated(name: str) -> np.ndarray:
        each = [evaluator.at_points(name, t, seen.path.x[:, i]) for i, t in enumerate(wanted)]
        return np.stack(each, axis=1)

    total = np.asarray(last.total, float).reshape(count, *problem.shape)
    total = total / grid[-1] if problem.timeline.is_average else total
    action = evaluated("policy") if problem.traits.has_actions else None
    if problem.has_regimes:
        total, regimes = total[:, 0], np.asarray(seen.regime)[..., None, None]
        action = None if action is None else np.take_along_axis(action, regimes, 2)[:, :, 0]
    discount = np.exp(seen.log_discount).reshape(count, len(wanted), *problem.shape)
    return Paths(
        times=wanted,
        x=np.asarray(seen.path.x),
        u=evaluated("u"),
        grad=evaluated("grad"),
        alive=np.asarray(seen.is_alive),
        action=action,
        total=total if np.all(last.is_affine) else None,
        discount=discount if np.all(last.is_affine) else None,
        impulses=np.asarray(seen.impulses) if problem.traits.intervenes else None,
        regime=np.asarray(seen.regime) if problem.has_regimes else None,
    )
