"""Resampling, against the sums written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from sk_stibpalm._deconvolution import planes
from sk_stibpalm._deconvolution.planes import _taps, shrink


@pytest.mark.parametrize("shape", [(2, 37, 50), (1, 1, 40), (1, 3, 2)])
@pytest.mark.parametrize("scale", [0.7, 0.2])
def test_shrinking_is_a_weighted_mean_of_the_observed(shape, scale):
    planes = np.random.default_rng(0).random(shape)
    planes[0, 5:30, 5:30] = planes[0, :, 35:36] = np.nan

    def matrix(length):
        taps, weights = _taps(length, scale)
        return np.array(
            [np.bincount(t.astype(int), w, length) for t, w in zip(taps, weights, strict=True)]
        )

    down, across = matrix(shape[1]), matrix(shape[2]).T
    seen = down @ ~np.isnan(planes) @ across
    expected = down @ np.nan_to_num(planes) @ across / np.where(seen > 0.3, seen, np.nan)
    assert_allclose(shrink(planes, scale), expected, rtol=1e-5)


@pytest.mark.parametrize("region", [np.s_[-5:9, 3:30], np.s_[2:7, -4:5]])
def test_upsampling_interpolates_linearly(region):
    small = np.random.default_rng(0).random((2, 6, 11))
    places = (np.mgrid[region] - 0.5) / 2
    expected = [ndimage.map_coordinates(p, places, order=1, mode="nearest") for p in small]
    assert_allclose(planes.upsample(small, region), expected)
