"""The display of a restored image."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._nmf.inspection import find_step
from ._axes import make_panels, prepare_for_image

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from .._deconvolution import BlindDeconvolution
    from .._deconvolution.io import ImageLike
    from ._axes import Panels


class DeconvolutionDisplay:
    """An image before and after deblurring, on one scale, and the blur.

    Parameters
    ----------
    before, after : array-like of shape (height, width) or (height, width, channels)
        The images, in any units. Signals of one row are drawn as lines.
    kernel : array-like of shape (kernel_height, kernel_width)
        The blur. One that varies across the frame is a grid of kernels, with two more axes in
        front as in ``kernels_``.

    Attributes
    ----------
    artists_ : list
        The three images, or lines.
    ax_ : ndarray of matplotlib.axes.Axes
        Their three axes.
    figure_ : matplotlib.figure.Figure
        Their figure.
    """

    def __init__(self, before: ArrayLike, after: ArrayLike, kernel: ArrayLike) -> None:
        self.before = before
        self.after = after
        self.kernel = kernel

    @classmethod
    def from_estimator(
        cls, estimator: BlindDeconvolution, X: ImageLike, *, ax: Panels = None
    ) -> DeconvolutionDisplay:
        """Restore X with a fitted :class:`~sk_stibpalm.BlindDeconvolution`, and draw it.

        Of a stack or a table, the first image is drawn. In a pipeline, "before" is X after the
        earlier steps.
        """
        from .._deconvolution.io import viewable  # Lazy, like the estimator.

        estimator, earlier = find_step(estimator, "kernels_")
        for step in earlier:
            X = step.transform(X)
        X = viewable(X)
        restored = np.asarray(estimator.transform(X))
        images = estimator._read(X)
        before, after = (np.moveaxis(s[0], 0, -1) for s in (images.stack, images.view(restored)))
        varies = estimator._varies_in(before.shape[:2])
        return cls(before, after, estimator.kernels_ if varies else estimator.kernel_).plot(ax)

    def plot(self, ax: Panels = None) -> DeconvolutionDisplay:
        """Draw, and return the display.

        `ax` is one Axes to be divided, three Axes, or None for a new figure.
        """
        from .._deconvolution import psf  # Lazy, like the estimator.

        grid = np.asarray(self.kernel, float)
        grid = grid if grid.ndim > 3 else grid[None, None]
        varies = psf.varies(grid)
        before, after, kernel = map(_grey_or_rgb, (self.before, self.after, psf.mosaic(grid)))
        self.ax_ = make_panels(ax, 3, (1, 3), (4.0, 4.0), widths=(2, 2, 1 + varies))
        self.figure_ = self.ax_[0].figure
        low, high = np.nanmin(before), np.nanmax(before)
        self.artists_ = [
            _draw_panel(self.ax_[0], "before", before, low, high),
            _draw_panel(self.ax_[1], "after", after, low, high),
            _draw_panel(self.ax_[2], "kernels" if varies else "kernel", kernel, 0, kernel.max()),
        ]
        return self


def _grey_or_rgb(image: ArrayLike) -> np.ndarray:
    """Return an image as (height, width), or as (height, width, 3) if it has colours."""
    image = np.atleast_2d(np.asarray(image, float))
    if image.ndim == 2:
        return image
    return image[..., :3] if image.shape[2] in (3, 4) else image.mean(axis=2)


def _draw_panel(ax: Axes, title: str, image: np.ndarray, low: float, high: float) -> Artist:
    """Draw an image with `low` as black and `high` as white, or a single row as a line."""
    ax.set_title(title)
    if len(image) == 1:
        return ax.plot(image[0])[0]
    prepare_for_image(ax)
    return ax.imshow(((image - low) / (high - low or 1.0)).clip(0, 1), "gray", vmin=0, vmax=1)
