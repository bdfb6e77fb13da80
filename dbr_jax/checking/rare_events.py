"""The mean of a payoff that few paths collect, by sequential Monte Carlo on their noise.

With φ the law of the noise, p the payoff and q any mixture of Gaussians, particles pass through the
laws q^(1 − β) (φ |p|)^β from β = 0 to 1, and the product of their mean weights is E|p| (Del Moral,
Doucet and Jasra 2006). The first q is wide, so that it finds a payoff with no slope. Each later one
is fitted to the particles, as in the cross-entropy method, after which few stages are needed.

Only a few slow waves of each noise are tilted. Their amplitudes are the particles' coordinates.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

from dbr_jax.checking import plain
from dbr_jax.checking.answer import Answer
from dbr_jax.checking.combination import ValueEstimate
from dbr_jax.linear.path import Claim, Inputs, collect
from dbr_jax.numerics.estimates import (
    FIRST_ORDER,
    SLOWEST_ORDER,
    beyond_noise,
    standard_error,
    student_factor,
)
from dbr_jax.numerics.mixtures import Mixture, fit_mixture
from dbr_jax.numerics.sweep import ALWAYS, NEVER, Selection, sweep
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Array, Batch
from dbr_jax.runtime.programs import program
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.sampling.exploration import RarePaths
from dbr_jax.stepping.problem import Problem

METHOD = "rare paths"
RARE = 0.1  # A `Profile.share_of_paths` below this makes plain paths wasteful.
_UNSEEN = 3e-3  # So does a far tail with this share of the answer.
_GOAL = 8e-3  # A relative error.
MISSED_MODES = 5e-3  # Of the answer: what may lie in modes too light to keep any particle.
_PARTICLES, _NUMBERS = (512, 4096), 2**21  # The second is for the noise of them all.
_MOST_NUMBERS = 2**26
_COORDINATES, _WAVES = 32, (2, 8)
_MOST_CORRELATED = 256  # Coordinates.
# Deviations for the search, of each noise and of all of them together. A small target needs less.
_SEARCHES = ((3, 0), (6, 0), (1, 0), (1, 2), (12, 0), (0.4, 0), (2, 6), (0.1, 0))
_SEARCH_TURNS, _ENOUGH_HITS = 6, 32
_EFFECTIVE_SHARE = 0.5  # Of the particles, after one stage's weights.
_MOST_STAGES, _ACCEPTANCE = 100, 0.3
# Moves after a stage renew at most this share of the noise. Adapting needs more, if they are cheap.
_RENEWAL, _MOST_MOVES = (0.25, 1.0), (2, 12)
_STAGE_WORK = 2e8  # For its moves.
_PER_COORDINATE, _PER_COMPONENT = 25, 12  # The host's work for each particle.
_ADAPTING_ROUNDS = (True, False, False)  # Whether each starts wide. One such start can lose a mode.
_ROUNDS = (8, 400)


class _Particles(NamedTuple):
    coordinates: np.ndarray  # (count, waves · m)
    rest: np.ndarray  # (count, half steps, m): noise, of which the waves' part is not read.
    uniforms: np.ndarray  # (count, half steps, draws). They stay with a particle.
    payoffs: np.ndarray  # (count, grids, n)

    @property
    def sizes(self) -> np.ndarray:
        return np.nan_to_num(np.abs(self.payoffs).sum(axis=(1, 2)), posinf=0)

    @property
    def log_target(self) -> np.ndarray:
        return np.log(self.sizes) - np.sum(self.coordinates**2, axis=1) / 2


def is_rare(plan: Plan, value: np.ndarray) -> bool:
    profile = plan.profile
    return bool(profile.share_of_paths < RARE or profile.unseen > _UNSEEN * np.abs(value).max())


def applies(problem: Problem, plan: Plan, answer: Answer) -> bool:
    size = np.abs(answer.value).max()
    is_poor = answer.error >= min(_GOAL * size, plan.config.tolerance or np.inf)
    is_wanted = is_rare(plan, answer.value) and is_poor
    return bool(plain.is_linear(problem, plan) and _is_small(problem, plan) and is_wanted)


def solve(problem: Problem, plan: Plan, spend: Callable[[float], bool]) -> ValueEstimate | None:
    """`None` if no path finds anything. `spend` takes work, and says whether more may follow."""
    sampler = _Sampler(problem, plan, spend)
    if (start := sampler.search()) is None:
        return None
    proposal, particles = start
    seen = [sampler.anneal(proposal, particles, adapts=True)[1]]
    for is_wide in _ADAPTING_ROUNDS:
        proposal = proposal if is_wide else sampler.fit(seen)
        seen.append(sampler.anneal(proposal, sampler.draw(proposal), adapts=True)[1])
    proposal, means = sampler.fit(seen[-2:]), []
    for rounds in range(1, _ROUNDS[1] + 1):
        means.append(sampler.anneal(proposal, sampler.draw(proposal))[0])
        if rounds >= _ROUNDS[0]:
            found = _concluded(np.array(means))
            goal = min(_GOAL * np.abs(found.value).max(), (plan.config.tolerance or np.inf) / 2)
            if found.sampling.max() < goal or not sampler.may_go_on:
                break
    return dataclasses.replace(found, tilt=sampler.mean_drift(proposal))


def _concluded(means: np.ndarray) -> ValueEstimate:
    """From the means of each round, on the plan's grid and on one twice as fine."""
    fine, fall = means[:, -1], means[:, -1] - means[:, 0]
    error, noise = standard_error(fine), standard_error(fall)
    value, fall = fine.mean(axis=0), fall.mean(axis=0)
    signal = FIRST_ORDER.share * np.sign(fall) * beyond_noise(fall, noise)
    return ValueEstimate(
        METHOD,
        value=value + signal,
        sampling=student_factor(len(means)) * np.hypot(error, noise * (signal != 0)),
        regression=MISSED_MODES * np.abs(value + signal),
        time_step=(SLOWEST_ORDER - FIRST_ORDER.share) * np.abs(signal),
    )


def find_paths(problem: Problem, plan: Plan, level: float) -> tuple[RarePaths, float] | None:
    """For any equation: the paths that collect more than `level`, and about how much they do."""
    if not _is_small(problem, plan):
        return None
    sampler = _Sampler(problem, plan, lambda work: True, level)
    if (start := sampler.search()) is None:
        return None
    seen = sampler.anneal(*start, adapts=True)[1]
    proposal = sampler.fit([seen])
    mean, seen = sampler.anneal(proposal, sampler.draw(proposal), adapts=True)
    return sampler.mean_paths(sampler.fit([seen])), float(np.abs(mean).max())


def _is_small(problem: Problem, plan: Plan) -> bool:
    return 2 * len(plan.times) * problem.noises * _PARTICLES[0] < _MOST_NUMBERS


class _Sampler:
    def __init__(
        self, problem: Problem, plan: Plan, spend: Callable[[float], bool], level: float = 0.0
    ) -> None:
        """Payoffs up to `level` count as none."""
        self._level = level
        self._problem, self._spend, self.may_go_on = problem, spend, True
        self._random = np.random.default_rng(key_data(plan.config.seed, Stream.RARE))
        self._claim = claim = plain.claim_of(problem, plan)
        grid = claim.grid
        numbers = grid.pieces * grid.steps * problem.noises
        self._count = int(np.clip(2 ** int(np.log2(_NUMBERS / numbers)), *_PARTICLES))
        self._horizon = float(grid.ends[-1])
        lengths = np.diff(grid.ends).repeat(grid.steps) / grid.steps
        self._lengths = lengths
        left = 1 - (np.cumsum(lengths) - lengths / 2) / self._horizon
        # A process that forgets is best pushed at the end.
        memory = plan.profile.process_rate * self._horizon
        waves = [np.cos(np.pi * order * left) for order in range(_WAVES[1])]
        waves[1:1] = [np.exp(-memory * left)] * bool(memory > 1)
        count = int(np.clip(_COORDINATES // problem.noises, *_WAVES))
        basis = np.linalg.qr(np.sqrt(lengths)[:, None] * np.transpose(waves[:count]))[0]
        self._waves = (basis * np.sign(basis[:, :1].sum())).astype(problem.x0.dtype)
        self._size = self._waves.shape[1] * problem.noises
        per_path = 2 * plain.work_per_path(claim) + _PER_COORDINATE * (self._size + 4)
        self._work = self._count * per_path

    def mean_drift(self, proposal: Mixture) -> np.ndarray:
        return proposal.weights @ proposal.means[:, : self._problem.noises] / self._horizon**0.5

    def mean_paths(self, proposal: Mixture) -> RarePaths:
        amplitudes = proposal.means.reshape(len(proposal.means), -1, self._problem.noises)
        increments = np.sqrt(self._lengths)[:, None] * (self._waves @ amplitudes)
        noises = np.pad(np.cumsum(increments, axis=1), ((0, 0), (1, 0), (0, 0)))
        return RarePaths(proposal.weights, np.append(0, np.cumsum(self._lengths)), noises)

    def fit(self, seen: list[_Particles]) -> Mixture:
        """To particles with the law φ |p|."""
        points, targets = zip(*((each.coordinates, each.log_target) for each in seen), strict=True)
        is_found = np.isfinite(log_target := np.concatenate(targets))
        return fit_mixture(self._random, np.concatenate(points)[is_found], log_target[is_found])

    def search(self) -> tuple[Mixture, _Particles] | None:
        best, most = None, 0
        for index, proposal in enumerate(self._wide_proposals()):
            particles = self.draw(proposal)
            if (hits := int(np.count_nonzero(particles.sizes))) > most:
                best, most = (proposal, particles), hits
            if most >= _ENOUGH_HITS or (index >= len(_SEARCHES) and not self.may_go_on):
                break
        return best

    def draw(self, proposal: Mixture) -> _Particles:
        shape = (self._count, len(self._waves))
        coordinates = proposal.draw(self._random, self._count)
        uniforms = self._random.random((*shape, self._problem.draws), self._waves.dtype)
        return self._evaluated(coordinates, self._normals(), uniforms)

    def anneal(
        self, proposal: Mixture, particles: _Particles, adapts: bool = False
    ) -> tuple[np.ndarray, _Particles]:
        """An estimate of the mean payoff on each grid, and particles with the law φ |p|.

        Moves that adapt to the particles mix far better, but bias the estimate.
        """

        def log_ratio(particles: _Particles) -> np.ndarray:
            return particles.log_target - proposal.log_density(particles.coordinates)

        power, step, mean = 0.0, 0.7, np.zeros(particles.payoffs.shape[1:])

        def log_target(particles: _Particles) -> np.ndarray:
            return proposal.log_density(particles.coordinates) + power * log_ratio(particles)

        def stages() -> Iterator[int]:
            """The last only mixes, for a caller who wants the particles."""
            yield from itertools.takewhile(lambda _: power < 1, range(_MOST_STAGES))
            if adapts:
                yield _MOST_STAGES

        def move(stage: int, selection: Selection) -> np.ndarray:
            nonlocal particles, power, step, mean
            if stage:
                rows, reference = selection.ancestors[0], proposal
                particles = _Particles(*(array[rows] for array in particles))
                if adapts and len(np.unique(rows)) > 4 * min(self._size, _COORDINATES):
                    given = (particles.coordinates, log_target(particles))
                    reference = fit_mixture(self._random, *given)
                particles, step = self._mixed(particles, log_target, reference, step, adapts)
            if power == 1:
                return selection.log_weights
            ratios, left = log_ratio(particles), 1 - power
            rise = left if stage == _MOST_STAGES - 1 else _next_rise(ratios, left)
            log_weights = selection.log_weights + rise * ratios
            power = 1.0 if rise == left else power + rise
            if power == 1:
                shares = particles.payoffs / particles.sizes[:, None, None]
                shares = np.nan_to_num(shares, posinf=0, neginf=0)
                mean = np.tensordot(np.exp(log_weights[0]), shares, 1) / self._count
            return log_weights

        if particles.sizes.any():
            start = np.zeros((1, self._count))
            sweep(self._random, start, stages(), move, lambda stage: ALWAYS if stage else NEVER)
        return mean, particles

    def _mixed(
        self,
        particles: _Particles,
        log_target: Callable[[_Particles], np.ndarray],
        reference: Mixture,
        step: float,
        adapts: bool,
    ) -> tuple[_Particles, float]:
        """Preconditioned Crank–Nicolson moves (Cotter, Roberts, Stuart and White 2013)."""
        moved, affordable = 0.0, _STAGE_WORK / self._work
        for _ in range(int(np.clip(affordable, *_MOST_MOVES))):
            self.may_go_on = self._spend(_PER_COMPONENT * self._count * len(reference.means))
            coordinates = reference.moved(self._random, particles.coordinates, step)
            rest = (1 - step**2) ** 0.5 * particles.rest + step * self._normals()
            tried = self._evaluated(coordinates, rest, particles.uniforms)
            old, new = (
                log_target(p) - reference.log_density(p.coordinates) for p in (particles, tried)
            )
            is_taken = np.log(self._random.random(self._count)) < new - old
            for array, other in zip(particles, tried, strict=True):
                array[is_taken] = other[is_taken]
            moved += is_taken.mean() * step**2
            step = min(step * float(np.exp(3 * (is_taken.mean() - _ACCEPTANCE))), 1.0)
            if moved > _RENEWAL[adapts]:
                break
        return particles, step

    def _wide_proposals(self) -> Iterator[Mixture]:
        """The first wave alone, and then all of them."""
        m = self._problem.noises
        for turn, (each, together) in itertools.product(range(_SEARCH_TURNS), _SEARCHES):
            variances = np.where((np.arange(self._size) < m) | (turn % 2 == 1), each**2, 1.0)
            if not together:
                yield Mixture.centred(variances)
            elif self._size <= _MOST_CORRELATED:
                common = together * (np.arange(self._size) < m)
                variances, axes = np.linalg.eigh(np.diag(variances) + np.outer(common, common))
                yield Mixture.centred(variances, axes)

    def _normals(self) -> np.ndarray:
        shape = (self._count, len(self._waves), self._problem.noises)
        return self._random.standard_normal(shape, self._waves.dtype)

    def _evaluated(
        self, coordinates: np.ndarray, rest: np.ndarray, uniforms: np.ndarray
    ) -> _Particles:
        waves = self._waves
        amplitudes = coordinates.reshape(self._count, -1, self._problem.noises).astype(waves.dtype)
        noise = rest + waves @ (amplitudes - waves.T @ rest)
        collected = np.array(_collected(self._claim, noise, uniforms), float)
        collected *= np.abs(collected) > self._level
        self.may_go_on = self._spend(self._work)
        return _Particles(coordinates, rest, uniforms, collected)


@program
def _collected(claim: Claim, normals: Batch, uniforms: Batch) -> Batch:
    """(paths, grids, n), with the coarse grid first."""
    t, h = claim.grid.steps_at()

    def along(*drawn: Array) -> Array:
        inputs = Inputs(t, h, *(a.reshape(*h.shape, a.shape[1]) for a in drawn))
        grids = [inputs.coarse(), inputs] if claim.grid.steps > 1 else [inputs]
        return jnp.stack([collect(claim, each).value for each in grids])

    return jax.vmap(along)(normals, uniforms)


def _next_rise(log_ratios: np.ndarray, left: float) -> float:
    """Of β: the largest after which enough of the particles that collect anything still count."""
    ratios = log_ratios[np.isfinite(log_ratios)]

    def surplus(rise: float) -> float:
        return 1 / np.sum(special.softmax(rise * ratios) ** 2) - _EFFECTIVE_SHARE * len(ratios)

    return left if surplus(left) >= 0 else max(optimize.brentq(surplus, 0, left, rtol=1e-2), 1e-12)
