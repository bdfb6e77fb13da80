"""The paths on which a model is trained, and the points that are drawn from them."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.collocation.conditions import Policy, Site, Trusted
from dbr_jax.collocation.fit import CHUNK, each_chunk
from dbr_jax.collocation.trained import Spread
from dbr_jax.collocation.walk import PATHS, Manner, Path, Seen, require_sound, shaken, walk
from dbr_jax.runtime.arrays import TINY64, Array, Batch, Scalar
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random
from dbr_jax.stepping.problem import Problem
from dbr_jax.stepping.starts import starting_points

_HOT, _HEAT = 3, 1.6  # One path in so many has so much more noise, to cover the tails.
_SHAKE = 0.25  # In scales: of every point, and of every start.
_FAR_SHAKEN, _FAR_SHAKE = 8, 1.0  # One point in so many moves by so much, beyond all paths.
_LEEWAY = 2.0
_FIRST_SCALE = 0.1  # Of x0, or of one. A state without noise keeps at least so much,
_LEAST_SCALE = 1e-6  # and any other this share of that.
_SPARSE = 5e-3  # Of the points, at each end of a state.
_KEPT_WALKS = 3
_RESTARTS = 0.05  # For a long-run average, in the time to settle. So u is fitted about x0 too.


class Swarm:
    """
    Attributes:
        spread: Of the last walk.
        trusted: By the last few.
    """

    def __init__(self, problem: Problem, random: Random) -> None:
        self._problem, self._placed, self._random = problem, LOCAL.put(problem), random
        x0, horizon = np.asarray(problem.x0, float), float(problem.horizon)
        self.units = fetch(problem.chart.unit(problem.x0))
        self.first_scale = _FIRST_SCALE * np.where(x0 == 0, 1, np.abs(x0)) / self.units
        centre = fetch(problem.chart(problem.x0)).astype(float)
        self.spread = Spread(centre, self.first_scale, horizon, horizon)
        self.trusted = Trusted(*[np.array([[-np.inf], [np.inf]]) + 0 * x0] * 2)
        self._is_noisy: Batch = np.zeros(problem.dim, bool)
        self._is_moving = self._is_noisy
        self._paths, self._seen = self._starts(), list[Seen]()

    def begin(self, policy: Policy) -> None:
        """Finds which states move. With a horizon, the paths are then spread over all its times."""
        seen, shares = (
            self._walked(policy, self.spread.step(self._problem)),
            self._random.uniforms(PATHS),
        )
        self._is_noisy = np.asarray(seen.variance).any(axis=(0, 1))
        self._is_moving = self._is_noisy | fetch(_is_moved(self._placed, seen.site.x[-1], shares))
        self._paths = self._starts()
        if self._problem.timeline.has_terminal:
            self._paths = self._paths._replace(t=shares * self._problem.horizon)

    def walk(self, policy: Policy, longest_step: float = np.inf) -> None:
        problem = self._problem
        seen = self._walked(policy, min(self.spread.step(problem), longest_step))
        self._seen, self.spread = [*self._seen[1 - _KEPT_WALKS :], seen], self._measure(seen)
        x = np.concatenate([each.site.x.reshape(-1, problem.dim) for each in self._seen])
        margin = _SHAKE * self.spread.scale * fetch(problem.chart.unit(x.mean(axis=0)))
        boxes = (np.quantile(x, [tail, 1 - tail], axis=0) for tail in (0, _SPARSE))
        self.trusted = Trusted(*(box + [-margin, margin] for box in boxes))

    def inside(self, chunks: int) -> Site:
        return self._drawn(chunks, lambda seen: (seen.site, seen.site.h > 0))

    def near_horizon(self, chunks: int) -> Site:
        return self._drawn(chunks, lambda seen: (seen.site, np.square(seen.site.t)))

    def near_face(self, chunks: int, kind: int) -> tuple[Site, bool]:
        """Also returns whether any path has come near one of that kind."""
        is_met = any(np.any(seen.contacts[kind]) for seen in self._seen)
        sites = self._drawn(
            chunks, lambda seen: (seen.faces[kind], np.abs(seen.contacts[kind]) ** 0.5)
        )
        return sites, is_met

    def _drawn(self, chunks: int, pick: Callable[[Seen], tuple[Site, Batch]]) -> Site:
        """From the sites that `pick` takes of the last walks, by its weights, and shaken."""
        random = self._random.host
        sites, weights = jax.tree.map(
            lambda *each: np.concatenate(each).reshape(-1, *each[0].shape[2:]),
            *map(pick, self._seen),
        )
        sums = np.cumsum(weights.astype(float) + TINY64)
        marks = (np.arange(chunks * CHUNK) + random.random()) / (chunks * CHUNK)
        rows = random.permutation(np.searchsorted(sums, marks * sums[-1])).reshape(chunks, CHUNK)
        sites = jax.tree.map(lambda array: array[rows], sites)
        return sites._replace(
            x=self._shaken(sites.x, np.where(np.arange(CHUNK) % _FAR_SHAKEN, _SHAKE, _FAR_SHAKE)),
            component=random.integers(self._problem.outputs, size=rows.shape, dtype=np.int32),
            seed=self._random.uniforms(*sites.seed.shape),
        )

    def _starts(self) -> Path:
        problem, random = self._problem, self._random.host
        chunks = starting_points(problem, random, PATHS).reshape(-1, CHUNK, problem.dim)
        x = self._shaken(chunks, np.full(CHUNK, _SHAKE)).reshape(PATHS, -1)
        components = random.integers(problem.outputs, size=PATHS, dtype=np.int32)
        return LOCAL.put(Path(np.zeros(PATHS), x, components, np.ones(PATHS)))

    def _shaken(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        spread = LOCAL.put(self._is_moving * self.spread.scale)
        noise = sizes[:, None] * self._random.host.normal(size=x.shape)
        return each_chunk(functools.partial(shaken, self._placed, spread), x, noise)

    def _walked(self, policy: Policy, step: float) -> Seen:
        problem, ones, is_hot = self._problem, np.ones(PATHS), np.arange(PATHS) % _HOT == 0
        has_list = problem.intervener is not None and problem.intervener.is_listed
        seldom = _RESTARTS / self.spread.settling
        manner = Manner(
            step=step * ones,
            fineness=ones,
            starts=self._starts(),
            restarts=ones > 0,
            restart_rate=problem.timeline.is_average * seldom * ones,
            heat=np.where(is_hot, _HEAT, 1.0),
            leeway=_LEEWAY * ones,
            caprice=is_hot * has_list * seldom,
        )
        self._paths, seen = walk(policy, LOCAL.put(manner), self._paths, self._random.key())
        require_sound(seen := fetch(seen))
        return seen

    def _measure(self, seen: Seen) -> Spread:
        problem, timeline = self._problem, self._problem.timeline
        x = np.reshape(seen.site.x, (-1, problem.dim))
        charted, units = (np.asarray(own(x), float) for own in (problem.chart, problem.chart.unit))
        least = np.where(self._is_noisy, _LEAST_SCALE, 1) * self.first_scale
        scale = np.maximum(charted.std(axis=0), least)
        drift = np.mean(np.abs(np.reshape(seen.drift, x.shape)) / units, axis=0)
        variance = np.mean(np.reshape(seen.variance, x.shape) / units**2, axis=0)
        rates, events = variance / (2 * scale**2) + drift / scale, float(np.mean(seen.events))
        rates = rates[rates > 0] if rates.any() else np.array([events or 1 / self.spread.settling])
        of_ending = 0.0 if timeline.is_average else events / 2
        slowest = max(rates.min(), of_ending, timeline.has_terminal / float(problem.horizon))
        return Spread(charted.mean(axis=0), scale, 1 / max(rates.max(), slowest), 1 / slowest)


@program
def _is_moved(problem: Problem, x: Batch, shares: Batch) -> Array:
    """For each state, whether the drift, an action, or an impulse from a box of them moves it."""

    def at(x: Array, share: Scalar) -> Array:
        drift, covariance = problem.generator.tried(problem, 0.0, x, share)
        is_moved = (drift != 0) | (jnp.diag(covariance) > 0)
        if (part := problem.intervener) is not None and not part.is_listed:
            is_moved |= part.outcome(problem, 0.0, x, part.tried(share)).target != x
        return is_moved

    return jnp.any(jax.vmap(at)(x, shares), axis=0)
