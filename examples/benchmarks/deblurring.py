"""Measure the quality, time and memory of BlindDeconvolution with its defaults.

    python examples/benchmarks/deblurring.py [quality] [sharp] [stars] [rolled] [large] [batches]

All pictures come with scikit-image, and the blurs are generated. Times leave out compilation.
"""

import argparse
import io
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import color, data, morphology, util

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


class Shot(NamedTuple):
    """How a picture is taken: its noise, its tone curve and the quality of its JPEG, if any."""

    noise: float
    gamma: float = 1.0
    quality: int | None = None

    def take(self, scene: np.ndarray, kernel: np.ndarray, seed: int) -> np.ndarray:
        seen = signal.convolve(scene**self.gamma, kernel, "valid").clip(0) ** (1 / self.gamma)
        seen += np.random.default_rng(seed).normal(0, self.noise, seen.shape)
        picture = Image.fromarray(np.round(seen.clip(0, 1) * 255).astype(np.uint8))
        if self.quality is not None:
            picture.save(file := io.BytesIO(), "JPEG", quality=self.quality)
            picture = Image.open(file)
        return np.asarray(picture) / 255


def cases() -> Iterator[tuple[str, list[tuple[np.ndarray, np.ndarray]], Shot]]:
    """Each kind of problem: its name, pairs of a sharp image and a kernel, and the camera."""
    scenes = [grey(name) for name in PHOTOGRAPHS]
    shaken = [(scene, shake(15 + 2 * i, i)) for i, scene in enumerate(scenes)]
    discs = [morphology.disk(radius) for radius in (3, 4, 5) * 2]
    pages = [(printed_page(14 + 2 * i, i), shake(11 + 2 * i, i)) for i in range(6)]
    yield "shake", shaken, Shot(0.01)
    yield "defocus", [(s, d / d.sum()) for s, d in zip(scenes, discs, strict=True)], Shot(0.005)
    yield "dim", [(scene / 8, kernel) for scene, kernel in shaken], Shot(0.003)
    yield "jpeg", shaken, Shot(0.005, 2.2, 40)
    yield "text", pages, Shot(0.005)


def psnr(image: np.ndarray, sharp: np.ndarray) -> float:
    """Over all pixels and without alignment, so that borders and any shift count."""
    return float(-10 * np.log10(np.mean((image - sharp) ** 2) + 1e-30))


def quality() -> None:
    print("mean PSNR in dB   input  blind  known kernel  least gain  warnings  median CPU seconds")
    for name, pairs, shot in cases():
        rows = []
        for seed, (scene, kernel) in enumerate(pairs):
            half = len(kernel) // 2
            sharp, seen = scene[half:-half, half:-half], shot.take(scene, kernel, seed)
            start = time.process_time()
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                blind = BlindDeconvolution().fit_transform(seen)
            seconds = time.process_time() - start
            known = BlindDeconvolution(init=kernel, update_kernel=False).fit_transform(seen)
            rows.append([*(psnr(x, sharp) for x in (seen, blind, known)), bool(said), seconds])
        before, after, informed, warned, times = np.transpose(rows)
        print(
            f"{name:16} {before.mean():6.1f} {after.mean():6.1f} {informed.mean():13.1f}"
            f" {(after - before).min():11.1f} {warned.sum():9.0f} {np.median(times):19.1f}"
        )


def sharp() -> None:
    for name in (*PHOTOGRAPHS, "brick", "grass", "page"):
        image = grey(name)
        result = BlindDeconvolution().fit_transform(image)
        verdict = "unchanged" if np.array_equal(result, image) else f"{psnr(result, image):.1f} dB"
        print(f"sharp {name}: {verdict}")


