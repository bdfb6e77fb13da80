"""The mean of a payoff that few paths collect, by sequential Monte Carlo on their noise.

With φ the law of the noise, p the payoff and q any Gaussian, particles pass through the laws
q^(1 − β) (φ |p|)^β from β = 0 to 1, and the product of their mean weights is E|p| (Del Moral,
Doucet and Jasra 2006). The first q is wide, so that it finds a payoff with no slope. Each later one
is fitted to the particles, as in the cross-entropy method, after which few stages are needed.

Only a few slow waves of each noise are tilted. Their amplitudes are the particles' coordinates.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dbr_jax.checking import payoffs, plain
from dbr_jax.checking.answer import Answer
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.stepping.problem import Problem

RARE = 0.1  # A `Profile.share_of_paths` below this makes plain paths wasteful.
_UNSEEN = 3e-3  # So does a far tail with this share of the answer.
_GOAL = 8e-3  # A relative error.
_MISSED_MODES = 5e-3  # Of the answer: what may lie in modes too light to keep any particle.
_PARTICLES, _NUMBERS = (512, 4096), 2**21  # The second is for the noise of them all.
_MOST_NUMBERS = 2**26
_COORDINATES, _WAVES = 32, (2, 8)
_MOST_CORRELATED = 256  # Coordinates. More are taken as independent.
# Deviations for the search, of each noise and of all of them together. A small target needs less.
_SEARCHES = ((3, 0), (6, 0), (1, 0), (1, 2), (12, 0), (0.4, 0), (2, 6), (0.1, 0))
_SEARCH_TURNS, _ENOUGH_HITS = 6, 32
_EFFECTIVE_SHARE = 0.3  # Of the particles, after one stage's weights.
_MOST_STAGES, _MOST_MOVES, _ACCEPTANCE = 100, 8, 0.35
_ADAPTING_ROUNDS, _ROUNDS = 2, (8, 400)
_OUTLIERS, _REACH = 8, 2.5  # So many far particles are each brought within so many deviations.


class _Gaussian(NamedTuple):
    mean: np.ndarray
    deviations: np.ndarray
    axes: np.ndarray | None = None  # As columns. `None` stands for the coordinates themselves.

    def point(self, standard: np.ndarray) -> np.ndarray:
        scaled = standard * self.deviations
        return self.mean + (scaled if self.axes is None else scaled @ self.axes.T)

    def standard(self, points: np.ndarray) -> np.ndarray:
        offsets = points - self.mean
        return (offsets if self.axes is None else offsets @ self.axes) / self.deviations

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return -np.sum(self.standard(points) ** 2, axis=1) / 2 - np.log(self.deviations).sum()

    @classmethod
    def fitted(cls, points: np.ndarray) -> "_Gaussian":
        """With tails that reach the lighter modes, and beyond an edge at which the points crowd."""
        (count, size), mean = points.shape, points.mean(axis=0)
        offsets = points - mean

        def of(variances: np.ndarray, axes: np.ndarray | None) -> "_Gaussian":
            variances = np.maximum(variances, 1e-12)
            wider = np.maximum(variances, np.minimum(np.sqrt(variances), 10 * variances))
            return cls(mean, np.sqrt(wider), axes)

        if size > _MOST_CORRELATED:
            return of(offsets.var(axis=0), None)
        covariance = offsets.T @ offsets / count
        for _ in range(_OUTLIERS):
            fit = of(*np.linalg.eigh(covariance))
            squares = np.sum(fit.standard(points) ** 2, axis=1)
            if squares.max() < size + 5 * (2 * size) ** 0.5 + 4 * _REACH**2:
                break
            covariance += np.outer(*[offsets[squares.argmax()] / _REACH] * 2)
        return fit


class _Particles(NamedTuple):
    coordinates: np.ndarray  # (count, waves · m)
    rest: np.ndarray  # (count, half steps, m): noise, of which the waves' part is not read.
    uniforms: np.ndarray  # (count, half steps, draws). They stay with a particle.
    payoffs: np.ndarray  # (count, grids, n)

    @property
    def sizes(self) -> np.ndarray:
        return np.nan_to_num(np.abs(self.payoffs).sum(axis=(1, 2)), posinf=0)


def applies(problem: Problem, plan: Plan, answer: Answer) -> bool:
    size, profile = np.abs(answer.value).max(), plan.profile
    is_rare = profile.share_of_paths < RARE or profile.unseen > _UNSEEN * size
    is_small = 2 * len(plan.times) * problem.noises * _PARTICLES[0] < _MOST_NUMBERS
    is_poor = answer.error >= min(_GOAL * size, plan.config.tolerance or np.inf)
    return bool(payoffs.is_linear(problem, plan) and is_rare and is_small and is_poor)


def solve(
    problem: Problem, plan: Plan, answer: Answer, spend: Callable[[float], bool]
) -> Answer | None:
    """`None` if no path finds anything. `spend` takes work, and says whether more may follow."""
    sampler = _Sampler(problem, plan, spend)
    if (start := sampler.search()) is None:
        return None
    proposal, particles = start
    seen, means = [], []
    for _ in range(_ADAPTING_ROUNDS):
        particles = sampler.anneal(proposal, particles, must_mix=True)[1]
        seen.append(particles.coordinates)
        proposal = _Gaussian.fitted(np.concatenate(seen))
        particles = sampler.draw(proposal)
    for rounds in range(1, _ROUNDS[1] + 1):
        means.append(sampler.anneal(proposal, particles)[0])
        if rounds >= _ROUNDS[0]:
            found = plain.conclude(np.array(means), plan, answer)
            goal = min(_GOAL * np.abs(found.value).max(), (plan.config.tolerance or np.inf) / 2)
            if found.parts["sampling"] < goal or not sampler.may_go_on:
                break
        particles = sampler.draw(proposal)
    return dataclasses.replace(
        found,
        regression=_MISSED_MODES * np.abs(found.value),
        tilt=sampler.mean_drift(proposal),
    )


class _Sampler:
    def __init__(self, problem: Problem, plan: Plan, spend: Callable[[float], bool]) -> None:
        self._problem, self._spend, self.may_go_on = problem, spend, True
        self._random = np.random.default_rng(key_data(plan.config.seed, Stream.RARE))
        grid = payoffs.Payoffs(problem, plan, 1)
        numbers = grid.steps * grid.halves * problem.noises
        self._count = int(np.clip(2 ** int(np.log2(_NUMBERS / numbers)), *_PARTICLES))
        self._payoffs = payoffs.Payoffs(problem, plan, self._count)
        self._horizon, lengths = (
            grid.times[-1],
            np.diff(grid.times).repeat(grid.halves) / grid.halves,
        )
        left = 1 - (np.cumsum(lengths) - lengths / 2) / self._horizon
        # A process that forgets is best pushed at the end.
        memory = plan.profile.process_rate * self._horizon
        waves = [np.cos(np.pi * order * left) for order in range(_WAVES[1])]
        waves[1:1] = [np.exp(-memory * left)] * (memory > 1)
        count = int(np.clip(_COORDINATES // problem.noises, *_WAVES))
        basis = np.linalg.qr(np.sqrt(lengths)[:, None] * np.transpose(waves[:count]))[0]
        self._waves = (basis * np.sign(basis[:, :1].sum())).astype(problem.x0.dtype)
        self._size = self._waves.shape[1] * problem.noises

    def mean_drift(self, proposal: _Gaussian) -> np.ndarray:
        return proposal.mean[: self._problem.noises] / np.sqrt(self._horizon)

    def search(self) -> tuple[_Gaussian, _Particles] | None:
        best, most = None, 0
        for index, proposal in enumerate(self._wide_proposals()):
            particles = self.draw(proposal)
            if (hits := np.count_nonzero(particles.sizes)) > most:
                best, most = (proposal, particles), hits
            if most >= _ENOUGH_HITS or (index >= len(_SEARCHES) and not self.may_go_on):
                break
        return best

    def draw(self, proposal: _Gaussian) -> _Particles:
        shape = (self._count, len(self._waves))
        coordinates = proposal.point(self._random.standard_normal((self._count, self._size)))
        uniforms = self._random.random((*shape, self._problem.draws), self._waves.dtype)
        return self._evaluated(coordinates, self._normals(), uniforms)

    def anneal(
        self, proposal: _Gaussian, particles: _Particles, must_mix: bool = False
    ) -> tuple[np.ndarray, _Particles]:
        """An estimate of the mean payoff on each grid, and particles with the law φ |p|."""

        def log_ratio(particles: _Particles) -> np.ndarray:
            own = -np.sum(particles.coordinates**2, axis=1) / 2
            return np.log(particles.sizes) + own - proposal.log_density(particles.coordinates)

        power, log_mean, step, mean = 0.0, 0.0, 0.7, np.zeros(particles.payoffs.shape[1:])
        for stage in range(_MOST_STAGES if particles.sizes.any() else 0):
            ratios, left = log_ratio(particles), 1 - power
            rise = left if stage == _MOST_STAGES - 1 else _next_rise(ratios, left)
            weights = special.softmax(rise * ratios)
            log_mean += special.logsumexp(rise * ratios) - np.log(self._count)
            if rise == left:
                shares = np.nan_to_num(
                    particles.payoffs / particles.sizes[:, None, None], posinf=0, neginf=0
                )
                mean = np.exp(log_mean) * np.tensordot(weights, shares, 1)
                if not must_mix:
                    break
            power += rise
            marks = (np.arange(self._count) + self._random.random()) / self._count
            rows = np.searchsorted(np.cumsum(weights), marks).clip(max=np.flatnonzero(weights)[-1])
            particles = _Particles(*(array[rows] for array in particles))

            def log_target(particles: _Particles, power: float = power) -> np.ndarray:
                return proposal.log_density(particles.coordinates) + power * log_ratio(particles)

            is_varied = len(np.unique(rows)) > 4 * min(self._size, _COORDINATES)
            reference = _Gaussian.fitted(particles.coordinates) if is_varied else proposal
            particles, step = self._mixed(particles, log_target, reference, step, 1 + must_mix)
            if rise == left:
                break
        return mean, particles

    def _mixed(
        self,
        particles: _Particles,
        log_target: Callable[[_Particles], np.ndarray],
        reference: _Gaussian,
        step: float,
        thoroughness: int,
    ) -> tuple[_Particles, float]:
        """Preconditioned Crank–Nicolson moves (Cotter, Roberts, Stuart and White 2013)."""
        moved = 0.0
        for _ in range(_MOST_MOVES):
            kept, standard = (1 - step**2) ** 0.5, reference.standard(particles.coordinates)
            standard = kept * standard + step * self._random.standard_normal(standard.shape)
            rest = kept * particles.rest + step * self._normals()
            tried = self._evaluated(reference.point(standard), rest, particles.uniforms)
            old, new = (
                log_target(p) - reference.log_density(p.coordinates) for p in (particles, tried)
            )
            is_taken = np.log(self._random.random(self._count)) < new - old
            for array, other in zip(particles, tried, strict=True):
                array[is_taken] = other[is_taken]
            step = min(step * float(np.exp(3 * (is_taken.mean() - _ACCEPTANCE))), 1.0)
            if (moved := moved + is_taken.mean()) > 1.5 * _ACCEPTANCE * thoroughness:
                break
        return particles, step

    def _wide_proposals(self) -> Iterator[_Gaussian]:
        """The first wave alone, and then all of them."""
        m, zeros = self._problem.noises, np.zeros(self._size)
        for turn, (each, together) in itertools.product(range(_SEARCH_TURNS), _SEARCHES):
            variances = np.where((np.arange(self._size) < m) | (turn % 2 == 1), each**2, 1.0)
            if not together:
                yield _Gaussian(zeros, np.sqrt(variances))
            elif self._size <= _MOST_CORRELATED:
                common = together * (np.arange(self._size) < m)
                variances, axes = np.linalg.eigh(np.diag(variances) + np.outer(common, common))
                yield _Gaussian(zeros, np.sqrt(variances), axes)

    def _normals(self) -> np.ndarray:
        shape = (self._count, len(self._waves), self._problem.noises)
        return self._random.standard_normal(shape, self._waves.dtype)

    def _evaluated(
        self, coordinates: np.ndarray, rest: np.ndarray, uniforms: np.ndarray
    ) -> _Particles:
        waves, grid = self._waves, self._payoffs
        amplitudes = coordinates.reshape(self._count, -1, self._problem.noises).astype(waves.dtype)
        noise = rest + waves @ (amplitudes - waves.T @ rest)

        def by_step(array: np.ndarray) -> np.ndarray:
            return array.swapaxes(0, 1).reshape(grid.steps, grid.halves, *array.shape[::2])

        draws = by_step(uniforms) if uniforms.size else [None] * grid.steps
        collected = grid(zip(by_step(noise), draws, strict=True))
        self.may_go_on = self._spend(2 * self._count * grid.work_per_path)
        return _Particles(coordinates, rest, uniforms, collected.swapaxes(0, 1).copy())


def _next_rise(log_ratios: np.ndarray, left: float) -> float:
    """Of β: the largest after which enough of the particles that collect anything still count."""
    ratios = log_ratios[np.isfinite(log_ratios)]

    def surplus(rise: float) -> float:
        return 1 / np.sum(special.softmax(rise * ratios) ** 2) - _EFFECTIVE_SHARE * len(ratios)

    return left if surplus(left) >= 0 else max(optimize.brentq(surplus, 0, left, rtol=1e-2), 1e-12)
