"""Deblur an image file, and save it before and after, with the kernel that was found.

    python examples/deblur_photo.py shaken.jpg --output results

Without a file, a photograph that comes with scikit-image is shaken and then restored.
Pictures are turned upright by their EXIF tag and keep their bit depth. Results are TIFF files
if the input is one, and PNG otherwise. Pillow holds only 8 bits of each colour, so deeper
colour files are read with tifffile or pypng.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError
from scipy.ndimage import convolve

from sk_stibpalm import BlindDeconvolution

ORIENTATION = 274  # The number of the tag, in EXIF and in TIFF.
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
PLAIN_MODES = ("L", "LA", "RGB", "RGBA", "I", "F")


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """The pixels as a viewer shows them under this value of the orientation tag."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in TIFF_MARKS


def read_deep(path: Path) -> np.ndarray | None:
    """The upright pixels of a file that Pillow would cut to 8 bits or refuse, or else None."""
    if is_tiff(path):
        import tifffile

        with tifffile.TiffFile(path) as file:
            page = file.pages.first
            if page.bitspersample <= 8 or (page.samplesperpixel == 1 and page.dtype == np.uint16):
                return None
            pixels = page.asarray()
            pixels = np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else pixels
            return upright(pixels, page.tags.valueof(ORIENTATION, 1))
    with path.open("rb") as stream:
        header = stream.read(26)
    # A PNG header ends in the bit depth and the colour type, which is 0 for plain grey.
    if header[1:4] != b"PNG" or header[24:25] != bytes([16]) or header[25:] == bytes([0]):
        return None
    import png

    width, height, rows, _ = png.Reader(bytes=path.read_bytes()).read()
    with Image.open(path) as image:
        orientation = image.getexif().get(ORIENTATION, 1)
    return upright(np.array(list(rows), np.uint16).reshape(height, width, -1), orientation)


def read(path: Path) -> tuple[np.ndarray, bytes | None]:
    """The upright pixels of the first picture in a file, and its colour profile."""
    pixels = read_deep(path)
    if pixels is not None:
        return pixels, None
    with Image.open(path) as opened:
        image = ImageOps.exif_transpose(opened)
    profile = image.info.get("icc_profile") if image.mode not in ("CMYK", "LAB") else None
    if image.mode not in PLAIN_MODES and not image.mode.startswith("I;16"):
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    pixels = np.asarray(image)
    # Pillow widens some 16-bit files to 32 bits, which PNG cannot hold.
    narrow = image.mode.startswith("I") and pixels.min() >= 0 and pixels.max() < 2**16
    return (pixels.astype(np.uint16) if narrow else pixels), profile


def write(path: Path, pixels: np.ndarray, profile: bytes | None = None) -> None:
    channels = np.atleast_3d(pixels).shape[2]
    if pixels.dtype == np.uint8 or (pixels.dtype == np.uint16 and channels == 1):
        Image.fromarray(pixels).save(path, icc_profile=profile)
    elif path.suffix == ".tif":
        import tifffile

        kind = "rgb" if channels in (3, 4) else "minisblack"
        tifffile.imwrite(path, pixels, photometric=kind, planarconfig="contig")
    else:
        import png

        mode = {2: "LA", 3: "RGB", 4: "RGBA"}[channels]
        png.from_array(pixels.reshape(len(pixels), -1), f"{mode};16").save(path)
    print(f"wrote {path}")


def bundled() -> np.ndarray:
    """NASA's portrait of Eileen Collins, as if the camera had moved along a hook."""
    from skimage.data import astronaut

    time = np.linspace(0, 1, 400)
    path = 8 * np.sin(4.5 * time), 14 * time**2 - 6
    kernel = np.histogram2d(path[0], path[1], bins=21, range=[(-10.5, 10.5)] * 2)[0] / len(time)
    blurred = convolve(astronaut().astype(float), kernel[..., None])
    blurred += np.random.default_rng(0).standard_normal(blurred.shape)
    return blurred.round().clip(0, 255).astype(np.uint8)


def deblur(pixels: np.ndarray, kernel_size: int | str) -> tuple[np.ndarray, np.ndarray]:
    """The restored pixels in their own type, and the kernel."""
    after = np.atleast_3d(pixels).copy()
    colours = after[..., :-1] if after.shape[2] in (2, 4) else after
    model = BlindDeconvolution(kernel_size, channel_axis=-1)
    restored = model.fit_transform(colours)
    if pixels.dtype.kind in "iu":
        limits = np.iinfo(pixels.dtype)
        restored = restored.round().clip(limits.min, limits.max)
    colours[:] = restored
    return after.reshape(pixels.shape), model.kernel_


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path, help="default: a bundled picture")
    parser.add_argument("-o", "--output", type=Path, default=Path(), help="folder for the results")
    parser.add_argument("-k", "--kernel-size", type=int, help="longest blur; default: measured")
    args = parser.parse_args(arguments)
    try:
        before, profile = read(args.file) if args.file else (bundled(), None)
        args.output.mkdir(parents=True, exist_ok=True)
        after, kernel = deblur(before, "auto" if args.kernel_size is None else args.kernel_size)
    except UnidentifiedImageError:
        parser.error(f"{args.file} is not an image that Pillow reads. Export it as PNG or TIFF.")
    except ModuleNotFoundError as error:
        package = {"png": "pypng", "skimage": "scikit-image"}.get(str(error.name), error.name)
        parser.error(f"This picture needs another package: pip install {package}")
    except (OSError, ValueError) as error:
        parser.error(f"Cannot deblur {args.file or 'the bundled picture'}: {error}")

    if np.count_nonzero(kernel) == 1:
        print("No blur was found, so the picture is unchanged.")
    name = args.file.stem if args.file else "astronaut"
    fits_png = before.dtype in (np.uint8, np.uint16) and not (args.file and is_tiff(args.file))
    suffix = ".png" if fits_png else ".tif"
    write(args.output / f"{name}_before{suffix}", before, profile)
    write(args.output / f"{name}_after{suffix}", after, profile)
    enlarged = np.kron(kernel / kernel.max(), np.full((8, 8), 255))
    write(args.output / f"{name}_kernel.png", enlarged.round().astype(np.uint8))


if __name__ == "__main__":
    main()