def stars() -> None:
    """Point sources of 1,000 to 100,000 photons on a sky of 100, under a Moffat blur of width 3."""
    rng, scene, places = np.random.default_rng(0), np.zeros((512, 512)), np.s_[20::32, 20::32]
    scene[places] = 10 ** rng.uniform(3, 5, scene[places].shape)
    kernel = (1 + np.square(np.indices((31, 31)) - 15).sum(axis=0) / 3**2) ** -2.5
    seen = rng.poisson(ndimage.convolve(scene, kernel / kernel.sum()) + 100)
    light = BlindDeconvolution(init=kernel, update_kernel=False).fit_transform(seen) - 100
    flux = 81 * ndimage.uniform_filter(light, 9)[places] / scene[places]
    print(f"stars: total flux {light.sum() / scene.sum():.3f} of the truth")
    print("flux in 9 x 9 pixels, 5th, 50th and 95th percentile:", np.percentile(flux, [5, 50, 95]))
    print(f"darkest pixel: {light.min() / 10:.2f} standard deviations of the sky's noise")


def rolled_shot(scene: np.ndarray, seed: int, pixels: float, degrees: float) -> np.ndarray:
    """An 8-bit scene in 0..1, as a camera sees it that shifts and rolls by so much."""
    rng, picture = np.random.default_rng(seed), Image.fromarray(scene)
    path = ndimage.gaussian_filter1d(rng.standard_normal((3, 50)), 7).cumsum(axis=1)
    path = (path.T - path.mean(axis=1)) / np.ptp(path, axis=1) * [pixels, pixels, degrees]
    seen = rng.standard_normal(scene.shape, np.float32) / 200
    for *to, roll in path:
        view = picture.rotate(roll, Image.Resampling.BILINEAR, translate=to)
        seen += np.asarray(view) / np.float32(255 * len(path))
    return seen


def rolled() -> None:
    """Borders are left out, since the scene ends there."""
    print("rolled, PSNR in dB  input  one kernel  default  grid")
    for seed, name in enumerate(PHOTOGRAPHS):
        scene, inside = grey(name), np.s_[20:-20, 20:-20]
        seen = rolled_shot(util.img_as_ubyte(scene), seed, 12, 2)[inside]
        models = BlindDeconvolution(varying=False), BlindDeconvolution()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = [seen, *(model.fit_transform(seen) for model in models)]
        figures = "".join(f"{psnr(result, scene[inside]):10.1f}" for result in results)
        print(f"{name:15}{figures}  {models[1].kernels_.shape[:2]}")


def large() -> None:
    """A mosaic of 3000 x 4000 colour pixels, under one kernel and under a roll."""
    pieces = [getattr(data, name)()[:300, :400] for name in ("astronaut", "chelsea", "coffee")]
    choice = np.random.default_rng(0).integers(3, size=(10, 10))
    mosaic = np.vstack([np.hstack([pieces[i] for i in row]) for row in choice])
    scene, kernel = mosaic / np.float32(255), shake(31, 0).astype(np.float32)
    margins = [(15, 15), (15, 15), (0, 0)]
    seen = signal.fftconvolve(np.pad(scene, margins, "symmetric"), kernel[..., None], "valid")
    seen += np.random.default_rng(0).standard_normal(seen.shape, np.float32) / 200
    time_and_memory("12 megapixels", seen.clip(0, 1), scene)
    wider = np.pad(mosaic, np.multiply(2, margins), "symmetric")
    time_and_memory("rolled", rolled_shot(wider, 0, 20, 0.5)[30:-30, 30:-30].clip(0, 1), scene)


def time_and_memory(name: str, seen: np.ndarray, scene: np.ndarray) -> None:
    start = time.perf_counter()
    result = BlindDeconvolution().fit_transform(seen)
    ours = time.perf_counter() - start
    print(f"{name}: {psnr(seen, scene):.1f} to {psnr(result, scene):.1f} dB in {ours:.0f} s")
    tracemalloc.start()  # It slows the run, so memory is measured in a second one.
    BlindDeconvolution().fit_transform(seen)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"peak memory, result included: {peak / seen.nbytes:.1f} times the float32 image")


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
    parts = {part.__name__: part for part in (quality, sharp, stars, rolled, large, batches)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    chosen = parser.parse_args().parts or list(parts)
    if not set(chosen) <= set(parts):
        parser.error(f"choose among {', '.join(parts)}")
    BlindDeconvolution(11).fit_transform(ndimage.uniform_filter(grey("camera")[100:200], 5))
    for part in chosen:
        parts[part]()
