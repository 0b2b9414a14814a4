"""SparseNMF beside scikit-learn's NMF: whole fit_transform calls, and error against time.

Without --data it uses patches of a bundled photograph and generated word counts.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import common
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator
from scipy.stats import gmean
from sklearn.decomposition import NMF

from sk_stibpalm import SparseNMF

# The values of max_iter that either side may use to reach the target, about 12% apart.
BUDGETS = np.unique(np.geomspace(1, 200, 48).round().astype(int)).tolist()
# Each row adds one part to the row before.
FULL = {"gradient_estimator": "full"}
ABLATION = {
    "Euclidean": {**FULL, "inertia": 0, "bregman": "euclidean"},
    "Gram geometry": {**FULL, "inertia": 0},
    "one step": {**FULL, "inertia": 0.7},
    "two steps": {**FULL, "inertia": (0.6, 0.1)},
    "adaptive": FULL,
    "SGD": {"gradient_estimator": "sgd"},
    "SAGA": {"gradient_estimator": "saga"},
}


@dataclass
class Contest:
    """One matrix and rank, under the Frobenius or the Kullback-Leibler loss."""

    X: Any
    rank: int
    kl: bool

    def model(self, kind: type, **options: Any) -> Any:
        if self.kl:
            options |= {"beta_loss": 1} if kind is SparseNMF else {"beta_loss": 1, "solver": "mu"}
        return kind(self.rank, random_state=0, **options)

    def loss(self, W: np.ndarray, H: np.ndarray) -> float:
        return (common.kullback_leibler if self.kl else common.relative_error)(self.X, W, H)

    def run(self, model: Any, most: int = 5, **start: Any) -> tuple[float, float, np.ndarray]:
        """The seconds that fit_transform takes, the loss, and W."""
        codes = []
        seconds = common.seconds(lambda: codes.append(model.fit_transform(self.X, **start)), most)
        return seconds, self.loss(codes[-1], model.components_), codes[-1]

    def target(self, loss: float) -> float:
        """What counts as equal to `loss`: 0.1% more, and at most 0.5% less explained."""
        return loss * 1.001 if self.kl else min(loss * 1.001, (1 - 0.995 * (1 - loss**2)) ** 0.5)

    def our_curve(self, target: float) -> list[tuple[int, float, float]]:
        """(max_iter, seconds, loss) of separate fits, up to the first that meets `target`."""
        curve = []
        for budget in BUDGETS:
            model = self.model(SparseNMF, max_iter=budget)
            curve.append((budget, *self.run(model, 1)[:2]))
            if curve[-1][2] <= target or model.n_iter_ < budget:
                break
        return curve

    def their_curve(self, target: float) -> list[tuple[int, float, float]]:
        """The same for NMF, which is resumed to save time. So its seconds run a little high."""
        curve, start, done, spent = [], {}, 0, 0.0
        for budget in BUDGETS:
            model = self.model(NMF, max_iter=budget - done, tol=0, init="custom" if done else None)
            seconds, loss, W = self.run(model, 1, **start)
            start, done, spent = {"W": W, "H": model.components_}, budget, spent + seconds
            curve.append((budget, spent, loss))
            if loss <= target:
                break
        return curve

    def time_to(self, target: float, **options: Any) -> str:
        """Epochs and seconds until a fit's own record of its error meets `target`."""
        epochs = []
        for _ in range(3):
            history = self.model(SparseNMF, tol=1e-5, **options).fit(self.X).history_
            met = np.sqrt(2 * history["objective"]) <= target * common.norm(self.X)
            if not met.any():
                return "never"
            options["max_iter"] = max(int(met.argmax()), 1)
            epochs.append(history["seconds"][met.argmax()])
        return f"{options['max_iter']}, {np.median(epochs):.2f} s"


def compare(name: str, contest: Contest, ax: Any) -> tuple[float, float, float]:
    """Print a row. Returns the speed-ups at defaults and at equal error, and the target."""
    contest.model(SparseNMF, max_iter=2).fit(contest.X)  # Compile, or load what is compiled.
    theirs, ours = (contest.run(contest.model(kind)) for kind in (NMF, SparseNMF))
    target = contest.target(theirs[1])
    curves = {NMF: contest.their_curve(target), SparseNMF: contest.our_curve(target)}
    shortest = {}
    for kind, curve in curves.items():
        budgets, times, losses = zip(*curve, strict=True)
        ax.loglog(times, np.divide(losses, theirs[1]) - 0.999, ".-", label=kind.__name__)
        if losses[-1] > target:
            shortest[kind] = np.inf
        elif kind is NMF and budgets[-1] == BUDGETS[-1]:
            shortest[kind] = theirs[0]
        else:
            shortest[kind] = contest.run(contest.model(kind, max_iter=budgets[-1]))[0]
    ax.set(title=name, xlabel="seconds", ylabel="loss / NMF's final loss - 0.999")
    for axis in ax.xaxis, ax.yaxis:
        axis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:g}", minor_formatter="")
    ax.legend(fontsize="small")
    default, equal = theirs[0] / ours[0], shortest[NMF] / shortest[SparseNMF]
    print(
        f"{name:15} rank {contest.rank:3}  NMF {theirs[0]:7.2f} s, loss {theirs[1]:.5g}  "
        f"SparseNMF {ours[0]:6.3f} s, loss {ours[1]:.5g} ({'' if ours[1] <= target else 'not '}as "
        f"good)  speed-up {default:.1f} at defaults, {equal:.1f} at equal error",
        flush=True,
    )
    return default, equal, target


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of .npy, .npz or .mtx matrices")
    parser.add_argument("--rank", nargs="+", default=[], help="20, or file_stem=20 for one file")
    parser.add_argument("--kl", action="store_true", help="use the Kullback-Leibler loss")
    parser.add_argument("--ablation", action="store_true", help="time the solver's parts too")
    parser.add_argument("--plot", type=Path, default="nmf_speed.png")
    args = parser.parse_args()
    ranks = dict(word.rpartition("=")[::2] for word in args.rank)
    if not all(rank.isdigit() and int(rank) for rank in ranks.values()):
        parser.error("a rank is a positive integer, alone or after file_stem=")
    if args.kl and args.ablation:
        parser.error("--ablation is for the Frobenius loss")
    if args.data:
        matrices = dict(common.read_folder(args.data))
    else:
        matrices = {"patches": common.patches(4000, 24), "words": common.word_counts(5000)}

    warnings.simplefilter("ignore")
    print(common.describe_machine())
    n_cols = min(len(matrices), 4)
    n_rows = -(-len(matrices) // n_cols)
    figure = plt.figure(figsize=(3.6 * n_cols, 3.2 * n_rows), layout="constrained")
    results = []
    for at, (name, X) in enumerate(matrices.items(), 1):
        contest = Contest(X, int(ranks.get(name, ranks.get("", 20))), args.kl)
        *speed_ups, target = compare(name, contest, figure.add_subplot(n_rows, n_cols, at))
        results.append(speed_ups)
        for label, options in ABLATION.items() if args.ablation else ():
            print(f"    {label:14} {contest.time_to(target, **options)}", flush=True)
    print("Geometric mean: {:.1f} at defaults, {:.1f} at equal error".format(*gmean(results)))
    figure.savefig(args.plot, dpi=80)
    print(f"Saved {args.plot}")


if __name__ == "__main__":
    main()
