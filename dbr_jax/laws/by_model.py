"""Fits the logarithm of a density in many states, at simulated points.

For a diffusion it meets the `forward` equation. For any other process it learns to tell those
points from Gaussian ones (Gutmann and Hyvärinen 2010), which is far less accurate.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from dbr_jax.collocation import fit, work
from dbr_jax.collocation.fit import CHUNK, FIRST_DAMPING, Fitted, Rows, each_chunk
from dbr_jax.collocation.model import CAPACITIES, OF_UNITS, POLYNOMIAL, Model
from dbr_jax.laws import forward
from dbr_jax.laws.clouds import simulate
from dbr_jax.laws.law import Region, covering
from dbr_jax.laws.modelled import ModelledLaw
from dbr_jax.laws.normalising import normalised
from dbr_jax.laws.sample import Sample
from dbr_jax.laws.source import Source
from dbr_jax.runtime.arrays import TINY, Batch, Scalar, State
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.tracing.traced import Traced

_CONTRASTS, _CONTRAST_CHUNKS = 6, 96  # Steps, and their chunks.
_LEAST_CURVATURE = 0.02  # Of a point's logistic loss, so that one far off has no huge row.
_EDGE_CHUNKS = 3
_MOST_ROUNDS, _FOR_CAPACITY = 80, 0.4  # The second is of the work that is left.
_PACE_WITH_TIME = 2.0  # The equation's own time then does what short steps would.
_SHORT_PACE, _OF_PATHS = 2.0, 1.5  # With more weight, their noise stalls the fit.
_ENOUGH = 0.03
_OF_PROBE, _MOST_PROBES = 2.0, 10.0  # See `collocation.check`. Its size is only estimated.
_OF_MISFIT = 3.0  # The least error, for each unit of the residual.
_OF_CONTRAST = 1.5  # Two such models share some of their error.
_FEW_STATES = 3  # In more, the points are too few for the larger one.
_APART = 0.12  # Of a state's spread: more than sampling and Euler's steps move its moments.


def solve_by_model(
    source: Source,
    region: Region,
    seed: int,
    tolerance: float | None,
    allowed: float,
    spend: Callable[[float], object],
) -> ModelledLaw:
    random, traits = Random(LOCAL, seed, Stream.DENSITY), source.problem.traits
    sample = Sample(source, region, simulate(source, random), random)
    fitter, law = _Fitter(sample, allowed, spend), None
    leaps = traits.is_nonlocal or traits.intervenes or traits.ends_paths
    is_smooth = sample.is_free.all() and sample.clouds.has_density.all()
    if is_smooth and not (leaps or traits.reads_solution):
        law = fitter.by_equation(tolerance or _ENOUGH)
    if law is None or not _agrees_with_paths(sample, law):
        law = fitter.by_contrast()
    return law if sample.clouds.has_settled else law.replace(errors=law.errors + 1)


def _agrees_with_paths(sample: Sample, law: ModelledLaw) -> bool:
    """The equation has other solutions too, and may miss a drift that jumps."""
    paths = sample.inner[-1]
    drawn = law.sample(float(sample.clouds.times[-1]), len(paths), sample.random.host)
    own, seen = (np.stack([x.mean(axis=0), x.std(axis=0)]) for x in (drawn, paths))
    return bool(np.isfinite(law.error) and (np.abs(own - seen) < _APART * seen[1]).all())


@dataclasses.dataclass
class _Fitter:
    sample: Sample
    allowed: float  # The work that is left.
    spend: Callable[[float], object]

    def by_equation(self, goal: float) -> ModelledLaw:
        model, found = self._like_gaussian(0), list[tuple[Model, np.ndarray]]()
        if not self.sample.is_nearly_gaussian:
            # The equation has false solutions with flat tails. A polynomial starts far from them.
            model = self._contrasted(model, slice(None), POLYNOMIAL)
        for capacity in range(CAPACITIES):
            before, probe = self.allowed, self._imitation(model, capacity) if capacity else model
            model = self._meeting_equation(probe)
            points = jax.tree.map(lambda array: array[0], self._equation_points(1))
            own, other = (fetch(forward.residuals(each, points)) for each in (model, probe))
            misfit, change = (np.sqrt(np.mean(a**2)) for a in (own, other - own))
            probes = _OF_PROBE * min(misfit / (change + TINY), _MOST_PROBES)
            errors = np.maximum(probes * self._distances(model, probe), _OF_MISFIT * misfit)
            found.append((model, np.nan_to_num(errors, nan=np.inf)))
            if errors.max() < goal or self.allowed < 2 * (before - self.allowed):
                break
        return normalised(self.sample, *min(found, key=lambda own: own[1].max()), is_steady=True)

    def by_contrast(self) -> ModelledLaw:
        """Two models of different capacity, each on half of the paths."""
        both = [self._contrasted(self._like_gaussian(k), slice(k, None, 2)) for k in range(2)]
        errors = _OF_CONTRAST * self._distances(*both)
        return normalised(self.sample, both[self.sample.dim <= _FEW_STATES], errors, False)

    def _step(
        self, model: Model, kinds: list[Rows], damping: float, only: Sequence[str] = ()
    ) -> Fitted:
        spent = work.of_rows(model, sum(rows.size for rows in kinds))
        self.allowed -= spent
        self.spend(spent)
        return fit.fit_step(model, kinds, damping, only)

    def _like_gaussian(self, capacity: int) -> Model:
        sample, model = self.sample, self.sample.blank(capacity)
        places, x = sample.drawn(fit.chunks_for(model))
        targets = sample.log_gaussian(places, x, is_wider=False) - np.median(sample.in_region(x)[1])
        rows = Rows.of(_imitating, (sample.clouds.times[places], x, targets))
        for _ in range(2):
            model = self._step(model, [rows], FIRST_DAMPING, ("constant", "slope", "form")).model
        return model

    def _contrast_rows(self, chunks: int, weight: float, paths: slice = slice(None)) -> Rows:
        sample = self.sample
        places, x = sample.drawn(chunks, paths)
        is_real = np.broadcast_to(np.arange(CHUNK) % 2 == 0, places.shape)
        x = np.where(is_real[..., None], x, sample.from_gaussian(places))
        is_inside, distances = sample.in_region(x)
        others = np.where(is_inside, sample.log_gaussian(places, x) - distances, np.nan)
        return Rows.of(_contrasting, (sample.clouds.times[places], x, others, is_real), weight)

    def _contrasted(self, model: Model, paths: slice, only: Sequence[str] = ()) -> Model:
        rows, damping = self._contrast_rows(_CONTRAST_CHUNKS, 1.0, paths), FIRST_DAMPING
        # One chunk is too noisy to tell what a step gains.
        rows = rows._replace(tested=jax.tree.map(np.concatenate, fetch(rows.points)))
        for _ in range(_CONTRASTS):
            model, damping, _ = self._step(model, [rows], damping, only)
        return model

    def _imitation(self, old: Model, capacity: int) -> Model:
        kept = (*OF_UNITS, *POLYNOMIAL, "readout")
        model = self.sample.blank(capacity).with_weights_of(old, kept)
        for _ in range(3):
            t, x, *_ = self._equation_points(fit.chunks_for(model))
            rows = Rows.of(_imitating, (t, x, _values(old, t, x)))
            model = self._step(model, [rows], FIRST_DAMPING / 10).model
        return model

    def _meeting_equation(self, model: Model) -> Model:
        source, least = self.sample.source, (1 - _FOR_CAPACITY) * self.allowed
        misfits, damping = list[float](), FIRST_DAMPING
        pace = fit.FIRST_PACE if source.is_stationary else _PACE_WITH_TIME
        for _ in range(_MOST_ROUNDS):
            points = self._equation_points(fit.chunks_for(model))
            earlier = _values(model, points.t, points.x)
            kinds = [Rows.of(forward.implicit_step, (points, earlier), pace), *self._edges(points)]
            only: list[str] = []
            if source.is_stationary and pace < _SHORT_PACE:
                # A false solution gains or loses mass. While this one does, the paths hold it.
                gain = min(abs(float(model.rate * np.mean(points.length))), 1)
                kinds.append(self._contrast_rows(fit.chunks_for(model), _OF_PATHS * gain / pace))
            elif source.is_stationary:
                model = model.with_rate(0.0)
                only = [name for name in model.weights if name not in ("constant", "rate")]
            model, damping, misfit = self._step(model, kinds, damping, only)
            misfits.append(misfit)
            pace = fit.next_pace(pace, misfits) if source.is_stationary else 2 * pace
            if fit.has_converged(pace, misfits) or self.allowed < least:
                break
        return model

    def _equation_points(self, chunks: int) -> forward.Point:
        sample, clouds = self.sample, self.sample.clouds
        places, x = sample.drawn(chunks)
        t, x, lengths = clouds.times[places], sample.shaken(places, x), clouds.settling[places]
        if not sample.source.is_stationary:
            between = places + sample.random.host.uniform(-0.5, 0.5, t.shape)
            t = clouds.clock.times((2 * between / (len(clouds.times) - 1) - 1).clip(-1, 1))
            lengths = np.minimum(lengths, 2 * (t - clouds.clock.origin))
        scales, read = sample.scales(places, x), functools.partial(forward.points, self._source)
        points = each_chunk(read, t, x, scales, lengths)
        # Where the drift is strong, the terms are large, and a residual is soon carried away.
        speeds = lengths * np.linalg.norm(points.drift / scales, axis=2)
        return points._replace(weight=1 / (1 + (speeds / (2 * np.median(speeds) + 1)) ** 2))

    def _edges(self, points: forward.Point) -> list[Rows]:
        """Any walls, and the start. Soon after one at a point, the law is nearly Gaussian."""
        sample, source, found = self.sample, self.sample.source, []
        if sample.region.levels:
            near = jax.tree.map(lambda array: array[: 1 + _EDGE_CHUNKS], points)
            read = functools.partial(forward.on_walls, self._source)
            walls = each_chunk(read, near, sample.random.uniforms(*near.t.shape))
            found.append(Rows.of(forward.no_flux, walls))
        if not source.is_stationary:
            places, x = sample.drawn(_EDGE_CHUNKS, place=0)
            x = sample.shaken(places, x)
            targets = sample.log_gaussian(places, x, is_wider=False)
            if source.log_start is not None:
                read = functools.partial(_relative_start, source.log_start, source.problem.x0)
                targets = each_chunk(read, x)
            found.append(Rows.of(forward.at_start, (sample.clouds.times[places], x, targets)))
        return found

    @functools.cached_property
    def _source(self) -> Source:
        return LOCAL.put(self.sample.source)

    def _distances(self, model: Model, other: Model) -> np.ndarray:
        """At each time, but for a constant."""
        found = []
        for t, seen in zip(np.unique(self.sample.clouds.times), self.sample.inner, strict=False):
            x, times = np.resize(seen, (4, CHUNK, self.sample.dim)), np.full((4, CHUNK), t)
            gaps = _values(model, times, x) - _values(other, times, x)
            found.append(covering(gaps - np.median(gaps), np.ones(gaps.shape)))
        return np.array(found)


def _imitating(model: Model, point: tuple[Scalar, State, Scalar]) -> Scalar:
    t, x, target = point
    return model(t, x)[0] - target


def _contrasting(weight: Scalar, model: Model, point: tuple) -> Scalar:
    """A row of Newton's method for logistic regression."""
    t, x, log_gaussian, is_real = point
    odds = model(t, x)[0] - log_gaussian
    fixed = jax.lax.stop_gradient(odds)
    chance = jax.nn.sigmoid(fixed)
    root = jnp.sqrt(jnp.maximum(chance * (1 - chance), _LEAST_CURVATURE))
    return weight * (root * (odds - fixed) + (chance - is_real) / root)


def _values(model: Model, t: Batch, x: Batch) -> np.ndarray:
    return each_chunk(functools.partial(fit.values, model), t, x)[..., 0]


@program
def _relative_start(log_start: Traced, x0: State, x: Batch) -> Batch:
    return jax.vmap(lambda x: (log_start(x) - log_start(x0)).reshape(()))(x)
