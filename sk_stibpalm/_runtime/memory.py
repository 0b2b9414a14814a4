"""How much memory this process may use before it is refused more, or killed."""

import mmap
import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

# Bytes assumed where the system does not say, as on Windows, which raises MemoryError in time.
_UNKNOWN = 1 << 40
_ROOT = Path("/")


def memory_limit() -> int:
    """Return the least, in bytes, of physical memory, cgroup limits and the free address space."""
    return min(_machine_limit(_ROOT), _free_address_space(_ROOT))


@cache  # Reading these files would take longer than a tiny fit.
def _machine_limit(root: Path) -> int:
    """Return the least, in bytes, of physical memory and the cgroup limits under `root`."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        physical = 0
    texts = (_read(file).strip() for file in _cgroup_files(root))
    limits = [int(text) for text in texts if text.isdigit()]  # No limit is spelled "max".
    return min([physical if physical > 0 else _UNKNOWN, *limits])


def _cgroup_files(root: Path) -> Iterator[Path]:
    """Yield the limit files of this process's cgroup and of its ancestors, which all apply."""
    groups: dict[str, PurePosixPath] = {}
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for controller, top, folder in _cgroup_mounts(root):
        group = groups.get(controller, top)
        # A container may have only its own part of the tree mounted.
        below = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (below, *below.parents):
            yield folder / level / ("memory.limit_in_bytes" if controller else "memory.max")


def _cgroup_mounts(root: Path) -> Iterator[tuple[str, PurePosixPath, Path]]:
    """Yield each cgroup mount's controller ("" in version 2), top cgroup and folder."""
    yield "", PurePosixPath("/"), root / "sys/fs/cgroup"  # The defaults, in case /proc is absent.
    yield "memory", PurePosixPath("/"), root / "sys/fs/cgroup/memory"
    for line in _read(root / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        if system[0] == "cgroup2" or (system[0] == "cgroup" and "memory" in system[-1].split(",")):
            # Backslashes, which systemd puts in names, and spaces are written in octal here.
            top, folder = (text.replace(r"\040", " ").replace(r"\134", "\\") for text in mount[3:5])
            controller = "memory" if system[0] == "cgroup" else ""
            yield controller, PurePosixPath(top), root / folder.lstrip("/")


def _free_address_space(root: Path) -> int:
    """Return the bytes left under ``ulimit -v``. Libraries and threads' stacks count as used."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return sys.maxsize
    pages = _read(root / "proc/self/statm").partition(" ")[0]
    return max(0, limit - int(pages or 0) * mmap.PAGESIZE)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
