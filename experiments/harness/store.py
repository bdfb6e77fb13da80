"""The output folder: atomic files, and finished work that a later command can reuse."""

import hashlib
import json
import math
import tempfile
from pathlib import Path
from typing import Any

from dbr_jax.errors import InputError
from dbr_jax.runtime import devices, hosts
from dbr_jax.storage.files import write_atomically


def plain(value: Any) -> Any:
    """`value` as strict JSON would return it: lists, Python numbers, and None for NaN."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)


def fingerprint(identity: Any) -> str:
    return hashlib.sha256(json.dumps(plain(identity), sort_keys=True).encode()).hexdigest()[:16]


class Store:
    """Without a folder it keeps nothing. Of several processes, only the first touches the disk."""

    def __init__(self, folder: str | None, resume: bool = True) -> None:
        self._resume = resume and folder is not None
        self._folder = Path(folder).expanduser() if folder and devices.is_lead_process() else None
        if self._folder is None:
            return
        try:  # Now, and not after the first long solve.
            (self._folder / "runs").mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self._folder / "runs").close()
        except OSError as error:
            raise InputError(f"cannot write to the folder --out={folder}: {error}") from error

    def write(self, name: str, content: str | bytes) -> None:
        """Replaces a file whole, or leaves it as it was."""
        if self._folder is not None:
            data = content.encode(errors="replace") if isinstance(content, str) else content
            write_atomically(self._folder / name, data)

    def save(self, label: str, identity: Any, result: Any) -> None:
        entry = plain({"identity": identity, "result": result})
        self.write(_run_file(label, identity), json.dumps(entry, indent=1) + "\n")

    def load(self, label: str, identity: Any) -> Any:
        """The result saved under this identity; None if there is none or it is damaged."""
        if not self._resume:
            return None
        try:
            # All processes must skip the same solves, or those that start one would wait for ever.
            entry = json.loads(hosts.decide(lambda: self._read(_run_file(label, identity))))
            return entry["result"] if entry["identity"] == plain(identity) else None
        except (ValueError, KeyError, TypeError):
            return None

    def _read(self, name: str) -> bytes:
        try:
            return (self._folder / name).read_bytes() if self._folder else b""
        except OSError:
            return b""


def _run_file(label: str, identity: Any) -> str:
    return f"runs/{label}-{fingerprint(identity)}.json"
