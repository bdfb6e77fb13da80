"""Fits the logarithm v of a density in many states, at simulated points.

It first learns to tell those points from Gaussian ones (Gutmann and Hyvärinen 2010), which takes any
process. For a diffusion it then meets Fokker and Planck's equation, which is far more accurate:

    v_t = a : (∇²v + ∇v ∇vᵀ) + (2 div a − μ)·∇v + div div a − div μ,    with a = σσᵀ / 2.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import linalg, optimize, special

from dbr_jax.collocation import work
from dbr_jax.collocation.fit import (
    CHUNK,
    FIRST_DAMPING,
    FIRST_PACE,
    Rows,
    fit_step,
    has_converged,
    next_pace,
)
from dbr_jax.collocation.model import (
    CAPACITIES,
    MOST_TURNED,
    OF_UNITS,
    POLYNOMIAL,
    Frame,
    Model,
    Sizes,
)
from dbr_jax.dynamics.chart import Chart, Logarithm
from dbr_jax.errors import InputError
from dbr_jax.laws import forward, langevin
from dbr_jax.laws.clouds import Clouds, simulate
from dbr_jax.laws.law import Region, covering
from dbr_jax.laws.modelled import ModelledLaw
from dbr_jax.laws.source import Source
from dbr_jax.numerics.independent_axes import independent_axes, negentropy
from dbr_jax.runtime.arrays import Batch, Scalar, State, Tree
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream

_MOST_VALUES = 64  # Of a discrete state.
_FRAME_TERMS = 6
_WIDER = 1.2  # The Gaussian, beside the points.
_CONTRASTS, _CONTRAST_CHUNKS = 6, 96  # Steps, and their chunks.
_NEARLY_GAUSSIAN = 0.005  # The negentropy of a state.
_ROWS_PER_WEIGHT, _LEAST_CHUNKS = 3, 8
_SHAKE, _FAR_SHAKEN, _FAR_SHAKE = 0.15, 8, 0.5  # In scales: of all points, and of one in so many.
_MOST_ROUNDS = 80
_ENOUGH = 0.03
_KEPT = 4096  # Points of each time.
_NORMALISED_TIMES, _NORMALISED_POINTS = 5, 2**16
_OF_PROBE, _MOST_PROBES = 2.0, 10.0  # Its size is only estimated.
_OF_MISFIT = 1.5  # The least error, for each unit of the residual.
_OF_CONTRAST = 1.5  # Two such models share some of their error.
_FEW_STATES = 3  # In more, the points are too few for the larger one.
_OF_NOISE = 3.0  # Standard errors. Points that began alike are not quite independent.
_APART = 0.12  # Of a state's spread: more than sampling and Euler's steps move its moments.


class _Gaussian(NamedTuple):
    """In the chart, for the continuous states. The others are drawn from their own shares."""

    mean: np.ndarray
    root: np.ndarray
    modes: np.ndarray
    shares: np.ndarray


def solve_by_model(
    source: Source, region: Region, seed: int, tolerance: float | None, allowed: float, spend: Callable[[float], object]
) -> ModelledLaw:
    random = Random(LOCAL, seed, Stream.DENSITY)
    fitter = _Fitter(source, region, simulate(source, random), random, allowed, spend)
    law = fitter.by_equation(tolerance or _ENOUGH) if fitter.has_equation else None
    if law is None or not fitter.agrees_with_paths(law):
        law = fitter.by_contrast()
    return law if fitter.clouds.has_settled else law.replace(errors=law.errors + 1)


@dataclasses.dataclass
class _Fitter:
    source: Source
    region: Region
    clouds: Clouds
    random: Random
    allowed: float
    spend: Callable[[float], object]

    def __post_init__(self) -> None:
        problem, clouds = self.source.problem, self.clouds
        each = [np.unique(own.astype(np.float32)) for own in clouds.x[-1].T]
        values = tuple(own if len(own) <= _MOST_VALUES else own[:0] for own in each)
        self._is_free = np.array([not len(own) for own in values])
        if not self._is_free.any() or clouds.has_density.mean(axis=1).min() < 0.02:
            raise InputError("the law has no density: its paths do not spread, or hardly any stay inside")
        is_positive = np.append(np.broadcast_to(problem.dynamics.positive, problem.dim), [False] * (self.source.regimes > 1)).astype(bool)
        self.region = self.region.replace(values=values, is_positive=is_positive & self._is_free)
        is_logarithmic = is_positive.all() and clouds.x[clouds.has_density].min() > 0
        self._chart, self._dim = Logarithm() if is_logarithmic else Chart(), len(values)
        self._inner = [x[own] for x, own in zip(clouds.x, clouds.has_density, strict=True)]
        charted = [np.log(x) if is_logarithmic else x for x in self._inner]
        self._gaussians = list(map(self._gaussian, charted))
        count = 1 if self.source.is_stationary else _FRAME_TERMS
        terms = np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, len(charted)), count - 1)
        scales = [np.where(x.std(axis=0) > 0, x.std(axis=0), 1) for x in charted]
        self._centre, self._log_scale = (np.linalg.lstsq(terms, np.array(a))[0] for a in ([x.mean(axis=0) for x in charted], np.log(scales)))
        self._scales = np.exp(terms @ self._log_scale)
        self._standard = np.concatenate([(x - c) / s for x, c, s in zip(charted, terms @ self._centre, self._scales, strict=True)])
        self._axes = np.eye(self._dim)
        if 1 < self._dim <= MOST_TURNED and self._is_free.all():
            self._axes = independent_axes(self._standard[-4 * clouds.x.shape[1] :])

    @property
    def has_equation(self) -> bool:
        traits = self.source.problem.traits
        is_local = not (traits.is_nonlocal or traits.intervenes or traits.ends_paths or traits.reads_solution)
        return is_local and self._is_free.all() and self.clouds.has_density.all()

    def by_equation(self, goal: float) -> ModelledLaw:
        model, best = self._first_guess(), None
        for capacity in range(CAPACITIES):
            before = self.allowed
            probe = model if capacity == 0 else self._imitation(model, capacity)
            model = self._meeting_equation(probe)
            chunk = jax.tree.map(lambda a: a[0], self._equation_points(1, 0.0))
            own, other = (fetch(forward.residuals(each, chunk)) for each in (model, probe))
            misfit, change = (np.sqrt(np.mean(a**2)) for a in (own, other - own))
            errors = _OF_PROBE * min(misfit / (change + 1e-30), _MOST_PROBES) * self._distances(model, probe)
            errors = np.maximum(errors, _OF_MISFIT * misfit)
            if best is None or errors.max() < best[1].max():
                best = model, errors
            if errors.max() < goal or self.allowed < 2 * (before - self.allowed):
                break
        assert best is not None
        return self._concluded(*best, is_steady=True)

    def by_contrast(self) -> ModelledLaw:
        """Two models of different capacity, each on half of the paths."""
        first, second = (self._contrasted(self._like_gaussian(k), slice(k, None, 2)) for k in range(2))
        model = second if self._dim <= _FEW_STATES else first
        return self._concluded(model, _OF_CONTRAST * self._distances(first, second), is_steady=False)

    def agrees_with_paths(self, law: ModelledLaw) -> bool:
        """The equation has other solutions too, and misses a drift that jumps."""
        drawn = law.sample(float(self.clouds.times[-1]), len(self._inner[-1]), self.random.host)
        own, seen = (np.stack([x.mean(axis=0), x.std(axis=0)]) for x in (drawn, self._inner[-1]))
        return bool(np.isfinite(law.error) and (np.abs(own - seen) < _APART * seen[1]).all())

    def _blank(self, capacity: int) -> Model:
        sizes = Sizes.of(capacity, self._dim, 1, not self.source.is_stationary)
        frame = Frame.of(self._centre, self._log_scale, self.clouds.clock, self._standard, sizes.knots, 1.0, self._axes)
        return fetch(LOCAL.put(Model.zero(sizes, frame, self._chart, 1, self.random.host).with_axes(self._axes)))

    def _fitted(self, model: Model, damping: float, *kinds: tuple[Callable[..., Scalar], Tree], is_tested: bool = True, only: Sequence[str] = ()) -> tuple[Model, float, float]:
        rows = [Rows(Partial(f), *(jax.tree.map(lambda a, s=s: a[s], points) for s in (slice(1, None), 0))) for f, points in kinds]
        count = sum(len(jax.tree.leaves(points)[0]) for _, points in kinds) * CHUNK
        spent = work.of_algebra(model, count) + 4 * model.count * count
        self.allowed -= spent
        self.spend(spent)
        if not is_tested:  # One chunk is too noisy to tell what a step gains.
            rows = [own._replace(tested=jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), own.points)) for own in rows]
        return fit_step(model, LOCAL.put(rows), damping, only)

    def _drawn(self, chunks: int, paths: slice = slice(None), time: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The places of some times, and a point of each."""
        random, has_density = self.random.host, self.clouds.has_density[:, paths]
        if time is not None:
            has_density = has_density & (np.arange(len(has_density)) == time)[:, None]
        shares = has_density / (has_density.sum(axis=1, keepdims=True) + 1e-300)
        marks = (np.arange(chunks * CHUNK) + random.random()) / (chunks * CHUNK)
        rows = random.permutation(np.searchsorted(np.cumsum(shares) / shares.sum(), marks)).reshape(chunks, CHUNK)
        return rows // has_density.shape[1], self.clouds.x[:, paths].reshape(-1, self._dim)[rows]

    def _gaussian(self, charted: np.ndarray) -> _Gaussian:
        free = charted[:, self._is_free]
        modes, counts = np.unique(charted[:, ~self._is_free].astype(np.float32), axis=0, return_counts=True)
        return _Gaussian(free.mean(axis=0), langevin.root_of(free, np.ones(free.shape[1])), modes, counts / counts.sum())

    def _from_gaussian(self, places: np.ndarray) -> np.ndarray:
        x, random = np.zeros((*places.shape, self._dim)), self.random.host
        for place, own in enumerate(self._gaussians):
            count = np.sum(places == place)
            drawn = np.zeros((count, self._dim))
            drawn[:, self._is_free] = own.mean + self._widening * random.normal(size=(count, len(own.mean))) @ own.root.T
            drawn[:, ~self._is_free] = own.modes[random.choice(len(own.modes), count, p=own.shares)]
            x[places == place] = drawn
        return np.exp(x) if self._chart.logarithmic else x

    @property
    def _widening(self) -> float:
        return 1 + (_WIDER - 1) * min(3 / self._dim**0.5, 1)

    def _log_gaussian(self, places: np.ndarray, x: np.ndarray, widening: float | None = None) -> np.ndarray:
        charted = np.log(x) if self._chart.logarithmic else x
        logs = -charted.sum(axis=-1) * self._chart.logarithmic
        for place, own in enumerate(self._gaussians):
            root, at = (widening or self._widening) * own.root, charted[places == place]
            scores = linalg.solve_triangular(root, (at[:, self._is_free] - own.mean).T, lower=True)
            shares = (at[:, None, ~self._is_free].astype(np.float32) == own.modes).all(axis=2) @ own.shares
            logs[places == place] += np.log(shares + 1e-6) - np.sum(scores**2, axis=0) / 2 - np.log(2.5066283 * root.diagonal()).sum()
        return logs

    def _first_guess(self) -> Model:
        """The equation has false solutions with flat tails, and a polynomial starts far from them."""
        model, late = self._like_gaussian(0), self._standard[-self.clouds.x.shape[1] :]
        if negentropy(late @ self._axes.T) < _NEARLY_GAUSSIAN * self._dim:
            return model
        return self._contrasted(model, slice(None), POLYNOMIAL)

    def _like_gaussian(self, capacity: int) -> Model:
        (places, x), model = self._drawn(2 * _LEAST_CHUNKS), self._blank(capacity)
        distances = _each_chunk(functools.partial(_in_region, self.region), x)[1]
        points = (self.clouds.times[places], x, self._log_gaussian(places, x, 1.0) - np.median(distances))
        for _ in range(2):
            model = self._fitted(model, FIRST_DAMPING, (_imitating, points), only=("constant", "slope", "form"))[0]
        return model

    def _contrasted(self, model: Model, paths: slice, only: Sequence[str] = ()) -> Model:
        (places, x), damping = self._drawn(_CONTRAST_CHUNKS, paths), FIRST_DAMPING
        is_real = np.broadcast_to(np.arange(CHUNK) % 2 == 0, places.shape)
        x = np.where(is_real[..., None], x, self._from_gaussian(places))
        is_inside, distances = _each_chunk(functools.partial(_in_region, self.region), x)
        targets = np.where(is_inside, self._log_gaussian(places, x) - distances, np.nan)
        points = (self.clouds.times[places], x, targets, is_real)
        for _ in range(_CONTRASTS):
            model, damping, _ = self._fitted(model, damping, (_contrasting, points), is_tested=False, only=only)
        return model

    def _imitation(self, old: Model, capacity: int) -> Model:
        model = self._blank(capacity).with_weights_of(old, (*OF_UNITS, *POLYNOMIAL, "readout"))
        for _ in range(3):
            points = self._equation_points(self._chunks(model), _SHAKE)
            targets = _each_chunk(functools.partial(_values, old), points.t, points.x)
            model = self._fitted(model, FIRST_DAMPING / 10, (_imitating, (points.t, points.x, targets)))[0]
        return model

    def _chunks(self, model: Model) -> int:
        return max(_ROWS_PER_WEIGHT * model.count // CHUNK + 1, _LEAST_CHUNKS) + 1

    def _shaken(self, places: np.ndarray, x: np.ndarray, shake: float) -> np.ndarray:
        """Along the points' own correlations. Those that would leave the domain stay."""
        noise = shake * self.random.host.normal(size=x.shape)
        noise[:, ::_FAR_SHAKEN] *= _FAR_SHAKE / _SHAKE
        moves = np.einsum("cpij,cpj->cpi", np.array([own.root for own in self._gaussians], np.float32)[places], noise)
        moved = x * np.exp(moves) if self._chart.logarithmic else x + moves
        return np.where(_each_chunk(functools.partial(_in_region, self.region), moved)[0][..., None], moved, x)

    def _equation_points(self, chunks: int, shake: float) -> forward.Point:
        (places, x), clouds = self._drawn(chunks), self.clouds
        t, x = clouds.times[places], self._shaken(places, x, shake)
        if not self.source.is_stationary:
            readings = np.linspace(-1, 1, len(clouds.times))[places]
            t = clouds.clock.times((readings + self.random.host.uniform(-1, 1, t.shape) / (len(clouds.times) - 1)).clip(-1, 1))
        lengths = np.minimum(clouds.settling[places], np.inf if self.source.is_stationary else 2 * (t - clouds.clock.origin))
        scales = self._scales[places] * (x if self._chart.logarithmic else 1)
        points = _each_chunk(functools.partial(forward.points, LOCAL.put(self.source)), t, x, scales, lengths)
        # Where the drift is strong, the terms are large, and a residual is soon carried away.
        speeds = lengths * np.linalg.norm(points.drift / scales, axis=2)
        return points._replace(weight=1 / (1 + (speeds / (2 * np.median(speeds) + 1)) ** 2))

    def _meeting_equation(self, model: Model) -> Model:
        misfits, damping, pace, least = list[float](), FIRST_DAMPING, FIRST_PACE if self.source.is_stationary else 2.0, self.allowed * 0.6
        for _ in range(_MOST_ROUNDS):
            points = self._equation_points(self._chunks(model), _SHAKE)
            earlier = _each_chunk(functools.partial(_values, model), points.t, points.x)
            kinds: list[tuple] = [(forward.implicit_step, (points, earlier, np.full(earlier.shape, pace)))]
            if self.region.levels:
                some = jax.tree.map(lambda a: a[:4], points)
                shares = self.random.uniforms(*some.t.shape)
                kinds.append((forward.no_flux, _each_chunk(functools.partial(forward.on_walls, LOCAL.put(self.source)), some, shares)))
            if not self.source.is_stationary:
                kinds.append((forward.at_start, self._start_points()))
            model, damping, misfit = self._fitted(model, damping, *kinds)
            if self.source.is_stationary:
                rise = np.mean(fetch(_values(model, *LOCAL.put((points.t[0], points.x[0])))) - earlier[0])
                model = model.levelled(rise, pace * points.length[0, 0])
            misfits.append(misfit)
            pace = next_pace(pace, misfits) if self.source.is_stationary else 2 * pace
            if has_converged(pace, misfits) or self.allowed < least:
                break
        return model

    def _start_points(self) -> tuple[np.ndarray, ...]:
        """Soon after its start at a point, the law is the Gaussian with its moments."""
        places, x = self._drawn(3, time=0)
        x = self._shaken(places, x, _SHAKE)
        targets = self._log_gaussian(places, x, 1.0)
        if (log_start := self.source.log_start) is not None:
            targets = _each_chunk(functools.partial(_of_start, log_start), x)
            targets = targets - float(log_start(self.source.problem.x0).reshape(()))
        return self.clouds.times[places], x, targets

    def _distances(self, model: Model, other: Model) -> np.ndarray:
        """At each time, but for a constant."""
        found = []
        for t, x in zip(np.unique(self.clouds.times), self._inner, strict=False):
            x = np.resize(x, (4, CHUNK, self._dim))
            gaps = np.subtract(*(_each_chunk(functools.partial(_values, each), np.full(x.shape[:2], t), x) for each in (model, other)))
            found.append(covering(gaps - np.median(gaps), np.ones(gaps.shape)))
        return np.array(found)

    def _concluded(self, model: Model, errors: np.ndarray, is_steady: bool) -> ModelledLaw:
        """Normalises it. `is_steady` says that its mass changes only slowly with time."""
        clouds, count = self.clouds, 1 if self.source.is_stationary else len(self.clouds.times)
        rows = [np.resize(np.flatnonzero(own), _KEPT) for own in clouds.is_alive[:count]]
        low, high = self._standard.min(axis=0), self._standard.max(axis=0)
        on_limit = 1 - clouds.has_density.reshape(count, -1).mean(axis=1)
        law = ModelledLaw(
            region=self.region,
            times=clouds.times[:count],
            errors=np.zeros(count),
            on_limit=on_limit,
            model=model,
            offsets=np.zeros(count),
            reach=np.stack([low - _FAR_SHAKE, high + _FAR_SHAKE]),
            points=np.array([x[own] for x, own in zip(clouds.x, rows, strict=False)], np.float32),
            has_density=np.array([x[own] for x, own in zip(clouds.has_density, rows, strict=False)]),
        )
        places = np.unique(np.linspace(0, count - 1, _NORMALISED_TIMES).round().astype(int))
        logs, noises = np.transpose([self._log_mass(law, place) for place in places])
        inside = np.log1p(-on_limit)
        if not is_steady:
            offsets = inside - np.interp(np.arange(count), places, logs)
        else:
            offsets = inside - np.polynomial.Polynomial.fit(places, logs, min(len(places) - 1, 2), domain=[-1, count])(np.arange(count))
        drift = np.abs(offsets[places] - inside[places] + logs).max()
        of_mass = 2 * np.sqrt(on_limit / (1 - on_limit) / clouds.x.shape[1])
        return law.replace(offsets=offsets, errors=errors + _OF_NOISE * noises.max() + drift + of_mass)

    def _log_mass(self, law: ModelledLaw, place: int) -> tuple[float, float]:
        """Of the model at one time, and its standard error, by bridge sampling (Meng and Wong 1996)."""
        t, x = float(law.times[place]), np.concatenate(self._inner) if self.source.is_stationary else self._inner[place]
        places = np.full(_NORMALISED_POINTS // min(len(law.times), 4), place)
        root, x = langevin.root_of(x, self._is_free), np.resize(x, (len(places), self._dim))
        ratios = []
        for x in (law.mixed(t, x, root, self.random), self._from_gaussian(places)):
            logs = _each_chunk(functools.partial(_log_pdf, law, LOCAL.put(t)), x.reshape(-1, CHUNK, self._dim)).ravel()
            ratios.append(np.nan_to_num(logs - self._log_gaussian(places, x), nan=-1e3).clip(-1e6, 1e6))

        def shares(log_mass: float) -> list[np.ndarray]:
            return [special.expit(log_mass - ratios[0]), special.expit(ratios[1] - log_mass)]

        found = optimize.brentq(lambda m: np.subtract(*(own.mean() for own in shares(m))), -2e6, 2e6)
        return found, float(np.sqrt(sum(own.var() / (own.mean() ** 2 + 1e-300) for own in shares(found)) / len(places)))


def _each_chunk(function: Callable[..., Tree], *arrays: Tree) -> Tree:
    count = len(jax.tree.leaves(arrays)[0])
    found = fetch([function(*LOCAL.put(jax.tree.map(lambda a, k=k: a[k], arrays))) for k in range(count)])
    return jax.tree.map(lambda *each: np.stack(each), *found)


def _imitating(model: Model, point: tuple[Scalar, State, Scalar]) -> Scalar:
    t, x, target = point
    return model(t, x)[0] - target


def _contrasting(model: Model, point: tuple) -> Scalar:
    """A row of Newton's method for logistic regression."""
    t, x, log_gaussian, is_real = point
    odds = model(t, x)[0] - log_gaussian
    fixed = jax.lax.stop_gradient(odds)
    chance = jax.nn.sigmoid(fixed)
    root = jnp.sqrt(jnp.maximum(chance * (1 - chance), 0.02))
    return root * (odds - fixed) + (chance - is_real) / root


@program
def _values(model: Model, t: Batch, x: Batch) -> Batch:
    return jax.vmap(model)(t, x)[:, 0]


@program
def _of_start(log_start: Tree, x: Batch) -> Batch:
    return jax.vmap(log_start)(x).reshape(-1)


@program
def _in_region(region: Region, x: Batch) -> tuple[Batch, Batch]:
    return jax.vmap(lambda x: (region.contains(x), region.log_distance(x)))(x)


@program
def _log_pdf(law: ModelledLaw, t: Scalar, x: Batch) -> Batch:
    return jax.vmap(lambda x: jnp.where(law.region.contains(x), law.log_pdf(t, x), -jnp.inf))(x)
