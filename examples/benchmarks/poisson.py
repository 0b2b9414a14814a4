"""Time PoissonDeconvolution and measure its memory, on a generated confocal stack.

usage: poisson.py [DEPTH HEIGHT WIDTH] [--skimage]

Run one size in each process, since the peak memory is that of the process. It needs Linux.
"""

import resource
import sys
import time

import numpy as np
from scipy import ndimage

from sk_stibpalm import PoissonDeconvolution

SIGMAS, BACKGROUND = (2.5, 1.5, 1.5), 5


def make_stack(shape: tuple[int, ...]) -> np.ndarray:
    """Return counts of blurred blobs. Their pattern repeats, which spares memory."""
    rng = np.random.default_rng(0)
    field = ndimage.gaussian_filter(rng.normal(size=(32, 64, 64)), 2, mode="wrap")
    mean = ndimage.gaussian_filter(200.0 * (field > field.std()), SIGMAS, mode="wrap") + BACKGROUND
    stack = np.empty(shape, np.float32)
    rows, columns = np.ix_(np.arange(shape[1]) % 64, np.arange(shape[2]) % 64)
    for z, plane in enumerate(stack):
        plane[:] = rng.poisson(mean[z % 32][rows, columns])
    return stack


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    shape = tuple(int(word) for word in sys.argv[1:] if word.isdigit()) or (60, 256, 256)
    psf = np.zeros((21, 13, 13), np.float32)
    psf[10, 6, 6] = 1
    psf = ndimage.gaussian_filter(psf, SIGMAS)
    model = PoissonDeconvolution(psf, background=BACKGROUND, random_state=0)
    model.fit_transform(make_stack((8, 16, 16)))  # This compiles.
    before, stack = peak_bytes(), make_stack(shape)
    began, began_cpu = time.perf_counter(), time.process_time()
    model.fit_transform(stack)
    seconds, cpu = time.perf_counter() - began, time.process_time() - began_cpu
    memory = peak_bytes() - before
    print(
        f"{shape}: {seconds:.1f} s ({cpu:.1f} s of CPU), {1e6 * seconds / stack.size:.2f} µs a "
        f"voxel; {memory / 1e6:.0f} MB with the stack, or {memory / stack.nbytes:.1f} times it"
    )
    if "--skimage" in sys.argv:
        from skimage.restoration import richardson_lucy

        began = time.perf_counter()
        richardson_lucy(stack, psf, clip=False)
        print(f"richardson_lucy: {time.perf_counter() - began:.1f} s")
