"""Reading and writing image files of any format, and finding the paths for them."""

import glob
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from PIL import UnidentifiedImageError
from PIL.ImageFile import ImageFile

from . import heif, jpeg, raster
from .picture import Picture, UnsuitableFileError

FORMATS = {
    "JPEG": (".jpg", ".jpeg", ".jpe", ".jfif"),
    "PNG": (".png",),
    "TIFF": (".tif", ".tiff"),
    "WEBP": (".webp",),
    "HEIC": (".heic", ".heif", ".hif"),
    "AVIF": (".avif",),
    "BMP": (".bmp",),
    "PPM": (".pgm", ".ppm", ".pnm", ".pbm", ".pfm"),
}
SUFFIXES = {suffix for suffixes in FORMATS.values() for suffix in suffixes}

_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_HEAD_BYTES = 4096  # Enough to identify a format, so that a video is not read whole.
_READERS: dict[str | None, Callable[[ImageFile, bytes], Picture]] = {
    "JPEG": jpeg.read,
    "MPO": jpeg.read,  # A camera's JPEG with previews or maps of depth or gain.
    "PNG": raster.read_png,
    "WEBP": raster.read_webp,
    "AVIF": heif.read_avif,
    "BMP": raster.read_bmp,
    "PPM": raster.read_netpbm,
}
_ENCODERS: dict[str, Callable[[Picture], bytes]] = {
    "JPEG": jpeg.encode,
    "PNG": raster.encode_png,
    "HEIC": heif.encode_heic,
    "AVIF": heif.encode_avif,
}


def read(path: Path) -> Picture:
    """Return the first image in a file, upright. The content decides the format, not the name."""
    if path.is_dir():
        raise UnsuitableFileError("It is a folder. Name a picture in it.")
    with path.open("rb") as stream:
        head = stream.read(_HEAD_BYTES)
    if not head:
        raise UnsuitableFileError("It is empty. Copy or export it again.")
    try:
        return _decode(path, head)
    except (UnsuitableFileError, ImportError, MemoryError):
        raise
    except UnidentifiedImageError:
        raise UnsuitableFileError(
            "It is not an image in a known format, or is damaged. Export it as JPEG, PNG or TIFF."
        ) from None
    except Exception as error:  # Decoders have errors of every type, in their own jargon.
        if "'imagecodecs' package" in str(error):  # tifffile's report of the missing codec.
            raise ModuleNotFoundError(str(error), name="imagecodecs") from error
        raise UnsuitableFileError(
            f"It seems damaged or cut short ({str(error).strip()}). Copy or export it again."
        ) from error


def _decode(path: Path, head: bytes) -> Picture:
    """Pass a file to the reader of its format, which its first bytes, `head`, identify."""
    if head.startswith(_TIFF_SIGNATURES):
        from . import tiff

        return tiff.read(path)
    if heif.is_heic(head):
        return heif.read_heic(path.read_bytes())
    heif.check_avif_support(head)
    with raster.opened(path) as image:
        reader = _READERS.get(image.format)
        return reader(image, path.read_bytes()) if reader else raster.from_pillow(image)


def encode(picture: Picture) -> bytes:
    """Return the content of a file in the picture's format, which is one of `FORMATS`."""
    if picture.format == "TIFF":
        from . import tiff

        return tiff.encode(picture)
    return _ENCODERS.get(picture.format, raster.encode)(picture)


def write(path: Path, content: bytes, overwrite: bool, source: Path) -> None:
    """Write all of `content` or nothing, for no more readers than the file `source` has."""
    temporary, original = temporary_path(path.parent), source.stat()
    mode = original.st_mode & 0o066 | 0o600
    try:
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as stream:
            created = temporary.stat()
            if created.st_gid != original.st_gid:  # Keep only what both group and others had.
                shared = mode & mode >> 3 & 0o006
                with suppress(OSError):  # Some file systems have no permissions.
                    temporary.chmod(created.st_mode & (0o600 | shared << 3 | shared))
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if not overwrite and os.path.lexists(path):  # It may have appeared during the work.
            raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def expand_wildcards(path: Path) -> list[Path]:
    """Expand ``~`` and wildcards in `path`, which the shells of Windows leave to programs."""
    if os.path.lexists(path):
        return [path]
    pattern = os.path.expanduser(path)
    # Try brackets as ordinary characters first, as in "Trip [2020]".
    found = glob.glob(pattern.replace("[", "[[]")) or glob.glob(pattern)
    return [Path(name) for name in sorted(found)] or [path]


def pictures_in(folder: Path, kernel: Path | None) -> tuple[list[Path], list[Path]]:
    """Split the visible entries of a folder into pictures to sharpen and others.

    Earlier results and the `kernel` file are among the others. A file has no entries.
    """
    if not folder.is_dir():
        return [], []
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith("."))
    except OSError as error:
        raise ValueError(f"Cannot list {folder}: {error.strerror}.") from error
    stems = {stem for entry in entries for stem in (entry.stem, entry.name.replace(".", "_"))}
    results = {stem + tail for stem in stems for tail in ("_sharp", "_compare")}
    pictures: list[Path] = []
    others: list[Path] = []
    for entry in entries:
        is_picture = entry.suffix.lower() in SUFFIXES and not entry.is_dir()
        is_kernel = kernel and file_identity(entry) == file_identity(kernel)
        is_input = is_picture and entry.stem not in results and not is_kernel
        (pictures if is_input else others).append(entry)
    return pictures, others


def expand_home(name: str) -> Path:
    return Path(name if os.path.lexists(name) else os.path.expanduser(name))


def file_identity(path: Path) -> tuple[int, int] | str:
    """Return a key that is equal for all names of one file, such as links or another case."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)


def make_folder(folder: Path) -> None:
    """Create `folder` and check that it is writable, or raise ValueError with the reason."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Not `tempfile`: on Windows it tries name after name if an access list denies writing.
        (probe := temporary_path(folder)).open("xb").close()
        probe.unlink()
    except OSError as error:
        raise ValueError(
            f"Cannot write to {folder}: {error.strerror}. Choose another folder with --output."
        ) from error


def temporary_path(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex[:12]}.part"
