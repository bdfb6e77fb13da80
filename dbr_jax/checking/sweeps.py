"""The a posteriori estimate: sweeps of fresh paths through a learned solution."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from dbr_jax.checking import actions, particles, stationary
from dbr_jax.checking.accumulators import FOR_ROUGH_ERRORS, Accumulators, SweepMeans
from dbr_jax.checking.answer import Anchor
from dbr_jax.checking.exercise_dates import ExerciseGrid
from dbr_jax.checking.induction import Decided, ToCome, induct
from dbr_jax.checking.particles import Draws, Move, Seen
from dbr_jax.checking.residuals import residuals
from dbr_jax.checking.tilting import Tilting
from dbr_jax.dynamics.challenge import Situations
from dbr_jax.numerics.sweep import NEVER, Resampling, Selection, sweep
from dbr_jax.planning.plan import GROUPS, halves_steps
from dbr_jax.runtime.arrays import TINY, Batch, Jet
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.randomness import Random, Stream
from dbr_jax.runtime.resident import namespace, near, read, resident
from dbr_jax.sampling.expectation import Expectation
from dbr_jax.sampling.quadrature import Rule
from dbr_jax.schemes.levels import Levels
from dbr_jax.stepping.crossing import Instant
from dbr_jax.stepping.feynman_kac import Path
from dbr_jax.stepping.generator import StepStart
from dbr_jax.stepping.transition import cross_paths

_MOST_MOVES = 4  # Of the paths in one step, so that each is a quarter of the equation's time.
_LEAST_POINTS = 8
_COARSE_EVERY = 3  # Rounds. That sweep counts a quarter as much in the extrapolation.
_LEAST_INTEREST = 0.5  # Of a particle where u is flat, beside one more where it is steep.


class Sweeps:
    """On the solver's grid and on one twice as fine, in rounds that can be added to."""

    anchor: Anchor | None = None  # See `paired`.
    stream = Stream.CHECK

    def __init__(
        self,
        levels: Levels,
        fewer_dates: ExerciseGrid | None = None,
        starts: np.ndarray | None = None,
        is_paired: bool = False,
    ) -> None:
        """
        Args:
            starts: In place of x0, (points, d) for each group or for all.
            is_paired: A particle's noise depends only on its place, so other sweeps can share it.
        """
        self.is_paired, self.rare = is_paired, None if is_paired else levels.plan.exploration.rare
        is_tilted = self.rare is not None
        self.keeps_places = starts is not None or levels.scheme.problem.traits.decides or is_tilted
        self.levels, self.fewer_dates = levels, fewer_dates
        self.problem = levels.scheme.problem
        self.plan = levels.plan
        self.layout = levels.scheme.layout
        problem, plan, devices = self.problem, self.plan, self.layout.device_count
        self.halves_steps = halves_steps(problem, plan.profile)
        points = min(plan.check.points, math.ceil((plan.config.check_paths or 10**9) / GROUPS))
        self.points = math.ceil(max(points, _LEAST_POINTS) / devices) * devices
        self.cloud = self.layout.put(plan.cloud)
        shape = (GROUPS, self.points, problem.dim)
        x0 = np.broadcast_to(fetch(problem.x0) if starts is None else starts, shape).copy()
        self.start = self.layout.put_block(Path.starting(problem, x0))
        self._coarse: list[SweepMeans] = []
        self._halved: list[SweepMeans] = []
        self.loss_of_actions = actions.Loss()

    @property
    def rounds(self) -> int:
        return len(self._halved if self.halves_steps else self._coarse)

    @property
    def is_settled(self) -> bool:
        """Whether more rounds would add nothing to the anchor."""
        return False

    @property
    def coarse(self) -> SweepMeans:
        return _join(self._coarse)

    @property
    def fine(self) -> SweepMeans:
        """The sweep that gives y0."""
        return self.halved if self.halves_steps else self.coarse

    @property
    def halved(self) -> SweepMeans:
        """The sweep that shows most of u between the solver's times."""
        return _join(self._halved or self._coarse)

    @property
    def remainder(self) -> np.ndarray:
        """(n,): what the linearisation leaves out. Particles take errors of z to point anywhere."""
        own, measured = self.fine.remainder.mean(axis=0), self.plan.policy_loss
        return own if measured is None else np.minimum(own, measured)

    @property
    def steps(self) -> int:
        """The most steps in one round."""
        return (len(self.plan.times) - 1) * (3 if self.halves_steps else 1)

    @property
    def step_work(self) -> float:
        return self.plan.check_step_work(self.points)

    @property
    def round_work(self) -> float:
        return self.steps * self.step_work

    @property
    def halved_times(self) -> np.ndarray:
        times = self.plan.times
        return np.sort(np.concatenate([times, (times[:-1] + times[1:]) / 2]))

    @property
    def expected_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the learned y and |z| along the paths."""
        coarse = self.coarse
        variance = np.maximum(coarse.error_variance.mean(axis=0), 0)
        bias = (coarse.lower - coarse.learned).mean(axis=0)
        of_z = FOR_ROUGH_ERRORS * np.sqrt(variance / self.plan.times[-1])
        return np.sqrt(variance / 2 + bias**2 / 3), of_z

    def add_round(self, on_step: Callable[[], object] = lambda: None) -> None:
        times = self.plan.times
        round_ = self.rounds
        no_error = np.zeros(self.problem.outputs)
        if not self.halves_steps or round_ % _COARSE_EVERY == 0:
            self._coarse.append(self.sweep(times, (round_, 0), on_step, no_error, no_error))
        if self.halves_steps or (self.plan.takes_offsets and not round_):
            errors = self.expected_errors
            self._halved.append(self.sweep(self.halved_times, (round_, 1), on_step, *errors))

    def sweep(
        self,
        times: np.ndarray,
        place: tuple[int, int],
        on_step: Callable[[], object],
        *errors: np.ndarray,
    ) -> SweepMeans:
        found, to_come = self.particles(times, place, on_step, *errors)
        means, scheme = found.sums.means(read(found.learned)[:, 0], to_come), self.levels.scheme
        if found.visits:
            hamiltonian, random = self.problem.generator.searched, found.random.host
            assert hamiltonian is not None
            self.loss_of_actions = actions.measure_loss(fetch(hamiltonian), found.visits, random)
        means = stationary.with_tail(self.problem, means, times)
        if scheme.is_general:
            return means
        own = fetch(scheme.after(self.levels[0]).value(self.start.x))
        return means._replace(learned=own[:, 0].astype(float))

    def particles(
        self,
        times: np.ndarray,
        place: tuple[int, int],
        on_step: Callable[[], object],
        *errors: np.ndarray,
    ) -> tuple["_Particles", ToCome]:
        """One sweep, and what each of its particles has collected."""
        random = Random(self.layout, self.plan.config.seed, self.stream, *place)
        is_challenged = place == (0, 0) and self.problem.generator.searched is not None
        found = _Particles(self, random, self.layout.put(Jet(*errors)), is_challenged)
        start, schedule = np.zeros((GROUPS, self.points)), self._schedule(times, on_step)
        sweep(random.host, start, schedule, found.move, found.resampling)
        return found, induct(self.layout, self.problem, found.sums.collected, found.sums.decided)

    def _schedule(self, times: np.ndarray, on_step: Callable[[], object]) -> Iterator["_Stage"]:
        rate = self.plan.profile.remainder_rate if self.halves_steps else 0.0
        for start, end in itertools.pairwise(times):
            h = end - start
            moves = min(max(math.ceil(_MOST_MOVES * rate * h), 1), _MOST_MOVES)
            for index in range(moves):
                yield _Stage(start + index * h / moves, h / moves, start, end)
            on_step()


class _Stage(NamedTuple):
    """One move, from t to t + h, within the step from `start` to `end`."""

    t: float
    h: float
    start: float
    end: float

    @property
    def starts_step(self) -> bool:
        return self.t == self.start


class _Particles:
    def __init__(self, sweeps: Sweeps, random: Random, errors: Jet, is_challenged: bool) -> None:
        self._sweeps, self.random, self._errors = sweeps, random, errors
        self._is_challenged, self.visits = is_challenged, list[actions.Visit]()
        self.paths, self._shape = sweeps.start, (GROUPS, sweeps.points)
        self._seen: Seen | None = None
        self._last_h, self._regular = 0.0, sweeps.plan.regular
        self.sums = Accumulators(
            self._shape, sweeps.problem.outputs, sweeps.plan.times[-1], sweeps.problem.x0.dtype
        )
        self.learned: Batch = None
        self._compression = getattr(sweeps.plan.model, "compression", None)
        rare = sweeps.rare
        self._tilting = None if rare is None else Tilting(rare, random.host, self._shape)

    def resampling(self, stage: _Stage) -> Resampling:
        """Particles are sorted along the leading direction, which also serves their lattice."""
        problem, seen = self._sweeps.problem, self._seen
        if seen is None or self._sweeps.keeps_places:
            return NEVER
        is_uneven = problem.is_driven or problem.dynamics.is_skewed or problem.traits.ends_paths
        if not (stage.starts_step and is_uneven):
            return NEVER._replace(order=seen.position)
        interest = _interest(seen.squared_z, float(self._sweeps.plan.cloud.lead_share))
        return Resampling(order=seen.position, interest=interest)

    def move(self, stage: _Stage, selection: Selection) -> np.ndarray:
        """The weights are the matrices Γ, which stay on the device. This returns their sizes."""
        step_start, seen = self._advance(stage, selection)
        if stage.starts_step:
            self._add_residuals(stage.start, stage.end, step_start, seen)
        return _logarithms(seen.size)

    def _add_residuals(self, start: float, end: float, step_start: StepStart, seen: Seen) -> None:
        sweeps, h, middle = self._sweeps, end - start, (start + end) / 2
        plan, levels, check = sweeps.plan, sweeps.levels, sweeps.plan.check
        theta = 0.0 if plan.implicit_start and end == plan.times[-1] else 0.5
        is_exact = not sweeps.halves_steps
        expectation = Expectation(
            sweeps.problem.without_payoffs,
            sweeps.layout,
            Rule(check.samples, check.on_grid, check.on_line, check.spherical, is_exact),
            sweeps.cloud.lead,
            self.random,
            *sweeps.layout.put((start, h, end)),
        )
        halfway = levels.leaving(middle) if plan.has_midpoint else None
        models = levels.leaving(start), halfway, levels.arriving(end)
        # No line in t follows u up to a discontinuous event, as none does up to such a g.
        last = np.searchsorted(plan.times, middle)
        is_within = h < plan.times[last] - plan.times[last - 1]
        is_rough = bool(is_within and plan.dates[last] and plan.profile.events_discontinuous)
        found = residuals(expectation, *models, step_start, check.sets, theta)
        compressed = self._compression and (self._compression, step_start.u.value)
        self.sums.add_residuals(seen, found, compressed, middle, is_rough)

    def _advance(self, stage: _Stage, selection: Selection) -> tuple[StepStart, Seen]:
        sweeps, paths, t, h = self._sweeps, self.paths, stage.t, stage.h
        step_h, middle = stage.end - stage.start, (stage.start + stage.end) / 2
        problem, plan, layout = sweeps.problem, sweeps.plan, sweeps.layout
        index = int(np.searchsorted(plan.times, t))
        is_on_grid = stage.starts_step and index > 0 and plan.times[index] == t
        date = plan.dates[index] * is_on_grid
        may_stop = bool(plan.exercise[index] and is_on_grid)
        instant = layout.put(Instant(t, date, may_stop, floor=plan.floor))
        crossing = None
        is_lost = None
        decides = may_stop or bool(date and problem.traits.updates)
        if decides or (date and problem.traits.moves_state):
            crossing = cross_paths(problem, instant, paths.x)
            paths = paths._replace(x=crossing.x)
        if problem.traits.ends_paths and problem.traits.moves_state:
            is_lost = np.zeros(self._shape, bool) if crossing is None else crossing.landing.is_lost

        here, stencil = sweeps.levels.guide(t, step_h)
        u = here.expand(paths.x)
        hessian = problem.generator.hessian(problem, here, stencil, paths.x)
        draws = self._draw(stage, selection)
        move = layout.put(
            Move(
                t,
                h,
                self._last_h,
                step_h,
                decides,
                sweeps.is_paired,
                self._errors,
                self._compression,
            )
        )
        self.paths, start, seen = particles.advance(
            layout, problem.without_payoffs, sweeps.cloud, move, paths, u, hessian, is_lost, draws
        )
        self._seen, self._last_h = seen, h
        if self._tilting is not None:
            self._tilting.note(t, h, fetch(seen.noise))
        if self._is_challenged:
            self._visit(t, h, paths, u, hessian)
        if self.learned is None:
            self.learned = u.value
        if crossing is not None and decides:
            is_regular = layout.put(self._regular[index])
            kept = (crossing.for_values(), u.value, seen.weight)
            self.sums.add_decision(Decided(instant, is_regular, *kept))
        self.sums.add_move(seen, h, middle)
        return start, seen

    def _visit(self, t: float, h: float, paths: Path, u: Jet, hessian: Batch | None) -> None:
        """Particles are sorted, so those that are kept are evenly spaced among them."""
        places = np.linspace(0, self._shape[1], actions.PER_GROUP, False).astype(int)
        places += self._shape[1] // (2 * actions.PER_GROUP)
        x, weights, gradients, hessians = jax.tree.map(
            lambda a: a[:, places].reshape(-1, *a.shape[2:]),
            fetch((paths.x, paths.weight, u.gradient, hessian)),
        )
        hessians = None if hessians is None else hessians[:, 0]
        situations = Situations(np.full(len(x), t), x, gradients[:, 0], hessians)
        self.visits.append(actions.Visit(situations, h * np.abs(weights).ravel()))

    def _draw(self, stage: _Stage, selection: Selection) -> Draws:
        problem, random, seen = self._sweeps.problem, self.random, self._seen
        along = particles.lattice(random.host, self._shape)
        if self._sweeps.is_paired:
            along = random.host.permuted(along, axis=1)
        elif seen is not None and self._sweeps.keeps_places:
            along = _by_rank(along, seen.position)
        elif seen is not None:
            # Only under a skewed step do particles crowd into a far tail.
            factors = selection.factors if problem.dynamics.is_skewed else None
            self.sums.inherit(selection.ancestors, factors)
        shifts = None
        if self._tilting is not None:
            selection = selection._replace(factors=self._tilting.factors)
            self.sums.inherit(selection.ancestors, selection.factors)
            shifts = self._tilting.shifts(stage.t, stage.h)
        return Draws(
            selection.ancestors,
            selection.factors,
            along,
            random.normals(*self._shape, problem.noises),
            random.uniforms(*self._shape, problem.draws) if problem.draws else None,
            shifts,
        )


@resident
def _interest(squared_z: Batch, lead_share: float) -> Batch:
    """Along one direction, residuals arise where u is steep, so particles there are worth more."""
    steepness = namespace().sqrt(near(squared_z).sum(axis=2))
    return _LEAST_INTEREST + lead_share * (steepness / (steepness.mean(axis=1)[:, None] + TINY))


@resident
def _logarithms(sizes: Batch) -> Batch:
    with np.errstate(divide="ignore"):
        return namespace().log(read(sizes))


@resident
def _by_rank(values: Batch, keys: Batch) -> Batch:
    xp = namespace()
    return xp.take_along_axis(values, xp.argsort(xp.argsort(near(keys))), axis=1)


def _join(sweeps: list[SweepMeans]) -> SweepMeans:
    return SweepMeans(*(np.concatenate(arrays) for arrays in zip(*sweeps, strict=True)))
