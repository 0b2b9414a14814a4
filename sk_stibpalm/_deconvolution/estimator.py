"""The public class: it checks, configures, calls the search or the restoration, and stores."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from .._base import SolverEstimator, Task, fit_task
from .._runtime.threads import limit_blas
from .._solver import History, InertiaChoice
from .._types import Amount, Auto, Seed
from . import image_stats, masks, params, psf, tiling
from .blind import MAX_SEARCHES, find_blur, largest_kernel
from .colours import signed_power, to_light
from .io import ImageInput, as_table, check_observed, read_images, read_table
from .model_selection import BlurCandidate, BlurScorer
from .nonblind import prediction_error
from .operators import Blur, CameraPoses, RotationalBlur, UniformBlur, apply_blur
from .params import DeblurConfig
from .single_scale import PAPER_KERNEL_SIZE, deconvolve, visible_part

if TYPE_CHECKING:
    from .io import ImageLike


class BlindDeconvolution(OneToOneFeatureMixin, TransformerMixin, SolverEstimator):
    """Find the blur of a photograph, and undo it.

    `fit` estimates the blur of an image or of a stack of images that share one, `transform`
    restores images with it, and `inverse_transform` blurs. A blur that varies across the frame
    holds for images of the fitted size. Those of any other size get that of its centre.

    Images are grey, RGB or RGBA (the alpha channel is passed through), in any type and units,
    as arrays or Pillow images. NaN marks an unobserved pixel. Results are floats with the
    shape and units of the input. A sharp image is returned unchanged. If the blur cannot
    be found, or the kernel is probably wrong, `fit` warns. Borders, captions and hot pixels,
    which were never blurred, are left out of the fit and passed through.

    Read more in the :doc:`user guide </deconvolution>`.

    Parameters
    ----------
    kernel_size : "auto", int or (int, int), default="auto"
        An upper bound on the blur's height and width in pixels. An even bound is lowered by
        one, so that the kernel has a centre. "auto" measures the blur, up to a third of
        the image and about 150 pixels; with ``multiscale=False`` it is the paper's 11.
    alpha : "auto" or float, default="auto"
        The weight of the prior ``alpha * sum(log(1 + sigma * v**2))`` on the restored image's
        detail v. Raise it against noise and ringing, lower it for texture. "auto" follows
        each image's noise and contrast, and is about 1e-5 for 1% noise; with
        ``multiscale=False`` it is the paper's eta, 5e-5.
    sigma : "auto" or float, default="auto"
        Detail under ``1 / sqrt(sigma)`` of the contrast is smoothed, and detail above it is
        kept. "auto" is about 1e3 for 1% noise, and exactly that with ``multiscale=False``.
    gamma : "auto" or float, default="auto"
        The tone curve: light is proportional to ``X ** gamma``, and it is light that was
        blurred. 1 suits raw and scientific data, and 2.2 a camera's JPEG. "auto" takes
        whichever of these explains the image better. It is 1 for signals, for what looks like
        photon counts, and with ``multiscale=False``.
    init : "auto", "uniform" or array-like, default="auto"
        The first kernel. "auto" is a small Gaussian, or uniform with ``multiscale=False``. An
        array is scaled to sum to 1, has its centre at index ``shape // 2``, and is refined at
        full resolution only. With ``update_kernel=False`` it may have a last axis of colours:
        one known kernel for each.
    update_kernel : bool, default=True
        False keeps `init` as the kernel, which gives plain deconvolution.
    multiscale : bool, default=True
        True searches from coarse to fine, checks the kernel, and then restores the image.
        False solves problem (5.2) of [1]_ as it stands, which suits small blurs only.
    varying : "auto" or bool, default="auto"
        Whether the blur may differ across the frame, as it does if the camera rolled. "auto"
        takes that model where it explains the image clearly better than one kernel does.
    detect_overlays : bool, default=True
        Whether to look for captions, logos and hot pixels, and leave them as they are. Set it to
        False if a crisp part of the scene stays blurred. Plain borders are always left alone.
    image_shape : tuple of int, default=None
        Makes X a table with one flattened image a row, as pipelines pass them:
        (height, width) or (height, width, channels). ``(1, -1)`` makes each row a signal.
    channel_axis : "auto", int or None, default="auto"
        The axis of the colours, in X or else in `image_shape`. "auto" takes a last axis of
        length 1, 3 or 4, if there are at least three axes. None means grey.
    solver : {"stibpalm", "palm", "ipalm", "tipalm", "spring", "sipalm"}, default="stibpalm"
        The named algorithm, which fills in the parameters below that are left at "auto".
    gradient_estimator : {"auto", "full", "sgd", "saga", "sarah", "svrg"}, default="auto"
        How the gradient is estimated. "auto" is "full" for the default solver.
    inertia : "auto", float, (float, float) or Inertia, default="auto"
        The weights of the last move or of the last two. 0 is no inertia.
    bregman : {"auto", "fourier", "euclidean", "quartic"}, default="auto"
        The geometry of the image's steps. For the default solver "auto" is "fourier", or
        "euclidean" with ``multiscale=False``.
    batch_size : "auto", int or float, default="auto"
        The number or the fraction of the 16 x 32 pixel tiles in a minibatch.
    step_size : "auto" or float, default="auto"
        The step, as a multiple of the one that the geometry shows to be safe.
    refresh_probability : "auto" or float, default="auto"
        The chance of a full gradient in each step of SARAH and SVRG.
    max_iter : int, default=200
        The most epochs in one run of the solver. The multiscale search makes many short runs.
    tol : float, default=1e-4
        A run stops when an epoch lowers the objective by less than this fraction.
    random_state : int, RandomState or None, default=None
        Seeds the minibatches. With full gradients nothing is random.
    verbose : int, default=0
        If positive, print each row of `history_` during `fit`.
    warm_start : bool, default=False
        Start from the last fit's kernel. With ``multiscale=False`` and images of the same
        shape, also from its sharp image.

    Attributes
    ----------
    kernel_ : ndarray of shape (height, width) or (height, width, channels)
        The blur, as :func:`scipy.ndimage.convolve` takes it. It is non-negative and sums to 1
        (with ``multiscale=False``, to at most 1). It has channels only if `init` has. Of a blur
        that varies, this is the one at the centre.
    kernels_ : ndarray of shape (rows, columns, height, width)
        The blur at a grid of points from corner to corner, and 1 x 1 for a uniform blur. Like
        `kernel_`, it may have a last axis of channels.
    gamma_ : float
        The tone curve that `transform`, `inverse_transform` and `score` follow.
    confidence_ : float
        From 0 to 1, how well the blur explains the image. A value under 0.5 comes with a
        warning. A kernel that was given starts at 0.5, and a sharp image has a high value.
    n_iter_ : int
        The number of epochs, or of rounds of the multiscale search.
    history_ : dict of ndarray
        "objective", "passes" over the data and "seconds", at the start and after each epoch
        or round. Rounds differ in scale and prior, so their objectives are not comparable.
    n_features_in_ : int
        The length of a row. Defined only with `image_shape`.
    feature_names_in_ : ndarray of str
        The names of the columns. Defined only with `image_shape`, if X has such names.

    Notes
    -----
    Callbacks hear of each attempt of the search, or with ``multiscale=False`` of each epoch.

    References
    ----------
    .. [1] C. Guo, J. Zhao and Q.-L. Dong, "A stochastic two-step inertial Bregman proximal
       alternating linearized minimization algorithm for nonconvex and nonsmooth problems".

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.ndimage import convolve
    >>> from sk_stibpalm import BlindDeconvolution
    >>> sharp = np.kron(np.random.RandomState(0).rand(12, 12), np.ones((9, 9)))
    >>> blurred = convolve(sharp, np.eye(7) / 7)
    >>> model = BlindDeconvolution(kernel_size=11)
    >>> restored = model.fit_transform(blurred)
    >>> model.kernel_.shape
    (11, 11)
    >>> bool(np.std(restored - sharp) < np.std(blurred - sharp) / 2)
    True
    """

    def __init__(
        self,
        kernel_size: Auto | int | Sequence[int] = "auto",
        *,
        alpha: Auto | float = "auto",
        sigma: Auto | float = "auto",
        gamma: Auto | float = "auto",
        init: str | ArrayLike = "auto",
        update_kernel: bool = True,
        multiscale: bool = True,
        varying: Auto | bool = "auto",
        detect_overlays: bool = True,
        image_shape: Sequence[int] | None = None,
        channel_axis: Auto | int | None = "auto",
        solver: str = "stibpalm",
        gradient_estimator: str = "auto",
        inertia: InertiaChoice = "auto",
        bregman: str = "auto",
        batch_size: Auto | Amount = "auto",
        step_size: Auto | float = "auto",
        refresh_probability: Auto | float = "auto",
        max_iter: int = 200,
        tol: float = 1e-4,
        random_state: Seed = None,
        verbose: int = 0,
        warm_start: bool = False,
    ) -> None:
        self.kernel_size = kernel_size
        self.alpha = alpha
        self.sigma = sigma
        self.gamma = gamma
        self.init = init
        self.update_kernel = update_kernel
        self.multiscale = multiscale
        self.varying = varying
        self.detect_overlays = detect_overlays
        self.image_shape = image_shape
        self.channel_axis = channel_axis
        self.solver = solver
        self.gradient_estimator = gradient_estimator
        self.inertia = inertia
        self.bregman = bregman
        self.batch_size = batch_size
        self.step_size = step_size
        self.refresh_probability = refresh_probability
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose
        self.warm_start = warm_start

    def fit(self, X: ImageLike, y: ArrayLike | None = None) -> BlindDeconvolution:
        """Estimate the blur.

        Parameters
        ----------
        X : array-like or Pillow image
            A signal, an image, a stack of images, or with `image_shape` a table of them.
        y : ignored
            Present for pipelines.

        Returns
        -------
        self : BlindDeconvolution
            The fitted estimator.
        """
        with self._atomic(), limit_blas():
            self._fit(X, y)
        return self

    def fit_transform(self, X: ImageLike, y: ArrayLike | None = None) -> np.ndarray:
        """Estimate the blur and restore X.

        With ``multiscale=False`` this is the image that was solved for with the kernel.

        Parameters
        ----------
        X : array-like or Pillow image
            As in `fit`.
        y : ignored
            Present for pipelines.

        Returns
        -------
        restored : ndarray
            As from `transform`.
        """
        with self._atomic(), limit_blas():
            images = self._fit(X, y)
            if self._sharp is None:
                return images.to_user_colours(self._restore(images))
            out = images.float_copy()
            images.view(out)[:] = visible_part(self._sharp, images.stack, self.gamma_)
            return images.to_user_colours(out)

    def transform(self, X: ImageLike) -> np.ndarray:
        """Restore each image with the fitted blur.

        Parameters
        ----------
        X : array-like or Pillow image
            As in `fit`. Unless they are rows of a table, images may have any size.

        Returns
        -------
        restored : ndarray
            With the shape and units of X; float32 if X is, and otherwise float64. Sharpened
            highlights can exceed the range of X, so clip before converting to integers.
        """
        check_is_fitted(self)
        with limit_blas():
            images = self._read(X)
            return images.to_user_colours(self._restore(images))

    def inverse_transform(self, X: ImageLike) -> np.ndarray:
        """Blur the light of each image with the fitted blur, mirroring it at the borders.

        Parameters
        ----------
        X : array-like or Pillow image
            Sharp images, in any form that `transform` takes.

        Returns
        -------
        blurred : ndarray
            With the shape and units of X.
        """
        check_is_fitted(self)
        images = self._read(X, names=False)
        out = images.float_copy()
        stack = images.view(out)
        for colours, blur in self._blurs(stack.shape[1:]):
            for plane in chain.from_iterable(stack[:, colours]):
                unit = np.nanmax(np.abs(plane)) or 1.0  # The curve could overflow in other units.
                light = apply_blur(to_light(plane / unit, self.gamma_), blur)
                plane[:] = unit * signed_power(light, 1 / self.gamma_)
        return images.to_user_colours(out)

    def score(self, X: ImageLike, y: ImageLike | None = None) -> float:
        """The quality of the restoration in decibels, averaged over the images.

        With sharp images `y` this is the peak signal-to-noise ratio (PSNR) at the best shift.
        Without, small squares of pixels are hidden, the image is restored from the rest and
        blurred again, and the score is the PSNR of that prediction on the hidden pixels.

        Parameters
        ----------
        X : array-like or Pillow image
            Blurred images, as in `transform`.
        y : array-like or Pillow image, default=None
            Sharp images with the shape and units of X. One label for each row of X, as a
            pipeline may pass, is ignored.

        Returns
        -------
        score : float
            Higher is better. Scores on the same images are comparable across parameters.
        """
        check_is_fitted(self)
        images = self._read(X)
        sharp = None if y is None else images.reference(y)
        with limit_blas():
            if sharp is None:
                errors = [self._prediction_error(image) for image in images.stack]
            else:
                white = np.float64(image_stats.white_level(sharp))
                pairs = zip(images.view(self._restore(images)), sharp, strict=True)
                errors = [image_stats.aligned_error(a / white, b / white) for a, b in pairs]
        return float(-10 * np.log10(np.maximum(errors, 1e-30)).mean())

    @available_if(lambda self: self.image_shape is not None)
    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> np.ndarray:
        """The names of the columns. Only a table has them, so this needs `image_shape`.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the input's columns, if they are not to be those seen in `fit`.

        Returns
        -------
        feature_names_out : ndarray of str
            The same names.
        """
        return super().get_feature_names_out(input_features)

    def set_output(self, *, transform: str | None = None) -> BlindDeconvolution:
        """Choose the container of a restored table. Images stay arrays.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, default=None
            What `transform` returns if `image_shape` is set. None changes nothing.

        Returns
        -------
        self : BlindDeconvolution
            The estimator.
        """
        # scikit-learn stores the choice only for tables, and `image_shape` may be set later.
        image_shape, self.image_shape = self.image_shape, (1, -1)
        try:
            return super().set_output(transform=transform)
        finally:
            self.image_shape = image_shape

    def _read(self, X: ImageLike, reset: bool = False, names: bool = True) -> ImageInput:
        """Check the parameters and X, and with `names` check or `reset` a table's features."""
        params.check_parameters(self)
        if self.image_shape is None:
            images = read_images(X, self.channel_axis)
        else:
            table = as_table(X)
            if names:
                validate_data(self, X, reset=reset, skip_check_array=True)
            images = read_table(table, self.image_shape, self.channel_axis)
        check_observed(images.stack)
        return images

    def _config(self, history: History | None = None) -> DeblurConfig:
        """Check the solver's parameters, and return them with those of the prior."""
        options = self._options()
        options.check(geometries=["fourier"])
        # Full gradients draw nothing, and so leave NumPy's global generator alone.
        rng = check_random_state(self.random_state)
        config = DeblurConfig(options, rng, history, self.alpha, self.sigma)
        return config._replace(detect_overlays=bool(self.detect_overlays))

    def _fit(self, X: ImageLike, y: ArrayLike | None) -> ImageInput:
        """Find the blur of X, store the fitted attributes, and return X as it was read."""
        history = History(self.verbose)
        config = self._config(history)
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
        images = self._read(X, reset=True)
        params.check_varying(self, images.stack.shape[2:])
        start = self._start(*images.stack.shape[1:])
        steps, name = (MAX_SEARCHES, "attempt") if self.multiscale else (self.max_iter, "epoch")
        with fit_task(self, X, y, steps=steps, step_name=name) as report:
            if self.multiscale or start is None or start.ndim == 3:
                found, self._sharp = self._search(images.stack, start, config, report), None
            else:
                found, self._sharp = self._solve_paper(images.stack, start, config, report)
            self.__dict__.update(self._attributes(found, images.stack.shape[2:]))
            self.n_iter_, self.history_ = history.epochs, history.as_dict()
        return images

    def _search(
        self, stack: np.ndarray, start: np.ndarray | None, config: DeblurConfig, report: Task
    ) -> BlurCandidate:
        """Search for the blur, or only score a known kernel. `report` may end the search early."""
        gamma = (None if self.multiscale else 1.0) if self.gamma == "auto" else float(self.gamma)
        scorer = BlurScorer(stack, gamma, config.detect_overlays)
        if start is not None and not self.update_kernel:
            # The scorer works on grey images, so it gets the mean of the colours' kernels.
            return scorer.score_known(np.atleast_3d(start).mean(axis=2))._replace(kernel=start)
        config = config._replace(
            window=params.kernel_window(self.kernel_size, stack.shape[2:]),
            start=start,
            uniform_start=isinstance(self.init, str) and self.init == "uniform",
            varying=self.varying if isinstance(self.varying, str) else bool(self.varying),
        )
        for found in find_blur(scorer, config):
            if report(partial(self._attributes, found, stack.shape[2:])):
                break
        return scorer.verdict(found)

    def _solve_paper(
        self, stack: np.ndarray, start: np.ndarray, config: DeblurConfig, report: Task
    ) -> tuple[BlurCandidate, np.ndarray]:
        """Solve the paper's single-scale problem, and return its kernel and its latent image."""
        gamma = 1.0 if self.gamma == "auto" else float(self.gamma)

        def after_epoch(x: np.ndarray, kernel: np.ndarray, objective: float) -> bool:
            unscored = BlurCandidate(kernel, gamma, 0.0)
            return report(partial(self._attributes, unscored, stack.shape[2:]))

        sharp = vars(self).get("_sharp") if self.warm_start else None
        config = config._replace(gamma=gamma)
        result = deconvolve(stack, start, config, self.update_kernel, sharp, after_epoch)
        self._warn_unless_converged(result.status)
        scorer = BlurScorer(stack, gamma, config.detect_overlays)
        if not self.update_kernel:
            return scorer.score_known(result.y), result.x
        return scorer.verdict(scorer.score_best_gamma(result.y)), result.x

    def _attributes(self, found: BlurCandidate, frame: tuple[int, ...]) -> dict[str, Any]:
        """Return what is stored of a blur. `_poses` has rows (down, right, roll, weight)."""
        grid, poses = found.kernel[None, None], None
        if found.poses is not None:
            window = params.kernel_window(self.kernel_size, frame)
            grid = RotationalBlur.of(found.poses, frame).kernel_grid(window)
            poses = np.column_stack([found.poses.motions, found.poses.weights])
        return {
            "kernel_": grid[len(grid) // 2, grid.shape[1] // 2].copy(),
            "kernels_": grid,
            "gamma_": found.gamma,
            "confidence_": found.confidence,
            "_poses": poses,
            "_frame": None if poses is None else frame,
        }

    def _start(self, channels: int, *image_shape: int) -> np.ndarray | None:
        """Return the first kernel at full size, or None if the search is to make its own."""
        shape, kernel = params.kernel_window(self.kernel_size, image_shape), None
        if self.warm_start and self.update_kernel and hasattr(self, "kernel_"):
            # A fit that found no blur has nothing to pass on.
            last = np.atleast_3d(self.kernel_).mean(axis=2)
            kernel = last if np.count_nonzero(last) > 1 else None
        if kernel is None and not isinstance(self.init, str):
            kernel = params.as_kernel(self.init)
            for _, part in params.by_colour(kernel, channels):
                params.warn_if_unprepared(part, "init")
            if kernel.ndim == 3 and self.update_kernel:
                raise ValueError(
                    "A kernel for each colour cannot be refined. Set update_kernel=False, or give "
                    "'init' one or two axes."
                )
        if kernel is not None:
            params.check_fits("the first kernel", kernel.shape[:2], image_shape)
            if self.update_kernel and shape and shape != kernel.shape:
                return psf.centred(kernel, shape)
            return kernel
        if self.multiscale and self.update_kernel:
            return None
        # At one scale, a start narrower than the blur shrinks to a point.
        return psf.uniform(shape or largest_kernel(image_shape, PAPER_KERNEL_SIZE))

    def _varies_in(self, frame: tuple[int, ...]) -> bool:
        """True if the fitted blur varies, and was fitted on frames of this (height, width)."""
        return self._frame is not None and tuple(self._frame) == frame

    def _blurs(self, shape: tuple[int, ...]) -> list[tuple[slice, Blur]]:
        """Return each fitted blur with the channels that it applies to, for an image's shape."""
        if self._varies_in(shape[1:]):
            poses = CameraPoses(self._poses[:, :3], self._poses[:, 3])
            return [(slice(None), RotationalBlur.of(poses, shape[1:]))]
        parts = params.by_colour(self.kernel_, shape[0])
        return [(c, UniformBlur(psf.trimmed(k) if self.multiscale else k)) for c, k in parts]

    def _restore_config(self) -> DeblurConfig:
        """Configure one restoration, with a new generator so that others do not affect it."""
        return self._config()._replace(gamma=self.gamma_, confidence=self.confidence_)

    def _prediction_error(self, image: np.ndarray) -> float:
        """Return an image's error on hidden pixels, averaged over the blurs of its channels."""
        errors = [
            prediction_error(image[channels], blur, self._restore_config())
            for channels, blur in self._blurs(image.shape)
        ]
        return float(np.mean(errors))

    def _restore(self, images: ImageInput) -> np.ndarray:
        """Restore each image with the fitted blur, and warn once of each way that runs failed."""
        out, statuses = images.float_copy(), set()
        for image, target in zip(images.stack, images.view(out), strict=True):
            for channels, blur in self._blurs(image.shape):
                config = self._restore_config()
                if self.multiscale or self._varies_in(image.shape[1:]):
                    statuses |= tiling.restore(image[channels], target[channels], blur, config)
                else:
                    stack = image[None, channels]
                    result = deconvolve(stack, blur.kernels_at((0, 0)), config, blind=False)
                    target[channels] = visible_part(result.x, stack, self.gamma_)[0]
                    statuses.add(result.status)
        for status in statuses:
            self._warn_unless_converged(status)
        return out

    def _automatic_alpha(self, X: np.ndarray) -> float:
        """Return the weight of the prior that `transform` would choose for one image."""
        images, config, alphas = self._read(X), self._restore_config(), []
        image, out = images.stack[0], images.view(images.float_copy())[0]
        for channels, blur in self._blurs(image.shape):
            masked = tiling.MaskedImage(image[channels], out[channels], blur, config, False)
            alphas.append(masked.model.prior.alpha)
        return float(np.mean(alphas))

    def _overlays(self, X: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Return the mask of one image's overlays inside its borders, and that region's corner."""
        image = self._read(X).stack[0]
        rows, columns = masks.inside_borders(image)
        inside, corner = image[:, rows, columns], [rows.start, columns.start]
        overlaid = np.zeros(inside.shape[1:], bool)
        for channels, blur in self._blurs(image.shape) if self.detect_overlays else []:
            overlaid |= masks.overlay_mask(inside[channels], blur.with_origin(corner))
        return overlaid, corner

    def _migrated(self, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Add what older formats lack: the tone curve (2), varying blur (3) and a switch (4)."""
        state.setdefault("detect_overlays", True)
        if version < 2:
            state.setdefault("gamma", 1)
            if "kernel_" in state:
                state.setdefault("gamma_", 1.0)
                state.setdefault("confidence_", 0.5)  # That of a given kernel without evidence.
        if version < 3:
            state.setdefault("varying", False)  # A new fit stays uniform too.
            if "kernel_" in state:
                state.update(kernels_=state["kernel_"][None, None].copy(), _poses=None, _frame=None)
        return state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = self.image_shape is None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


BlindDeconvolution.__module__ = "sk_stibpalm"  # Pickles name the public path.
