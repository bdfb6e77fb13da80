"""How much memory a solve needs, and how much of it to do at once."""

import math

import jax
import numpy as np

from dbr_jax.config import Config
from dbr_jax.errors import InputError
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime.devices import device_memory
from dbr_jax.stepping.problem import Problem

_CPU_WORK = 2.5e7  # Of one chunk. A larger one's scratch memory is mapped afresh for each call.
_LIVE_ARRAYS = 16  # Of the size of one chunk's inner samples, while its labels are built.


def check_memory(problem: Problem, config: Config) -> None:
    """Refuses sizes that cannot fit, before any work. Unset sizes count at their smallest."""
    needed, available = _bytes_needed(problem, config), device_memory()
    if needed > available:
        raise InputError(
            f"this solve needs about {needed / 1e9:,.1f} GB of memory on each device, and "
            f"{available / 1e9:,.1f} GB exist. Lower `paths`, `inner_samples`, `batch_size`, "
            "`width` or `steps`"
            + bool(problem.traits.hessian_entries)
            * ". The equation reads the whole Hessian, of d² entries"
        )


def takes_whole_blocks(problem: Problem, plan: Plan) -> bool:
    """Otherwise inner samples are taken one batch at a time."""
    batches, points = plan.block_shape
    if jax.default_backend() != "cpu":
        return batches * _chunk_bytes(problem, plan.config) <= device_memory() // 4
    samples = max(int(np.max(plan.config.inner_samples or 0)), plan.check.samples)
    # The paper's schemes loop over batches inside their programs, at no cost.
    return plan.model is not None and batches * points * samples * plan.work <= _CPU_WORK


def _chunk_bytes(problem: Problem, config: Config) -> int:
    samples = int(np.max(config.inner_samples or 8)) * (config.batch_size or 256)
    numbers = problem.outputs * (max(problem.dim, problem.noises) + (config.width or 32))
    numbers += problem.outputs * problem.traits.hessian_entries
    return _LIVE_ARRAYS * samples * numbers * problem.x0.dtype.itemsize // jax.device_count()


def _bytes_needed(problem: Problem, config: Config) -> int:
    steps, width = config.steps or 8, config.width or 32
    clouds = 2 * math.isqrt(steps) + 12 * problem.outputs
    paths = clouds * (config.paths or 2048) * max(problem.dim, problem.noises) // jax.device_count()
    networks = steps * config.depth * width**2
    return (paths + networks) * problem.x0.dtype.itemsize + _chunk_bytes(problem, config)
