"""Turns what the probe measured into a plan, filling in whatever sizes the user left unset."""

import contextlib
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from dbr_jax.config import Config
from dbr_jax.equation import Equation, cut_off, is_american, schedule
from dbr_jax.errors import InputError, SolverError
from dbr_jax.planning import grid
from dbr_jax.planning.basis import choose_basis, first_capacity
from dbr_jax.planning.discrete_states import find_modes
from dbr_jax.planning.geometry import Geometry, measure_geometry
from dbr_jax.planning.noiseless_optimum import Optima, find_optima
from dbr_jax.planning.plan import Plan, halves_steps
from dbr_jax.planning.probe import Probe, is_loose, run_probe
from dbr_jax.planning.profile import Profile, flux_rate, network_scales, summarize
from dbr_jax.planning.quiet_states import start_spread
from dbr_jax.planning.work import work
from dbr_jax.regression import gauss_newton
from dbr_jax.regression.basis import Basis
from dbr_jax.schemes import scheme_class
from dbr_jax.sizes import check_sizes, first_pass, relative_iteration, small_start
from dbr_jax.sizes.explorer import Explorer
from dbr_jax.sizes.memory import check_memory, parallelism
from dbr_jax.stepping.problem import Problem

_BATCH, _BATCHES = 256, 8
# Shares of the budget: the most for a usual first pass, and the aim of a coarse one in its place.
_USUAL_SHARE, _COARSE_SHARE = 0.7, 0.1
_REPEATED_SHARE = 0.45  # The most for one that may show a drift, which a second must then follow.


class Effort(NamedTuple):
    """What a pass is asked for."""

    config: Config
    # Of the default model; see `planning.basis`. `None` asks for a first pass, which may be a
    # coarse one that only guides the paths of the next.
    capacity: int | None = None
    small: bool = False  # Unset sizes are those of `small_start`.
    times: np.ndarray | None = None  # Otherwise they follow from `config.steps`.
    reason: str = ""  # For the user.
    whole_paths: Plan | None = None  # In place of a backward pass.


