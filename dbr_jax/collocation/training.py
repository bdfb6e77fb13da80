"""Policy iteration. Each round walks the paths on, and takes one implicit step on their points.

The steps are of an artificial time, and grow from a fraction of that in which paths settle. So u
grows from nothing as it would from a distant horizon, and comes to the stable solution.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from dbr_jax.collocation import conditions, work
from dbr_jax.collocation.conditions import Policy, Site, Trusted
from dbr_jax.collocation.fit import (
    CHUNK,
    FIRST_DAMPING,
    FIRST_PACE,
    LAST_PACE,
    Rows,
    fit_step,
    has_converged,
    next_pace,
)
from dbr_jax.collocation.model import Clock, Frame, Model, Sizes
from dbr_jax.collocation.trained import Spread, Trained
from dbr_jax.collocation.walk import (
    PATHS,
    SITES,
    STRIDE,
    Manner,
    Path,
    Seen,
    require_sound,
    shaken,
    walk,
)
from dbr_jax.errors import SolverError
from dbr_jax.runtime.arrays import Array, Batch, Scalar, Tree
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.faults import unsettled_process
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.starts import starting_points

_HOT, _HEAT = 3, 1.6  # One path in so many has so much more noise, to cover the tails.
_SHAKE = 0.25  # In scales: of every point, and of every start.
_FAR_SHAKEN, _FAR_SHAKE = 8, 1.0  # One point in so many moves by so much, beyond all paths.
_LEEWAY = 2.0
_FIRST_SCALE = 0.1  # Of x0, or of one. A state without noise keeps at least so much.
_ROWS_PER_WEIGHT, _LEAST_CHUNKS = 3, 8
_SPARSE = 5e-3  # Of the points, at each end of a state.
_KEPT_WALKS = 3
_PROBED = 1.01  # On the earlier model, which may otherwise be the very same.
_WALKS_TO_SETTLE = 3
_NO_PACE = 1e-6  # The model then only imitates the one before.
_RESTARTS = 0.05  # In that time, of the paths of a long-run average. So u is fitted about x0 too.
_REFRAMED = 0.3  # A change of a logarithm of a scale, or of the centre in scales.
_MOST_ROUNDS, _STEADY_ROUNDS, _MOST_GROWTH = 100, 10, 1e7
_ON_EDGES = 2.0  # The weight of a condition on a face or at the horizon.
_BEYOND_HORIZON = 0.15  # Of the horizon: the origin of the clock, towards which it runs faster.


@dataclasses.dataclass
class Training:
    problem: Problem
    seed: int
    capacity: int
    spend: Callable[[float], bool]  # Is told the work of each round, and says if another may follow.

    def __post_init__(self) -> None:
        problem, self.random = self.problem, Random(LOCAL, self.seed, Stream.COLLOCATION, self.capacity)
        self._placed = LOCAL.put(problem)
        x0 = np.asarray(problem.x0, float)
        self._first_scale = _FIRST_SCALE * np.where(x0 == 0, 1, np.abs(x0)) / fetch(problem.chart.unit(problem.x0))
        self._is_moving = np.ones(problem.dim, bool)
        self._is_noisy = np.zeros(problem.dim, bool)
        horizon = float(problem.horizon)
        self.spread = Spread(fetch(problem.chart(problem.x0)).astype(float), self._first_scale, horizon, horizon)
        self.variation = 0.0  # Of u over the points.
        self.misfit, self._pace, self._damping = np.inf, FIRST_PACE, FIRST_DAMPING
        self.trusted, self._seen = Trusted(*[np.array([[-np.inf], [np.inf]]) + 0 * x0] * 2), list[Seen]()
        self.model = self._blank(self.random.host.normal(size=(CHUNK, problem.dim)), 1.0)
        self.earlier, self._framed = self.model, self.spread
        self.paths = self._starts(0.0)

    @property
    def trained(self) -> Trained:
        weights = self.earlier.weights
        probed = {name: _PROBED * weights[name] for name in ("slope", "form", "heights", "powers", "readout")}
        given = (self.capacity, self._framed, self.spread.step(self.problem), self.trusted)
        return Trained(self.model, self.earlier.replace(weights=weights | probed), *given)

    @property
    def policy(self) -> Policy:
        return self.trained.policy(self._placed)

    def resume(self, earlier: Trained) -> None:
        """In place of `find_frame`."""
        self.model = self.earlier = earlier.model
        self.spread = self._framed = earlier.spread
        self.trusted, self._pace = earlier.trusted, LAST_PACE
        capacity, self.capacity = self.capacity, earlier.capacity
        self._begin()
        for _ in range(_WALKS_TO_SETTLE):
            self._walk()
        self.capacity = capacity

    def find_frame(self) -> None:
        """Until the paths, under the policy that they have taught, stay where they are."""
        steady, problem = 0, self.problem
        self._begin()
        for _ in range(_MOST_ROUNDS):
            self._walk()
            steady = 0 if self._has_moved() or not np.isfinite(self.misfit) else steady + 1
            if not steady:
                self._reframe()
            self._pace = max(FIRST_PACE, self._pace * (1.3 if steady else 0.5))
            if (self.spread.scale > _MOST_GROWTH * self._first_scale).any():
                break
            if not self._round() or steady == _STEADY_ROUNDS:
                return
        if problem.timeline.is_average:
            raise unsettled_process()
        if not steady and (self.spread.scale > _MOST_GROWTH * self._first_scale).any():
            raise SolverError("the paths of the policy spread without end, so u may have no bound")

    def refine(self, allowed: float) -> None:
        """Until the model gains no more, or has had its work."""
        misfits = list[float]()
        self._reframe()
        self.earlier, self._pace = self.model, 2 * FIRST_PACE
        for _ in range(int(np.clip(allowed / self.round_work, _STEADY_ROUNDS, 2 * _MOST_ROUNDS))):
            self._walk()
            if self._has_moved(2 * _REFRAMED):
                self._reframe()
                self.earlier, misfits = self.model, []
            has_time = self._round()
            misfits.append(self.misfit)
            self._pace = next_pace(self._pace, misfits)
            if not has_time or has_converged(self._pace, misfits):
                return

    @property
    def round_work(self) -> float:
        rows = (self._chunks + len(conditions.with_conditions(self.problem)) + self.problem.timeline.has_terminal) * CHUNK
        return work.of_fit(self.problem, self.model, rows) + work.of_walk(self.problem, self.model)

    @property
    def _chunks(self) -> int:
        return max(_ROWS_PER_WEIGHT * self.model.count // CHUNK + 1, _LEAST_CHUNKS)

    def _begin(self) -> None:
        """Finds which states move. With a horizon, the paths are then spread over all its times."""
        self._walk()
        seen = self._seen[-1]
        shares = self.random.uniforms(PATHS)
        self._is_noisy = np.asarray(seen.variance).any(axis=(0, 1))
        self._is_moving = self._is_noisy | fetch(_is_moved(self._placed, seen.site.x[-1], shares))
        self.paths = self._starts(_SHAKE)
        if self.problem.timeline.has_terminal:
            self.paths = self.paths._replace(t=shares * self.problem.horizon)

    def _starts(self, shake: float) -> Path:
        problem, random = self.problem, self.random
        x = self._shaken(starting_points(problem, random.host, PATHS), shake)
        components = random.host.integers(problem.outputs, size=PATHS, dtype=np.int32)
        return LOCAL.put(Path(np.zeros(PATHS), x, components, np.ones(PATHS)))

    def _shaken(self, x: np.ndarray, shake: float, far: float = 0.0) -> np.ndarray:
        spread, chunks = shake * self._is_moving * self.spread.scale, x.reshape(-1, CHUNK, x.shape[-1])
        noise = self.random.host.standard_normal(chunks.shape, self.problem.x0.dtype)
        noise[:, ::_FAR_SHAKEN] *= far / shake if far else 1
        each = [shaken(self._placed, *LOCAL.put((own, spread, n))) for own, n in zip(chunks, noise, strict=True)]
        return np.reshape(fetch(each), x.shape)

    def _walk(self) -> None:
        problem, is_hot = self.problem, np.arange(PATHS) % _HOT == 0
        has_list = problem.intervener is not None and problem.intervener.is_listed
        manner = Manner(
            step=np.full(PATHS, min(self.spread.step(problem), self._pace * self.spread.settling / (SITES * STRIDE))),
            fineness=np.ones(PATHS),
            starts=self._starts(_SHAKE * bool(self._seen)),
            restarts=np.ones(PATHS, bool),
            restart_rate=np.full(PATHS, problem.timeline.is_average * _RESTARTS / self.spread.settling),
            heat=np.where(is_hot, _HEAT, 1.0),
            leeway=np.full(PATHS, _LEEWAY),
            caprice=is_hot * has_list * _RESTARTS / self.spread.settling,
        )
        self.paths, seen = walk(self.policy, LOCAL.put(manner), self.paths, self.random.key())
        seen = fetch(seen)
        require_sound(seen)
        self._seen = [*self._seen[1 - _KEPT_WALKS :], seen]
        if not self._seen[:-1]:
            return  # The first only shows which states move.
        self.spread = self._measure(seen)
        x = np.concatenate([each.site.x.reshape(-1, problem.dim) for each in self._seen])
        margin = _SHAKE * self.spread.scale * fetch(problem.chart.unit(x.mean(axis=0)))
        self.trusted = Trusted(*(np.quantile(x, [tail, 1 - tail], axis=0) + [-margin, margin] for tail in (0, _SPARSE)))

    def _measure(self, seen: Seen) -> Spread:
        problem, x = self.problem, seen.site.x.reshape(-1, self.problem.dim)
        charted, units = (np.asarray(read(x), float) for read in (problem.chart, problem.chart.unit))
        scale = np.maximum(charted.std(axis=0), np.where(self._is_noisy, 1e-6, 1) * self._first_scale)
        drift = np.mean(np.abs(seen.drift.reshape(x.shape)) / units, axis=0)
        rates = np.mean(seen.variance.reshape(x.shape) / units**2, axis=0) / (2 * scale**2) + drift / scale
        events, horizon = float(seen.events.mean()), float(problem.horizon)
        rates = rates[rates > 0] if (rates > 0).any() else np.array([events or 1 / self.spread.settling])
        slowest = max(rates.min(), events / 2 if not problem.timeline.is_average else 0, problem.timeline.has_terminal / horizon)
        return Spread(charted.mean(axis=0), scale, 1 / max(rates.max(), slowest), 1 / slowest)

    def _has_moved(self, by: float = _REFRAMED) -> bool:
        old, new = self._framed, self.spread
        changes = np.log(new.scale / old.scale), (new.centre - old.centre) / new.scale
        return bool(np.abs(changes).max() > by)

    def _blank(self, standard: np.ndarray, size: float) -> Model:
        problem, spread = self.problem, self.spread
        sizes = Sizes.of(self.capacity, problem.dim, problem.outputs, problem.timeline.has_terminal)
        end = float(problem.horizon) if problem.timeline.has_terminal else spread.settling
        clock = Clock((1 + _BEYOND_HORIZON) * end, 0.0, end)
        frame = Frame.of(spread.centre[None], np.log(spread.scale)[None], clock, standard, sizes.knots, size)
        return fetch(LOCAL.put(Model.zero(sizes, frame, problem.chart, problem.outputs, self.random.host)))

    def _reframe(self) -> None:
        """A new model about the points as they now lie, which starts as a copy of the old one."""
        old, problem, sites = self.model, self.problem, self.sites(_LEAST_CHUNKS)
        values, residuals = (np.nan_to_num(a, posinf=0, neginf=0) for a in self._read(sites))
        size = values.std() + residuals[1].std() + self.spread.settling * np.abs(residuals[0] - problem.timeline.is_average * residuals[0].mean()).mean()
        self.variation = float(values.std())
        standard = (np.asarray(problem.chart(sites.x), float) - self.spread.centre) / self.spread.scale
        self.model = self._blank(standard.reshape(-1, problem.dim), float(size) or 1.0)
        self.model = self.model.with_weights_of(old)
        self._framed, self._damping = self.spread, FIRST_DAMPING
        unit = self.model.replace(weights={"rate": 1.0}).rate
        rate = (old.rate + residuals[0].mean()) / unit
        for _ in range(2 * bool(values.any())):
            self.model = fit_step(self.model, self._rows(old, _NO_PACE)[:1], FIRST_DAMPING / 10).model
        self.model.weights["rate"] = np.asarray(rate * problem.timeline.is_average, problem.x0.dtype)

    def _read(self, sites: Site) -> tuple[np.ndarray, np.ndarray]:
        values, *residuals = fetch(_read(self.policy, self._with_actions(sites)))
        return values, np.array(residuals)

    def _with_actions(self, sites: Site) -> Site:
        """The search is dear, and a step of the fit holds the policy still."""
        if not self.problem.traits.intervenes:
            return sites
        chunks = (jax.tree.map(lambda a, k=k: a[k], sites) for k in range(len(sites.x)))
        return sites._replace(action=np.array(fetch([_actions(self.policy, own) for own in chunks])))

    def _round(self) -> bool:
        rows = self._rows(self.model, self._pace)
        self.model, self._damping, self.misfit = fit_step(self.model, rows, self._damping)
        if self.problem.timeline.is_average:
            sites, earlier = rows[0].tested
            rise = np.mean(fetch(_values(self.model, sites)) - earlier)
            self.model = self.model.levelled(rise, self._pace * self._framed.settling)
        return self.spend(self.round_work)

    def sites(self, chunks: int, pick: Callable[[Seen], Site] = lambda seen: seen.site, weigh: Callable[[Seen], Array] = lambda seen: seen.site.h > 0) -> Site:
        """Drawn from the last walks by their weights, and shaken."""
        sites = jax.tree.map(lambda *a: np.concatenate(a).reshape(-1, *a[0].shape[2:]), *map(pick, self._seen))
        weights = np.concatenate([np.ravel(weigh(seen)) for seen in self._seen]).astype(float) + 1e-300
        marks = (np.arange(chunks * CHUNK) + self.random.host.random()) / (chunks * CHUNK)
        rows = np.searchsorted(np.cumsum(weights) / weights.sum(), marks).clip(max=len(weights) - 1)
        sites = jax.tree.map(lambda a: a[rows], sites)
        order = self.random.host.permutation(len(rows)).reshape(chunks, CHUNK)
        sites = jax.tree.map(lambda a: a[order], sites)
        components = self.random.host.integers(self.problem.outputs, size=order.shape, dtype=np.int32)
        seeds = self.random.uniforms(*sites.seed.shape)
        return sites._replace(x=self._shaken(sites.x, _SHAKE, _FAR_SHAKE), component=components, seed=seeds)

    def _rows(self, old: Model, pace: float) -> list[Rows]:
        problem, policy, settling = self.problem, self.policy, self._framed.settling

        def rows(residual: Callable[..., Scalar], points: Tree, *fixed: Tree) -> Rows:
            own = (jax.tree.map(lambda a, s=s: a[s], points) for s in (slice(1, None), 0))
            return LOCAL.put(Rows(Partial(residual, policy._replace(model=None), *fixed), *own))

        sites = self._with_actions(self.sites(self._chunks + 1))
        targets = np.array(fetch([_values(old, jax.tree.map(lambda a, k=k: a[k], sites)) for k in range(len(sites.x))]))
        found = [rows(_implicit_step, (sites, targets), pace * settling, min(pace, 1) * settling)]
        for place, part in enumerate(conditions.with_conditions(self._placed)):
            weigh = functools.partial(_contact_weights, place)
            sites = self.sites(3, lambda seen, p=place: seen.faces[p], weigh)
            is_met = any(weigh(seen).any() for seen in self._seen)
            length = np.exp(np.mean(np.log(self._framed.scale * fetch(problem.chart.unit(problem.x0))))) if part.reflects else 1.0
            found.append(rows(_on_face, sites, part, is_met * _ON_EDGES * length * len(np.unique(sites.face)) ** 0.5))
        if problem.timeline.has_terminal:
            found.append(rows(_at_horizon, self.sites(3, weigh=lambda seen: (seen.site.t / problem.horizon) ** 2)))
        return found


def _contact_weights(place: int, seen: Seen) -> Array:
    return np.sqrt(np.abs(seen.contacts[place]))


def _implicit_step(policy: Policy, pace: Scalar, length: Scalar, model: Model, point: tuple[Site, Scalar]) -> Scalar:
    site, earlier = point
    residual, urgent = conditions.inside(policy._replace(model=model), site)
    change = model(site.t, site.x)[site.component] - earlier
    return length * (residual - change / pace) / model.frame.size


def _on_face(policy: Policy, part: Tree, weight: Scalar, model: Model, site: Site) -> Scalar:
    return weight * conditions.on_face(policy._replace(model=model), part, site) / model.frame.size


def _at_horizon(policy: Policy, model: Model, site: Site) -> Scalar:
    return _ON_EDGES * conditions.at_horizon(policy._replace(model=model), site) / model.frame.size


@program
def _values(model: Model, sites: Site) -> Batch:
    return jax.vmap(lambda site: model(site.t, site.x)[site.component])(sites)


@program
def _actions(policy: Policy, sites: Site) -> Batch:
    return jax.vmap(lambda site: conditions.best_impulse(policy, *site[:3]).action)(sites)


@program
def _read(policy: Policy, sites: Site) -> tuple[Batch, ...]:
    """u, its residual inside, and that at any horizon."""

    def at(site: Site) -> tuple[Array, ...]:
        residual, urgent = conditions.inside(policy, site)
        last = conditions.at_horizon(policy, site) if policy.problem.timeline.has_terminal else 0.0
        return policy.model(site.t, site.x)[site.component], residual - urgent, last

    return jax.lax.map(jax.vmap(at), sites)


@program
def _is_moved(problem: Problem, x: Batch, shares: Batch) -> Array:
    """For each state, whether the drift, an action, or an impulse from a box of them moves it."""

    def at(x: Array, share: Scalar) -> Array:
        drift, covariance = problem.generator.tried(problem, 0.0, x, share)
        is_moved = (drift != 0) | (jnp.diag(covariance) > 0)
        if (part := problem.intervener) is not None and not part.is_listed:
            is_moved |= part.outcome(problem, 0.0, x, part.tried(share)).target != x
        return is_moved

    return jax.vmap(at)(x, shares).any(axis=0)
