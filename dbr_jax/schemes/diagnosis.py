"""Finds out why a step failed, so that the error can name the function at fault."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.errors import SolverError
from dbr_jax.planning.plan import Plan
from dbr_jax.schemes.base import BaseScheme, Level, Report, Step
from dbr_jax.traced.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.validation import brief

_HUGE = 1e9  # Squares of larger values come close to overflowing in the loss.
_MOSTLY = 0.25  # Base paths stray on purpose, so a smaller share is left for the check to judge.
_GUARD = "Guard it, for example with `jnp.maximum` inside a logarithm or a root"


class Unstable(SolverError):
    """A failure that more steps might cure."""


def not_parabolic(where: str) -> SolverError:
    return SolverError(
        f"the equation is not parabolic on {where}: σσᵀ/2 + ∂F/∂(∇²u) has a negative direction. "
        "`hessian_driver` must not fall with the Hessian faster than the process's own term grows"
    )


def check_step(
    scheme: BaseScheme,
    plan: Plan,
    index: int,
    step: Step,
    params: Any,
    x: jax.Array,
    report: Report,
) -> None:
    t, h = jax.device_get((step.t, step.h))
    if report.backward_share > _MOSTLY:
        raise not_parabolic(f"{report.backward_share:.0%} of the paths at t = {t + h:.4g}")
    # Steps known from the start to be too long, as the paper's are, have had their warning.
    is_expected = plan.implicit_stiffness >= 1 and plan.config.tolerance is None
    if np.isfinite(report.loss) and (is_expected or not h * report.growth > 1):
        return
    where = f"step {index} (t = {t:.4g})"
    if not np.isfinite(report.loss) and x.is_fully_addressable:
        with jax.transfer_guard("allow"):
            fault = _find_fault(*jax.device_get((scheme, step, params, x)))
        if fault:
            raise SolverError(f"the labels at {where} are not finite: {fault}")
    raise Unstable(
        f"the solution blew up at {where}: `driver` makes it grow faster than steps of {h:.3g} "
        "can follow. If u exists up to the `horizon`, raise `steps`; if not, shorten the `horizon`"
    )


def _find_fault(scheme: BaseScheme, step: Step, params: Any, x: np.ndarray) -> str | None:
    """Repeats the step's calls one function at a time, on new samples that reach further."""
    problem, dynamics, t, h = scheme.problem, scheme.problem.dynamics, step.t, step.h
    x = x.reshape(-1, problem.dim)[: max(2**22 // problem.dim, 256)]
    if not np.isfinite(x).all():
        return f"`drift` or `sigma` made the paths non-finite before this time. {_GUARD}"
    move = dynamics.step if scheme.widens_paths else dynamics.euler
    random = np.random.default_rng(0)

    def calls(level: Level, x: jax.Array) -> dict[str, Any]:
        y, gradient = value_and_jacobian(lambda x: scheme.value(level, x), x)
        z = dynamics.z(level.time, x, finite_or_zero(gradient))
        values = {"terminal": problem.g(x), "driver": problem.f(level.time, x, y, z), "y": y}
        if problem.obstacle is not None:
            values["obstacle"] = problem.reward(level.time, x)
        if problem.events is not None:
            values["events"] = jnp.concatenate(problem.cross(level.date, level.time, x)[:2])
        if not dynamics.exact:
            values |= {"drift": dynamics.drift(t, x), "sigma": jnp.sum(dynamics.sigma(t, x))}
        return values

    attempts = [(step.later, reach) for reach in (0, 1, 1, 2, 3, 5)]
    for level, reach in [*attempts, (Level(t, params, False, False), 0)]:
        dw = reach * np.sqrt(h) * random.normal(size=(len(x), problem.noises))
        moved = jax.vmap(move, (None, None, 0, 0))(t, h * bool(reach), *map(jnp.asarray, (x, dw)))
        values = jax.device_get(jax.vmap(calls, (None, 0))(level, moved))
        for name in ("drift", "sigma", "events", "terminal", "obstacle", "driver"):
            bad = ~np.isfinite(values.get(name, x)).reshape(len(x), -1).all(axis=1)
            if name == "driver":
                bad &= (np.abs(values["y"]) < _HUGE).all(axis=1)
            if bad.any():
                at = bad.argmax()
                y = f"y = {brief(values['y'][at])}, " if name == "driver" else ""
                where = f"{y}x = {brief(moved[at])}"
                return f"`{name}` returned {brief(values[name][at])} at {where}. {_GUARD}"
    return None
