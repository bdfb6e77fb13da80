"""Expands `--flagfile`, however an editor saved it. absl reads only the locale's encoding."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from dbr_jax.errors import InputError

_QUOTED = re.compile(r"""(["'])((?:(?!\1).)*)\1(\s+#.*)?""")
_COMMENTED = re.compile(r"""((?:"[^"]*"|'[^']*'|[^"'])*?)\s+#(\s|$)""")


def expand(arguments: Sequence[str], parents: tuple[Path, ...] = ()) -> Iterator[str]:
    """Yields the arguments, with the lines of each flag file in its place."""
    rest = iter(arguments)
    for argument in rest:
        name, equals, value = argument.partition("=")
        if name not in ("--flagfile", "-flagfile"):
            yield argument
            continue
        value = value if equals else next(rest, "")
        if not value:
            raise InputError("--flagfile needs the name of a file")
        path = Path(value).expanduser().resolve()
        if path in parents:
            raise InputError(f"--flagfile {value} includes itself")
        yield from expand(list(_flags(path)), (*parents, path))


def _flags(path: Path) -> Iterator[str]:
    for number, line in enumerate(_text(path).splitlines(), start=1):
        line = line.replace("\ufeff", "").strip()  # Joined files have marks in the middle.
        if not line or line.startswith(("#", "//")):
            continue
        name, equals, value = (part.strip() for part in _without_comment(line).partition("="))
        if not name.startswith("-") or len(name.split()) > 1:
            raise InputError(f"{path}, line {number}: expected one --name=value, found {line!r}")
        # No shell sees these lines, so quotes copied from a command line are still here.
        if quoted := _QUOTED.fullmatch(value):
            value = quoted[2]
        elif re.search(r"\s#", value):
            raise InputError(
                f"{path}, line {number}: the # in {line!r} may start a comment or be part of the "
                "value. Put the value in quotes, or write a comment as `# text`"
            )
        yield name + equals + value


def _without_comment(line: str) -> str:
    """One starts with a # that has space on both sides, outside any quotes."""
    found = _COMMENTED.match(line)
    return found[1] if found else line


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read --flagfile {path}: {error.strerror}") from error
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"--flagfile {path} is not {encoding.upper()} at byte {error.start}; save it as UTF-8"
        ) from error
    if "\0" in text:
        raise InputError(f"--flagfile {path} contains NUL bytes; save it as UTF-8 text")
    return text.rstrip("\x1a")  # The end-of-file mark of `copy` on Windows.
