"""Whether whole paths can fit an equation, and the plan of such a pass."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from dbr_jax.config import Config
from dbr_jax.planning import grid, work
from dbr_jax.planning.noiseless_optimum import Optima
from dbr_jax.planning.plan import CheckSizes, Plan
from dbr_jax.sampling.exploration import Exploration
from dbr_jax.sizes.plans import Planner
from dbr_jax.whole_paths import fit
from dbr_jax.whole_paths.constants import find_constants
from dbr_jax.whole_paths.design import Design

NAME = "whole_paths"
LEAST_ROUNDS = 60  # Fewer leave the model no better than the backward pass.
_FEWEST_ROUNDS = 10  # Where there is no other answer.
_MOST_ROUNDS = 300  # At the first capacity. More gain little without a larger model.
LONGER = 4  # Each further capacity takes so many times the work.
_STEPS, _WIDTH, _TERMS = 32, 32, 5  # At the first capacity,
_GROWTH = 1.4  # and their growth with each.
_STEPS_PER_TERM = 8  # Where the equation asks for more steps. Beyond their root, a fit would ring.
_COPIES = 2
_GRADING = 1.5  # Steps are even in this root of the time that is left.
_FOR_FEEDBACK = 1.5  # On the anchor's rates. Paths that stray from it meet higher ones.
_PATHS, _FEWEST_PATHS, _MOST_NUMBERS = 384, 64, 2**24  # Of a round.
_BATCH, _LEARNING_RATE = 96 * fit.TIMES, 0.016
_LEAST_ITERATIONS = 24  # Of a round. With more steps, about as many points are fitted as labelled.
_FORGETTING = 8.0  # Over the horizon.
# Usually, and across barriers: no path's slope shows the gap between two wells, and values do.
_VALUE_WEIGHTS = (0.3, 30.0)
_KNOTS = 24  # Across barriers, where u is sharp.
# Usually, and where rare labels carry the answer: those of jumps, exits, roots and crossings.
_OUTLYING = (4.0, 30.0)
_CHECK = CheckSizes(sets=2, samples=8, points=128)
_OF_BACKWARD_PASSES = ("inner_samples", "network", "optimizer", "warm_start", "decay", "without")
_OWN_SIZES = ("paths", "iterations", "batch_size", "learning_rate", "width")


def without_own_sizes(asked: Config) -> Config:
    """For the backward plan from which that of whole paths is made."""
    unset: dict[str, Any] = dict.fromkeys(_OWN_SIZES)
    return dataclasses.replace(asked, **unset)


def refusal(planner: Planner, asked: Config, backward: Plan) -> str | None:
    """Why whole paths cannot fit this equation, if there is a reason."""
    problem, profile, traits = planner.probe.problem, backward.profile, planner.probe.problem.traits
    usual = Config()
    for name in _OF_BACKWARD_PASSES:
        if getattr(asked, name) != getattr(usual, name):
            return f"it has no `{name}`"
    is_discontinuous = (
        profile.terminal_discontinuous
        or profile.driver_discontinuous
        or profile.events_discontinuous
    )
    reasons = {
        "a path needs a finite `horizon`": not problem.timeline.has_terminal,
        "the `process` or its noise depends on u": traits.reads_solution,
        "its only decision is to stop on `exercise_times`": (
            traits.updates or traits.constrains or backward.american
        ),
        "it has no `parameters`": traits.parameters,
        "a path's slope misses a discontinuity of `terminal`, `driver` or `events`": (
            is_discontinuous
        ),
        "some states are discrete": backward.model.modes is not None,
        "the control has several best paths": planner.optima and planner.optima.x.shape[1] > 1,
        "the answer comes from rare paths": backward.exploration.rare is not None,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def plan(planner: Planner, asked: Config, backward: Plan, capacity: int, allowed: float) -> Plan:
    """With the `allowed` work of training, unless `asked` sets the iterations."""
    # Only a far optimum is an anchor. Plain paths reach other modes beside a near one.
    problem, anchor, heat = planner.probe.problem, planner.optima, planner.explorer.heat(backward)
    assert problem.terminal is not None
    steps, width, terms = (round(size * _GROWTH**capacity) for size in (_STEPS, _WIDTH, _TERMS))
    times = backward.times if asked.steps else _times(backward, anchor, steps)
    steps, width = len(times) - 1, asked.width or width
    # A linear equation's u is a mean of shifted copies, so more of them gain more than a network.
    copies = _COPIES * 2 ** (capacity * backward.profile.linear) * (anchor is None)
    has_barriers = heat > 1
    has_rare_labels = has_barriers or problem.dynamics.is_skewed or bool(problem.extensions)
    knots = _KNOTS if has_barriers else 0

    affordable = _MOST_NUMBERS // (steps * problem.dim * problem.outputs)
    paths = asked.paths or int(np.clip(affordable, _FEWEST_PATHS, _PATHS))
    paths, batch = (
        _multiple(paths, 2 * jax.device_count()),
        _multiple(asked.batch_size or _BATCH, fit.TIMES),
    )
    iterations = max(_LEAST_ITERATIONS, steps * _PATHS // _BATCH)
    each = work.of_ansatz(problem, width, copies, knots)
    round_work = work.of_training(each, paths * steps + iterations * batch)
    rounds = int(np.clip(allowed / round_work, _FEWEST_ROUNDS, _MOST_ROUNDS * LONGER**capacity))
    if asked.iterations is not None:
        rounds = max(round(asked.iterations / iterations), 1)

    design = Design(
        copies=copies,
        constants=find_constants(problem.terminal) if copies else [],
        knots=knots,
        terms=max(terms, round(min(steps / _STEPS_PER_TERM, steps**0.5))),
        rounds=rounds,
        forgetting=max(_FORGETTING / times[-1], has_barriers * backward.profile.process_rate),
        value_weight=_VALUE_WEIGHTS[has_barriers],
        outlying=_OUTLYING[has_rare_labels],
    )
    config = dataclasses.replace(
        asked,
        scheme=NAME,
        steps=steps,
        width=width,
        paths=paths,
        batch_size=batch,
        iterations=rounds * iterations,
        learning_rate=asked.learning_rate or _LEARNING_RATE,
    )
    exercise, dates = (
        read(planner.equation, times) for read in (grid.stopping_flags, grid.event_dates)
    )
    assert exercise is not None and dates is not None
    return dataclasses.replace(
        backward,
        config=config,
        model=design,
        times=times,
        exercise=exercise,
        dates=dates,
        on_grid=False,
        check=_CHECK,
        work=each,
        capacity=capacity,
        provisional=False,
        small=False,
        newton_weights=0,
        exploration=Exploration(start_spread=backward.exploration.start_spread, heat=heat),
        training_work=rounds * round_work,
    )


def _times(backward: Plan, anchor: Optima | None, steps: int) -> np.ndarray:
    """They keep those of a backward pass, which follow the equation's dates and layers."""
    if anchor is None:
        return _divided(backward.times, steps)
    is_kept = backward.fixed_times
    is_kept[[0, -1]] = True
    rates = _FOR_FEEDBACK * steps / _STEPS * anchor.step_rates
    rates = np.maximum(rates, backward.profile.process_rate)
    return grid.resolving(_divided(backward.times[is_kept], steps), anchor.times, rates)


def _divided(times: np.ndarray, steps: int) -> np.ndarray:
    clock = -steps * (1 - times / times[-1]) ** (1 / _GRADING)
    inner = [
        np.linspace(early, late, max(round(late - early), 1) + 1)[1:-1]
        for early, late in itertools.pairwise(clock)
    ]
    return np.union1d(times, times[-1] * (1 - (-np.concatenate(inner) / steps) ** _GRADING))


def _multiple(count: int, of: int) -> int:
    return -(-count // of) * of
