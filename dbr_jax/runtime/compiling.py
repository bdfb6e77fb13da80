"""`jax.jit` with the compiler settings that suit the solver's small, often repeated kernels."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from dbr_jax.runtime.devices import full_precision

# These options are not a stable part of XLA, so they apply only to the release that they were
# measured on. There they cut a third of the time to compile for a CPU, and speed up the labels.
_TUNED: dict[str, Any] = {
    "xla_backend_optimization_level": 1 - jax.config.read("jax_disable_most_optimizations"),
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}
_OPTIONS = _TUNED if jax.__version_info__[:2] == (0, 10) else {}

kernel: Any = functools.partial(jax.jit, compiler_options=_OPTIONS)


@contextlib.contextmanager
def compiling_meanwhile(kernels: Sequence[jax.stages.Lowered]) -> Iterator[None]:
    """Compiles on another core while the block runs, so that later calls find the code ready."""

    def compile_(lowered: jax.stages.Lowered) -> None:
        # The setting belongs to a thread, and is part of the key of JAX's cache.
        with full_precision():
            lowered.compile()

    with ThreadPoolExecutor(1) as pool:
        for lowered in kernels:
            pool.submit(compile_, lowered)  # A failure shows again when the kernel is called.
        yield


def stored(compute: Callable[[], Any]) -> Any:
    """Inside `jit`: `compute()`, kept in memory instead of being fused into each of its users.

    For a CPU, XLA repeats cheap operations in every user, even all the rounds of a random number
    generator, and drops optimisation barriers first. It does not fuse across a conditional.
    """

    def fenced() -> Any:
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(compute))
        return jax.lax.cond(jax.lax.optimization_barrier(True), compute, lambda: zeros)

    return jax.lax.platform_dependent(cpu=fenced, default=compute)
