"""Repeated runs of several algorithms from one start, as curves and as a table."""

import csv
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from joblib import Memory

from sk_stibpalm import Inertia

History = dict[str, np.ndarray]
SEQUENCES = ("alpha", "beta", "gamma", "mu")


@dataclass(frozen=True)
class Ramp:
    """The paper's (k - 1) / (k + 2), times a weight."""

    weight: float

    def __call__(self, k: int) -> float:
        return self.weight * (k - 1) / (k + 2)


def ramped(first: float, second: float = 0.0, **options: bool) -> Inertia:
    """The same two weights in all four pairs of sequences."""
    weights = {"1": Ramp(first), "2": Ramp(second)}
    return Inertia(**{name + i: w for name in SEQUENCES for i, w in weights.items()}, **options)


PRINTED = ramped(1.0, 1.0, scaled=False, guard=False)
DETERMINISTIC = {name: {"solver": name.lower()} for name in ("PALM", "iPALM", "TiPALM")}


def stochastic(estimator: str, **shared: Any) -> dict[str, dict]:
    """The three stochastic algorithms with one estimator."""
    two_steps = {"bregman": "euclidean", "inertia": ramped(0.4, 0.3)}
    kinds = {"SPRING": {"solver": "spring"}, "SiPALM": {"solver": "sipalm"}, "STiBPALM": two_steps}
    shared["gradient_estimator"] = estimator.lower()
    return {f"{name}-{estimator}": options | shared for name, options in kinds.items()}


def values_at(histories: list[History], axis: str, places: Any) -> np.ndarray:
    """Each run's objective at `places`. A run that has ended stays at its last value."""
    return np.array([np.interp(places, h[axis], h["objective"]) for h in histories])


@dataclass
class Race:
    out: Path
    memory: Memory
    n_runs: int
    passes: int

    def epochs(self, options: dict) -> int:
        """Enough for the passes. An epoch of SARAH takes about three."""
        return math.ceil(self.passes / (2.6 if options.get("gradient_estimator") == "sarah" else 1))

    def repeat(self, fit: Callable[..., History], *data: Any, **options: Any) -> list[History]:
        fit(*data, **options, max_iter=2, random_state=0)  # Compile first.
        cached = self.memory.cache(fit)
        epochs = self.epochs(options)
        return [
            cached(*data, **options, max_iter=epochs, random_state=s) for s in range(self.n_runs)
        ]

    def time_limit(self, runs: dict[str, list[History]]) -> float:
        """The time that PALM takes for all its passes."""
        return float(np.mean([history["seconds"][-1] for history in runs["PALM"]]))

    def draw(self, axes: Sequence, title: str, runs: dict, labels: Sequence[str]) -> None:
        """The mean objective against passes on ``axes[0]``, and against time on ``axes[1]``."""
        lowest = min(values_at(run, "passes", self.passes).mean() for run in runs.values())
        highest = values_at(runs["PALM"], "passes", self.passes / 10).mean()
        for ax, axis in zip(axes, ("passes", "seconds"), strict=True):
            for label in labels:
                end = self.passes if axis == "passes" else min(h[axis][-1] for h in runs[label])
                places = np.linspace(0, end, 300)
                style = ":" if label.startswith("B") else "-" if "-" in label else "--"
                ax.plot(places, values_at(runs[label], axis, places).mean(0), style, label=label)
            margin = (highest - lowest) / 20
            ax.set(xlabel=axis, ylabel="objective", ylim=(lowest - margin, highest + margin))
        axes[0].set_title(title)
        axes[1].legend(fontsize="small", ncols=2, loc="upper center", bbox_to_anchor=(0.4, -0.25))

    def figure(self, name: str, panels: dict[str, tuple[dict, Sequence[str]]]) -> None:
        figure, axes = plt.subplots(2, len(panels), figsize=(3.7 * len(panels), 7), squeeze=False)
        for column, (title, (runs, labels)) in zip(axes.T, panels.items(), strict=True):
            self.draw(column, title, runs, labels)
        self.save(figure, name)

    def save(self, figure: Any, name: str, suffix: str = "png") -> None:
        figure.tight_layout()
        figure.savefig(self.out / f"{name.lower()}.{suffix}", dpi=90)
        plt.close(figure)

    def table(self, name: str, header: list[str], rows: list[list[str]]) -> None:
        with (self.out / f"{name.lower()}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([header, *rows])
        for label, *cells in header, *rows:
            print(f"{label:37}", *(f"{cell:>20}" for cell in cells), flush=True)
