"""`jax.jit` with the compiler settings that suit the solver's small, often repeated kernels."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from dbr_jax.runtime.devices import full_precision
from dbr_jax.runtime.trace_cache import remembering

_met_signatures: set[int] = set()


class _Kernel:
    """A jitted function that chooses its options when first used: that starts JAX's backend."""

    def __init__(self, function: Callable[..., Any], settings: dict[str, Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self._for_backend = functools.cache(
            lambda backend: jax.jit(function, compiler_options=_options(backend), **settings)
        )

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._jitted(*arguments, **named)

    def trace(self, *arguments: Any, **named: Any) -> jax.stages.Traced:
        return self._jitted.trace(*arguments, **named)

    def lower(self, *arguments: Any, **named: Any) -> jax.stages.Lowered:
        return self._jitted.lower(*arguments, **named)

    def eval_shape(self, *arguments: Any, **named: Any) -> Any:
        return self._jitted.eval_shape(*arguments, **named)

    @property
    def _jitted(self) -> Any:
        return self._for_backend(jax.default_backend())


def kernel(function: Callable[..., Any], **settings: Any) -> Any:
    """Like `jax.jit`, whose settings it takes. It must not be called inside another `jit`."""
    return _Kernel(function, settings)


def large_kernel(function: Callable[..., Any], static_argnames: tuple[str, ...] = ()) -> Any:
    """One that is slow enough to trace for `trace_cache` to pay. It cannot be transformed."""
    return kernel(remembering(function, static_argnames), static_argnames=static_argnames)


def _options(backend: str) -> dict[str, Any]:
    """These cut a third of the time to compile for a CPU, and speed up the labels.

    They are not a stable part of XLA, so they apply only to the release that they were measured
    on. A GPU's compiler reads the optimisation level too, and would emit slower code.
    """
    if backend != "cpu" or jax.__version_info__[:2] != (0, 10):
        return {}
    return {
        "xla_backend_optimization_level": 1 - jax.config.read("jax_disable_most_optimizations"),
        "xla_cpu_use_fusion_emitters": False,
        "xla_disable_hlo_passes": "cse_barrier_expander",  # It would undo `stored`.
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
    }


@contextlib.contextmanager
def compiling_meanwhile(kernels: Iterable[jax.stages.Lowered], inputs: Any) -> Iterator[None]:
    """Compiles on another core while the block runs, so that later calls find the code ready.

    The structure and shapes of `inputs` decide the kernels. If those were met before, `kernels`
    is left unread, since even finding compiled code is a tenth of a small solve.
    """
    leaves, structure = jax.tree.flatten(inputs)
    signature = hash((structure, *(getattr(leaf, "shape", leaf) for leaf in leaves)))
    kernels = () if signature in _met_signatures else kernels
    _met_signatures.add(signature)

    def compile_(lowered: jax.stages.Lowered) -> None:
        # The setting belongs to a thread, and is part of the key of JAX's cache.
        with full_precision():
            lowered.compile()

    with ThreadPoolExecutor(1) as pool:
        for lowered in kernels:
            pool.submit(compile_, lowered)  # A failure shows again when the kernel is called.
        yield


def stored(arrays: Any) -> Any:
    """Inside `jit`: keeps the arrays in memory, instead of fusing them into each of their users.

    For a CPU, XLA repeats cheap operations in every user, even all the rounds of a random number
    generator.
    """
    return jax.lax.optimization_barrier(arrays) if jax.default_backend() == "cpu" else arrays
