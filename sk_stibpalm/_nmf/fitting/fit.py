"""A whole fit: the best of several runs, its codes, and the scale and order of its components."""

from contextlib import closing
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..._solver import History, Status
from ..constraints import unit_rows
from ..init import generator
from ..kernels.hals import project_sparse
from ..params import limit_of
from ..transform import Encoding
from .recipe import Recipe
from .restarts import Restart, random_restarts, run_all
from .stages import Listener, Run


class Fit(NamedTuple):
    H: np.ndarray  # In the precision of the result.
    encoding: Encoding
    status: Status
    history: History


def fit(recipe: Recipe, listener: Listener | None = None) -> Fit:
    run, given = best_run(recipe, listener), recipe.given
    H, lengths = finished(recipe, recipe.data.result_dtype, run.H)
    encoding = recipe.codes(run, H, lengths)
    if recipe.params.norm is not None and given.H is None:
        H, encoding = reordered(H, encoding, share_order(H, encoding.sums, given.n_fixed))
    return Fit(H, encoding, run.status, run.history)


def best_run(recipe: Recipe, listener: Listener | None) -> Run:
    params = recipe.params
    restarts = [Restart(recipe.init if recipe.given.H is None else None, params.random_state)]
    if params.n_init > 1:  # NNDSVD would find the same start again.
        restarts += random_restarts(generator(params.random_state), params.n_init - 1)
    best: tuple[float, int, Run] | None = None
    with closing(run_all(recipe, restarts, None, listener)) as runs:
        for index, run in runs:
            best = min(filter(None, [best, (run.objective, index, run)]))
            if run.status is Status.STOPPED:
                return best[2]._replace(status=Status.STOPPED)
            del run  # It holds a W.
    assert best is not None
    return recipe.improved(best[2], listener)


def finished(recipe: Recipe, dtype: DTypeLike, H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """H as the estimator keeps it, and the factors by which its codes grow."""
    params, given = recipe.params, recipe.given
    limit, lengths = limit_of(params.max_nonzero_H, H.shape[1]), np.ones(len(H))
    if limit is not None:  # A callback may stop a run before its limits are in force.
        H = np.copysign(project_sparse(np.abs(H), limit), H)
    if params.norm is not None:
        H, lengths = unit_rows(H, params.norm, limit)
    if np.abs(H).max() > np.finfo(dtype).max:
        raise ValueError(f"The components overflow {np.dtype(dtype)}. Rescale X, or pass float64.")
    H = H.astype(dtype)
    if given.fixed is not None:  # Without the rounding of the units.
        H[: given.n_fixed], lengths[: given.n_fixed] = given.fixed, 1
    return H, lengths


def shares(H: np.ndarray, code_sums: np.ndarray) -> np.ndarray:
    """Each component's part of the sum of W H. `code_sums` may have any common factor."""
    H = np.abs(H)
    parts = code_sums * (H / (H.max() or 1)).sum(axis=1, dtype=np.float64)
    return parts / parts.sum() if parts.any() else np.full(len(H), 1 / len(H))


def share_order(H: np.ndarray, code_sums: np.ndarray, n_fixed: int) -> np.ndarray:
    """The fixed components, and then the others by falling share."""
    rest = np.argsort(-shares(H, code_sums)[n_fixed:], kind="stable")
    return np.concatenate([np.arange(n_fixed), n_fixed + rest])


def reordered(H: np.ndarray, encoding: Encoding, order: np.ndarray) -> tuple[np.ndarray, Encoding]:
    prior = encoding.prior and encoding.prior.reordered(order)
    return H[order], encoding._replace(
        W=encoding.W[:, order], sums=encoding.sums[order], prior=prior
    )
