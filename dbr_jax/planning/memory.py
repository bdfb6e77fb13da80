"""How much memory a solve needs, and how much of it to do at once."""

import math

import jax
import numpy as np

from dbr_jax.config import Config
from dbr_jax.errors import InputError
from dbr_jax.runtime.devices import Layout, device_memory
from dbr_jax.traced.problem import Problem

_LIVE_ARRAYS = 16  # Of the size of one chunk's inner samples, while its labels are built.


def check_memory(problem: Problem, config: Config) -> None:
    """Refuses sizes that cannot fit, before any work. Unset sizes count at their smallest."""
    needed, available = _bytes_needed(problem, config), device_memory()
    if needed > available:
        is_whole = problem.coupling is not None and not problem.coupling.diagonal
        raise InputError(
            f"this solve needs about {needed / 1e9:,.1f} GB of memory on each device, and "
            f"{available / 1e9:,.1f} GB exist. Lower `paths`, `inner_samples`, `batch_size`, "
            "`width` or `steps`"
            + is_whole
            * ". The equation reads the whole Hessian, of d² entries"
        )


def choose_layout(problem: Problem, config: Config, chunks: int) -> Layout:
    """A CPU takes one chunk at a time, which stays in its cache; an accelerator takes many."""
    if jax.default_backend() == "cpu":
        return Layout(tuple(jax.devices()))
    fitting = device_memory() // 4 // _chunk_bytes(problem, config)
    return Layout(tuple(jax.devices()), int(np.clip(fitting, 1, chunks)))


def _chunk_bytes(problem: Problem, config: Config) -> int:
    samples = int(np.max(config.inner_samples or 8)) * (config.batch_size or 256)
    numbers = problem.outputs * (max(problem.dim, problem.noises) + (config.width or 32))
    if problem.coupling is not None and not problem.coupling.diagonal:
        numbers += problem.outputs * problem.dim**2
    return _LIVE_ARRAYS * samples * numbers * problem.x0.dtype.itemsize // jax.device_count()


def _bytes_needed(problem: Problem, config: Config) -> int:
    steps, width = config.steps or 8, config.width or 32
    clouds = 2 * math.isqrt(steps) + 12 * problem.outputs
    paths = clouds * (config.paths or 2048) * max(problem.dim, problem.noises) // jax.device_count()
    networks = steps * config.depth * width**2
    return (paths + networks) * problem.x0.dtype.itemsize + _chunk_bytes(problem, config)
