"""The options, and the run over all files."""

import argparse
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from .. import __version__
from .._deconvolution import BlindDeconvolution
from .._deconvolution.blur.kernels import varies
from . import files, sharpen
from .messages import describe_error, join_names, progress, reword, say
from .picture import MAX_PIXELS, Picture


@dataclass(frozen=True)
class CommandOptions:
    """The options. At most one of `folder` and `result` is set."""

    folder: Path | None
    result: Path | None
    kernel_size: int | None
    smoothing: float
    same_blur: bool
    uniform: bool
    as_float: bool
    compare: bool
    overwrite: bool


class FileBatch:
    """What the files of one run share: the options, the known blur and the names in use."""

    def __init__(
        self, settings: CommandOptions, kernel: np.ndarray | None, inputs: Sequence[Path]
    ) -> None:
        self.settings, self.kernel = settings, kernel
        self.varying: BlindDeconvolution | None = None  # No one kernel could stand for it.
        self.protected = {files.file_identity(path): "an input" for path in inputs}

    def deblur(self, path: Path, stage: Callable[[str], None]) -> tuple[str, list[str]]:
        """Write the results for one file. Returns a line about them, and what they lack."""
        settings = self.settings
        stage("reading")
        before = _single_picture(path)
        targets = self._targets(path, before.format)

        stage("finding the blur" if self.kernel is None else "checking the blur")
        model = self._model(before)
        stage("sharpening")
        after = sharpen.restore(before, model, settings.smoothing, settings.as_float)

        stage("writing")
        # Compressing an unchanged picture again could only harm it.
        unchanged = after is before and not after.reoriented
        contents = [path.read_bytes() if unchanged else files.encode(after)]
        if settings.compare:
            contents.append(sharpen.comparison_png(before, after, sharpen.kernel_grid(model)))
        for target, content in zip(targets, contents, strict=True):
            files.write(target, content, settings.overwrite)
            self.protected[files.file_identity(target)] = f"the result for {path}"
        summary = f"{_describe_blur(model)} -> {', '.join(map(str, targets))}"
        return summary, [] if unchanged else list(_losses(after))

    def _model(self, picture: Picture) -> BlindDeconvolution:
        if self.varying is not None:
            return self.varying
        model = sharpen.fit(picture, self.settings.kernel_size, self.kernel, self.settings.uniform)
        if self.settings.same_blur and self.kernel is None and sharpen.found_blur(model):
            self.kernel, self.varying = model.kernel_, model if varies(model.kernels_) else None
        return model

    def _targets(self, path: Path, kind: str) -> list[Path]:
        """The names of the results. They are checked now, before the long work."""
        result = self._result(path, kind)
        stem = result.stem if self.settings.result else path.stem
        targets = [result, *[result.with_name(f"{stem}_compare.png")] * self.settings.compare]
        for target in targets:
            if owner := self.protected.get(files.file_identity(target)):
                raise ValueError(f"{target} is {owner}. Choose another place with --output.")
            if target.is_dir():
                raise ValueError(f"{target} is a folder. Choose another place with --output.")
            if os.path.lexists(target) and not self.settings.overwrite:
                raise ValueError(f"{target} exists. Pass --overwrite to replace it.")
        files.make_folder(result.parent)
        return targets

    def _result(self, path: Path, kind: str) -> Path:
        settings, suffix = self.settings, path.suffix
        if settings.as_float and kind != "TIFF":
            kind, suffix = "TIFF", ".tif"
        if settings.result is None:
            return (settings.folder or path.parent) / f"{path.stem}_sharp{suffix}"
        if settings.result.suffix.lower() not in files.FORMATS[kind]:
            fitting = settings.result.with_suffix(files.FORMATS[kind][0])
            raise ValueError(f"Its result is in {kind} format. Pass --output {fitting}")
        return settings.result


def _single_picture(path: Path) -> Picture:
    picture = files.read(path)
    if picture.format not in files.FORMATS:
        raise ValueError(f"It is in {picture.format} format. Export it as PNG or TIFF.")
    if picture.n_frames > 1:
        raise ValueError(f"It holds {picture.n_frames} pictures. Save each in its own file.")
    return picture


def _describe_blur(model: BlindDeconvolution) -> str:
    blurs, confidence = sharpen.kernel_grid(model), f"confidence {model.confidence_:.2f}"
    if not sharpen.found_blur(model):
        return f"no blur found, {confidence}, unchanged"
    lengths = [sharpen.blur_length(kernel) for row in blurs for kernel in row]
    if varies(model.kernels_):
        return f"blur {min(lengths)} to {max(lengths)} pixels across the frame, {confidence}"
    return f"blur {lengths[0]} pixels, {confidence}"


def _losses(result: Picture) -> Iterator[str]:
    if result.lost:
        yield f"The result lacks {join_names(result.lost)}. Keep the original."
    if result.clipped:
        share = f"{result.clipped:.0%}" if result.clipped >= 0.01 else "under 1%"
        yield (
            f"Sharpened highlights exceed what {8 * result.pixels.itemsize} bits hold, so {share} "
            "of the light above the background is cut off. Pass --float to keep it."
        )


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
    for path in (match for name in names for match in files.expand_wildcards(name)):
        pictures, others = files.pictures_in(path, files.SUFFIXES, kernel)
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
    path = files.expand_home(name)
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
    either("--kernel", type=files.expand_home, metavar="FILE", help=known)
    add("--same-blur", action="store_true", help="use the first blur that is found for all files")
    add("--uniform", action="store_true", help="seek one kernel for the whole frame, and no roll")
    smoothing = "above 1 against noise and ringing, below 1 for more texture (default: 1)"
    add("--smoothing", type=float, default=1.0, metavar="FACTOR", help=smoothing)
    add("--float", action="store_true", help="write a TIFF of floats, with no highlight clipped")
    add("--compare", action="store_true", help="also write before, after and blur in one PNG")
    add("--overwrite", action="store_true", help="replace earlier results, but never an input")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser
