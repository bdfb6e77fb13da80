"""The backward loop."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from dbr_jax.planning.plan import Plan
from dbr_jax.regression.training import Trainer
from dbr_jax.runtime import hosts
from dbr_jax.runtime.arrays import Tree
from dbr_jax.runtime.devices import fetch
from dbr_jax.runtime.randomness import Stream, key_data
from dbr_jax.sampling.base_paths import BasePaths, Block
from dbr_jax.sampling.extent import Extent
from dbr_jax.schemes.base import BaseScheme, Level, Report, Step
from dbr_jax.schemes.diagnosis import check_drift, check_step

_COLD_START = 4  # With warm starts, the first fit gets this many times the iterations.


class FinishedSteps(Protocol):
    """Where the loop keeps each step that it ends, and finds those of an earlier run."""

    def load(self, index: int) -> tuple[Tree, Report] | None: ...

    def save(self, index: int, params: Tree, report: Report) -> None: ...


class Fitted(NamedTuple):
    """On the host. `params` has one leading entry for each time, and the others for each step."""

    params: Tree
    reports: Report
    extents: Extent


def backward(
    scheme: BaseScheme,
    fit: Callable[[Step, Tree, list[Block]], tuple[Tree, Report]],
    plan: Plan,
    paths: BasePaths,
    checkpoint: FinishedSteps,
    on_step: Callable[[Report], object],
    earlier: Callable[[float], tuple[Tree, float]] | None = None,
) -> Fitted:
    """Fits one level after another, from the horizon back to time zero.

    `earlier` gives the weights of a nearby solution at a share of the horizon, and their loss.
    """
    times, last = plan.times, len(plan.times) - 1
    at_end = (True, plan.exercise[last], plan.dates[last])
    level = Level(times[last], untrained(scheme, plan, last), *at_end)
    fitted, reports, extents = [level.params], list[Report](), []
    for index, blocks in paths.backward():
        extents.append(Extent.of(scheme.problem.chart, blocks, scheme.problem.traits.parameters))
        finished = checkpoint.load(index)
        if finished is None:
            step = describe_step(plan, index, later=level)
            params = level.params if plan.config.warm_start else untrained(scheme, plan, index)
            adapted = earlier and scheme.adapt(step, *earlier(times[index] / times[-1]), blocks)
            earlier = adapted and earlier  # Weights that no longer hold are not tried again.
            params, report = fetch(adapted or fit(step, params, blocks))
            hosts.decide(
                functools.partial(
                    check_step, scheme, plan, index, step, params, blocks[0].x, report
                )
            )
            hosts.decide(functools.partial(check_drift, step, report, reports))
            checkpoint.save(index, params, report)
        else:
            params, report = finished
        level = Level(times[index], params, False, plan.exercise[index], plan.dates[index])
        fitted.append(params)
        reports.append(report)
        on_step(report)
    return Fitted(*(stack(each[::-1]) for each in (fitted, reports, fetch(extents))))


def untrained(scheme: BaseScheme, plan: Plan, index: int) -> Tree:
    return scheme.untrained(key_data(plan.config.seed, Stream.WEIGHTS, index))


def describe_step(plan: Plan, index: int, later: Level) -> Step:
    config, times = plan.config, plan.times
    assert config.iterations is not None and config.inner_samples is not None
    assert config.learning_rate is not None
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


def stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)
