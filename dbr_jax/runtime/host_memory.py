"""The memory that this process may use: the machine's, or less under Docker or SLURM."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

_OWN_PROCESS = Path("/proc/self")


def host_memory() -> int:
    """In bytes. psutil knows only the machine's, but a control group is killed at its own limit."""
    limits = [limit for group in _control_groups() for limit in _limits(group)]
    return min([psutil.virtual_memory().total, *limits])


def _control_groups() -> Iterator[Path]:
    """The folders of this process's groups and of their ancestors, whose limits bind it too."""
    # By controller. Version 2 has one hierarchy, which has no name.
    memberships: dict[str, PurePosixPath] = {}
    for line in _text(_OWN_PROCESS / "cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        memberships |= dict.fromkeys(controllers.split(","), PurePosixPath(group))

    for controller, root, folder in _mounts():
        yield folder
        # A container sees only the part of the hierarchy below the root of its mount.
        own = memberships.get(controller)
        if own is not None and own.is_relative_to(root) and ".." not in own.parts:
            for name in own.relative_to(root).parts:
                folder /= name
                yield folder


def _mounts() -> Iterator[tuple[str, str, Path]]:
    """The controller, root and folder of each mounted hierarchy that can limit memory."""
    for line in _text(_OWN_PROCESS / "mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == "cgroup2" or (system[0] == "cgroup" and "memory" in system[-1].split(",")):
            controller = "" if system[0] == "cgroup2" else "memory"
            yield controller, _unescaped(mount[3]), Path(_unescaped(mount[4]))


def _limits(group: Path) -> Iterator[int]:
    for name in ("memory.max", "memory.limit_in_bytes"):  # Of versions 2 and 1.
        with contextlib.suppress(ValueError):  # Absent, or "max".
            yield int(_text(group / name))
    # Version 1 also tells the limit of ancestors that are not mounted.
    inherited = re.findall(r"^hierarchical_memory_limit (\d+)", _text(group / "memory.stat"), re.M)
    yield from map(int, inherited)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:  # Not Linux, or no such limit.
        return ""