@dataclasses.dataclass(frozen=True)
class Planner:
    equation: Equation
    probe: Probe
    geometry: Geometry
    optima: Optima | None
    explorer: Explorer
    may_train: bool  # Whether backward passes may give way to whole paths.

    @classmethod
    def of(
        cls, equation: Equation, problem: Problem, asked: Config, may_train: bool = False
    ) -> "Planner":
        """Makes the pilot run; about the best path, if that lies far from the plain ones."""
        dates = list(schedule(equation))
        probe = run_probe(problem, dates, asked.tolerance)
        optima = find_optima(probe) if may_steer(asked) else None
        if optima is not None:
            probe = run_probe(problem, dates, asked.tolerance, optima.feedback)
        geometry, spread = measure_geometry(probe, find_modes(probe, dates)), None
        if optima is None and scheme_class(asked.scheme).is_general:
            # The user's functions need not be defined that far from x0.
            with contextlib.suppress(SolverError, InputError):
                if (wanted := start_spread(probe, geometry)) is not None:
                    probe = run_probe(problem, dates, asked.tolerance, start_spread=wanted)
                    geometry, spread = measure_geometry(probe, geometry.modes), wanted
        explorer = Explorer(probe, spread, optima is not None)
        return cls(equation, probe, geometry, optima, explorer, may_train)

    def first_effort(self, asked: Config, budget: float) -> Effort:
        """A loose tolerance starts with a small pass. A long pass gives way to a coarse one."""
        if not scheme_class(asked.scheme).is_general or asked.steps is not None:
            return Effort(asked)
        profile, is_free = self._profile(asked.standardize), asked.paths is None
        if is_free and asked.field_tolerance is None and is_loose(profile.spread, asked.tolerance):
            return Effort(asked, small=True)
        usual = self.plan(Effort(asked, self._first_capacity(profile)))
        is_guided = self.optima is not None or self.plan(Effort(asked)).provisional
        may_repeat = self.probe.problem.reads_z and not (is_guided or profile.linear)
        most_work = (_REPEATED_SHARE if may_repeat else _USUAL_SHARE) * budget
        if usual.pass_work <= most_work:
            return Effort(asked)
        assert usual.config.steps
        # Long steps cannot follow a fast source at all, so it gets fewer paths instead.
        share = 1 if profile.has_fast_source else _COARSE_SHARE * budget / usual.pass_work
        steps = max(
            int(share * usual.config.steps), first_pass.least_steps(self.probe.problem, profile)
        )
        coarse = Effort(
            dataclasses.replace(asked, steps=min(steps, usual.config.steps)), usual.capacity
        )
        if is_free and self.plan(coarse).pass_work > _REPEATED_SHARE * budget:
            return coarse._replace(small=True)
        return coarse

    def plan(self, effort: Effort) -> Plan:
        if effort.whole_paths is not None:
            return effort.whole_paths
        probe = self.probe
        problem = self.probe.problem
        geometry = self.geometry
        config = effort.config
        profile = self._profile(config.standardize)
        equation = cut_off(self.equation, float(problem.horizon))
        may_use_grid = "inner_grid" not in config.without
        has_lead = may_use_grid and (first_pass.has_lead(geometry) or geometry.has_one_noise)
        capacity = effort.capacity or 0
        model = None
        provisional, parallel = False, 1
        settling = float(equation.horizon)
        if scheme_class(config.scheme).is_general:
            if isinstance(config.inner_samples, tuple):
                raise InputError("`inner_samples` must be one number for the scheme 'dbr2'")
            if effort.capacity is None:
                capacity = self._first_capacity(profile)
            if not (effort.small or problem.traits.parameters):
                parallel = self._parallelism
            paths = small_start.PATHS if effort.small else first_pass.PATHS * parallel
            model = choose_basis(probe, geometry, config, capacity, config.paths or paths)
            if self.optima is not None:  # About it u is nearly quadratic, whatever g is.
                model = model.replace(quadratic=True)
            is_exact = not halves_steps(problem, profile)
            each = work(problem, model, config.width or first_pass.WIDTH, is_exact)
            chosen = first_pass.default_sizes(
                equation, problem, profile, model, has_lead, geometry.has_one_noise, each
            )
            if any(probe.far.extremes):
                chosen["steps"] = max(chosen["steps"], first_pass.STEPS_TO_FAR_PAYOFFS)
            if effort.small:
                chosen = small_start.shrink(chosen, problem, profile, config.tolerance, has_lead)
            chosen["paths"] *= parallel
            config = _fill(problem, config, chosen, _BATCH * parallel)
            shift = (
                np.inf if problem.traits.reads_solution else profile.z_rate * float(problem.horizon)
            )
            provisional = (
                effort.capacity is None
                and self.optima is None
                and first_pass.needs_guide(config, shift)
            )
            if provisional and not effort.small:
                config = dataclasses.replace(
                    config, steps=first_pass.provisional_steps(equation, profile, config)
                )
            assert config.steps
            settling = grid.settling_time(
                equation, probe, geometry.cloud, first_pass.has_lead(geometry)
            )
            times = grid.adapted_times(equation, probe, profile, config.steps, settling)
            if effort.config.steps is None or effort.capacity is not None:
                times = grid.with_transients(times, *self._transient_rates(profile))
                if self.optima is not None:
                    times = grid.resolving(times, self.optima.times, self.optima.step_rates)
                times = relative_iteration.shortened(problem, times)
        else:
            config = _fill(problem, config, first_pass.paper_sizes(equation, profile), _BATCH)
            assert config.steps
            each = work(problem, None, config.width or first_pass.WIDTH)
            times = grid.even_times(equation, config.steps)
        times = times if effort.times is None else effort.times
        exercise = grid.stopping_flags(equation, times)
        dates = grid.event_dates(equation, times)
        assert exercise is not None and dates is not None
        if isinstance(config.inner_samples, tuple) and len(times) - 1 != config.steps:
            raise InputError(
                f"`inner_samples` has {config.steps} entries, but with the equation's dates the "
                f"grid has {len(times) - 1} steps"
            )
        on_grid = bool(has_lead and np.max(config.inner_samples or 0) >= first_pass.LEAST_GRID)
        given = (model, on_grid, each, len(times) - 1, effort.small)
        check = check_sizes.choose(problem, profile, config, geometry, *given)
        return Plan(
            config=config,
            profile=profile,
            cloud=geometry.cloud,
            model=model,
            scales=self._scales,
            times=times,
            exercise=exercise,
            dates=dates,
            settling=float(settling),
            american=is_american(equation),
            on_grid=on_grid,
            implicit_start=profile.rough and problem.reads_z,
            check=check._replace(points=check.points * parallel),
            work=each / parallel,
            capacity=capacity,
            provisional=bool(provisional),
            small=effort.small,
            horizon=float(problem.horizon),
            newton_weights=_newton_weights(problem, model, config),
        )

    def _profile(self, standardize: bool) -> Profile:
        if standardize not in self._profiles:
            self._profiles[standardize] = summarize(self.probe, standardize)
        return self._profiles[standardize]

    @functools.cached_property
    def _profiles(self) -> dict[bool, Profile]:
        return {}

    @functools.cached_property
    def _parallelism(self) -> int:
        return parallelism(self.probe.problem, Config())

    @functools.cached_property
    def _scales(self) -> dict[str, np.ndarray]:
        return network_scales(self.probe)

    def _first_capacity(self, profile: Profile) -> int:
        return first_capacity(self.geometry, profile, float(self.probe.problem.horizon))

    def _transient_rates(self, profile: Profile) -> tuple[float, float]:
        """How fast paths forget x0, where that shows in a source, and how fast u forgets g."""
        problem = self.probe.problem
        at_start = profile.process_rate * (
            problem.driver is not None and not profile.only_discounts
        )
        at_end = max(profile.process_rate, profile.curvature_rate)
        if profile.rough and not profile.linear:
            # Paths that the drift carries to a kink stop there, within the time of that drift.
            at_end = max(at_end, profile.z_rate)
        at_end = max(at_end, flux_rate(self.probe))
        return at_start, at_end if problem.timeline.has_terminal else 0.0


