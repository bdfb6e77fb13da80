"""The container of every file that the library writes: versioned, checksummed and atomic."""

import hashlib
import os
import pathlib
import uuid
from typing import Any

from flax import serialization

from dbr_jax.errors import InputError

FORMAT_VERSION = 1


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Writes nested dictionaries of arrays and plain values, or leaves the old file whole."""
    path = pathlib.Path(path)
    payload = serialization.msgpack_serialize(content)
    envelope = {
        "format": f"dbr-jax {kind}",
        "version": FORMAT_VERSION,
        "sha256": hashlib.sha256(payload).hexdigest(),
        "payload": payload,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as file:
            file.write(serialization.msgpack_serialize(envelope))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(
            error.errno, f"cannot write the {kind}: {error.strerror}", str(path)
        ) from error
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    data = pathlib.Path(path).read_bytes()
    damaged = f"{os.fspath(path)!r} is truncated or damaged, or is not a dbr-jax {kind}"
    try:
        envelope = serialization.msgpack_restore(data)
        is_ours, version = envelope["format"] == f"dbr-jax {kind}", int(envelope["version"])
    except Exception as error:  # The decoder raises many kinds of error on foreign bytes.
        raise InputError(damaged) from error
    if is_ours and version > FORMAT_VERSION:
        raise InputError(
            f"{os.fspath(path)!r} has the newer format version {version}, and this release reads "
            f"up to {FORMAT_VERSION}: upgrade dbr-jax"
        )
    payload = envelope.get("payload")
    if not is_ours or not isinstance(payload, bytes):
        raise InputError(damaged)
    if hashlib.sha256(payload).hexdigest() != envelope.get("sha256"):
        raise InputError(damaged)
    return serialization.msgpack_restore(payload)
