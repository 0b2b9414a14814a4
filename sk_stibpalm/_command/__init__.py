"""The command ``stibpalm-deblur``. Each module imports only from those above it.

messages   errors, warnings and progress, in the command's words
paths      which files were meant, and where results can go
picture    pixels with all that their file said about them
raster     what goes through Pillow; WebP, BMP and PGM files
jpeg, png, heif, tiff
           what is particular to each of these formats
files      any file to a picture, and back
sharpen    a picture through the estimator
figure     before, after and kernel side by side
batch      the work on each file
cli        the options, and the run over all files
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
