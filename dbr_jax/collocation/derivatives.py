"""Derivatives of y0, and u at other points, from the same weighted residuals as the check.

To first order neither u nor the paths notice a change of the equation's numbers. So a derivative
is the mean of that of the residuals, with the model and the points held still.
"""

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.collocation import check
from dbr_jax.collocation.check import FINENESS, Check
from dbr_jax.collocation.conditions import Policy
from dbr_jax.collocation.solver import checker, first_paths
from dbr_jax.collocation.trained import Trained
from dbr_jax.collocation.walk import PATHS, STRIDE, Path, Seen
from dbr_jax.derivatives.numbers import Live, Numbers
from dbr_jax.errors import InputError
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.numerics.estimates import Estimate
from dbr_jax.runtime.arrays import Array, Batch
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.format3 import CollocatedRecord
from dbr_jax.tracing.switches import Reach, reach_in
from dbr_jax.tracing.traced import Role

_SWEEPS = 8
_SLOPES, _POINT = range(10, 12)  # Among the random numbers, beyond those of the capacities.
_PLAUSIBLE = 2.0  # Times a root mean square error.


def slopes(live: Live, problem: Problem, record: CollocatedRecord) -> Estimate:
    """For each live array, with a leading axis for the components of u."""
    numbers, answer, timeline = live.numbers, record.answer, problem.timeline
    _require_no_moving_jumps(numbers)
    assert answer.field is not None
    trained = Trained.read(record.trained, problem)
    own = checker(numbers.problem, trained, record.course.config.seed, _SLOPES)
    paths = first_paths(problem, own)
    each = [
        [_sweep(numbers, own, paths, fineness) for _ in range(_SWEEPS)] for fineness in FINENESS
    ]
    (coarse, _), (fine, probed) = (_split(own) for own in each)
    means = [jax.tree.map(lambda a: a.mean(axis=0), own) for own in (coarse, fine, probed)]
    samples = jax.tree.map(lambda a, b: 2 * b - a, coarse, fine)
    probes = _PLAUSIBLE * answer.field.grad / _probe_size(trained, paths)
    # The edge of waiting lies off its place by the root of what that does to y0.
    urgency = np.sqrt(answer.time_step.max() / (np.abs(answer.value).max() + 1e-30))
    urgency *= problem.traits.intervenes or problem.traits.decides
    biases = {
        "steps": jax.tree.map(lambda a, b: (b - a) / 2, *means[:2]),
        "learned": jax.tree.map(lambda a, b: probes * (b - a), *means[1:]),
        "urgency": jax.tree.map(lambda a: urgency * a, means[1]),
    }
    gradient = fetch(trained.model.expand(0.0, jnp.asarray(problem.x0)).gradient) * (
        not timeline.is_average
    )
    for place, mark in enumerate(numbers.pick(numbers.marks.replace(x0=...))):
        if mark is ...:
            samples[place] = samples[place] + gradient
            biases["learned"][place] = _gradient_error(record, trained, gradient)
    return Estimate(samples, biases)


