"""The options, the batch and its messages."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from .. import __version__
from .._deconvolution import BlindDeconvolution
from . import ADVICE, figure, files, paths, sharpen
from .picture import MAX_PIXELS


def run(arguments: Sequence[str] | None) -> int:
    parser = _parser()
    options = parser.parse_intermixed_args(arguments)
    if options.kernel_size is not None and options.kernel_size < 1:
        parser.error(f"--kernel-size is a number of pixels, from 1. Got {options.kernel_size}.")
    try:
        kernel = sharpen.read_kernel(options.kernel) if options.kernel else None
    except Exception as error:
        parser.error(f"--kernel {options.kernel}: {cause(error)}")
    if options.output and options.output.exists() and not options.output.is_dir():
        parser.error(f"--output {options.output} is a file. Name a folder.")

    options.files = list(
        dict.fromkeys(one for name in options.files for one in paths.matches(name))
    )
    batch, failures = _Batch(options, kernel), 0
    for number, path in enumerate(options.files, 1):
        label = f"[{number}/{len(options.files)}] {path.name}"
        try:
            # Warnings are collected, to be printed under the name of their file.
            with _progress(label) as stage, warnings.catch_warnings(record=True) as remarks:
                warnings.simplefilter("always", UserWarning)
                summary = batch.deblur(path, stage)
        except Exception as error:  # Whatever one file does, the others are still done.
            failures += 1
            _say(f"{path}: error: {cause(error)}", sys.stderr)
        else:
            _say(f"{path}: {summary}", sys.stdout)
            for remark in dict.fromkeys(str(remark.message) for remark in remarks):
                _say(f"{path}: warning: {remark}", sys.stderr)
    if failures and len(options.files) > 1:
        _say(f"{failures} of {len(options.files)} files failed.", sys.stderr)
    return 1 if failures else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="stibpalm-deblur",
        description="Sharpen shaken photographs. Each NAME.SUFFIX gives NAME_sharp.SUFFIX, in "
        "the same format and with the same depth, alpha, colour profile and EXIF.",
        epilog=f"Pictures over {MAX_PIXELS // 10**6} megapixels are refused. The exit status is "
        "0 if every file was done, 1 if any was not, and 2 for wrong options.",
        allow_abbrev=False,
    )
    add, either = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="a JPEG, PNG, WebP or TIFF file")
    add("-o", "--output", type=paths.expanded, metavar="FOLDER", help="default: beside each file")
    either("-k", "--kernel-size", type=int, metavar="N", help="the most pixels that the blur spans")
    either(
        "--kernel",
        type=paths.expanded,
        metavar="FILE",
        help="the known blur: a picture or a .npy file",
    )
    add("--same-blur", action="store_true", help="use the first blur that is found for all files")
    add("--compare", action="store_true", help="also write before, after and kernel in one PNG")
    add("--overwrite", action="store_true", help="replace earlier results, but never an input")
    add("--version", action="version", version=f"%(prog)s {__version__}")
    return parser


class _Batch:
    """What the files of one run share: the options, the known blur and the names in use."""

    def __init__(self, options: argparse.Namespace, kernel: np.ndarray | None) -> None:
        self.options, self.kernel = options, kernel
        inputs = [*options.files, *filter(None, [options.kernel])]
        self.taken = {paths.identity(path): "an input" for path in inputs}

    def deblur(self, path: Path, stage: Callable[[str], None]) -> str:
        """Write the results for one file, and return a line about them."""
        stage("reading")
        before = files.read(path)
        if before.format not in files.FORMATS:
            raise ValueError(f"It is in {before.format} format. Export it as PNG or TIFF.")
        if before.n_frames > 1:
            raise ValueError(f"It holds {before.n_frames} pictures. Save each in its own file.")
        targets = self._targets(path)

        stage("finding the blur" if self.kernel is None else "checking the blur")
        model = sharpen.fit(before, self.options.kernel_size, self.kernel)
        if self.options.same_blur and self.kernel is None and sharpen.is_blur(model.kernel_):
            self.kernel = model.kernel_
        stage("sharpening")
        after = sharpen.restore(before, model)

        stage("writing")
        # Compressing an unchanged picture again could only harm it.
        unchanged = after is before and not after.turned
        contents = [path.read_bytes() if unchanged else files.encode(after)]
        if self.options.compare:
            contents.append(figure.comparison(before, after, model.kernel_))
        for target, content in zip(targets, contents, strict=True):
            files.write(target, content, self.options.overwrite)
            self.taken[paths.identity(target)] = f"the result for {path}"
        return f"{_finding(model)} -> {', '.join(map(str, targets))}"

    def _targets(self, path: Path) -> list[Path]:
        """The names of the results. They are checked now, before the long work."""
        folder = self.options.output or path.parent
        targets = [folder / f"{path.stem}_sharp{path.suffix}"]
        if self.options.compare:
            targets.append(folder / f"{path.stem}_compare.png")
        for target in targets:
            if owner := self.taken.get(paths.identity(target)):
                raise ValueError(f"{target} is {owner}. Choose another folder with --output.")
            if target.is_dir():
                raise ValueError(f"{target} is a folder. Choose another place with --output.")
            if os.path.lexists(target) and not self.options.overwrite:
                raise ValueError(f"{target} exists. Pass --overwrite to replace it.")
        paths.make_folder(folder)
        return targets


def _finding(model: BlindDeconvolution) -> str:
    confidence = f"confidence {model.confidence_:.2f}"
    if not sharpen.is_blur(model.kernel_):
        return f"no blur found, {confidence}, unchanged"
    return f"blur {sharpen.blur_length(model.kernel_)} pixels, {confidence}"


def cause(error: Exception) -> str:
    """An error in words for somebody who does not program."""
    if isinstance(error, MemoryError):
        return "There is not enough memory for it. Crop it or scale it down."
    if isinstance(error, ImportError):
        return f"{error}. {ADVICE}"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return str(error) or type(error).__name__


@contextmanager
def _progress(label: str) -> Iterator[Callable[[str], None]]:
    """On a terminal, a line that shows the stage and the time so far, and then vanishes."""
    if not sys.stderr.isatty():
        yield lambda stage: None
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    text = TextColumn("{task.description}", markup=False)
    columns = SpinnerColumn("line"), text, TimeElapsedColumn()
    label = _printable(label, sys.stderr)
    with Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task(label)
        yield lambda stage: display.update(task, description=f"{label}: {stage}", refresh=True)


def _printable(text: str, stream: TextIO) -> str:
    """A file's name may hold characters that the stream's encoding lacks."""
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _say(line: str, stream: TextIO) -> None:
    print(_printable(line, stream), file=stream, flush=True)
