"""The options, and the run over all files."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

from .. import __version__
from . import files, paths, sharpen
from .batch import CommandOptions, FileBatch
from .messages import describe_error, progress, reword, say
from .picture import MAX_PIXELS


def run(arguments: Sequence[str] | None) -> int:
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    try:
        kernel = sharpen.read_kernel(options.kernel) if options.kernel else None
    except Exception as error:
        parser.error(f"--kernel {options.kernel}: {describe_error(error)}")
    try:
        inputs = _find_inputs(options.files, options.kernel)
        settings = _checked_options(options, len(inputs))
    except ValueError as error:
        parser.error(str(error))

    batch, failures = FileBatch(settings, kernel, [*inputs, *filter(None, [options.kernel])]), 0
    for number, path in enumerate(inputs, 1):
        failures += not _process_file(batch, path, f"[{number}/{len(inputs)}] {path.name}")
    if failures and len(inputs) > 1:
        say(f"{failures} of {len(inputs)} files failed.", sys.stderr)
    return 1 if failures else 0


def _process_file(batch: FileBatch, path: Path, label: str) -> bool:
    """Do one file, and say how that went. Returns whether it was done."""
    try:
        if path.is_dir():
            raise ValueError("It is a folder with no pictures. Folders within it are not searched.")
        # Warnings are collected, to be printed under the name of their file.
        with progress(label) as stage, warnings.catch_warnings(record=True) as remarks:
            warnings.simplefilter("always", UserWarning)
            summary, losses = batch.deblur(path, stage)
    except Exception as error:  # Whatever one file does, the others are still done.
        say(f"{path}: error: {describe_error(error)}", sys.stderr)
        return False
    say(f"{path}: {summary}", sys.stdout)
    for remark in dict.fromkeys([*(reword(str(one.message)) for one in remarks), *losses]):
        say(f"{path}: warning: {remark}", sys.stderr)
    return True


def _find_inputs(names: Sequence[Path], kernel: Path | None) -> list[Path]:
    """The files that were named, and the pictures in the folders that were."""
    found: list[Path] = []
    for path in (match for name in names for match in paths.expand_wildcards(name)):
        pictures, others = paths.pictures_in(path, files.SUFFIXES, kernel)
        if pictures and others:
            some = ", ".join(other.name for other in others[:3]) + ", ..." * (len(others) > 3)
            say(f"{path}: passing over {len(others)} of its entries: {some}", sys.stderr)
        found += pictures or [path]
    return list(dict.fromkeys(found))


def _checked_options(options: argparse.Namespace, n_inputs: int) -> CommandOptions:
    if options.kernel_size is not None and options.kernel_size < 1:
        raise ValueError(f"--kernel-size is a number of pixels, from 1. Got {options.kernel_size}.")
    if not 0 < options.smoothing < math.inf:
        raise ValueError(f"--smoothing is a factor above 0, such as 3. Got {options.smoothing:g}.")
    folder, result = _parse_output(options.output, n_inputs) if options.output else (None, None)
    return CommandOptions(
        folder,
        result,
        options.kernel_size,
        options.smoothing,
        options.same_blur,
        options.uniform,
        options.float,
        options.compare,
        options.overwrite,
    )


def _parse_output(name: str, n_inputs: int) -> tuple[Path | None, Path | None]:
    """The folder for all results, or else the name of the only one."""
    path = paths.expand_home(name)
    is_picture = path.suffix.lower() in {*files.SUFFIXES, *Image.registered_extensions()}
    if is_picture and not (path.is_dir() or name.endswith(("/", os.sep))):
        if n_inputs > 1:
            raise ValueError(f"--output {name} is one file, for {n_inputs} inputs. Name a folder.")
        return None, path
    if path.exists() and not path.is_dir():
        raise ValueError(f"--output {name} is a file, and no picture. Name a folder.")
    return path, None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stibpalm-deblur",
        description="Sharpen shaken photographs. Each NAME.SUFFIX gives NAME_sharp.SUFFIX, in "
        "the same format and with its metadata. A warning names what cannot be kept.",
        epilog=f"Pictures over {MAX_PIXELS // 10**6} megapixels are refused. The exit status is "
        "0 if every file was done, 1 if any was not, and 2 for wrong options.",
        allow_abbrev=False,
    )
    add, either = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    kinds = "a JPEG, HEIC, AVIF, PNG, WebP, TIFF, BMP or PGM file, or a folder of them"
    add("files", nargs="+", type=Path, metavar="FILE", help=kinds)
    place = "a folder, or a name for the only result (default: beside each file)"
    add("-o", "--output", metavar="PATH", help=place)
    either("-k", "--kernel-size", type=int, metavar="N", help="the most pixels that the blur spans")
    known = "the known blur: a picture or a .npy file"
    either("--kernel", type=paths.expand_home, metavar="FILE", help=known)
    add("--same-blur", action="store_true", help="use the first blur that is found for all files")
    add("--uniform", action="store_true", help="seek one kernel for the whole frame, and no roll")
    smoothing = "above 1 against noise and ringing, below 1 for more texture (default: 1)"
    add("--smoothing", type=float, default=1.0, metavar="FACTOR", help=smoothing)
    add("--float", action="store_true", help="write a TIFF of floats, with no highlight clipped")
    add("--compare", action="store_true", help="also write before, after and blur in one PNG")
    add("--overwrite", action="store_true", help="replace earlier results, but never an input")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser
