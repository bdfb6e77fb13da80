"""Where arrays live. Paths have shape (chunks, points, ...) and are split along `points`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from dbr_jax.runtime.host_memory import host_memory

_KEPT_SCALARS = 1024


@dataclasses.dataclass(frozen=True)
class Layout:
    """The devices of one solve, and how many chunks of paths each pass over them takes."""

    devices: tuple[Any, ...]
    chunks_at_once: int = 1

    def put(self, tree: Any) -> Any:
        """Copies host values to every device. All processes must hold the same values."""
        sharding, (leaves, structure) = self._sharding(), jax.tree.flatten(tree)
        hosts = {}
        for index, leaf in enumerate(leaves):
            is_array = isinstance(leaf, jax.Array)
            if is_array and leaf.committed and leaf.sharding == sharding:
                continue
            host = np.asarray(jax.device_get(leaf) if is_array else leaf)
            host = host.astype(jax.dtypes.canonicalize_dtype(host.dtype), copy=False)
            if host.ndim:
                hosts[index] = host
            else:
                leaves[index] = _scalar(host.tobytes(), host.dtype, sharding)
        placed = _copy(hosts, sharding) if hosts else {}
        return jax.tree.unflatten(structure, [placed.get(i, leaf) for i, leaf in enumerate(leaves)])

    def split(self, tree: Any) -> Any:
        """Inside `jit`: spreads paths over the devices."""
        return self._constrain(tree, None, "paths")

    def share(self, tree: Any) -> Any:
        """Inside `jit`: gives every device the whole of each array."""
        return self._constrain(tree)

    def map_chunks(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """Inside `jit`: applies `function` chunk by chunk, so that memory stays bounded."""
        at_once = None if self.chunks_at_once == 1 else self.chunks_at_once
        return jax.lax.map(lambda chunk: function(*chunk), arrays, batch_size=at_once)

    def _constrain(self, tree: Any, *axes: str | None) -> Any:
        if len(self.devices) == 1:
            return tree
        return jax.lax.with_sharding_constraint(tree, self._sharding(*axes))

    def _sharding(self, *axes: str | None) -> jax.sharding.Sharding:
        if len(self.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        mesh = Mesh(np.array(self.devices), ("paths",), axis_types=(AxisType.Auto,))
        return NamedSharding(mesh, PartitionSpec(*axes))


def _copy(arrays: Any, sharding: jax.sharding.Sharding) -> Any:
    if sharding.is_fully_addressable:
        return jax.device_put(arrays, sharding)  # One call costs far less than one each.
    copy = jax.make_array_from_callback
    return jax.tree.map(lambda array: copy(array.shape, sharding, array.__getitem__), arrays)


@functools.lru_cache(maxsize=_KEPT_SCALARS)
def _scalar(data: bytes, dtype: np.dtype, sharding: jax.sharding.Sharding) -> jax.Array:
    """Flags and step lengths recur, and copying them would take longer than a small kernel."""
    with jax.core.eval_context():
        return _copy(np.frombuffer(data, dtype).reshape(()).copy(), sharding)


def local_layout() -> Layout:
    return Layout((jax.local_devices()[0],))


def device_memory() -> int:
    """The bytes that one device can hold."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics.get("bytes_limit") or host_memory() // jax.local_device_count()


def is_lead_process() -> bool:
    """Whether this process is the one that writes files and progress."""
    return jax.process_index() == 0


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Labels are small differences, and normal equations square errors: TF32 would ruin both."""
    with jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """Computes now, even while the caller is traced: what is kept must not be a tracer."""
    with jax.core.eval_context(), full_precision():
        yield
