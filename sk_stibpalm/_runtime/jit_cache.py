"""The files of compiled code: their names, their folders and their removal.

Numba's own cache watches only a function's file, although the machine code holds helpers and
constants from other files, and it lets a damaged or unwritable file stop the program. Here such a
file costs a compile. An entry is one checksummed file, MODULE.FUNCTION.ENVIRONMENT.SOURCES.KEY.nbc.
There is no index, so processes that compile at the same time cannot mix up their entries.
"""

import hashlib
import os
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import llvmlite
import numba
import numpy as np

# The modules of this package import one another in this form only. Parsing would slow the import.
_RELATIVE_IMPORT = re.compile(rb"from (\.+)([\w.]*) import (\([^)]*\)|.*)")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# The entries of this many other environments are kept: enough for a test matrix on one checkout.
_MAX_OTHER_ENVIRONMENTS = 7


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


# Compiled code is valid only for the releases that made it.
_ENVIRONMENT = digest(sys.version, numba.__version__, llvmlite.__version__, np.__version__)


def sources_digest(function: Callable) -> str | None:
    """Hash the file of `function` and all that it imports from its package; None if no source."""
    path = function.__globals__.get("__file__", "")
    # The module's loader can read the files beside it, even within a zip file.
    read = getattr(function.__globals__.get("__loader__"), "get_data", None)
    if read is None or not path.endswith(".py"):
        return None
    hashes: dict[str, str] = {}
    pending = [path]
    while pending:
        if (file := pending.pop()) not in hashes:
            hashes[file] = ""
            with suppress(OSError):  # Not every file that an import could mean exists.
                hashes[file], imported = _scan(read(file), file)
                pending += imported
    return digest(*sorted(hashes.values())) if hashes[path] else None


@lru_cache(maxsize=1024)
def _scan(source: bytes, path: str) -> tuple[str, tuple[str, ...]]:
    """Return the hash of `source`, and every file that its relative imports could mean."""
    modules = []
    for dots, module, names in _RELATIVE_IMPORT.findall(source):
        base = Path(path).parents[len(dots) - 1].joinpath(*module.decode().split("."))
        members = [base / name.decode() for name in re.findall(rb"\w+", names)]
        if not base.is_dir() and Path(f"{base}.py").is_file():
            modules.append(base)
        elif all(Path(f"{member}.py").is_file() for member in members):
            modules += members
        else:  # Names from a package's __init__.py, or files within a zip file.
            modules += [base, *members]
    files = [file for stem in modules for file in (f"{stem}.py", str(stem / "__init__.py"))]
    return hashlib.sha256(source).hexdigest(), tuple(files)


def entry_name(function: Callable, sources: str, key: str) -> str:
    """Return FUNCTION.ENVIRONMENT.SOURCES.KEY, where `sources` is from `sources_digest`."""
    return ".".join([re.sub(r"\W", "", function.__name__), _ENVIRONMENT, sources, key])


def read_entry(source_file: Path, name: str) -> bytes | None:
    """Return the payload of an entry, or None if it is missing or damaged in every folder."""
    for folder in _folders(source_file.parent):
        with suppress(OSError):
            stored = (folder / f"{source_file.stem}.{name}.nbc").read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return payload
    return None


def write_entry(source_file: Path, name: str, payload: bytes, sources: str) -> None:
    """Store an entry in the first folder that takes it, if any does."""
    checksum = hashlib.sha256(payload).digest()
    for folder in _folders(source_file.parent):
        with suppress(OSError):
            remove_outdated(folder, source_file, sources)
            _write_atomically(folder / f"{source_file.stem}.{name}.nbc", checksum + payload)
            return


def remove_outdated(folder: Path, source_file: Path, sources: str) -> None:
    """Delete the entries of removed modules, of older sources and of the oldest environments."""
    outdated: list[Path] = []
    by_environment: dict[str, list[Path]] = {}
    for file in folder.glob("*.*.*.nb[ci]*"):
        module, function, environment, file_sources, *_ = file.name.split(".")
        if module != source_file.stem:
            if source_file.exists() and not source_file.with_name(f"{module}.py").exists():
                outdated.append(file)
        elif "-" in function or (environment == _ENVIRONMENT and file_sources != sources):
            outdated.append(file)  # "NAME-LINE" is Numba's own naming, which has no digest.
        elif environment != _ENVIRONMENT:
            by_environment.setdefault(environment, []).append(file)
    with suppress(OSError):  # Another process may be deleting them too.
        others = sorted(
            by_environment.values(), key=lambda files: max(map(os.path.getmtime, files))
        )
        outdated += [file for files in others[:-_MAX_OTHER_ENVIRONMENTS] for file in files]
    for file in outdated:
        with suppress(OSError):
            file.unlink()


def cache_folder() -> Path | None:
    """Return the folder under which compiled code is kept, or None if it cannot be kept."""
    if numba.config.DISABLE_JIT:
        return None
    folders = _folders(Path(__file__).absolute().parents[1])
    return next((folder.parent for folder in folders if _is_writable(folder)), None)


def _folders(source_folder: Path) -> Iterator[Path]:
    """Yield the places where Numba would cache, best first. A read-only one is still read."""
    subfolder = f"{source_folder.name}_{digest(str(source_folder))}"
    if numba.config.CACHE_DIR:
        yield (chosen := Path(numba.config.CACHE_DIR, subfolder))
        if _is_writable(chosen):
            return
    yield source_folder / "__pycache__"
    yield _user_cache() / subfolder


def _user_cache() -> Path:
    """Return Numba's folder in the user's cache."""
    if sys.platform == "win32":
        return Path(os.getenv("LOCALAPPDATA", os.path.expanduser("~/AppData/Local")), "numba/Cache")
    if sys.platform == "darwin":
        return Path(os.path.expanduser("~/Library/Caches"), "numba")
    return Path(os.getenv("XDG_CACHE_HOME", os.path.expanduser("~/.cache")), "numba")


def _is_writable(folder: Path) -> bool:
    probe = folder / f"probe.{uuid.uuid4().hex}"
    with suppress(OSError):
        _write_atomically(probe, b"probe")  # Not empty: a full disk still takes an empty file.
        probe.unlink()
        return True
    return False


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
