"""The backward loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from dbr_jax.planning.plan import Plan
from dbr_jax.regression.training import Trainer
from dbr_jax.runtime.compiling import kernel
from dbr_jax.sampling import extent
from dbr_jax.sampling.paths import BasePaths
from dbr_jax.sampling.randomness import Stream, as_key, key_data
from dbr_jax.schemes.base import BaseScheme, Level, Report, Step
from dbr_jax.schemes.diagnosis import check_step
from dbr_jax.storage.checkpoint import Checkpoint
from dbr_jax.surface import Surface

_COLD_START = 4  # With warm starts, the first fit gets this many times the iterations.


class Pass(NamedTuple):
    """The outcome of the loop, with one report and one extent for each step."""

    surface: Surface
    reports: list[Report]
    extents: list[extent.Extent]


def backward(
    scheme: BaseScheme,
    plan: Plan,
    paths: BasePaths,
    checkpoint: Checkpoint,
    on_step: Callable[[], Any],
) -> Pass:
    """Fits one level after another, from the horizon back to time zero."""
    put, times, last = scheme.layout.put, plan.times, len(plan.times) - 1
    level = _untrained(scheme, plan, last)
    levels, reports, extents = [level], [], []
    for index, x in paths.backward():
        finished = checkpoint.load(index)
        if finished is None:
            step = put(_describe_step(plan, index, later=level))
            params = (level if plan.config.warm_start else _untrained(scheme, plan, index)).params
            params, report = scheme.regress(step, params, x)
            report = jax.device_get(report)
            check_step(scheme, plan, index, step, params, x, report)
            checkpoint.save(index, params, report)
        else:
            params, report = finished
        level = put(Level(times[index], params, terminal=False, exercise=plan.exercise[index]))
        levels.append(level)
        reports.append(report)
        extents.append(extent.measure(scheme.layout, scheme.problem.dynamics, x))
        on_step()
    return Pass(Surface(scheme, plan, levels[::-1]), reports[::-1], extents[::-1])


def untrained_surface(scheme: BaseScheme, plan: Plan) -> Surface:
    """A surface with the shapes of the one that `backward` returns."""
    return Surface(scheme, plan, [_untrained(scheme, plan, 0)] * len(plan.times))


def _untrained(scheme: BaseScheme, plan: Plan, index: int) -> Level:
    put = scheme.layout.put
    params = initial_params(scheme, put(key_data(plan.config.seed, Stream.WEIGHTS, index)))
    return put(Level(plan.times[index], params, index == len(plan.times) - 1, exercise=False))


@kernel
def initial_params(scheme: BaseScheme, key: jax.Array) -> Any:
    return scheme.layout.share(scheme.initial(as_key(key)))


def _describe_step(plan: Plan, index: int, later: Level) -> Step:
    config, times = plan.config, plan.times
    assert config.iterations is not None and config.inner_samples is not None
    is_cold = config.warm_start and index == len(times) - 2
    trainer = Trainer(
        iterations=config.iterations * (_COLD_START if is_cold else 1),
        learning_rate=config.learning_rate,
        final_share=0.0 if config.decay else 1.0,
        optimizer=config.optimizer,
    )
    return Step(
        t=times[index],
        h=times[index + 1] - times[index],
        later=later,
        inner_samples=np.broadcast_to(config.inner_samples, len(times) - 1)[index],
        key=key_data(config.seed, Stream.LABELS, index),
        trainer=trainer,
    )
