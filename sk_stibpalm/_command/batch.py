"""The work on each file of a run."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._deconvolution import BlindDeconvolution
from .._deconvolution.psf import varies
from . import figure, files, paths, sharpen
from .messages import listed
from .picture import Picture


@dataclass(frozen=True)
class Settings:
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


class Batch:
    """What the files of one run share: the options, the known blur and the names in use."""

    def __init__(
        self, settings: Settings, kernel: np.ndarray | None, inputs: Sequence[Path]
    ) -> None:
        self.settings, self.kernel = settings, kernel
        self.varying: BlindDeconvolution | None = None  # No one kernel could stand for it.
        self.taken = {paths.identity(path): "an input" for path in inputs}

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
        unchanged = after is before and not after.turned
        contents = [path.read_bytes() if unchanged else files.encode(after)]
        if settings.compare:
            contents.append(figure.comparison(before, after, sharpen.blurs_of(model)))
        for target, content in zip(targets, contents, strict=True):
            files.write(target, content, settings.overwrite)
            self.taken[paths.identity(target)] = f"the result for {path}"
        summary = f"{_finding(model)} -> {', '.join(map(str, targets))}"
        return summary, [] if unchanged else list(_losses(after))

    def _model(self, picture: Picture) -> BlindDeconvolution:
        if self.varying is not None:
            return self.varying
        model = sharpen.fit(picture, self.settings.kernel_size, self.kernel, self.settings.uniform)
        if self.settings.same_blur and self.kernel is None and sharpen.is_blur(model):
            self.kernel, self.varying = model.kernel_, model if varies(model.kernels_) else None
        return model

    def _targets(self, path: Path, kind: str) -> list[Path]:
        """The names of the results. They are checked now, before the long work."""
        result = self._result(path, kind)
        stem = result.stem if self.settings.result else path.stem
        targets = [result, *[result.with_name(f"{stem}_compare.png")] * self.settings.compare]
        for target in targets:
            if owner := self.taken.get(paths.identity(target)):
                raise ValueError(f"{target} is {owner}. Choose another place with --output.")
            if target.is_dir():
                raise ValueError(f"{target} is a folder. Choose another place with --output.")
            if os.path.lexists(target) and not self.settings.overwrite:
                raise ValueError(f"{target} exists. Pass --overwrite to replace it.")
        paths.make_folder(result.parent)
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


def _finding(model: BlindDeconvolution) -> str:
    blurs, confidence = sharpen.blurs_of(model), f"confidence {model.confidence_:.2f}"
    if not sharpen.is_blur(model):
        return f"no blur found, {confidence}, unchanged"
    lengths = [sharpen.blur_length(kernel) for row in blurs for kernel in row]
    if varies(model.kernels_):
        return f"blur {min(lengths)} to {max(lengths)} pixels across the frame, {confidence}"
    return f"blur {lengths[0]} pixels, {confidence}"


def _losses(result: Picture) -> Iterator[str]:
    if result.lost:
        yield f"The result lacks {listed(result.lost)}. Keep the original."
    if result.clipped:
        share = f"{result.clipped:.0%}" if result.clipped >= 0.01 else "under 1%"
        yield (
            f"Sharpened highlights exceed what {8 * result.pixels.itemsize} bits hold, so {share} "
            "of the light above the background is cut off. Pass --float to keep it."
        )
