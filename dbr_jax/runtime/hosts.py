"""One process decides for all, so that hosts can neither differ nor wait for each other in vain."""

import contextlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from flax import serialization
from jax.experimental import multihost_utils

from dbr_jax.runtime.devices import is_lead_process

Decision = TypeVar("Decision")


def _unchanged(value: Any) -> Any:
    return value


def decide(
    choose: Callable[[], Decision],
    write: Callable[[Any], Any] = _unchanged,
    read: Callable[[Any], Decision] = _unchanged,
) -> Decision:
    """Runs `choose` on the lead process; every process returns its result or raises its error.

    All processes must call this together, and `choose` must not itself wait for the others.
    `write` and `read` turn a result other than `None` into arrays and plain values, and back.
    """
    if jax.process_count() == 1:
        return choose()
    if not is_lead_process():
        message = _broadcast(b"")
    else:
        try:
            result = choose()
            data = serialization.msgpack_serialize(
                {"result": None if result is None else write(result)}
            )
        except Exception as error:
            kinds = [[kind.__module__, kind.__name__] for kind in type(error).__mro__]
            _broadcast(serialization.msgpack_serialize({"error": str(error), "kinds": kinds}))
            raise
        message = _broadcast(data)
    if "error" in message:
        raise _rebuild_error(message["kinds"], message["error"])
    # The lead reads its own message too, so that all hold the very same values.
    decision: Any = None if message["result"] is None else read(message["result"])
    return decision


def _broadcast(data: bytes) -> dict[str, Any]:
    size = int(multihost_utils.broadcast_one_to_all(np.uint32(len(data))))
    padded = max(1 << size.bit_length(), 1024)  # Each new length is compiled.
    words = np.frombuffer(data.ljust(padded, b"\0"), np.uint32)
    received = np.asarray(multihost_utils.broadcast_one_to_all(words), np.uint32)
    return serialization.msgpack_restore(received.tobytes()[:size])


def _rebuild_error(kinds: list[list[str]], text: str) -> Exception:
    """The most specific of the lead's classes that exists here and can be made from a text."""
    for module, name in kinds:
        kind = getattr(sys.modules.get(module), name, None)
        if isinstance(kind, type) and issubclass(kind, Exception):
            with contextlib.suppress(TypeError, AttributeError):
                return kind(text)
    return RuntimeError(text)
