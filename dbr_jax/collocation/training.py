"""Policy iteration. Each round walks the paths on, and takes one implicit step on their points.

The steps are of an artificial time, and grow from a fraction of that in which paths settle. So u
grows from nothing as it would from a distant horizon, and comes to the stable solution.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

from dbr_jax.collocation import conditions, fit, work
from dbr_jax.collocation.conditions import Policy, Site
from dbr_jax.collocation.fit import CHUNK, FIRST_DAMPING, FIRST_PACE, Rows, each_chunk
from dbr_jax.collocation.model import Clock, Frame, Model, Sizes
from dbr_jax.collocation.swarm import Swarm
from dbr_jax.collocation.trained import Trained
from dbr_jax.collocation.walk import SITES, STRIDE
from dbr_jax.errors import SolverError
from dbr_jax.runtime.arrays import ABSENT, Array, Batch, Scalar
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.stepping.faults import unsettled_process
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.roles import Domain

_PROBED = 1.01  # On the earlier model, which may otherwise be the very same.
_WALKS_TO_SETTLE = 3
_NO_PACE = 1e-6  # The model then only imitates the one before.
_QUICKER, _SLOWER = 1.3, 0.5  # The pace, while the frame holds and when it does not.
_REFRAMED = 0.3  # A change of a logarithm of a scale, or of the centre in scales.
_MOST_ROUNDS, _STEADY_ROUNDS, _MOST_GROWTH = 100, 10, 1e7
_ON_EDGES, _EDGE_CHUNKS = 2.0, 3  # The weight of a condition on a face or at the horizon.
_FRAME_CHUNKS = 8
_BEYOND_HORIZON = 0.15  # Of the horizon: the origin of the clock, towards which it runs faster.


class Training:
    """`spend` is told the work of each round, and says whether another may follow.

    Attributes:
        variation: The deviation of u over the points.
    """

    def __init__(
        self, problem: Problem, seed: int, capacity: int, spend: Callable[[float], bool]
    ) -> None:
        self.problem, self._capacity, self._spend = problem, capacity, spend
        self._placed = LOCAL.put(problem)
        self._random = Random(LOCAL, seed, Stream.COLLOCATION, capacity)
        self.swarm = Swarm(problem, self._random)
        self.variation, self.misfit = 0.0, np.inf
        self._pace, self._damping, self._framed = FIRST_PACE, FIRST_DAMPING, self.swarm.spread
        standard = self._random.host.normal(size=(CHUNK, problem.dim))
        self.model = self._earlier = self._blank(standard, 1.0)

    @property
    def trained(self) -> Trained:
        weights, names = self._earlier.weights, ("slope", "form", "heights", "powers", "readout")
        probe = self._earlier.replace(weights=weights | {n: _PROBED * weights[n] for n in names})
        step = self.swarm.spread.step(self.problem)
        return Trained(self.model, probe, self._capacity, self._framed, step, self.swarm.trusted)

    def resume(self, earlier: Trained) -> None:
        """In place of `find_frame`."""
        swarm, policy = self.swarm, earlier.policy(self._placed)
        self.model = self._earlier = earlier.model
        swarm.spread = self._framed = earlier.spread
        swarm.begin(policy)
        for _ in range(_WALKS_TO_SETTLE):
            swarm.walk(policy)

    def find_frame(self) -> None:
        """Until the paths, under the policy that they have taught, stay where they are."""
        steady, has_grown = 0, False
        self.swarm.begin(self._policy)
        for done in range(_MOST_ROUNDS):
            self._walk()
            if has_grown := (self.swarm.spread.scale > _MOST_GROWTH * self.swarm.first_scale).any():
                break
            steady = 0 if self._has_moved(_REFRAMED) or not done else steady + 1
            if not steady:
                self._reframe()
            self._pace = max(FIRST_PACE, self._pace * (_QUICKER if steady else _SLOWER))
            if not self._round() or steady == _STEADY_ROUNDS:
                return
        if self.problem.timeline.is_average:
            raise unsettled_process()
        if has_grown:
            raise SolverError("the paths of the policy spread without end, so u may have no bound")

    def refine(self, allowed: float) -> None:
        """Until the model gains no more, or has had its work."""
        misfits = list[float]()
        self._reframe()
        self._pace = 2 * FIRST_PACE
        for _ in range(int(np.clip(allowed / self._round_work, _STEADY_ROUNDS, _MOST_ROUNDS))):
            self._walk()
            if self._has_moved(2 * _REFRAMED):
                self._reframe()
                misfits.clear()
            has_time = self._round()
            misfits.append(self.misfit)
            self._pace = fit.next_pace(self._pace, misfits)
            if not has_time or fit.has_converged(self._pace, misfits):
                return

    @property
    def _policy(self) -> Policy:
        return self.trained.policy(self._placed)

    @property
    def _round_work(self) -> float:
        problem, rows = self.problem, CHUNK * fit.chunks_for(self.model)
        return work.of_fit(problem, self.model, rows) + work.of_walk(problem, self.model)

    def _walk(self) -> None:
        """For no longer than u's own step, or the paths would outrun the policy."""
        self.swarm.walk(self._policy, self._pace * self.swarm.spread.settling / (SITES * STRIDE))

    def _round(self) -> bool:
        kinds = [self._inside(self.model, self._pace), *self._edges()]
        self.model, self._damping, self.misfit = fit.fit_step(self.model, kinds, self._damping)
        if self.problem.timeline.is_average:
            sites, earlier = kinds[0].tested
            rise = np.mean(fetch(_values(self.model, sites)) - earlier)
            self.model = self.model.levelled(rise, self._pace * self._framed.settling)
        return self._spend(self._round_work)

    def _has_moved(self, by: float) -> bool:
        old, new = self._framed, self.swarm.spread
        changes = np.log(new.scale / old.scale), (new.centre - old.centre) / new.scale
        return bool(np.abs(changes).max() > by)

    def _blank(self, standard: np.ndarray, size: float) -> Model:
        problem, spread, has_time = self.problem, self._framed, self.problem.timeline.has_terminal
        sizes = Sizes.of(self._capacity, problem.dim, problem.outputs, has_time)
        end = float(problem.horizon) if has_time else spread.settling
        where = spread.centre[None], np.log(spread.scale)[None]
        clock = Clock((1 + _BEYOND_HORIZON) * end, 0.0, end)
        frame = Frame.of(*where, clock, standard, sizes.knots, size)
        model = Model.zero(sizes, frame, problem.chart, problem.outputs, self._random.host)
        return fetch(LOCAL.put(model))

    def _reframe(self) -> None:
        """A new model about the points as they now lie, which starts as a copy of the old one."""
        old, problem, spread = self.model, self.problem, self.swarm.spread
        sites = self._with_actions(self.swarm.inside(_FRAME_CHUNKS))
        found = each_chunk(functools.partial(_read, self._policy), sites)
        values, residuals, last = (np.nan_to_num(own, posinf=0, neginf=0) for own in found)
        excess = residuals.mean() * problem.timeline.is_average
        self.variation = float(values.std())
        size = self.variation + last.std() + spread.settling * np.abs(residuals - excess).mean()
        standard = (np.asarray(problem.chart(sites.x), float) - spread.centre) / spread.scale
        self._framed, self._damping = spread, FIRST_DAMPING
        self.model = self._blank(np.concatenate(standard), float(size) or 1.0).with_weights_of(old)
        for _ in range(2 * bool(values.any())):
            rows = self._inside(old, _NO_PACE)
            self.model = fit.fit_step(self.model, [rows], FIRST_DAMPING / 10).model
        self.model = self._earlier = self.model.with_rate(old.rate + excess)

    def _with_actions(self, sites: Site) -> Site:
        """The search is dear, and a step of the fit holds the policy still."""
        if not self.problem.traits.intervenes:
            return sites
        return sites._replace(action=each_chunk(functools.partial(_actions, self._policy), sites))

    def _inside(self, old: Model, pace: float) -> Rows:
        sites = self._with_actions(self.swarm.inside(fit.chunks_for(self.model)))
        points = sites, each_chunk(functools.partial(_values, old), sites)
        lengths = self._framed.settling * np.array([pace, min(pace, 1)])
        return Rows.of(_implicit_step, points, self._policy._replace(model=ABSENT), *lengths)

    def _edges(self) -> list[Rows]:
        policy, found = self._policy._replace(model=ABSENT), []
        for kind, part in enumerate(conditions.with_conditions(self._placed)):
            sites, is_met = self.swarm.near_face(_EDGE_CHUNKS, kind)
            weight = is_met * _ON_EDGES * len(np.unique(sites.face)) ** 0.5
            if part.reflects:  # Its residual is a slope.
                weight *= np.exp(np.mean(np.log(self._framed.scale * self.swarm.units)))
            found.append(Rows.of(_on_face, sites, policy, part, weight))
        if self.problem.timeline.has_terminal:
            found.append(Rows.of(_at_horizon, self.swarm.near_horizon(_EDGE_CHUNKS), policy))
        return found


def _implicit_step(
    policy: Policy, pace: Scalar, length: Scalar, model: Model, point: tuple[Site, Scalar]
) -> Scalar:
    site, earlier = point
    residual = conditions.inside(policy._replace(model=model), site)[0]
    change = model(site.t, site.x)[site.component] - earlier
    return length * (residual - change / pace) / model.frame.size


def _on_face(policy: Policy, part: Domain, weight: Scalar, model: Model, site: Site) -> Scalar:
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
    """u, its residual inside without decisions, and that at any horizon."""

    def at(site: Site) -> tuple[Array | float, ...]:
        residual, urgent = conditions.inside(policy, site)
        last = conditions.at_horizon(policy, site) if policy.problem.timeline.has_terminal else 0.0
        return policy.model(site.t, site.x)[site.component], residual - urgent, last

    return jax.vmap(at)(sites)
