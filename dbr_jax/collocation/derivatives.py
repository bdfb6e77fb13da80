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
from dbr_jax.collocation.solver import checker, first_paths, size_of
from dbr_jax.collocation.trained import Trained
from dbr_jax.collocation.walk import PATHS, STRIDE, Path, Seen
from dbr_jax.derivatives.numbers import Live, Numbers
from dbr_jax.errors import InputError
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.numerics.estimates import Estimate
from dbr_jax.runtime.arrays import TINY, Array, Batch, Scalar
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage.format3 import CollocatedRecord
from dbr_jax.tracing.switches import Reach, reach_in
from dbr_jax.tracing.traced import Role

_MOST_SWEEPS, _OF_SOLVE = 8, 0.25  # The second is the share of the solve's work that they take.
_GROUPS = 8  # Of the paths of a sweep. Their spread gives the sampling error.
# The share of the probe, and whether decisions count. The paths take only the model's own.
_READINGS = np.array([[0.0, 1.0], [0.0, 0.0], [1.0, 0.0]])
_SLOPES, _POINT = range(10, 12)  # Among the random numbers, beyond those of the capacities.
_PLAUSIBLE = 2.0  # Times a root mean square error.
_OF_PROBE = 4.0  # Likewise. The probe is only a guess at the shape of the error.


def slopes(live: Live, problem: Problem, record: CollocatedRecord) -> Estimate:
    """For each live array, with a leading axis for the components of u."""
    numbers, answer, timeline = live.numbers, record.answer, problem.timeline
    _require_no_moving_jumps(numbers)
    assert answer.field is not None
    trained = Trained.read(record.trained, problem)
    own = checker(numbers.problem, trained, record.course.config.seed, _SLOPES)
    paths = first_paths(problem, own)
    spent, each = list[float](), list[Batch]()
    own.spend, own.most_work = spent.append, _OF_SOLVE * record.work
    while len(each) < _MOST_SWEEPS and sum(spent) < own.most_work:
        each.append([_sweep(numbers, own, paths, fineness) for fineness in FINENESS])
    both = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *each)
    coarse, fine = ([array[0] for array in own] for own in both)
    by_probe = [array[2] - array[1] for array in both[1]]
    means = [jax.tree.map(lambda a: a.mean(axis=0), own) for own in (coarse, fine, by_probe)]
    samples = jax.tree.map(lambda a, b: 2 * b - a, coarse, fine)
    probes = _OF_PROBE * answer.field.grad / _probe_size(trained, paths)
    of_u = _PLAUSIBLE * max(answer.worst_error / size_of(record), answer.field.u)
    # At the edge of waiting u is flat beside its rival, so that edge is off by the root of as much.
    urgency = np.sqrt(of_u) * (problem.traits.intervenes or problem.traits.decides)
    biases = {
        "steps": jax.tree.map(lambda a, b: (b - a) / 2, *means[:2]),
        "learned": jax.tree.map(lambda a: probes * a, means[2]),
        "urgency": jax.tree.map(lambda a: urgency * a, means[1]),
    }
    for place in range(len(samples)):  # Errors of u in different terms need not cancel.
        biases[f"term {place}"] = [2 * of_u * (k == place) * a for k, a in enumerate(means[1])]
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
    x = fetch(jax.vmap(trained.model.chart.moved)(*LOCAL.put((paths.x, noise))))
    x = x.clip(*trained.trusted.whole)
    own, other = (
        fetch(jax.vmap(each.expand)(paths.t, x).gradient) * trained.spread.scale
        for each in (trained.model, trained.probe)
    )
    return float(np.linalg.norm(other - own) / (np.linalg.norm(own) + TINY)) + TINY


def _sweep(numbers: Numbers, own: Check, starts: Path, fineness: float) -> list[np.ndarray]:
    """For each array and then for the horizon: (`_READINGS`, groups, n, ...)."""
    problem, found, times = numbers.problem, [], np.zeros(PATHS)
    n = 1 if problem.timeline.is_average else problem.outputs
    is_own = np.arange(PATHS) % (_GROUPS * n) == np.arange(_GROUPS * n).reshape(_GROUPS, n, 1)
    shares = is_own / is_own.sum(axis=2, keepdims=True)
    given = LOCAL.put((numbers, own.policy, own.probe.weights, shares))
    for seen, paths in own.walks(starts, fineness):  # noqa: B007
        found.append(fetch(_slopes(*given, seen, None)))
        times += STRIDE * fetch(seen.weight).sum(axis=0)
    if problem.timeline.has_terminal:
        found.append(fetch(_slopes(*given, None, paths)))
    total = jax.tree.map(lambda *arrays: np.sum(arrays, axis=0, dtype=float), *found)
    if not problem.timeline.is_average:
        return total
    rates = (np.einsum("kgn...,gn->kgn...", array, 1 / (shares @ times)) for array in total)
    return [np.repeat(array, problem.outputs, axis=2) for array in rates]


@program
def _slopes(
    numbers: Numbers,
    policy: Policy,
    probe: dict,
    shares: Array,
    seen: Seen | None,
    ends: Path | None,
) -> list[Batch]:
    def of_path(values: list[Array], reading: Array, seen: Seen, end: Path | None) -> Scalar:
        problem = numbers.with_values(values[:-1]).replace(horizon=values[-1][0])
        own = policy._replace(problem=problem, model=policy.model.towards(probe, reading[0]))
        if end is not None:
            return check.last_residual(own, end)
        inside, urgent, edges = jax.vmap(lambda seen: check.weighted_residuals(own, seen))(seen)
        return jnp.sum(inside + edges - (1 - reading[1]) * urgent)

    def read(reading: Array) -> list[Array]:
        values = [*numbers.pick(numbers.problem), numbers.problem.horizon[None]]
        each = jax.vmap(jax.grad(of_path), (None, None, 1, 0))(values, reading, seen, ends)
        return [jnp.tensordot(shares, array, 1) for array in finite_or_zero(each)]

    return jax.lax.map(read, _READINGS)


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