def check_point(
    problem: Problem, record: CollocatedRecord, t: float, x: np.ndarray, grad: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The attributes of a `Check`, as for a system. The gradient is the model's own."""
    trained = Trained.read(record.trained, problem)
    own = checker(problem, trained, record.course.config.seed, _POINT)

    def corrected(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts, learned = check.starting_at(t, x, problem.outputs), fetch(trained.model(t, x))
        sweeps = [[own.sweep(starts, fineness)[0]] for fineness in FINENESS]
        if problem.timeline.is_average:  # Paths that have forgotten their start add nothing.
            sweeps = [
                [
                    s._replace(
                        left=0 * s.left, inside=s.inside - s.time * record.answer.correction[0]
                    )
                ]
                for (s,) in sweeps
            ]
        answer = check.conclude(own.policy, learned.astype(float), sweeps, is_rate=False)
        return answer.value, answer.errors

    value, error = corrected(x)
    if problem.timeline.is_average:
        at_start, its_error = corrected(np.asarray(problem.x0))
        value, error = value - at_start[0], error + its_error[0]
    return value, grad, error, _gradient_error(record, trained, grad)


def _gradient_error(record: CollocatedRecord, trained: Trained, gradient: np.ndarray) -> np.ndarray:
    """The usual error along the paths, for a gradient of this size or of the usual one."""
    assert record.answer.field is not None
    usual = trained.model.frame.size / trained.spread.scale
    return _PLAUSIBLE * record.answer.field.grad * np.hypot(usual, gradient)


def _probe_size(trained: Trained, paths: Path) -> float:
    """The change of the gradient by the probe, beside the gradient."""
    noise = np.random.default_rng(0).normal(size=paths.x.shape) * trained.spread.scale / 2
    x = jax.vmap(trained.model.chart.moved)(paths.x, noise.astype(np.float32)).clip(
        *trained.trusted.whole
    )
    own, other = (
        fetch(jax.vmap(each.expand)(paths.t, x).gradient) * trained.spread.scale
        for each in (trained.model, trained.probe)
    )
    return float(np.linalg.norm(other - own) / (np.linalg.norm(own) + 1e-30)) + 1e-30


def _split(sweeps: list[list[np.ndarray]]) -> tuple[list[np.ndarray], ...]:
    """By the model and by the probe, each with the sweeps along its first axis."""
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *sweeps)
    return tuple([array[:, k] for array in stacked] for k in range(2))


def _sweep(numbers: Numbers, own: Check, starts: Path, fineness: float) -> list[np.ndarray]:
    """For each array and then for the horizon: (the model and the probe, n, ...)."""
    problem, found, time = numbers.problem, [], 0.0
    n = 1 if problem.timeline.is_average else problem.outputs
    is_own = np.arange(PATHS) % n == np.arange(n)[:, None]
    given = LOCAL.put(
        (numbers, own.policy, own.probe.weights, is_own / is_own.sum(axis=1, keepdims=True))
    )
    for seen, paths in own.walks(starts, fineness):  # noqa: B007
        found.append(fetch(_slopes(*given, seen, None)))
        time += STRIDE * fetch(seen.weight).sum() / PATHS
    if problem.timeline.has_terminal:
        found.append(fetch(_slopes(*given, None, paths)))
    total = jax.tree.map(lambda *arrays: np.sum(arrays, axis=0, dtype=float), *found)
    if problem.timeline.is_average:
        total = [np.repeat(array, problem.outputs, axis=1) / time for array in total]
    return total


@program
def _slopes(
    numbers: Numbers,
    policy: Policy,
    probe: dict,
    shares: Array,
    seen: Seen | None,
    ends: Path | None,
) -> list[Batch]:
    def total(values: list[Array], horizon: Array, share: Array, weights: Array) -> Array:
        problem = numbers.with_values(values).replace(horizon=horizon[0])
        own = policy._replace(problem=problem, model=policy.model.towards(probe, share))
        if ends is not None:
            return weights @ jax.vmap(lambda path: check.last_residual(own, path))(ends)
        each = jax.vmap(jax.vmap(lambda seen: sum(check.weighted_residuals(own, seen))))(seen)
        return each.sum(axis=0) @ weights

    def of_model(share: Array) -> list[Array]:
        slope = jax.grad(total, (0, 1))
        values, horizon = jax.lax.map(
            lambda own: slope(
                numbers.pick(numbers.problem), numbers.problem.horizon[None], share, own
            ),
            shares,
        )
        return finite_or_zero([*values, horizon])

    return jax.lax.map(of_model, jnp.arange(2.0))


def _require_no_moving_jumps(numbers: Numbers) -> None:
    for function, marked in zip(numbers.problem.functions, numbers.marks.functions, strict=True):
        reached = reach_in(function.traced, numbers=marked.traced.numbers)
        if function.role in (
            Role.PAYOFF,
            Role.EXIT_VALUE,
            Role.RANDOM_MOVE,
            Role.RATE,
        ) and reached & (Reach.BARE | Reach.OPAQUE):
            raise InputError(
                f"`{function.name}` compares a number that is being differentiated, where the "
                "derivatives of collocation cannot see it. Smooth the jump"
            )
