"""The solver's compiled programs.

For the default scheme, a program holds the user's code, or the model, or neither, so that a new
payoff compiles only the few that read it. Arrays pass between programs in blocks of a fixed shape.
"""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from dbr_jax.arguments import validation
from dbr_jax.runtime.arrays import Tree
from dbr_jax.runtime.devices import at_once
from dbr_jax.runtime.lapack_batches import in_small_batches

_rehearsed: set[int] = set()


class Program:
    """A jitted function that chooses its options when first used: that starts JAX's backend.

    Another program calls its plain `function`.
    """

    def __init__(self, function: Callable[..., Any], static: Sequence[str] = ()) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function, self._static = function, tuple(static)

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*arguments)

    def anywhere(self, *arguments: Any) -> Any:
        """Also within a user's `jit`, where options for the compiler are not allowed."""
        if validation.is_traced(arguments):
            return self._without_options(*arguments)
        with at_once():
            return self(*arguments)

    @functools.cached_property
    def _without_options(self) -> Any:
        return jax.jit(in_small_batches(self.function, self._static), static_argnames=self._static)

    @functools.cached_property
    def jitted(self) -> Any:
        options = _options(jax.default_backend())
        function = in_small_batches(self.function, self._static)
        return jax.jit(function, static_argnames=self._static, compiler_options=options)


def program(function: Callable[..., Any]) -> Program:
    """Like `jax.jit`. It must not be called inside another `jit`."""
    return Program(function)


def program_with_static(*names: str) -> Callable[[Callable[..., Any]], Program]:
    return functools.partial(Program, static=names)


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
        # The first would undo `stored`, and the second fails on a small loop that holds one.
        "xla_disable_hlo_passes": "cse_barrier_expander,small-while-loop-hoisting",
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_cpu_parallel_codegen_split_count": 1,
    }


@contextlib.contextmanager
def rehearsing(tasks: Sequence[Callable[[], object]], inputs: Tree) -> Iterator[bool]:
    """Runs each task in a thread during the block, so that its programs compile on other cores.

    The structure and shapes of `inputs` decide those programs. Nothing runs if they were met
    before, on one core, or on several devices, which all threads would have to enter in one order.
    Gives whether they are new.
    """
    leaves, structure = jax.tree.flatten(inputs)
    is_double = jax.config.read("jax_enable_x64")
    signature = hash((structure, is_double, *(getattr(leaf, "shape", leaf) for leaf in leaves)))
    is_new = signature not in _rehearsed
    is_needed = is_new and jax.device_count() == 1 and _cores() > 1
    _rehearsed.add(signature)

    def run(task: Callable[[], object]) -> None:
        # Settings belong to a thread. A failure shows again when the real call is made.
        with at_once(), jax.enable_x64(is_double), contextlib.suppress(Exception):
            task()

    threads = [threading.Thread(target=run, args=(task,)) for task in tasks if is_needed]
    for thread in threads:
        thread.start()
    try:
        yield is_new
    finally:
        for thread in threads:
            thread.join()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def stored(arrays: Tree) -> Tree:
    """In a program: keeps the arrays in memory, instead of fusing them into each of their users.

    For a CPU, XLA repeats cheap operations in every user, even all the rounds of a random number
    generator.
    """
    return jax.lax.optimization_barrier(arrays) if jax.default_backend() == "cpu" else arrays
