"""Where arrays live. A block has shape (batches, points, ...), and is split along `points`."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from threadpoolctl import threadpool_limits

from dbr_jax.runtime.arrays import Tree
from dbr_jax.runtime.host_memory import host_memory

# It is not timed, so that a seed gives one result. A GPU has far more arithmetic than that.
_ACCELERATOR_POINTS = 8
_KEPT_SCALARS = 1024
_SMALL_BYTES = 2**14  # A CPU's programs read so small a NumPy array faster than JAX can copy it.


@dataclasses.dataclass(frozen=True)
class Layout:
    """The devices of one solve.

    Attributes:
        devices: With none, arrays are left to JAX's default device. Programs then make no
            difference between them and NumPy's.
        whole_blocks: Take the inner samples of a block at once, and not batch by batch.
    """

    devices: tuple[Any, ...] = ()
    whole_blocks: bool = False

    @classmethod
    def of_all_devices(cls, whole_blocks: bool) -> "Layout":
        return cls(tuple(jax.devices()) if jax.device_count() > 1 else (), whole_blocks)

    @property
    def device_count(self) -> int:
        return len(self.devices) or 1

    def put(self, tree: Tree) -> Tree:
        """Copies host values to every device. All processes must hold the same values."""
        return _put(tree, self._sharding())

    def put_block(self, tree: Tree) -> Tree:
        """Spreads host arrays of points over the devices."""
        return _put(tree, self._sharding(None, "points"))

    def split(self, tree: Tree, axis: int = 1) -> Tree:
        """In a program: spreads arrays of points over the devices."""
        if not self.devices:
            return tree
        return jax.lax.with_sharding_constraint(tree, self._sharding(*[None] * axis, "points"))

    def replicate(self, tree: Tree) -> Tree:
        """In a program: as `put`."""
        return jax.lax.with_sharding_constraint(tree, self._sharding()) if self.devices else tree

    def _sharding(self, *axes: str | None) -> NamedSharding | None:
        if not self.devices:
            return None
        mesh = Mesh(np.array(self.devices), ("points",), axis_types=(AxisType.Auto,))
        return NamedSharding(mesh, PartitionSpec(*axes))


LOCAL = Layout()


def _put(tree: Tree, sharding: NamedSharding | None) -> Tree:
    leaves, structure = jax.tree.flatten(tree)
    on_host = {}
    for index, leaf in enumerate(leaves):
        if isinstance(leaf, jax.Array) and sharding in (None, leaf.sharding):
            continue
        array = np.asarray(leaf)
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        if not array.ndim:
            leaves[index] = _scalar(array.tobytes(), array.dtype, sharding)
        elif sharding is None and array.nbytes <= _SMALL_BYTES and jax.default_backend() == "cpu":
            leaves[index] = array
        else:
            on_host[index] = array
    placed = _copy(on_host, sharding) if on_host else {}
    return jax.tree.unflatten(structure, [placed.get(i, leaf) for i, leaf in enumerate(leaves)])


def _copy(arrays: Tree, sharding: NamedSharding | None) -> Tree:
    if sharding is None or sharding.is_fully_addressable:
        return jax.device_put(arrays, sharding)  # One call costs far less than one each.
    copy = jax.make_array_from_callback
    return jax.tree.map(lambda array: copy(array.shape, sharding, array.__getitem__), arrays)


@functools.lru_cache(maxsize=_KEPT_SCALARS)
def _scalar(data: bytes, dtype: np.dtype, sharding: NamedSharding | None) -> jax.Array:
    """Flags and step lengths recur, and copying them would take longer than a small program."""
    with jax.core.eval_context():
        return _copy(np.frombuffer(data, dtype).reshape(()).copy(), sharding)


def fetch(tree: Tree) -> Tree:
    """Copies arrays to the host. All processes must fetch an array that is split among them."""
    if is_accelerated():  # The copies then overlap.
        for leaf in jax.tree.leaves(tree):
            if isinstance(leaf, jax.Array) and leaf.is_fully_addressable:
                leaf.copy_to_host_async()
    return jax.tree.map(to_host, tree)


def to_host(leaf: Any) -> np.ndarray:
    if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
        return multihost_utils.process_allgather(leaf, tiled=True)
    return np.asarray(leaf)


def is_accelerated() -> bool:
    """Whether the host must wait for what it reads, and a large array costs little more."""
    return jax.default_backend() != "cpu"


def parallelism() -> int:
    """So many points are taken to cost what one does on a CPU."""
    return _ACCELERATOR_POINTS if is_accelerated() else 1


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


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """The host's products are small, and idle threads of BLAS would spin on the cores of XLA."""
    return threadpool_limits(1, "blas")


@contextlib.contextmanager
def at_once() -> Iterator[None]:
    """Computes now, even while the caller is traced: what is kept must not be a tracer.

    The host reads and sends small arrays, and reports non-finite ones in its own words.
    """
    with (
        jax.core.eval_context(),
        full_precision(),
        jax.transfer_guard("allow"),
        np.errstate(all="ignore"),
    ):
        yield
