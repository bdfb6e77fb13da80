"""What lies beyond the probe's paths: how large u(0, x0) can be, and what no path will see."""

from typing import NamedTuple

import numpy as np

from dbr_jax.planning.pilot import Pilot
from dbr_jax.planning.samples import CoefficientSamples, known
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.transition import EXPLORING, step_paths

_STRETCHES = (2, 4)  # Of the paths about their centre.
# In deviations. A model is fitted up to the first and goes on as a line; the check's paths correct
# that up to the second, and inner samples reach the third. Float32 ends near the last.
_FITTED, _CHECKED, _REACHED, _END = 3.5, 4, 5, 14
_AT_ANY_TIME = 2  # Twice as many paths pass a level as end beyond it: the reflection principle.
_GROWTH_ROOM = 2  # Times what the driver adds over the horizon.


class Tails(NamedTuple):
    limits: tuple[float, float]  # On u(0, x0), from the comparison principle.
    payoff: float  # A typical size of g where it is not zero.
    unseen: float  # The part of the mean of |g| that lies beyond every path.
    has_one_sign: bool
    source: np.ndarray  # (points, n): the driver at y = 0 and z = 0, times the horizon.


def measure_tails(problem: Problem, pilot: Pilot, near: CoefficientSamples) -> Tails:
    """`near` is at the pilot's points."""
    x, traits, findings = pilot.x, problem.traits, pilot.findings
    clouds = [near, *(near.at(x=_stretched(problem, x, x, factor - 1)) for factor in _STRETCHES)]
    at_zero = [cloud.at(y=0 * near.y, z=0 * near.z).begin("driver") for cloud in clouds[:2]]
    clouds = [cloud.begin("terminal", "reward") for cloud in clouds]
    sizes = [known(np.abs(cloud.terminal.value).max(axis=1)) for cloud in clouds]
    first = next((index for index, size in enumerate(sizes) if size.any()), None)
    payoff = unseen = 0.0
    if first is not None:
        payoff = float(np.median(sizes[first][sizes[first] > 0]))
        steepest = clouds[first].terminal.z[sizes[first].argmax()]
        unseen = _unseen(problem, near, steepest[np.abs(steepest).max(axis=1).argmax()])
    limits = (-np.inf, np.inf)
    # A driver that reads z may take the paths anywhere, and a system has no such principle.
    if problem.outputs == 1 and not (
        problem.reads_z or traits.reads_solution or traits.updates or traits.has_flux
    ):
        limits = _limits(
            problem, pilot, near.at(x=_stretched(problem, pilot.midway, x, _STRETCHES[0])), clouds
        )
    if traits.hides_range:  # Only a sign is likely to hold.
        limits = (0.0 if min(limits[0], findings.exit_range[0]) >= 0 else -np.inf, np.inf)
    payoff = max(payoff, *map(abs, findings.exit_range))
    unseen = unseen + findings.unseen
    sources = [cloud.driver.value for cloud in at_zero]
    collected = [*(cloud.terminal.value for cloud in clouds), *sources, findings.updated]
    collected += [np.array([*findings.payment_range, *findings.exit_range])]
    collected += [np.maximum(cloud.reward.value, 0) for cloud in clouds]
    values = np.concatenate([np.nan_to_num(array).ravel() for array in collected])
    # By the comparison principle, zero then bounds u. No component may pull another down.
    rates = near.driver.rates_less(near.driver.own_rates)
    has_one_sign = (values.min() >= 0 or values.max() <= 0) and rates.min() >= 0
    has_one_sign &= not (traits.reads_solution or traits.has_flux)
    return Tails(
        limits, payoff, unseen, bool(has_one_sign), np.asarray(problem.horizon) * sources[0]
    )


def _stretched(problem: Problem, base: np.ndarray, x: np.ndarray, factor: float) -> np.ndarray:
    """Adds to `base` a multiple of how far each of `x` is from their centre."""
    if problem.chart.logarithmic and (x > 0).all() and (base > 0).all():
        chart = np.log(x, dtype=float)
        return np.exp(np.clip(np.log(base) + factor * (chart - chart.mean(axis=0)), -60, 60))
    wide = base + factor * (x - x.mean(axis=0))
    return np.maximum(
        wide, np.where(problem.dynamics.keeps_positive & (x >= 0).all(axis=0), 0, -np.inf)
    )


def _limits(
    problem: Problem, pilot: Pilot, wide: CoefficientSamples, clouds: list[CoefficientSamples]
) -> tuple[float, float]:
    """Straight lines in t that lie above and below u, where the driver allows them."""
    g = np.concatenate([cloud.terminal.value for cloud in clouds])
    rewards = np.concatenate([cloud.reward.value.ravel() for cloud in [*clouds, wide]])
    ends = np.nanmin(g), np.nanmax(np.append(g, rewards))

    def limit(way: int, end: float) -> float:
        def push(level: float) -> float:
            f = [
                cloud.at(y=np.full_like(wide.y, level)).driver.value for cloud in (wide, clouds[0])
            ]
            return float(np.nanmax(way * np.array(f), initial=0.0))

        if problem.driver is None or not (speed := _GROWTH_ROOM * push(end)):
            return end
        far = end + way * speed * float(problem.horizon)
        return far if max(push(far), push((end + far) / 2)) <= speed else way * np.inf

    paid = [_GROWTH_ROOM * end for end in pilot.findings.payment_range]
    low, high = (limit(w, float(e) + p) for w, e, p in zip((-1, 1), ends, paid, strict=True))
    return (low, high) if low <= high else (-np.inf, np.inf)


def _unseen(problem: Problem, near: CoefficientSamples, direction: np.ndarray) -> float:
    """Integrates g along the noise in which it is steepest, where one step reaches the horizon."""
    dynamics, count, direction = problem.dynamics, len(near.x), known(direction)
    is_lognormal = dynamics.keeps_positive and not dynamics.is_skewed
    if problem.noises == 1:
        direction = np.ones(1)
    if not (dynamics.exact or is_lognormal) or not direction.any() or problem.traits.confines_paths:
        return 0.0
    along, width = np.linspace(_FITTED, _END, count // 2, retstep=True)
    distances = np.concatenate([along, -along])
    noise = np.outer(distances, direction / np.linalg.norm(direction))
    x0 = np.tile(problem.x0, (count, 1))
    alone, t, h = LOCAL.put((problem.diffusion_alone, 0.0, problem.horizon))
    far = step_paths(alone, EXPLORING, t, h, x0, noise, None, x0, None).x
    sizes = known(np.abs(near.at(x=far).terminal.value).max(axis=1)).reshape(2, -1)
    rays = fetch(far).reshape(2, len(along), -1).astype(float)
    in_noise = _above_line(sizes, distances.reshape(2, -1))
    in_state = _above_line(sizes, np.linalg.norm(rays - rays[:, :1], axis=2))
    growth = np.maximum(in_noise, 0) * (along > _CHECKED) / 2
    # A check often has no path beyond the fitted ones, to correct a g that is curved there.
    curvature = _AT_ANY_TIME * np.minimum(np.abs(in_noise), np.abs(in_state))
    missed = np.where(along > _REACHED, sizes, np.maximum(growth, curvature))
    return float(width / np.sqrt(2 * np.pi) * missed.sum(axis=0) @ np.exp(-(along**2) / 2))


def _above_line(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Each row, less the line through its first two entries."""
    with np.errstate(all="ignore"):
        shares = (places - places[:, :1]) / (places[:, 1:2] - places[:, :1])
        return np.nan_to_num(values - values[:, :1] - (values[:, 1:2] - values[:, :1]) * shares)
