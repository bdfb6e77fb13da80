"""Keeps the programs of large kernels beside JAX's persistent cache, which saves no tracing.

A program is found again by a text of all that decides it. Whatever has no such text, as a user's
own network or callback, is traced in every process.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib
import pickle
import sys
import tempfile
import zlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

_PACKAGE = Path(__file__).parents[1]
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy", "scipy")
# JAX's classes whose `repr` says all, and is the same in every process.
_PRINTABLE = ("JaxprEqnContext", "UnspecifiedValue", "AbstractMesh", "Device")


class _Opaque(Exception):
    """No text would tell this value from another."""


def remembering(function: Callable[..., Any], static: Collection[str]) -> Callable[..., Any]:
    """For `jax.jit`, with these static arguments: `function`, but from a file if there is one."""
    code = function.__code__
    names = code.co_varnames[: code.co_argcount]

    @functools.wraps(function)
    def call(*values: Any, **named: Any) -> Any:
        arguments = dict(zip(names, values, strict=False)) | named
        fixed = {name: arguments.pop(name) for name in static}
        leaves, structure = jax.tree.flatten(arguments)

        def flat(*leaves: Any) -> Any:
            return function(**fixed, **jax.tree.unflatten(structure, leaves))

        path = _path(function, fixed, structure, leaves)
        if path is None or (found := _read(path) or _export(path, flat, leaves)) is None:
            return flat(*leaves)
        program, results = found
        return results.unflatten(program.call(*leaves))

    return call


def folder() -> Path | None:
    """Inside JAX's own, if that is on and local. Sharded programs are not kept."""
    root = jax.config.values["jax_compilation_cache_dir"]
    is_on = _CODE and root and jax.config.values["jax_enable_compilation_cache"]
    return Path(root, "traces") if is_on and "://" not in root and jax.device_count() == 1 else None


def _path(function: Any, fixed: dict[str, Any], structure: Any, leaves: list[Any]) -> Path | None:
    if (root := folder()) is None:
        return None
    settings = sorted((name, str(value)) for name, value in jax.config.values.items())
    try:
        inputs = _text([sorted(fixed.items()), structure, jax.devices()])
    except _Opaque:
        return None
    facts = [_CODE, function.__module__, settings, inputs, [repr(jax.typeof(a)) for a in leaves]]
    return root / f"{function.__name__}-{hashlib.sha256(repr(facts).encode()).hexdigest()}"


def _read(path: Path) -> Any:
    with contextlib.suppress(OSError, zlib.error):  # Missing or damaged.
        program, results = pickle.loads(zlib.decompress(path.read_bytes()))
        return jax.export.deserialize(program), results
    return None


def _export(path: Path, flat: Callable[..., Any], leaves: list[Any]) -> Any:
    structures = []

    def all_flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(flat(*leaves))
        structures.append(structure)
        return results

    try:
        program = jax.export.export(jax.jit(all_flat))(*map(jax.typeof, leaves))
        data = pickle.dumps((program.serialize(), structures[0]))
    except Exception:  # Not every operation exports. A real fault shows again in a plain trace.
        return None
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as draft:
            draft.write(zlib.compress(data))
        Path(draft.name).replace(path)
    return jax.export.deserialize(pickle.loads(data)[0]), structures[0]


def _text(value: Any) -> str:
    kind = type(value)
    if value is None or value is type(None) or kind in (bool, int, float, str):
        return repr(value)
    if isinstance(value, np.dtype | np.number):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _text([value.node_data(), value.children()])
    if isinstance(value, core.Primitive):
        homes = (getattr(home, f"{value.name}_p", None) for home in (jax.lax, core.primitives))
        if value in homes or value in vars(core.primitives).values():
            return value.name
    elif isinstance(value, tuple | list):
        return f"{_name(kind)}({','.join(map(_text, value))})"
    elif isinstance(value, enum.Enum) or kind.__name__ in _PRINTABLE:
        return f"{_name(kind)}:{value!r}"
    elif dataclasses.is_dataclass(kind):
        fields = (getattr(value, field.name) for field in dataclasses.fields(kind) if field.compare)
        return _name(kind) + _text(list(fields))
    elif callable(value):
        return _name(value)
    raise _Opaque


def _name(value: Any) -> str:
    """Of a class or a function whose code is settled by the versions of the libraries."""
    module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "<")
    is_known = module.partition(".")[0] in ("builtins", "dbr_jax", *_LIBRARIES)
    if not is_known or getattr(sys.modules[module], name, None) is not value:
        raise _Opaque
    return f"{module}.{name}"


def _describe_code() -> list[str]:
    source = b"".join(file.read_bytes() for file in sorted(_PACKAGE.rglob("*.py")))
    versions = [importlib.import_module(name).__version__ for name in _LIBRARIES]
    return [hashlib.sha256(source).hexdigest(), *versions] if source else []


_CODE = _describe_code()  # On import, since the files may change under a running process.
