"""Deblur an image file, and save it before and after, with the kernel that was found.

    python examples/deblur_photo.py shaken.jpg --output results

Without a file, a photograph that comes with scikit-image is shaken and then restored.
Pictures are turned upright by their EXIF tag and keep their bit depth. Results are TIFF files
if the input is one, and PNG otherwise.

This is a thin layer over the private code of the command ``stibpalm-deblur``, which takes many
files and keeps their format. In your own programs, use ``BlindDeconvolution``.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import convolve

from sk_stibpalm._command import files, messages, sharpen
from sk_stibpalm._command.picture import Picture


def bundled() -> np.ndarray:
    """Return NASA's portrait of Eileen Collins, blurred as if the camera had moved in a hook."""
    from skimage.data import astronaut

    time = np.linspace(0, 1, 400)
    path = 8 * np.sin(4.5 * time), 14 * time**2 - 6
    kernel = np.histogram2d(path[0], path[1], bins=21, range=[(-10.5, 10.5)] * 2)[0] / len(time)
    blurred = convolve(astronaut().astype(float), kernel[..., None])
    blurred += np.random.default_rng(0).standard_normal(blurred.shape)
    return blurred.round().clip(0, 255).astype(np.uint8)


def write(stem: Path, picture: Picture, source: Path) -> None:
    """Save a picture under `stem`: as PNG if it can be one and was no TIFF, and else as TIFF.

    The file gets no more readers than `source` has.
    """
    fits_png = picture.pixels.dtype in (np.uint8, np.uint16) and picture.format != "TIFF"
    kind, suffix = ("PNG", ".png") if fits_png else ("TIFF", ".tif")
    path = stem.with_name(stem.name + suffix)
    files.write(path, files.encode(replace(picture, format=kind)), overwrite=True, source=source)
    print(f"wrote {path}")


def main(arguments: list[str] | None = None) -> None:
    """Deblur the named or the bundled picture, and write it before and after, and its kernel."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path, help="default: a bundled picture")
    parser.add_argument("-o", "--output", type=Path, default=Path(), help="folder for the results")
    parser.add_argument("-k", "--kernel-size", type=int, help="longest blur; default: measured")
    args = parser.parse_args(arguments)
    try:
        before = files.read(args.file).as_rgb() if args.file else Picture(bundled(), "PNG")
        args.output.mkdir(parents=True, exist_ok=True)
        model = sharpen.fit(before, args.kernel_size)
        after = sharpen.restore(before, model)
    except ModuleNotFoundError as error:
        package = {"skimage": "scikit-image"}.get(str(error.name), error.name)
        parser.error(f"This picture needs another package: pip install {package}")
    except (OSError, ValueError) as error:
        reason = messages.describe_error(error)
        parser.error(f"Cannot deblur {args.file or 'the bundled picture'}: {reason}")

    if not sharpen.found_blur(model):
        print("No blur was found, so the picture is unchanged.")
    name = args.file.stem if args.file else "astronaut"
    source = args.file or Path(__file__)
    write(args.output / f"{name}_before", before, source)
    write(args.output / f"{name}_after", after, source)
    enlarged = np.kron(model.kernel_ / model.kernel_.max(), np.full((8, 8), 255))
    kernel = Picture(enlarged.round().astype(np.uint8)[..., None], "PNG", "L")
    write(args.output / f"{name}_kernel", kernel, source)


if __name__ == "__main__":
    main()