def may_steer(asked: Config) -> bool:
    return scheme_class(asked.scheme).is_general and "steered_paths" not in asked.without


def _newton_weights(problem: Problem, basis: Basis | None, config: Config) -> int:
    if not (
        basis and basis.has_parameters and config.network == "mlp" and config.optimizer is None
    ):
        return 0
    assert config.width
    fed = len(basis.emphasis) + sum(
        each.size(problem) for each in basis.inputs if each.feeds_network
    )
    count = config.width * (
        fed + (config.depth - 1) * config.width + config.depth + problem.outputs
    )
    count += sum(np.size(a) for each in basis.inputs for a in jax.tree.leaves(each.initial()))
    return int(count * (count * problem.outputs**0.5 <= gauss_newton.MOST_WEIGHTS))


def _fill(problem: Problem, config: Config, chosen: dict[str, Any], batch: int) -> Config:
    unset = {name: size for name, size in chosen.items() if getattr(config, name) is None}
    config = dataclasses.replace(config, **unset)
    assert config.paths
    check_memory(problem, config)
    devices = jax.device_count()
    batch = min(config.batch_size or _even_batch(config.paths, batch), config.paths)
    batch = max(batch, 1 + scheme_class(config.scheme).is_general)  # Held-back points are pairs.
    return dataclasses.replace(config, batch_size=-(-batch // devices) * devices)


def _even_batch(paths: int, usual: int) -> int:
    """A batch near the usual one that divides the paths, if there is one."""
    if paths < _BATCHES * usual:  # Each step holds one batch back.
        usual = max(paths // _BATCHES, _BATCH)
    divisors = [size for size in range(usual // 2, 2 * usual + 1) if paths % size == 0]
    return min(divisors, key=lambda size: abs(size - usual), default=usual)
