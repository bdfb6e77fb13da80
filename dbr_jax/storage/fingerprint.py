"""Tells users' schemes, networks and optimisers apart by what they compute on made-up data."""

import hashlib
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from dbr_jax.numerics import comparison
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Array, Tree
from dbr_jax.runtime.devices import LOCAL, fetch
from dbr_jax.runtime.programs import program
from dbr_jax.schemes.backward import describe_step
from dbr_jax.schemes.base import BaseScheme, Level, Step
from dbr_jax.schemes.scheme import Scheme
from dbr_jax.stepping.problem import Problem
from dbr_jax.storage import models

Fingerprint = dict[str, Any]

_ROUNDING = 2e-5  # Above it, two machines that round differently only repeat some work.
_POINTS = 4
# Zero shows weight decay, tiny gradients show an epsilon, and huge ones show clipping.
_GRADIENT_SIZES = (0.0, 1e-8, 1e-6, 1e-4, 1e-2, 1.0, 1e2, 1e4)


def take(problem: Problem, plan: Plan) -> Fingerprint:
    """Empty for a plan with none of the user's own code."""
    config, prints = plan.config, {}
    has_own_model = not (isinstance(config.scheme, str) and isinstance(config.network, str))
    if not has_own_model and config.optimizer is None:
        return {}
    with comparison.evaluating(problem.x0):
        scheme = models.build_scheme(problem, LOCAL, plan)
        key = jax.random.key(0, impl="threefry2x32")
        initial, params = fetch(_made_up_params(scheme.untrained(fetch(jax.random.key_data(key)))))
        last = len(plan.times) - 1
        # The first fit is the longest, and the only one that sees g.
        steps = [
            describe_step(
                plan, i, Level(plan.times[i + 1], scheme.prepare(params, 0.0), i + 1 == last, True)
            )
            for i in (last - 1, 0)
        ]
        if has_own_model:
            chart = plan.cloud.centre + plan.cloud.scale * _pattern((_POINTS, problem.dim), np)
            x = np.exp(chart) if problem.chart.logarithmic else chart
            prints["initial"] = initial
            for name, step in zip(("last_step", "first_step"), steps, strict=True):
                step = step.replace(trainer=step.trainer.replace(optimizer=None))
                prints[name] = _try_step(scheme, *scheme.layout.put((step, x)), key)
        if config.optimizer is not None:
            weights = scheme.trained_weights(params)
            iterations = steps[0].trainer.iterations
            prints["optimizer"] = _try_optimizer(config.optimizer, iterations, weights)
        return fetch(prints) | {"code": _digest_of_own_fit(type(scheme))}


def agree(saved: Fingerprint, found: Fingerprint) -> bool:
    return saved.keys() == found.keys() and all(
        saved[name].shape == values.shape
        and np.allclose(saved[name], values, rtol=_ROUNDING, atol=0, equal_nan=True)
        for name, values in found.items()
    )


def _digest_of_own_fit(kind: type[BaseScheme]) -> np.ndarray:
    """A class that replaces the fit itself cannot be tried in parts, so its source must do."""
    text = ""
    for base in kind.__mro__:
        if "regress" in vars(base) and not base.__module__.startswith("dbr_jax."):
            try:
                text += inspect.getsource(vars(base)["regress"])
            except (OSError, TypeError):
                text += base.__qualname__
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8)


def _pattern(shape: tuple[int, ...], numpy: Any = jnp, phase: Any = 0.0) -> Any:
    return numpy.cos(numpy.arange(np.prod(shape, dtype=int)) + 1 + phase).reshape(shape)


def _summary(tree: Any) -> Array:
    """Two sums for each array. Their terms have one sign, so rounding stays relative."""
    arrays = [jnp.asarray(leaf, float).ravel() for leaf in jax.tree.leaves(tree)]
    sums = [(2 + _pattern(a.shape)) @ jnp.maximum(way * a, 0) for a in arrays for way in (-1, 1)]
    return jnp.stack(sums)


@program
def _made_up_params(params: Tree) -> tuple[Array, Tree]:
    """A summary of the initial parameters, and those disturbed so that no zero hides a part."""
    return _summary(params), jax.tree.map(lambda a: a + _pattern(a.shape) / 4, params)


@program
def _try_step(scheme: BaseScheme, step: Step, x: Array, key: jax.Array) -> Array:
    params = step.later.params

    def at_point(x: Array) -> list[Any]:
        results: list[Any] = [scheme.y(params, step.t, x)]
        if isinstance(scheme, Scheme):
            label = scheme.labels(step, key, x)
            for stage in scheme.stages:

                def loss(weights: Any, stage: Any = stage) -> Array:
                    return jnp.sum(stage.residual(scheme, params | weights, step, x, label) ** 2)

                results.append(jax.value_and_grad(loss)({k: params[k] for k in stage.networks}))
        return results

    return _summary(jax.vmap(at_point)(x))


def _try_optimizer(
    optimizer: optax.GradientTransformation, iterations: Any, weights: list[Any]
) -> Array:
    """The size of every update in a fit, so that a schedule shows over its whole length."""

    def iterate(carry: Any, count: Array) -> tuple[Any, Array]:
        weights, state = carry
        sizes = jnp.asarray(_GRADIENT_SIZES)
        size = sizes[count % len(sizes)]
        gradient = jax.tree.map(lambda a: size * _pattern(a.shape, phase=count % 7), weights)
        updates, state = optimizer.update(gradient, state, weights)
        return (weights, state), _summary(updates)

    def run(weights: Any) -> Array:
        start = (weights, optimizer.init(weights))
        return jax.lax.scan(iterate, start, jnp.arange(iterations))[1].ravel()

    return program(lambda trees: jnp.concatenate([run(tree) for tree in trees]))(weights)
