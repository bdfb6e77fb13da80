"""Times another solver's command."""

import contextlib
import json
import math
import os
import shlex
import shutil
import subprocess
import sys
import threading
import time
from typing import NamedTuple

import psutil

from dbr_jax.errors import InputError
from experiments.harness.runs import Record

_SAMPLING_SECONDS = 0.2


class Peer(NamedTuple):
    name: str
    command: list[str]


def parse(text: str) -> Peer:
    name, _, command = text.partition("=")
    try:
        words = shlex.split(command, posix=os.name == "posix")
    except ValueError as error:
        raise InputError(f"cannot split the command of --peer={text}: {error}") from error
    if not name.strip() or not words:
        raise InputError(f"--peer must be name=command, found {text!r}")
    if shutil.which(words[0]) is None:
        raise InputError(f"--peer={name}: found no program {words[0]!r}")
    return Peer(name.strip(), words)


def time_peer(peer: Peer) -> Record:
    """Runs the command once. A last line that is a number, or JSON with `y0`, is its answer."""
    last, sizes, done = "", [0], threading.Event()
    start = time.perf_counter()
    with subprocess.Popen(
        peer.command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, errors="replace"
    ) as process:
        arguments = (psutil.Process(process.pid), sizes, done)
        threading.Thread(target=_sample_memory, args=arguments, daemon=True).start()
        try:
            for line in process.stdout or ():
                sys.stderr.write(line)
                last = line.strip() or last
            process.wait()
        finally:
            done.set()
    record: Record = {"peer": peer.name, "command": shlex.join(peer.command)}
    record |= {"seconds": time.perf_counter() - start, "peak_gb": max(sizes) / 1e9 or None}
    if process.returncode:
        return record | {"failure": f"exit status {process.returncode}"}
    return record | {"y0": _answer(last)}


def _sample_memory(process: psutil.Process, sizes: list[int], done: threading.Event) -> None:
    while not done.wait(_SAMPLING_SECONDS):
        with contextlib.suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            sizes.append(sum(member.memory_info().rss for member in family))


def _answer(line: str) -> float | None:
    try:
        value = float(json.loads(line)["y0"] if line.startswith("{") else line)
    except (ValueError, KeyError, TypeError):
        return None
    return value if math.isfinite(value) else None
