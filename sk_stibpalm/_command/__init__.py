"""The command ``stibpalm-deblur``. Each module imports only from those above it.

messages          errors, warnings and progress, worded for the command line
notes             edits that keep XMP true of the result
picture           `Picture`: the pixels of a file, with its metadata
raster            what goes through Pillow; PNG, WebP, BMP and PGM files
jpeg, heif, tiff  what is particular to each of these formats
files             reading and writing any format; finding inputs and preparing folders
sharpen           applying the estimator to a picture, and the figure of ``--compare``
cli               the options, and the loop over the files
"""

import sys
from collections.abc import Sequence

from .messages import INSTALL_HINT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        from .cli import run

        return run(arguments)
    except ModuleNotFoundError as error:
        print(f"stibpalm-deblur: {error}. {INSTALL_HINT}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("stibpalm-deblur: interrupted", file=sys.stderr)
        return 130
