"""Section 5.2: blind deblurring. See paper.py."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from paper_race import DETERMINISTIC, PRINTED, History, Race, stochastic, values_at
from scipy.signal import fftconvolve

from sk_stibpalm import BlindDeconvolution

SIDE, NOISE = 11, 0.01
ALGORITHMS = DETERMINISTIC | stochastic("SARAH", batch_size=1 / 64, refresh_probability=1 / 64)
ALGORITHMS["STiBPALM-SARAH, printed weights"] = ALGORITHMS["STiBPALM-SARAH"] | {"inertia": PRINTED}
ALGORITHMS["library default"] = {}
SHOWN = "TiPALM", "STiBPALM-SARAH"


def blurs() -> dict[str, np.ndarray]:
    disc = np.hypot(*np.mgrid[:SIDE, :SIDE] - SIDE // 2) <= SIDE // 2
    return {"motion": np.eye(SIDE)[::-1] / SIDE, "defocus": disc / disc.sum()}


def model(**options: Any) -> BlindDeconvolution:
    return BlindDeconvolution(SIDE, multiscale=False, alpha=5e-5, sigma=1e3, tol=0, **options)


def history(blurred: np.ndarray, **options: Any) -> History:
    return model(**options).fit(blurred).history_


def show(ax: Any, image: np.ndarray, title: str, top: float | None = 1.0) -> None:
    ax.imshow(image, "gray", vmin=0, vmax=top)
    ax.set_title(title, fontsize="medium")
    ax.set_axis_off()


def draw_images(race: Race, cases: dict) -> None:
    figure, axes = plt.subplots(len(cases), 5, figsize=(12.5, 2.7 * len(cases)), squeeze=False)
    for row, (name, (sharp, blurred, _)) in zip(axes, cases.items(), strict=True):
        images = {"blurred": blurred}
        for label in SHOWN:
            options = ALGORITHMS[label]
            solver = model(**options, max_iter=race.epochs(options), random_state=0)
            images[label] = solver.fit_transform(blurred)
        images["multiscale default"] = BlindDeconvolution(SIDE).fit_transform(blurred)
        show(row[0], sharp, name)
        for ax, (label, image) in zip(row[1:], images.items(), strict=True):
            show(ax, image, f"{label}, {-10 * np.log10(np.mean((image - sharp) ** 2)):.1f} dB")
    race.save(figure, "deblurring_images", "jpg")


def draw_kernels(race: Race, cases: dict) -> None:
    """A fit with more epochs repeats those of a shorter one, so these are one run's kernels."""
    stops = [race.passes * k // 5 for k in range(1, 6)]
    figure = plt.figure(figsize=(13, 1.5 * len(cases)))
    rows = figure.subplots(len(cases), 1 + len(SHOWN) * len(stops), squeeze=False)
    for row, (name, (_, blurred, kernel)) in zip(rows, cases.items(), strict=True):
        show(row[0], kernel, name.replace(", ", "\n"), None)
        fits = [(label, epochs) for label in SHOWN for epochs in stops]
        for ax, (label, epochs) in zip(row[1:], fits, strict=True):
            fit = model(**ALGORITHMS[label], max_iter=epochs, random_state=0).fit(blurred)
            show(ax, fit.kernel_, f"{label.split('-')[0]}\n{epochs} epochs", None)
    race.save(figure, "deblurring_kernels")


def run(race: Race, photos: dict[str, np.ndarray]) -> None:
    """The photos have a margin of SIDE // 2, so that no border is invented."""
    rng, inner, cases = np.random.default_rng(0), slice(SIDE // 2, -(SIDE // 2)), {}
    for name, photo in photos.items():
        for kind, kernel in blurs().items():
            blurred = fftconvolve(photo, kernel, "valid")
            blurred = (blurred + NOISE * rng.standard_normal(blurred.shape)).clip(0, 1)
            cases[f"{name}, {kind}"] = photo[inner, inner], blurred, kernel

    runs = {
        name: {label: race.repeat(history, blurred, **o) for label, o in ALGORITHMS.items()}
        for name, (_, blurred, _) in cases.items()
    }
    labels = [label for label in ALGORITHMS if "printed" not in label]
    race.figure("deblurring", {name: (run, labels) for name, run in runs.items()})

    def cell(run: dict, label: str) -> str:
        ends = ("passes", race.passes), ("seconds", race.time_limit(run))
        return " / ".join(f"{values_at(run[label], *end).mean():.4g}" for end in ends)

    rows = [[label, *(cell(run, label) for run in runs.values())] for label in ALGORITHMS]
    race.table("deblurring", ["objective", *runs], rows)
    draw_images(race, cases)
    draw_kernels(race, cases)
