"""``python -m sk_stibpalm``: compile every common path now, so that no later call waits for it.

Which loops a call compiles depends on the loss, on the precision, on whether X is sparse, and on
its size and rank. So this makes a short fit of each kind, and Numba's cache keeps the results.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import BlindDeconvolution, PoissonDeconvolution, SparseNMF
from ._runtime import jit
from ._runtime.jit_cache import cache_folder

# Shapes of X, and ranks. Small data is computed in float64, and large data is sketched. Sparse
# products have one loop for ranks up to 16, and one for the rest.
_SIZES = {"small": ((40, 30), (3, 17)), "large": ((1200, 2100), (5, 17))}
_KINDS: dict[str, dict[str, Any]] = {
    "Frobenius": {},
    "Kullback-Leibler": {"beta_loss": 1},
    "coordinate descent": {"solver": "cd"},
    "limits on non-zeros": {"max_nonzero_H": 0.5, "max_nonzero_W": 2},
    "minibatches": {"gradient_estimator": "sgd"},
    "missing values": {"missing_values": 0},
    "weights and outliers": {"outlier_threshold": 1.0},
}
_LINE_WIDTH = 60  # Characters, enough for the longest line of progress.


def _factorise(size: str, sparse: bool, options: dict[str, Any]) -> None:
    """Fit, score and stream counts of one of the `_SIZES`, in both precisions."""
    shape, ranks = _SIZES[size]
    counts = np.random.default_rng(0).poisson(1.0, shape)
    for dtype, rank in product((np.float64, np.float32), ranks if sparse else ranks[:1]):
        X = sp.csr_array(counts.astype(dtype)) if sparse else counts.astype(dtype)
        weights = np.ones(shape, dtype) if "outlier_threshold" in options else None
        model = SparseNMF(rank, max_iter=2, random_state=0, **options).fit(X, entry_weight=weights)
        model.score(X[:40])
        if "gradient_estimator" not in options:
            model.partial_fit(X[:40])


def _deblur(multiscale: bool) -> None:
    """Deblur a small synthetic image, with an estimated and with a given gamma."""
    image = np.kron(np.random.default_rng(0).random((12, 12)), np.ones((6, 6)))
    blurred = sum(np.roll(image, (shift, shift), (0, 1)) for shift in range(5)) / 5
    for gamma in "auto", 2.2:
        BlindDeconvolution(7, gamma=gamma, multiscale=multiscale, max_iter=5).fit_transform(blurred)


def _steps() -> Iterator[tuple[str, Callable[[], object]]]:
    """Yield a label and a function for each kind of call that is to be compiled."""
    for (name, options), sparse, size in product(_KINDS.items(), (False, True), _SIZES):
        label = f"{name}, {size} {'sparse' if sparse else 'dense'} data"
        yield label, partial(_factorise, size, sparse, options)
    yield "deblurring", partial(_deblur, True)
    yield "deblurring at one scale", partial(_deblur, False)
    yield "photon counts", partial(PoissonDeconvolution([1, 2, 1]).fit, np.arange(50))


def main() -> int:
    """Run all the steps with a line of progress for each, and return the exit status."""
    argparse.ArgumentParser(
        prog="python -m sk_stibpalm",
        description="Compile the common paths of sk_stibpalm ahead of time, into Numba's cache.",
        epilog="To sharpen photographs, use the command stibpalm-deblur.",
    ).parse_args()
    if (folder := cache_folder()) is None:
        print(
            "Compiled code cannot be kept: no cache folder is writable, or NUMBA_DISABLE_JIT is "
            "set. Unset that, or set NUMBA_CACHE_DIR to a writable folder.",
            file=sys.stderr,
        )
        return 1
    steps = list(_steps())
    began = time.perf_counter()
    # On a terminal, each line is padded so that it overwrites the one before.
    end, width = ("\r", _LINE_WIDTH) if sys.stdout.isatty() else ("\n", 0)
    for number, (label, step) in enumerate(steps, 1):
        print(f"[{number:2d}/{len(steps)}] {label}".ljust(width), end=end, flush=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # These fits are cut short.
            step()
    print(f"Compiled in {time.perf_counter() - began:.0f} s, into {folder}".ljust(_LINE_WIDTH))
    if jit.fallback_reason:
        print(f"Numba's standard compiler was used, after {jit.fallback_reason}", file=sys.stderr)
    return 0


if __name__ == "__main__":
    sys.exit(main())
