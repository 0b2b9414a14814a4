"""Which files were meant, and where results can go."""

import glob
import os
import uuid
from collections.abc import Collection
from pathlib import Path


def expand_wildcards(path: Path) -> list[Path]:
    """`path` with ``~`` and wildcards expanded, which the shells of Windows leave to programs."""
    if os.path.lexists(path):
        return [path]
    pattern = os.path.expanduser(path)
    # Brackets are ordinary characters there, as in "Trip [2020]".
    found = glob.glob(pattern.replace("[", "[[]")) or glob.glob(pattern)
    return [Path(name) for name in sorted(found)] or [path]


def pictures_in(
    folder: Path, suffixes: Collection[str], kernel: Path | None
) -> tuple[list[Path], list[Path]]:
    """The pictures to sharpen in `folder`, if it is one, and all else there that is not hidden."""
    if not folder.is_dir():
        return [], []
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise ValueError(f"Cannot list {folder}: {error.strerror}.") from error
    results = {entry.stem + ending for entry in entries for ending in ("_sharp", "_compare")}
    pictures: list[Path] = []
    others: list[Path] = []
    for entry in entries:
        is_picture = entry.suffix.lower() in suffixes and not entry.is_dir()
        is_ours = entry.stem in results or (
            kernel and file_identity(entry) == file_identity(kernel)
        )
        (pictures if is_picture and not is_ours else others).append(entry)
    return pictures, others


def expand_home(name: str) -> Path:
    return Path(name if os.path.lexists(name) else os.path.expanduser(name))


def file_identity(path: Path) -> tuple[int, int] | str:
    """The same for all names of one file: links, and other cases where case is ignored."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def make_folder(folder: Path) -> None:
    """Have `folder` exist and take files, or say why it cannot."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # On Windows, `tempfile` tries name after name in a folder that an access list closes.
        (probe := temporary_path(folder)).open("xb").close()
        probe.unlink()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --output."
        ) from error


def temporary_path(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex[:12]}.part"
