"""Compiles the programs of the fit and of the check on another core, while the labels' compile."""

import contextlib

import jax
import numpy as np

from dbr_jax.checking.sweeps import Sweeps
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.arrays import Jet
from dbr_jax.runtime.programs import rehearsing
from dbr_jax.sampling.base_paths import Block
from dbr_jax.schemes.backward import describe_step, untrained
from dbr_jax.schemes.base import BaseScheme, Level
from dbr_jax.schemes.dbr2 import Dbr2
from dbr_jax.schemes.levels import Levels


def warming_up(scheme: BaseScheme, plan: Plan) -> contextlib.AbstractContextManager[bool]:
    """Runs them once on an untrained model, and discards the results."""
    if not isinstance(scheme, Dbr2):
        return contextlib.nullcontext(False)
    params, last = untrained(scheme, plan, 0), len(plan.times) - 1

    def fit() -> None:
        step = describe_step(plan, 0, Level(plan.times[1], params, False, False))
        shape, problem = plan.block_shape, scheme.problem
        x = np.broadcast_to(problem.x0, (*shape, problem.dim))
        outputs = problem.outputs * plan.model.anchors
        labels = Jet(np.zeros((*shape, outputs)), np.zeros((*shape, outputs, problem.dim)))
        solver = scheme.least_squares(step, [Block(x, shape[0])])
        solver.solve(params, scheme.data(step.t, *scheme.layout.put(([x], [labels]))))

    def check() -> None:
        repeated = jax.tree.map(lambda a: np.broadcast_to(a, (last + 1, *a.shape)), params)
        # Half steps before the horizon meet every kind of value function.
        times = np.interp(
            np.arange(max(last - 1.5, 0), last + 0.5, 0.5), np.arange(last + 1), plan.times
        )
        no_error = np.zeros(scheme.problem.outputs)
        Sweeps(Levels(scheme, plan, repeated)).sweep(
            times, (0, 0), lambda: None, no_error, no_error
        )

    return rehearsing([fit, check][: 1 + plan.corrects], (scheme, plan.block_shape, plan.check))
