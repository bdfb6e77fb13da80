"""What passes between the host and the device in a solve, counted on any machine."""

import contextlib
import dataclasses
import threading
import weakref
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax

from dbr_jax.runtime import devices
from dbr_jax.runtime.programs import Program


@dataclasses.dataclass
class Traffic:
    dispatches: int = 0
    waits: int = 0  # Reads of a result that follow a dispatch. Each leaves the device idle.
    bytes_read: int = 0


@contextlib.contextmanager
def as_accelerator(parallelism: int = 1) -> Iterator[None]:
    """Takes an accelerator's branches, by default with the sizes of a CPU."""
    with (
        mock.patch.object(devices, "is_accelerated", lambda: True),
        mock.patch.object(devices, "parallelism", lambda: parallelism),
    ):
        yield


@contextlib.contextmanager
def counting() -> Iterator[Traffic]:
    """Without the threads that only compile ahead. JAX reads an array once, and keeps the copy."""
    traffic, is_busy, thread = Traffic(), False, threading.current_thread()
    call, to_host = Program.__call__, devices.to_host
    known = weakref.WeakValueDictionary[int, jax.Array]()

    def dispatch(program: Program, *arguments: Any) -> Any:
        nonlocal is_busy
        if threading.current_thread() is thread:
            traffic.dispatches, is_busy = traffic.dispatches + 1, True
        return call(program, *arguments)

    def read(leaf: Any) -> Any:
        nonlocal is_busy
        is_new = isinstance(leaf, jax.Array) and id(leaf) not in known
        if is_new and threading.current_thread() is thread:
            known[id(leaf)] = leaf
            traffic.bytes_read += leaf.nbytes
            traffic.waits, is_busy = traffic.waits + is_busy, False
        return to_host(leaf)

    with (
        mock.patch.object(Program, "__call__", dispatch),
        mock.patch.object(devices, "to_host", read),
    ):
        yield traffic
