"""`jax.jit` with the compiler settings that suit the solver's small, often repeated kernels."""

import functools
import os
from typing import Any

import jax

# These options are not a stable part of XLA, so they apply only to the release that they were
# measured on. There they cut a third of the time to compile for a CPU, and speed up the labels.
_TUNED: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),
}
_OPTIONS = _TUNED if jax.__version_info__[:2] == (0, 10) else {}

kernel: Any = functools.partial(jax.jit, compiler_options=_OPTIONS)

# For functions that do so little work that optimising them costs more than it saves.
light_kernel: Any = functools.partial(
    jax.jit, compiler_options=_OPTIONS | {"xla_backend_optimization_level": 1}
)
