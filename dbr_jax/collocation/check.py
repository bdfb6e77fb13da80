"""y0 from fresh paths: the model's own, plus its residuals as the paths weigh them.

That is right to first order in the error of the model (Becker and Rannacher 2001). What is left is
the loss of the policy. The change from an earlier model, the probe, gives the shape of that error,
and the residuals give its size. Paths are taken with whole and with halved steps.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.checking.answer import Answer, FieldError
from dbr_jax.collocation import conditions, work
from dbr_jax.collocation.conditions import Policy, Site
from dbr_jax.collocation.model import Model
from dbr_jax.collocation.walk import PATHS, STRIDE, Manner, Path, Seen, require_sound, walk
from dbr_jax.numerics.calculus import finite_or_zero
from dbr_jax.numerics.estimates import beyond_noise, standard_error, student_factor
from dbr_jax.runtime.arrays import TINY, Array, Batch, Scalar
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random

FINENESS = (1.0, 0.5)  # Of the steps.
_LEFT = 1e-3  # The weight of paths that count as ended.
_MOST_WALKS = 4000
_OF_WEIGHTS = 0.04  # Their relative error along each state, which two steps may not show.
_OF_URGENCY = 0.3  # Of the correction for it, which is right only to first order.
_OF_LOSS = 2.0
_ROUNDING = 2e-6
_PER_STEP = 2  # The work of a step with its share of the sums, over that of the step alone.


class Sums(NamedTuple):
    """Along each path."""

    inside: Array
    urgent: Array  # The part of `inside` that `urgency` multiplies.
    edges: Array
    time: Array
    astray: Array
    left: Array  # The weight at the end.
    loss: Array  # If the error were the probe.
    # Of the residual, the probe's change of it, its z, its gradient and u's; of both values too.
    squares: Array

    @property
    def total(self) -> Array:
        return self.inside + self.urgent + self.edges


@dataclasses.dataclass
class Check:
    """
    Attributes:
        span: For how long paths run, if nothing ends them.
        most_work: After so much in one sweep they stop too, unless there is a horizon.
    """

    policy: Policy
    probe: Model
    step: float
    random: Random
    span: float = np.inf
    most_work: float = np.inf
    spend: Callable[[float], object] = float

    def walks(self, paths: Path, fineness: float | np.ndarray) -> Iterator[tuple[Seen, Path]]:
        problem, ones, elapsed = self.policy.problem, np.ones(PATHS), 0.0
        manner = Manner(
            self.step * ones, fineness * ones, paths, ones < 0, 0 * ones, ones, 0 * ones, 0 * ones
        )
        manner, has_terminal = LOCAL.put(manner), problem.timeline.has_terminal
        paths, each = manner.starts, _PER_STEP * work.of_walk(problem, self.policy.model)
        for count in range(1, _MOST_WALKS):
            paths, seen = walk(self.policy, manner, paths, self.random.key())
            self.spend(each)
            require_sound(own := fetch(seen))
            yield seen, paths
            elapsed += STRIDE * own.site.h.sum(axis=0).mean()
            if has_terminal and not own.weight[-1].any():
                return
            is_spent = elapsed >= self.span or count * each * np.max(fineness) > self.most_work
            if not has_terminal and (is_spent or np.abs(fetch(paths.weight)).mean() < _LEFT):
                return

    def sweep(self, starts: Path, fineness: float) -> tuple[Sums, Path]:
        each, policy = [], self.policy
        for seen, paths in self.walks(starts, fineness):  # noqa: B007
            each.append(
                jax.tree.map(lambda a: np.asarray(a, float), _sums(policy, self.probe, seen))
            )
        total, ends = jax.tree.map(lambda *arrays: sum(arrays), *each), fetch(paths)
        if policy.problem.timeline.has_terminal:
            is_running = ends.t < (1 - _LEFT) * fetch(policy.problem.horizon)
            edges = total.edges + fetch(_last(policy, paths))
            return total._replace(edges=edges, left=is_running * np.abs(ends.weight)), ends
        return total._replace(left=np.abs(ends.weight)), ends


def starting_at(t: float, x: np.ndarray, outputs: int) -> Path:
    """Each component has its share of the paths. `x` is one point, or one for each path."""
    components = np.arange(PATHS, dtype=np.int32) % outputs
    return Path(
        np.full(PATHS, t), np.broadcast_to(x, (PATHS, x.shape[-1])), components, np.ones(PATHS)
    )


def by_component(values: np.ndarray, outputs: int) -> list[np.ndarray]:
    """Of paths that were `starting_at` a point, in any number of sweeps."""
    return [values[np.arange(len(values)) % PATHS % outputs == k] for k in range(outputs)]


def conclude(
    policy: Policy, learned: np.ndarray, sweeps: list[list[Sums]], is_rate: bool
) -> Answer:
    """From the model's own y0, and the sweeps at each `FINENESS`.

    For a rate, each sweep follows on from the last, and all paths serve all components.
    """
    outputs, n = len(learned), 1 if is_rate else len(learned)
    coarse, fine = (jax.tree.map(lambda *arrays: np.concatenate(arrays), *own) for own in sweeps)
    noise = fine.inside + fine.edges
    if is_rate:
        variance = np.var(noise - fine.time * noise.sum() / fine.time.sum()) / fine.time.mean()
        coarse, fine = (_per_unit_of_time(own) for own in sweeps)
    else:
        variance = np.mean([own.var() for own in by_component(noise, n)])

    def means(values: np.ndarray) -> np.ndarray:
        return np.resize([own.mean() for own in by_component(values, n)], outputs)

    def errors(values: np.ndarray) -> np.ndarray:
        """A rare large residual is missed as often as it is met, and so counts too."""
        each = by_component(values, n)
        found = [
            student_factor(len(a)) * standard_error(a) + np.abs(a - a.mean()).max() / len(a)
            for a in each
        ]
        return np.resize(found, outputs)

    change, of_change = (
        means(fine.total) - means(coarse.total),
        np.hypot(errors(fine.total), errors(coarse.total)),
    )
    believed = np.sign(change) * beyond_noise(change, of_change / 2)
    correction = means(fine.total) + believed
    residual, by_probe, probe_z, probe_slope, slope, *values = fine.squares.mean(axis=0)
    # The error in probes, squared. By Itô's isometry, the variance of the sums is that of its z.
    multiple = max(residual / (by_probe + TINY**2), variance / probe_z if probe_z > 0 else 0)
    size, time = float(policy.model.frame.size), np.abs(fine.time).mean() + TINY**2
    left = np.minimum(means(fine.left) * (not is_rate), 1 - _LEFT)
    regression = _OF_LOSS * multiple * np.abs(means(fine.loss)) + means(fine.astray) * size
    regression += left / (1 - left) * (np.abs(correction) + np.sqrt(residual * time))
    regression += _ROUNDING * (np.abs(learned + correction).max() + size / time)
    time_step = np.abs(believed) + of_change / 2 + _OF_URGENCY * np.abs(means(fine.urgent))
    time_step += _OF_WEIGHTS * (
        np.sqrt(policy.problem.dim * residual * time) + np.abs(means(fine.edges))
    )
    of_probe, of_u = (
        max(square / time - (mean / time) ** 2, 0) for mean, square in np.reshape(values, (2, 2))
    )
    u, grad = (
        float(np.sqrt(multiple * a / (b + TINY**2)))
        for a, b in ((of_probe, of_u), (probe_slope, slope))
    )
    field = FieldError(u, grad, {"time_step": 0.0, "approximation": grad, "estimation": 0.0})
    return Answer(
        learned + correction, correction, errors(fine.total), regression, time_step, None, field
    )


def _per_unit_of_time(sweeps: list[Sums]) -> Sums:
    """With the noise that the paths' unequal times put into `total` taken out."""
    whole = jax.tree.map(lambda *arrays: sum(arrays), *sweeps)
    own = jax.tree.map(lambda array: array / whole.time.mean(), whole)
    return own._replace(inside=own.inside - (own.time - 1) * own.total.mean())


