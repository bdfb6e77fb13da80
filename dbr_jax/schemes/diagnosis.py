"""Finds out why a step failed, so that the error can name the function at fault."""

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.arguments.validation import brief
from dbr_jax.errors import SolverError
from dbr_jax.numerics.calculus import finite_or_zero, value_and_jacobian
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Array, Batch, State, Tree
from dbr_jax.runtime.devices import fetch
from dbr_jax.schemes.base import BaseScheme, Level, Report, Step
from dbr_jax.stepping.transition import EULER, EXPLORING, step_paths

_HUGE = 1e9  # Squares of larger values come close to overflowing in the loss.
_MOSTLY = 0.25  # Base paths stray on purpose, so a smaller share is left for the check to judge.
_RUNAWAY = 1e4  # Times the squared drift at later times, which a control only flattens.
# In the order in which a fault of one would spoil the next.
_SUSPECTS = ("drift", "sigma", "events", "terminal", "obstacle", "constraint", "update", "driver")
_IF_IT_EXISTS = (
    "If u exists up to the `horizon`, leave `scheme`, `steps` and the other sizes unset; if not, "
    "shorten the `horizon`"
)
_GUARD = "Guard it, for example with `jnp.maximum` inside a logarithm or a root"


class Unstable(SolverError):
    """A failure that more steps might cure."""


class LostStability(Unstable):
    """The fit ran away, though nothing says that the solution does."""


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
    params: Tree,
    x: Batch,
    report: Report,
) -> None:
    t, h = step.t, step.h
    if report.backward_share > _MOSTLY:
        raise not_parabolic(f"{report.backward_share:.0%} of the paths at t = {t + h:.4g}")
    # Steps known from the start to be too long, as the paper's are, have had their warning.
    is_expected = plan.implicit_stiffness >= 1 and not plan.config.has_tolerance
    is_exact = plan.profile.linear and scheme.is_general  # It takes any linear growth exactly.
    if np.isfinite(report.loss) and (is_expected or is_exact or not h * report.growth > 1):
        return
    where = f"step {index} (t = {t:.4g})"
    can_tell = not np.isfinite(report.loss) and x.is_fully_addressable
    if can_tell and (fault := _find_fault(jax.device_get(scheme), step, params, fetch(x))):
        raise SolverError(f"the labels at {where} are not finite: {fault}")
    if plan.profile.linear:
        raise Unstable(
            f"the values at {where} are too large for the arithmetic, though the equation is "
            "linear. Rescale u, or switch on `jax_enable_x64`"
        )
    if np.isfinite(report.growth) and not h * report.growth > 1:
        raise _lost_stability(step)
    if scheme.problem.traits.reads_solution:
        raise Unstable(
            f"the solution blew up at {where}: the terms that read u change it faster than steps "
            f"of {h:.3g} can follow. Smooth any jump in `terminal`, or between it and a boundary's "
            f"`value`. {_IF_IT_EXISTS}"
        )
    raise Unstable(
        f"the solution blew up at {where}: `driver` makes it grow faster than steps of {h:.3g} "
        f"can follow. {_IF_IT_EXISTS}"
    )


def check_drift(step: Step, report: Report, later: list[Report]) -> None:
    """An error that feeds on itself stays finite for a while, and would mislead the next pass."""
    usual = max([1 / step.h, *(each.squared_drift for each in later[: max(len(later) - 2, 1)])])
    if later and report.squared_drift > _RUNAWAY * usual:
        raise _lost_stability(step)


def _lost_stability(step: Step) -> LostStability:
    return LostStability(
        f"the fit lost its stability at t = {step.t:.4g}, with steps of {step.h:.3g}. "
        f"{_IF_IT_EXISTS}"
    )


def _find_fault(scheme: BaseScheme, step: Step, params: Tree, x: np.ndarray) -> str | None:
    """Repeats the step's calls one function at a time, on new samples that reach further."""
    problem, dynamics, t, h = scheme.problem, scheme.problem.dynamics, step.t, step.h
    x = x.reshape(-1, problem.dim)[: max(2**22 // problem.dim, 256)]
    if not np.isfinite(x).all():
        if problem.reads_z and scheme.is_general:  # An earlier pass may have guided them astray.
            return None
        return f"`drift` or `sigma` made the paths non-finite before this time. {_GUARD}"
    measure = EXPLORING if scheme.is_general else EULER
    random = np.random.default_rng(0)

    def calls(level: Level, x: State) -> dict[str, Array]:
        y, gradient = value_and_jacobian(lambda x: scheme.value(level, x), x)
        z = dynamics.z(level.time, x, finite_or_zero(gradient))
        # The driver also meets the y that it predicts.
        predicted = y + h * problem.f(level.time, x, y, z)
        y = jnp.where(jnp.isfinite(predicted), predicted, y)
        values = {
            "terminal": problem.g(x),
            "driver": problem.f(level.time, x, y, z),
            "y": y,
            "z": z,
        }
        if problem.traits.stops:
            values["obstacle"] = problem.reward(level.time, x)
        crossing = problem.cross(level.instant, x)
        after = finite_or_zero(scheme.y(level.params, level.time, crossing.x))
        values["constraint"] = problem.decide(crossing.choice, after)
        values["update"] = problem.before_events(level.instant, crossing, after)
        values["events"] = jnp.append(jnp.where(jnp.isfinite(x), crossing.spot, 0), crossing.paid)
        if not dynamics.is_constant:
            values |= {"drift": dynamics.drift(t, x), "sigma": jnp.sum(dynamics.sigma(t, x))}
        return values

    attempts = [(step.later, reach) for reach in (0, 1, 1, 2, 3, 5)]
    for level, reach in [*attempts, (Level(t, params, False, False), 0)]:
        noise = reach * random.normal(size=(len(x), problem.noises))
        given = (t, h * bool(reach), x, noise, None, None, None)
        moved = step_paths(problem.diffusion_alone, measure, *given).x
        level = level.replace(params=scheme.prepare(level.params, float(level.time)))
        level = jax.tree.map(jnp.asarray, level)
        values = jax.device_get(jax.vmap(calls, (None, 0))(level, moved))
        for name in _SUSPECTS:
            bad = ~np.isfinite(values.get(name, x)).reshape(len(x), -1).all(axis=1)
            if name == "driver":
                bad &= (np.abs(values["y"]) < _HUGE).all(axis=1) & (
                    np.abs(values["z"]) < _HUGE
                ).all(axis=(1, 2))
            if bad.any():
                at = bad.argmax()
                y = f"y = {brief(values['y'][at])}, " if name == "driver" else ""
                where = f"{y}x = {brief(moved[at])}"
                return f"`{name}` returned {brief(values[name][at])} at {where}. {_GUARD}"
    return None
