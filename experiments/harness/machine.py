"""What a run was made with: versions, hardware, its speed and the memory used."""

import contextlib
import functools
import hashlib
import platform
import re
import sys
import timeit
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import psutil

import dbr_jax

_PACKAGES = ("dbr-jax", "jax", "jaxlib", "flax", "optax", "numpy")


@functools.cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    # A checkout changes while its version number stays.
    sources = sorted(Path(dbr_jax.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(source.read_bytes() for source in sources))
    return found | {"solver_source": digest.hexdigest()[:12]}


@functools.cache
def hardware() -> dict[str, Any]:
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": _linux_field("/proc/cpuinfo", "model name") or platform.processor(),
        "cores": len(usable_cores()) or psutil.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processes": jax.process_count(),
    }


def usable_cores() -> list[int]:
    """Empty on a system that cannot keep a process to some of its cores."""
    process = psutil.Process()
    return process.cpu_affinity() if hasattr(process, "cpu_affinity") else []


@functools.cache
def matmul_gflops() -> float:
    """The best rate of a large float32 product on one device, at the solver's full precision."""
    size = 2048 if jax.default_backend() == "cpu" else 8192
    matrix = jnp.ones((size, size), jnp.float32)
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    times = timeit.repeat(lambda: product(matrix, matrix).block_until_ready(), number=1, repeat=6)
    return 2 * size**3 / min(times) / 1e9


def peak_memory() -> dict[str, float | None]:
    """The most that this process has held so far, on the host and on an accelerator."""
    device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return {"peak_gb": _peak_host_bytes() / 1e9, "device_peak_gb": device and device / 1e9}


def _peak_host_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    # On Linux a child's ru_maxrss starts from its parent's, while VmHWM is its own.
    if high_water := _linux_field("/proc/self/status", "VmHWM"):
        return 1024 * int(high_water.split()[0])
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _linux_field(path: str, name: str) -> str | None:
    try:
        found = re.search(rf"^{name}\s*:\s*(.*)", Path(path).read_text(), re.M)
    except OSError:
        return None
    return found[1] if found else None