def weighted_residuals(policy: Policy, seen: Seen) -> tuple[Scalar, ...]:
    """For the steps that one stands for: the `Sums` inside, that are urgent, and on edges."""
    residual, urgent = conditions.inside(policy, seen.site)
    faces = zip(conditions.with_conditions(policy.problem), seen.faces, seen.contacts, strict=True)
    edges = [_weighted(own, conditions.on_face(policy, part, site)) for part, site, own in faces]
    found = (
        _weighted(seen.weight, residual),
        _weighted(seen.weight, urgent),
        sum(edges, jnp.zeros(())),
    )
    return tuple(STRIDE * each for each in found)


def last_residual(policy: Policy, path: Path) -> Scalar:
    site = Site(path.t, path.x, path.component, 0.0, jnp.zeros(0))
    return _weighted(path.weight, conditions.at_horizon(policy, site))


def _weighted(weight: Scalar, value: Scalar) -> Scalar:
    return jnp.where(weight == 0, 0, weight * value)


@program
def _last(policy: Policy, paths: Path) -> Batch:
    return jax.vmap(lambda path: last_residual(policy, path))(paths)


@program
def _sums(policy: Policy, probe: Model, seen: Seen) -> Sums:
    problem, model = policy.problem, policy.model
    at_start = model(0.0, problem.x0)

    def at(seen: Seen) -> Sums:
        (t, x, component, h, *_), weight = seen.site, STRIDE * seen.weight

        def read(share: Scalar) -> tuple[Batch, ...]:
            own = policy._replace(model=model.towards(probe.weights, share))
            u = own.model.expand(t, x)
            return *weighted_residuals(own, seen), u.gradient[component], u.value[component]

        inside, urgent, edges, gradients, values = jax.lax.map(read, jnp.array([0.0, 1.0, -1.0]))
        change, scale = gradients[1] - gradients[0], model.frame.at(t)[1] * problem.chart.unit(x)
        size, discount = jnp.abs(weight), jnp.abs(seen.weight) / (h + TINY)
        of_probe, of_u = values[1] - values[0], values[0] - at_start[component]
        squares = [
            (inside[0] / weight) ** 2,
            ((inside[1] - inside[2]) / (2 * weight)) ** 2,
            discount * seen.variance @ change**2,
            jnp.sum((scale * change) ** 2),
            jnp.sum((scale * gradients[0]) ** 2),
            *(of_probe, of_probe**2, of_u, of_u**2),
        ]
        loss = (inside[1] + inside[2]) / 2 - inside[0]
        measured = finite_or_zero((loss, size * jnp.array(squares)))
        own = jnp.array([inside[0], urgent[0], edges[0], weight, STRIDE * seen.astray, 0.0])
        return Sums(*own, *measured)

    return jax.tree.map(lambda a: a.sum(axis=0), jax.lax.map(jax.vmap(at), seen))
