"""JAX's persistent compilation cache."""

import os
import sys
import tempfile
from pathlib import Path

import jax


def enable(folder: str | None) -> None:
    """Turns the cache on. If its folder cannot be written, says so and carries on without it."""
    try:
        path = Path(
            folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or _user_folder()
        ).expanduser()
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except (OSError, RuntimeError) as error:  # RuntimeError: the user has no home folder.
        print(f"note: compiled code will not be kept ({error}); see --cache_dir", file=sys.stderr)
        disable()
        return
    jax.config.update("jax_compilation_cache_dir", str(path))
    # A solve compiles many small functions, which the default threshold would all skip.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def disable() -> None:
    jax.config.update("jax_enable_compilation_cache", False)


def _user_folder() -> Path:
    base = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return Path(base or Path.home() / usual) / "dbr-jax"
