"""Measure the quality, time and memory of BlindDeconvolution with its defaults.

    python examples/benchmarks/deblurring.py [quality] [sharp] [large] [batches]

All pictures come with scikit-image, and the blurs are generated. Times leave out compilation.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import color, data, morphology, restoration, util

from sk_stibpalm import BlindDeconvolution

PHOTOGRAPHS = ("astronaut", "camera", "chelsea", "coffee", "coins", "rocket")


def shake(size: int, seed: int) -> np.ndarray:
    """The trace of a smooth random movement, with its centre of mass in the middle."""
    steps = np.random.default_rng(seed).standard_normal((2, 2000))
    path = ndimage.gaussian_filter1d(steps, 150).cumsum(axis=1)
    path -= path.mean(axis=1, keepdims=True)
    path *= (size / 2 - 1) / np.abs(path).max()
    trace = np.histogram2d(path[0], path[1], bins=size, range=[(-size / 2, size / 2)] * 2)[0]
    trace = ndimage.gaussian_filter(trace, 0.5, mode="constant")
    return trace / trace.sum()


def grey(name: str) -> np.ndarray:
    image = util.img_as_float(getattr(data, name)())
    return color.rgb2gray(image) if image.ndim == 3 else image


def printed_page(size: int, seed: int) -> np.ndarray:
    """Lines of random letters that are `size` pixels high."""
    rng, page = np.random.default_rng(seed), Image.new("L", (400, 300), 235)
    for top in range(4, 300, size * 7 // 5):
        line = "".join(rng.choice(list("abcdefghiklmnoprstuwy    AET"), 70))
        ImageDraw.Draw(page).text((4, top), line, 20, ImageFont.load_default(size))
    return np.asarray(page) / 255


def cases() -> Iterator[tuple[str, list[tuple[np.ndarray, np.ndarray]], float]]:
    """Each kind of problem: its name, pairs of a sharp image and a kernel, and its noise."""
    scenes = [grey(name) for name in PHOTOGRAPHS]
    shaken = [(scene, shake(15 + 2 * i, i)) for i, scene in enumerate(scenes)]
    discs = [morphology.disk(radius) for radius in (3, 4, 5) * 2]
    yield "shake", shaken, 0.01
    yield "defocus", [(s, d / d.sum()) for s, d in zip(scenes, discs, strict=True)], 0.005
    yield "dim", [(scene / 8, kernel) for scene, kernel in shaken], 0.003
    yield "text", [(printed_page(14 + 2 * i, i), shake(11 + 2 * i, i)) for i in range(6)], 0.005


def psnr(image: np.ndarray, sharp: np.ndarray) -> float:
    """Over all pixels and without alignment, so that borders and any shift count."""
    return float(-10 * np.log10(np.mean((image - sharp) ** 2) + 1e-30))


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def quality() -> None:
    print("mean PSNR in dB   input  blind  known kernel  least gain  median seconds")
    for name, pairs, noise in cases():
        rows = []
        for seed, (scene, kernel) in enumerate(pairs):
            half = len(kernel) // 2
            sharp, seen = scene[half:-half, half:-half], signal.convolve(scene, kernel, "valid")
            seen += np.random.default_rng(seed).normal(0, noise, seen.shape)
            seen = np.round(seen.clip(0, 1) * 255) / 255
            blind, seconds = timed(BlindDeconvolution().fit_transform, seen)
            known = BlindDeconvolution(init=kernel, update_kernel=False).fit_transform(seen)
            rows.append([*(psnr(image, sharp) for image in (seen, blind, known)), seconds])
        before, after, informed, times = np.transpose(rows)
        print(
            f"{name:16} {before.mean():6.1f} {after.mean():6.1f} {informed.mean():13.1f}"
            f" {(after - before).min():11.1f} {np.median(times):15.1f}"
        )


def sharp() -> None:
    for name in (*PHOTOGRAPHS, "brick", "grass", "page"):
        image = grey(name)
        result = BlindDeconvolution().fit_transform(image)
        verdict = "unchanged" if np.array_equal(result, image) else f"{psnr(result, image):.1f} dB"
        print(f"sharp {name}: {verdict}")


def large() -> None:
    """A mosaic of 3000 x 4000 colour pixels, against Richardson-Lucy with the true kernel."""
    pieces = [getattr(data, name)()[:300, :400] for name in ("astronaut", "chelsea", "coffee")]
    choice = np.random.default_rng(0).integers(3, size=(10, 10))
    scene = np.vstack([np.hstack([pieces[i] for i in row]) for row in choice]) / np.float32(255)
    kernel = shake(31, 0).astype(np.float32)
    seen = signal.fftconvolve(
        np.pad(scene, [(15, 15), (15, 15), (0, 0)], "symmetric"), kernel[..., None], "valid"
    )
    seen += np.random.default_rng(0).standard_normal(seen.shape, np.float32) / 200
    seen = seen.clip(0, 1)

    result, ours = timed(BlindDeconvolution().fit_transform, seen)
    print(f"12 megapixels: {psnr(seen, scene):.1f} to {psnr(result, scene):.1f} dB in {ours:.0f} s")
    tracemalloc.start()  # It slows the run, so memory is measured in a second one.
    BlindDeconvolution().fit_transform(seen)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"peak memory, result included: {peak / seen.nbytes:.1f} times the float32 image")
    theirs = sum(timed(restoration.richardson_lucy, seen[..., c], kernel)[1] for c in range(3))
    print(f"richardson_lucy on three channels: {theirs:.0f} s")


def batches() -> None:
    """The cost of one pass over the data in the paper's problem."""
    seen = ndimage.convolve(grey("camera")[50:306, 130:386], np.eye(11) / 11)
    for estimator in ("full", "sgd", "saga", "sarah"):
        model = BlindDeconvolution(
            multiscale=False, gradient_estimator=estimator, max_iter=50, tol=0, random_state=0
        )
        history = model.fit(seen).history_
        cost = np.ptp(history["seconds"][1:]) / np.ptp(history["passes"][1:])
        print(f"multiscale=False, {estimator}: {1000 * cost:.0f} ms a pass")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, sharp, large, batches)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    chosen = parser.parse_args().parts or list(parts)
    if not set(chosen) <= set(parts):
        parser.error(f"choose among {', '.join(parts)}")
    BlindDeconvolution(11).fit_transform(ndimage.uniform_filter(grey("camera")[100:200], 5))
    for part in chosen:
        parts[part]()
