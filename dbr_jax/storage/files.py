"""The container of every file that the library writes: versioned, checksummed and atomic."""

import contextlib
import errno
import hashlib
import os
import pathlib
import stat
import uuid
from typing import Any

from flax import serialization

from dbr_jax.errors import InputError

FORMAT_VERSION = 3


class Damaged(InputError):
    """A file is not whole."""


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Writes nested dictionaries of arrays and plain values, or leaves the old file whole."""
    payload = serialization.msgpack_serialize(content)
    envelope = {
        "format": f"dbr-jax {kind}",
        "version": FORMAT_VERSION,
        "sha256": hashlib.sha256(payload).hexdigest(),
        "payload": payload,
    }
    try:
        write_atomically(path, serialization.msgpack_serialize(envelope))
    except OSError as error:
        raise OSError(
            error.errno, f"cannot write the {kind}: {error.strerror}", os.fspath(path)
        ) from error


def read(path: str | os.PathLike[str], kind: str) -> tuple[int, dict[str, Any]]:
    """The version of a file's format, and its content."""
    data = pathlib.Path(path).read_bytes()
    damaged = f"{os.fspath(path)!r} is truncated or damaged, or is not a dbr-jax {kind}"
    try:
        envelope = serialization.msgpack_restore(data)
        is_ours = envelope["format"] == f"dbr-jax {kind}"
        version = int(envelope["version"])
    except Exception as error:  # The decoder raises many kinds of error on foreign bytes.
        raise Damaged(damaged) from error
    if is_ours and version > FORMAT_VERSION:
        raise InputError(
            f"{os.fspath(path)!r} has the newer format version {version}, and this release reads "
            f"up to {FORMAT_VERSION}: upgrade dbr-jax"
        )
    payload = envelope.get("payload")
    if not is_ours or not isinstance(payload, bytes):
        raise Damaged(damaged)
    if hashlib.sha256(payload).hexdigest() != envelope.get("sha256"):
        raise Damaged(damaged)
    return version, serialization.msgpack_restore(payload)


def write_atomically(target: str | os.PathLike[str], data: bytes) -> None:
    """Replaces a file whole, with its permissions, or leaves it as it was."""
    # Renaming onto a symbolic link would replace the link, and not the file that it names.
    path = pathlib.Path(os.path.realpath(target))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        earlier = path.stat()
    except FileNotFoundError:
        earlier = None
    # The draft of a private file is private from the start.
    mode = 0o666 if earlier is None else stat.S_IMODE(earlier.st_mode) & 0o700
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            if earlier is not None:
                _copy_permissions(earlier, draft)
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)


def _copy_permissions(earlier: os.stat_result, path: pathlib.Path) -> None:
    # Only root may give a file away, and some file systems have no owners or modes at all.
    if hasattr(os, "chown"):
        for owner, group in ((-1, earlier.st_gid), (earlier.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(earlier.st_mode))


def _sync_folder(folder: pathlib.Path) -> None:
    """Makes a rename survive a power cut, where the system lets a folder be synced."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOTSUP):
            raise
