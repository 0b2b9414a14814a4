"""Section 5.1: sparse NMF. See paper.py."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from paper_race import DETERMINISTIC, PRINTED, History, Race, Ramp, ramped, stochastic, values_at

from sk_stibpalm import Inertia, SparseNMF, minimize
from sk_stibpalm.plotting import ComponentsDisplay

ETA = 3.0  # The paper's objective is ETA times the library's.
ESTIMATORS = "SGD", "SAGA", "SARAH"
BATCHES = {"batch_size": 0.05, "refresh_probability": 1 / 20}


def algorithms() -> dict[str, dict]:
    found = dict(DETERMINISTIC)
    for estimator in ESTIMATORS:
        found |= stochastic(estimator, **BATCHES)
    found["BTiPALM"] = found["TiPALM"] | {"bregman": "quartic"}
    for estimator in ESTIMATORS:
        found[f"BSTiPALM-{estimator}"] = found[f"STiBPALM-{estimator}"] | {"bregman": "quartic"}
    for estimator in "SAGA", "SARAH":
        found[f"SiPALM-{estimator}, weight 0.7"] = found[f"SiPALM-{estimator}"] | {
            "inertia": ramped(0.7)
        }
    for weights in (0.95, 0.0), (0.6, 0.35):
        found["full, weights {:g} and {:g}".format(*weights)] = {
            "solver": "ipalm",
            "inertia": ramped(*weights),
        }
    found["TiPALM as printed"] = {
        "solver": "tipalm",
        "inertia": Inertia(
            **dict.fromkeys(["alpha1", "alpha2", "beta1", "beta2"], Ramp(1.0)),
            scaled=False,
            guard=False,
        ),
    }
    printed = {"bregman": "euclidean", "inertia": PRINTED, "step_size": 1.0}
    found["STiBPALM-full as printed"] = printed | {"gradient_estimator": "full"}
    for estimator in ESTIMATORS:
        found[f"STiBPALM-{estimator} as printed"] = found[f"STiBPALM-{estimator}"] | printed
    found["STiBPALM-SARAH as printed, half step"] = found["STiBPALM-SARAH"] | {"inertia": PRINTED}
    return found | {"library default": {}}


def start(X: np.ndarray, rank: int) -> dict[str, np.ndarray]:
    rng, scale = np.random.default_rng(0), 2 * math.sqrt(X.mean() / rank)
    return {"W": scale * rng.random((len(X), rank)), "H": scale * rng.random((rank, X.shape[1]))}


def fitted(X: np.ndarray, rank: int, share: float = 0.25, **options: Any) -> SparseNMF:
    model = SparseNMF(rank, init="custom", max_nonzero_H=share, tol=0, **options)
    return model.fit(X, **start(X, rank))


def history(X: np.ndarray, rank: int, **options: Any) -> History:
    record = fitted(X, rank, **options).history_
    return record | {"objective": ETA * record["objective"]}


def printed_quartic(X: np.ndarray, rank: int, **options: Any) -> History:
    """BTiPALM with φ = θ²/4 |H|⁴, which `minimize` takes as a curvature of θ² |H|²."""
    count = X.shape[1] // 4

    def keep_largest(H: np.ndarray, _: float) -> np.ndarray:
        return np.where(np.partition(H, -count)[:, [-count]] <= H, H, 0).clip(0)

    def theta(A: np.ndarray) -> float:
        return ETA * np.linalg.eigvalsh(A @ A.T)[-1]

    return minimize(
        lambda H, W: ETA / 2 * np.square(X - W @ H).sum(),
        start(X, rank)["H"],
        start(X, rank)["W"],
        jac=(
            lambda H, W, _: ETA * (W.T @ W @ H - W.T @ X),
            lambda H, W, _: ETA * (W @ (H @ H.T) - X @ H.T),
        ),
        lipschitz=(lambda H, W: theta(W.T) ** 2 * np.vdot(H, H), lambda H, W: theta(H)),
        prox=(keep_largest, lambda W, _: W.clip(0)),
        solver="tipalm",
        bregman="quartic",
        tol=0,
        **options,
    ).history


def draw_basis(race: Race, name: str, X: np.ndarray, rank: int) -> None:
    labels = ["TiPALM", *(f"STiBPALM-{e}" for e in ESTIMATORS), "library default"]
    side = math.isqrt(X.shape[1])
    figure, axes = plt.subplots(2, len(labels), figsize=(13, 5.8))
    for row, share in zip(axes, (0.25, 0.5), strict=True):
        for ax, label in zip(row, labels, strict=True):
            options = algorithms()[label]
            model = fitted(X, rank, share, **options, max_iter=race.epochs(options), random_state=0)
            ComponentsDisplay(model.components_, (side, side)).plot(ax, cmap="gray")
            ax.set_title(f"{label}, {share:.0%}")
    race.save(figure, f"{name}_basis", "jpg")


def run(race: Race, name: str, X: np.ndarray, rank: int, show_basis: bool) -> None:
    runs = {label: race.repeat(history, X, rank, **o) for label, o in algorithms().items()}
    runs["BTiPALM, φ as printed"] = race.repeat(printed_quartic, X, rank)

    groups = {e: [*DETERMINISTIC, *stochastic(e)] for e in ESTIMATORS}
    groups["Geometries"] = [
        *("TiPALM", "BTiPALM"),
        *(f"{kind}-{e}" for e in ESTIMATORS for kind in ("STiBPALM", "BSTiPALM")),
        "library default",
    ]
    race.figure(name, {f"{name}: {title}": (runs, labels) for title, labels in groups.items()})

    def cell(histories: list[History], axis: str, place: float) -> str:
        errors = np.sqrt(2 / ETA * values_at(histories, axis, place)) / np.linalg.norm(X)
        return f"{errors.mean():.4f} ± {errors.std():.4f}" if errors.max() < 10 else "diverges"

    limit = race.time_limit(runs)
    race.table(
        name,
        [f"{name}, relative error", f"after {race.passes} passes", f"after {limit:.2f} s"],
        [[k, cell(h, "passes", race.passes), cell(h, "seconds", limit)] for k, h in runs.items()],
    )
    if show_basis:
        draw_basis(race, name, X, rank)
