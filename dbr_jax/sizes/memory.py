"""How much memory a solve needs, and how much of it to do at once."""

import math

import jax
import numpy as np

from dbr_jax.config import Config
from dbr_jax.errors import InputError
from dbr_jax.planning.plan import Plan
from dbr_jax.runtime import devices
from dbr_jax.runtime.devices import device_memory
from dbr_jax.stepping.problem import Problem

_CPU_WORK = 2.5e7  # Of one chunk. A larger one's scratch memory is mapped afresh for each call.
_PROBED, _FACE_ARRAYS = 256, 4  # Points, and arrays that hold the normals of each.
_LIVE_ARRAYS = 16  # Of the size of one chunk's inner samples, while its labels are built.


def check_memory(problem: Problem, config: Config) -> None:
    """Refuses sizes that cannot fit, before any work. Unset sizes count at their smallest."""
    traits, noises = problem.traits, problem.noises
    advice = bool(traits.hessian_entries) * ". The equation reads the whole Hessian, of d² entries"
    advice += (
        traits.face_entries > noises**1.5
    ) * ". Each face of the `boundary` has a normal of d entries"
    width, entries = max(problem.dim, noises), traits.hessian_entries
    needed = _bytes_needed(width, problem.outputs, entries, config)
    _require(needed + _FACE_ARRAYS * _PROBED * traits.face_entries * _entry_bytes(), advice)


def check_dimension(dim: int, config: Config) -> None:
    """The same, before anything of that length is made."""
    _require(_bytes_needed(dim, 1, 0, config), f". `x0` has {dim:,} states")


def _require(needed: int, advice: str) -> None:
    if needed > (available := device_memory()):
        raise InputError(
            f"this solve needs about {needed / 1e9:,.1f} GB of memory on each device, and "
            f"{available / 1e9:,.1f} GB exist. Lower `paths`, `inner_samples`, `batch_size`, "
            f"`width` or `steps`{advice}"
        )


def parallelism(problem: Problem, config: Config) -> int:
    """The device's own, as far as a quarter of its memory allows."""
    sizes = (max(problem.dim, problem.noises), problem.outputs, problem.traits.hessian_entries)
    room = device_memory() // (4 * _bytes_needed(*sizes, config))
    return min(devices.parallelism(), 2 ** max(room.bit_length() - 1, 0))


def takes_whole_blocks(problem: Problem, plan: Plan) -> bool:
    """Otherwise inner samples are taken one batch at a time."""
    batches, points = plan.block_shape
    if devices.is_accelerated():
        sizes = (max(problem.dim, problem.noises), problem.outputs, problem.traits.hessian_entries)
        return batches * _chunk_bytes(*sizes, plan.config) <= device_memory() // 4
    samples = max(int(np.max(plan.config.inner_samples or 0)), plan.check.samples)
    # The paper's schemes loop over batches inside their programs, at no cost.
    return plan.model is not None and batches * points * samples * plan.work <= _CPU_WORK


def _entry_bytes() -> int:
    return jax.dtypes.canonicalize_dtype(float).itemsize


def _chunk_bytes(dim: int, outputs: int, hessian_entries: int, config: Config) -> int:
    samples = int(np.max(config.inner_samples or 8)) * (config.batch_size or 256)
    numbers = outputs * (dim + (config.width or 32) + hessian_entries)
    return _LIVE_ARRAYS * samples * numbers * _entry_bytes() // jax.device_count()


def _bytes_needed(dim: int, outputs: int, hessian_entries: int, config: Config) -> int:
    steps, width = config.steps or 8, config.width or 32
    clouds = 2 * math.isqrt(steps) + 12 * outputs
    paths = clouds * (config.paths or 2048) * dim // jax.device_count()
    networks = steps * config.depth * width**2
    return (paths + networks) * _entry_bytes() + _chunk_bytes(dim, outputs, hessian_entries, config)
