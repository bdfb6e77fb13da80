"""JAX's persistent compilation cache."""

import os
import re
import sys
import tempfile
from pathlib import Path

import jax
import platformdirs

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")  # Such as gs://, which JAX opens itself.


def enable(folder: str | None) -> None:
    """Turns the cache on. If its folder cannot be written, says so and carries on without it."""
    folder = folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    try:
        location = folder if folder and _URL.match(folder) else _local_folder(folder)
    except (OSError, RuntimeError) as error:  # RuntimeError: the user has no home folder.
        print(f"note: compiled code will not be kept ({error}); see --cache_dir", file=sys.stderr)
        disable()
        return
    jax.config.update("jax_compilation_cache_dir", location)
    # A solve compiles many small functions, which the default threshold would all skip.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def disable() -> None:
    jax.config.update("jax_enable_compilation_cache", False)


def _local_folder(folder: str | None) -> str:
    """Creates what is missing for this user alone: whoever can write there can run code."""
    usual = platformdirs.user_cache_dir("dbr-jax", appauthor=False, opinion=False)
    path = Path(folder or usual).expanduser()
    for level in (*reversed(path.parents), path):
        if not level.is_dir():
            level.mkdir(mode=0o700, exist_ok=True)
    tempfile.TemporaryFile(dir=path).close()
    return str(path)
