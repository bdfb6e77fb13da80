"""Expands `--flagfile`, however an editor saved it. absl reads only the locale's encoding."""

import codecs
from collections.abc import Iterator, Sequence
from pathlib import Path

from dbr_jax.errors import InputError

# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
        name, equals, value = (part.strip() for part in line.partition("="))
        if not name.startswith("-") or len(name.split()) > 1:
            raise InputError(f"{path}, line {number}: expected one --name=value, found {line!r}")
        # No shell sees these lines, so quotes copied from a command line are still here.
        if value[:1] in ("'", '"') and value.find(value[0], 1) == len(value) - 1:
            value = value[1:-1]
        yield name + equals + value


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read --flagfile {path}: {error.strerror}") from error
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without its mark.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(
            f"--flagfile {path} is not {encoding.upper()} at byte {error.start}; save it as UTF-8"
        ) from error
    if "\0" in text:
        raise InputError(f"--flagfile {path} contains NUL bytes; save it as UTF-8 text")
    return text.rstrip("\x1a")  # The end-of-file mark of `copy` on Windows.
