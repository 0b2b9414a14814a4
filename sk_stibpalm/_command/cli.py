"""The command's options, and its loop over the files."""

import argparse
import math
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from .. import __version__
from .._deconvolution import BlindDeconvolution
from .._deconvolution.psf import varies
from . import files, sharpen
from .messages import describe_error, join_names, progress, reword, say
from .picture import MAX_PIXELS, Picture


@dataclass(frozen=True)
class CommandOptions:
    """The checked options. ``--output`` sets `folder`, or `result` if it names one file."""

    folder: Path | None
    result: Path | None
    kernel_size: int | None
    smoothing: float
    same_blur: bool
    parameters: dict[str, Any]  # The estimator's `gamma`, `varying` and `detect_overlays`.
    as_float: bool
    compare: bool
    overwrite: bool


class FileBatch:
    """The state that the files of one run share: options, a known blur and the paths in use."""

    def __init__(
        self, options: CommandOptions, kernel: np.ndarray | None, inputs: Sequence[Path]
    ) -> None:
        self.options, self.kernel = options, kernel
        self.varying_model: BlindDeconvolution | None = None  # For a shared blur that varies.
        # The files that must not be overwritten, each with its description for an error message.
        self.protected = {files.file_identity(path): "an input" for path in inputs}
        names = {path.name for path in inputs if path.suffix != ".npy"}
        self.stems = Counter(Path(name).stem.casefold() for name in names)

    def deblur(self, path: Path, show_stage: Callable[[str], None]) -> tuple[str, list[str]]:
        """Deblur one file and write its results. Return a summary, and warnings of what is lost."""
        options = self.options
        show_stage("reading")
        before = _single_picture(path)
        targets = self._targets(path, before.format)

        show_stage("finding the blur" if self.kernel is None else "checking the blur")
        model = self._model(before)
        show_stage("sharpening")
        after = sharpen.restore(before, model, options.smoothing, options.as_float)

        show_stage("writing")
        # Compressing an unchanged picture again could only harm it.
        unchanged = after is before and after.copyable
        contents = [path.read_bytes() if unchanged else files.encode(after)]
        if options.compare:
            contents.append(sharpen.comparison_png(before, after, sharpen.kernel_grid(model)))
        for target, content in zip(targets, contents, strict=True):
            files.write(target, content, options.overwrite, path)
            self.protected[files.file_identity(target)] = f"the result for {path}"
        summary = f"{_describe_blur(model)} -> {', '.join(map(str, targets))}"
        left_alone = sharpen.left_alone(before, model) if sharpen.found_blur(model) else ()
        return summary, [] if unchanged else [*_losses(after), *left_alone]

    def _model(self, picture: Picture) -> BlindDeconvolution:
        """Fit a model to `picture`. With ``--same-blur``, later files get the first blur found."""
        if self.varying_model is not None:
            return self.varying_model
        options = self.options
        model = sharpen.fit(picture, options.kernel_size, self.kernel, **options.parameters)
        if options.same_blur and self.kernel is None and sharpen.found_blur(model):
            self.kernel = model.kernel_
            self.varying_model = model if varies(model.kernels_) else None
        return model

    def _targets(self, path: Path, file_format: str) -> list[Path]:
        """Return the paths of the result and its figure, checked before the slow work starts."""
        result = self._result(path, file_format)
        stem = result.stem if self.options.result else self._stem(path)
        figure = result.with_name(f"{stem}_compare.png")
        targets = [result, figure] if self.options.compare else [result]
        for target in targets:
            if owner := self.protected.get(files.file_identity(target)):
                raise ValueError(f"{target} is {owner}. Choose another place with --output.")
            if target.is_dir():
                raise ValueError(f"{target} is a folder. Choose another place with --output.")
            if os.path.lexists(target) and not self.options.overwrite:
                raise ValueError(f"{target} exists. Pass --overwrite to replace it.")
        files.make_folder(result.parent)
        return targets

    def _result(self, path: Path, file_format: str) -> Path:
        """Return the path of the result for the input `path`, which is in `file_format`."""
        options, suffix = self.options, path.suffix
        if options.as_float and file_format != "TIFF":
            file_format, suffix = "TIFF", ".tif"
        if options.result is None:
            stem = path.stem if suffix == path.suffix else self._stem(path)
            return (options.folder or path.parent) / f"{stem}_sharp{suffix}"
        if options.result.suffix.lower() not in files.FORMATS[file_format]:
            suggestion = options.result.with_suffix(files.FORMATS[file_format][0])
            raise ValueError(f"Its result is in {file_format} format. Pass --output {suggestion}")
        return options.result

    def _stem(self, path: Path) -> str:
        """Return the start of a result's name: "x" for x.jpg, or "x_jpg" if x.png is an input."""
        return path.name.replace(".", "_") if self.stems[path.stem.casefold()] > 1 else path.stem


