"""The cache of compiled code.

Numba's own cache watches only the file of a function, although the machine code holds helpers
and constants from other files, and it lets a damaged or unwritable file stop the program. Here
an entry is keyed to the function's file and to all that it imports from its package, directly or
not. Whatever goes wrong with an entry costs a compile.
"""

from __future__ import annotations

import hashlib
import pickle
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
from numba.core.base import BaseContext
from numba.core.caching import NullCache
from numba.core.codegen import Codegen
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

Signature = tuple[numba.types.Type, ...]

# The modules of this package import one another in this form only. Parsing would slow the import.
_RELATIVE_IMPORT = re.compile(rb"from (\.+)([\w.]*) import (\([^)]*\)|.*)")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _digest(*parts: str | bytes) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def sources_digest(function: Callable) -> str | None:
    """A digest of the file of `function` and of those it imports; None if there is no source."""
    path = function.__globals__.get("__file__", "")
    # What imported the module can read the files beside it, even within a zip file.
    read = getattr(function.__globals__.get("__loader__"), "get_data", None)
    if read is None or not path.endswith(".py"):
        return None
    found: dict[str, str] = {}
    waiting = [path]
    while waiting:
        if (name := waiting.pop()) not in found:
            found[name] = ""
            with suppress(OSError):  # Not every file that an import could mean exists.
                found[name], imported = _scan(read(name), name)
                waiting += imported
    return _digest(*sorted(found.values())) if found[path] else None


@lru_cache(maxsize=1024)
def _scan(source: bytes, path: str) -> tuple[str, tuple[str, ...]]:
    """The digest of `source`, and every file that its imports could mean."""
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


class Cache(NullCache):
    """One checksummed file for each signature, named MODULE.FUNCTION.PYTHON.BUILD.KEY.nbc.

    There is no index, so processes that compile at the same time cannot mix up their entries.
    """

    def __init__(self, function: Callable, sources: str) -> None:
        self._function = function
        self._source = Path(function.__globals__["__file__"]).absolute()
        versions = numba.__version__, llvmlite.__version__, np.__version__, sys.version
        self._build = _digest(sources, *versions)

    @property
    def cache_path(self) -> str:
        return str(next(self._folders()))

    def load_overload(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        rtsys.initialize(target_context)  # Numba's own cache also imports the whole compiler.
        for folder in self._folders():
            with suppress(OSError):
                stored = (folder / self._name(sig, target_context.codegen())).read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Signature, cres: CompileResult) -> None:
        if cres.library.has_dynamic_globals:  # Addresses are good for this process only.
            return
        payload = dumps(cres._reduce())
        for folder in self._folders():
            with suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                for file in self._outdated(folder):
                    with suppress(OSError):
                        file.unlink()
                checksum = hashlib.sha256(payload).digest()
                _write_whole(folder / self._name(sig, cres.codegen), checksum + payload)
                return

    def _folders(self) -> Iterator[Path]:
        return _folders(self._source.parent)

    def _name(self, sig: Signature, codegen: Codegen) -> str:
        function = self._function
        key = _digest(
            repr((sig, codegen.magic_tuple(), numba.config.BOUNDSCHECK, numba.config.OPT)),
            str(function.__code__.co_firstlineno),
            *(dumps(cell.cell_contents) for cell in function.__closure__ or ()),
        )
        label = re.sub(r"\W", "", function.__name__)
        return f"{self._source.stem}.{label}.{sys.implementation.cache_tag}.{self._build}.{key}.nbc"

    def _outdated(self, folder: Path) -> Iterator[Path]:
        """Entries that nothing will load again. Those of other Pythons are theirs to judge."""
        for file in folder.glob("*.nb[ci]*"):
            parts = file.name.split(".")
            if parts[0] == self._source.stem:
                numbas_own = "-" in parts[1]  # It puts a line number after the function's name.
                ours = parts[2] == sys.implementation.cache_tag
                if numbas_own or (ours and parts[3] != self._build):
                    yield file
            elif self._source.exists() and not self._source.with_stem(parts[0]).exists():
                yield file


def _folders(home: Path) -> Iterator[Path]:
    """Where Numba would cache the files in `home`, best first. A read-only one is still read."""
    own = f"{home.name}_{_digest(str(home))}"
    if numba.config.CACHE_DIR:
        yield (chosen := Path(numba.config.CACHE_DIR, own))
        if _is_writable(chosen):
            return
    yield home / "__pycache__"
    yield Path(AppDirs("numba", appauthor=False).user_cache_dir, own)


def cache_folder() -> Path | None:
    """The folder under which compiled code is kept, or None if it cannot be."""
    if numba.config.DISABLE_JIT:
        return None
    folders = _folders(Path(__file__).absolute().parents[1])
    return next((folder.parent for folder in folders if _is_writable(folder)), None)


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not empty, since a full disk still takes an empty file.
        _write_whole(probe := folder / f"probe.{uuid.uuid4().hex}", b"probe")
        probe.unlink()
    except OSError:
        return False
    return True


def _write_whole(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
