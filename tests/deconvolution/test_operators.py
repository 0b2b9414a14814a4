"""Blur operators, against SciPy's warps and convolutions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from sk_stibpalm._deconvolution import planes, psf
from sk_stibpalm._deconvolution.operators import (
    BlockwiseConvolution,
    CameraPoses,
    RotationalBlur,
    apply_blur,
)
from sk_stibpalm._deconvolution.planes import halve

MOTIONS = np.random.default_rng(0).standard_normal((12, 3)) * [2, 3, 0.025]


def test_a_shake_is_a_mean_of_warps(scene, turn, psnr):
    expected, poses = turn(scene, MOTIONS), CameraPoses.equally_weighted(MOTIONS)
    assert psnr(apply_blur(scene, RotationalBlur.of(poses, scene.shape)), expected) > 44
    assert (
        psnr(apply_blur(scene, RotationalBlur.of(poses.without_roll(), scene.shape)), expected) < 40
    )


def test_a_shake_follows_a_crop_and_a_halving(scene, psnr):
    scene = scene[:120, :144]
    shake = RotationalBlur.of(CameraPoses.equally_weighted(MOTIONS), scene.shape)
    whole = apply_blur(scene, shake)
    part = apply_blur(scene[20:, 50:], shake.with_origin((20, 50)))
    assert psnr(part[12:, 12:], whole[32:, 62:]) > 42
    small = apply_blur(halve(scene[None])[0], shake.halved())
    assert psnr(small, halve(whole[None])[0]) > 40


@pytest.mark.parametrize(("shape", "side"), [((23, 31), 9), ((8, 40), 100), ((17, 17), 4)])
def test_each_block_has_its_kernel_and_backward_is_the_transpose(shape, side):
    rng = np.random.default_rng(0)
    blockwise = BlockwiseConvolution(
        lambda points: rng.random((*points.shape[:-1], 5, 7)), shape, side
    )
    x, y = rng.random((2, 2, *shape), np.float32)
    result = blockwise.forward(x)
    for (i, j), (height, width) in ((at, blockwise.block) for at in np.ndindex(blockwise.counts)):
        block = np.s_[:, i * height : (i + 1) * height, j * width : (j + 1) * width]
        expected = ndimage.convolve(x, blockwise.kernels[i, j][None], mode="constant")
        assert_allclose(result[block], expected[block], rtol=1e-4)
    assert np.vdot(result, y) == pytest.approx(np.vdot(x, blockwise.backward(y)), rel=1e-5)


@pytest.mark.parametrize("size", [(41, 41), (9, 11), (5, 9), (1, 7)])
def test_poses_are_kept_within_a_window(size):
    poses = CameraPoses.equally_weighted(MOTIONS).centred()
    corners = np.array([[60, 70], [-60, 70], [-60, -70]])
    kept = poses.within(size, corners[0])
    assert (np.abs(kept.displacements(corners)) <= np.array(size) // 2).all()
    assert np.array_equal(kept.motions, poses.motions) == (size == (41, 41))


@pytest.mark.parametrize("shape", [(5, 7), (4, 6), (1, 3)])
def test_a_halved_kernel_blurs_the_halved_image(shape):
    rng = np.random.default_rng(0)
    kernel, small = rng.random(shape), rng.random((12, 14))
    blurred = ndimage.convolve(np.kron(small, np.ones((2, 2))), kernel, mode="wrap")
    expected = planes.halve(blurred[None])[0]
    assert_allclose(ndimage.convolve(small, psf.halved(kernel), mode="wrap"), expected)