def _single_picture(path: Path) -> Picture:
    """Read a file, and refuse it unless it is one picture in a format that can be written."""
    picture = files.read(path)
    if picture.format not in files.FORMATS:
        raise ValueError(f"It is in {picture.format} format. Export it as PNG or TIFF.")
    if picture.n_frames > 1:
        raise ValueError(
            f"It holds {picture.n_frames} pictures. Save each in its own file. For a microscope's "
            "volume, use PoissonDeconvolution in Python."
        )
    return picture


def _describe_blur(model: BlindDeconvolution) -> str:
    """Return the blur's length and the confidence, as a phrase for the file's summary."""
    grid, confidence = sharpen.kernel_grid(model), f"confidence {model.confidence_:.2f}"
    if not sharpen.found_blur(model):
        return f"no blur found, {confidence}, unchanged"
    lengths = [sharpen.blur_length(kernel) for row in grid for kernel in row]
    if varies(model.kernels_):
        return f"blur {min(lengths)} to {max(lengths)} pixels across the frame, {confidence}"
    return f"blur {lengths[0]} pixels, {confidence}"


def _losses(result: Picture) -> Iterator[str]:
    """Yield a warning for the metadata that `result` lacks, and one for clipped highlights."""
    if result.lost:
        yield f"The result lacks {join_names(result.lost)}. Keep the original."
    if result.clipped:
        share = f"{result.clipped:.0%}" if result.clipped >= 0.01 else "under 1%"
        yield (
            f"Sharpened highlights exceed what {8 * result.pixels.itemsize} bits hold, so {share} "
            "of the light above the background is cut off. Pass --float to keep it."
        )


def run(arguments: Sequence[str] | None) -> int:
    """Parse the arguments and deblur each file. Return 1 if any failed, and otherwise 0."""
    parser = _parser()
    parsed = parser.parse_intermixed_args(arguments)
    try:
        kernel = sharpen.read_kernel(parsed.kernel) if parsed.kernel else None
    except Exception as error:
        parser.error(f"--kernel {parsed.kernel}: {describe_error(error)}")
    try:
        inputs = _find_inputs(parsed.files, parsed.kernel)
        options = _checked_options(parsed, len(inputs))
    except ValueError as error:
        parser.error(str(error))

    batch = FileBatch(options, kernel, [*inputs, parsed.kernel] if parsed.kernel else inputs)
    failures = 0
    for number, path in enumerate(inputs, 1):
        failures += not _process_file(batch, path, f"[{number}/{len(inputs)}] {path.name}")
    if failures and len(inputs) > 1:
        say(f"{failures} of {len(inputs)} files failed.", sys.stderr)
    return 1 if failures else 0


def _process_file(batch: FileBatch, path: Path, label: str) -> bool:
    """Deblur one file, print its summary and warnings or its error, and return if it succeeded."""
    try:
        if path.is_dir():
            raise ValueError("It is a folder with no pictures. Folders within it are not searched.")
        # Warnings are collected, to be printed under the name of their file.
        with progress(label) as show_stage, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            summary, losses = batch.deblur(path, show_stage)
    except Exception as error:  # Whatever one file does, the others are still done.
        say(f"{path}: error: {describe_error(error)}", sys.stderr)
        return False
    say(f"{path}: {summary}", sys.stdout)
    reworded = [reword(str(record.message)) for record in caught]
    for warning in dict.fromkeys([*reworded, *losses]):
        say(f"{path}: warning: {warning}", sys.stderr)
    return True


def _find_inputs(names: Sequence[Path], kernel: Path | None) -> list[Path]:
    """Return the named files and the pictures in the named folders, each once and in order."""
    inputs: list[Path] = []
    for path in (match for name in names for match in files.expand_wildcards(name)):
        pictures, others = files.pictures_in(path, kernel)
        if pictures and others:
            examples = ", ".join(other.name for other in others[:3]) + ", ..." * (len(others) > 3)
            say(f"{path}: passing over {len(others)} of its entries: {examples}", sys.stderr)
        inputs += pictures or [path]
    return list(dict.fromkeys(inputs))


def _checked_options(parsed: argparse.Namespace, n_inputs: int) -> CommandOptions:
    """Return the parsed options, or raise ValueError for a value that cannot be used."""
    if parsed.kernel_size is not None and parsed.kernel_size < 1:
        raise ValueError(f"--kernel-size is a number of pixels, from 1. Got {parsed.kernel_size}.")
    if not 0 < parsed.smoothing < math.inf:
        raise ValueError(f"--smoothing is a factor above 0, such as 3. Got {parsed.smoothing:g}.")
    if parsed.gamma is not None and not 0 < parsed.gamma < math.inf:
        raise ValueError(f"--gamma is a number above 0, such as 1 or 2.2. Got {parsed.gamma:g}.")
    if parsed.varying and (parsed.uniform or parsed.kernel):
        raise ValueError("--varying seeks a grid of kernels. Leave out --uniform and --kernel.")
    parameters = {
        "gamma": parsed.gamma or "auto",
        "varying": parsed.varying or (False if parsed.uniform else "auto"),
        "detect_overlays": not parsed.no_overlays,
    }
    folder, result = _parse_output(parsed.output, n_inputs) if parsed.output else (None, None)
    return CommandOptions(
        folder=folder,
        result=result,
        kernel_size=parsed.kernel_size,
        smoothing=parsed.smoothing,
        same_blur=parsed.same_blur,
        parameters=parameters,
        as_float=parsed.float,
        compare=parsed.compare,
        overwrite=parsed.overwrite,
    )


def _parse_output(name: str, n_inputs: int) -> tuple[Path | None, Path | None]:
    """Interpret ``--output`` as (folder, None), or as (None, the path of the only result)."""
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
    """Return the parser of the command line, with its help texts."""
    parser = argparse.ArgumentParser(
        prog="stibpalm-deblur",
        description="Sharpen shaken photographs. Each NAME.SUFFIX gives NAME_sharp.SUFFIX, in "
        "the same format and with its metadata. A warning names what cannot be kept.",
        epilog=f"Pictures over {MAX_PIXELS // 10**6} megapixels are refused. The exit status is "
        "0 if every file was done, 1 if any was not, and 2 for wrong options.",
        allow_abbrev=False,
    )
    add, add_either = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    kinds = "a JPEG, HEIC, AVIF, PNG, WebP, TIFF, BMP or PGM file, or a folder of them"
    add("files", nargs="+", type=Path, metavar="FILE", help=kinds)
    place = "a folder, or a name for the only result (default: beside each file)"
    add("-o", "--output", metavar="PATH", help=place)
    size = "the most pixels that the blur spans"
    add_either("-k", "--kernel-size", type=int, metavar="N", help=size)
    known = "the known blur: a picture or a .npy file"
    add_either("--kernel", type=files.expand_home, metavar="FILE", help=known)
    add("--same-blur", action="store_true", help="use the first blur that is found for all files")
    add("--uniform", action="store_true", help="seek one kernel for the whole frame, and no roll")
    add("--varying", action="store_true", help="always seek a blur that varies across the frame")
    gamma = "the tone curve: 1 for measurements, 2.2 for a camera's JPEG (default: find it)"
    add("--gamma", type=float, metavar="G", help=gamma)
    add("--no-overlays", action="store_true", help="also sharpen what looks like a caption or logo")
    smoothing = "above 1 against noise and ringing, below 1 for more texture (default: 1)"
    add("--smoothing", type=float, default=1.0, metavar="FACTOR", help=smoothing)
    add("--float", action="store_true", help="write a TIFF of floats, with no highlight clipped")
    add("--compare", action="store_true", help="also write before, after and blur in one PNG")
    add("--overwrite", action="store_true", help="replace earlier results, but never an input")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser
