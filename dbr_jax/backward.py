"""The backward loop."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import jax
import numpy as np

from dbr_jax import hosts
from dbr_jax.field import Field
from dbr_jax.planning.plan import Plan
from dbr_jax.regression.training import Trainer
from dbr_jax.runtime.compiling import kernel
from dbr_jax.sampling import extent
from dbr_jax.sampling.paths import BasePaths
from dbr_jax.sampling.randomness import Stream, as_key, key_data
from dbr_jax.schemes.base import BaseScheme, Level, Report, Step
from dbr_jax.schemes.diagnosis import check_step

_COLD_START = 4  # With warm starts, the first fit gets this many times the iterations.


class FinishedSteps(Protocol):
    """Where the loop keeps each step that it ends, and finds those of an earlier run."""

    def load(self, index: int) -> tuple[Any, Report] | None: ...

    def save(self, index: int, params: Any, report: Report) -> None: ...


def backward(
    scheme: BaseScheme,
    plan: Plan,
    paths: BasePaths,
    checkpoint: FinishedSteps,
    on_step: Callable[[], Any],
) -> tuple[Field, Report]:
    """Fits one level after another, from the horizon back to time zero. Reports are stacked."""
    put, times, last = scheme.layout.put, plan.times, len(plan.times) - 1
    level = _untrained(scheme, plan, last)
    fitted, reports, extents = [level.params], [], []
    for index, x in paths.backward():
        finished = checkpoint.load(index)
        if finished is None:
            step = put(describe_step(plan, index, later=level))
            params = (level if plan.config.warm_start else _untrained(scheme, plan, index)).params
            params, report = scheme.regress(step, params, x)
            report = jax.device_get(report)
            hosts.decide(
                functools.partial(check_step, scheme, plan, index, step, params, x, report)
            )
            checkpoint.save(index, params, report)
        else:
            params, report = finished
        level = put(Level(times[index], params, False, plan.exercise[index], plan.dates[index]))
        fitted.append(level.params)
        reports.append(report)
        extents.append(extent.measure(scheme.layout, scheme.problem.dynamics, x))
        on_step()
    field = Field.of(scheme, plan, _stack(fitted[::-1]), _stack(extents[::-1]))
    return field, _stack(reports[::-1])


def untrained_field(scheme: BaseScheme, plan: Plan) -> Field:
    """A field whose views have the shapes of those that `backward` leads to."""
    params = jax.device_get(_untrained(scheme, plan, 0).params)
    repeated = jax.tree.map(lambda a: np.broadcast_to(a, (len(plan.times), *a.shape)), params)
    return Field.of(scheme, plan, repeated, extents=None)


def lower_fits(scheme: BaseScheme, plan: Plan) -> Iterator[jax.stages.Lowered]:
    level = _untrained(scheme, plan, 0)
    step = scheme.layout.put(describe_step(plan, 0, later=level))
    return scheme.lower_fits(step, level.params, plan.paths_shape)


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *jax.device_get(trees))


def _untrained(scheme: BaseScheme, plan: Plan, index: int) -> Level:
    put = scheme.layout.put
    params = initial_params(scheme, put(key_data(plan.config.seed, Stream.WEIGHTS, index)))
    is_last = index == len(plan.times) - 1
    return put(Level(plan.times[index], params, is_last, False, plan.dates[index]))


@kernel
def initial_params(scheme: BaseScheme, key: jax.Array) -> Any:
    return scheme.layout.share(scheme.initial(as_key(key)))


def describe_step(plan: Plan, index: int, later: Level) -> Step:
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
