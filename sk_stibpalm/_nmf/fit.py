"""A whole fit: the best of several runs, its final codes, and the scale and order of H."""

import copy
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import closing
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._runtime import threads
from .._runtime.memory import memory_limit
from .._solver import History, Status
from .._types import Array, Seed
from .._validation import warn
from .constraints import normalize_rows
from .data.files import SharedReads
from .data.sources import Data
from .init import generator
from .kernels.hals import project_sparse
from .params import NMFParams, resolve_max_nonzero
from .plan import Plan
from .problems.base import WorkingData
from .split_merge import split_and_merge
from .stages import EpochCallback, Run, run_once, working_data
from .transform import Encoding, encode, encode_from_guess, encode_last_iterate

Restart = tuple[str, Seed]  # The name of a start, and its seed.
Runs = Generator[tuple[int, Run], None, None]

# The run's own codes are preferred if solved ones end above this multiple of their objective.
_SOLVED_CODES_SLACK = 1.005
# The codes of concurrent runs may always take this many more numbers, or this share of X.
_SPARE_NUMBERS, _SPARE_SHARE = 1 << 20, 1 / 16
# At most so many runs share one reading of a file.
_MAX_READERS = 10
# Concurrent runs on fewer entries would only take turns at the GIL.
_MIN_CONCURRENT_ENTRIES = 1 << 17
# A run that is still to come takes so much memory, for its seed and its place in the queue.
_BYTES_PER_RESTART = 2000
# A W H whose largest term is under this share of X's largest value is as good as zero.
_NEARLY_ZERO = 1e-4
# Unrelated components have a cancellation of 1, and non-negative ones less. On standardised tables
# semi-NMF reaches 7 to 15.
_MAX_CANCELLATION = 3.0


class FitResult(NamedTuple):
    H: Array  # In the precision of the result.
    encoding: Encoding
    status: Status
    history: History


def fit(plan: Plan, data: Data, callback: EpochCallback | None = None) -> FitResult:
    """Carry out a plan. With `normalize`, components from a computed start are sorted by share."""
    run = best_run(plan, data, callback)
    H, lengths = finish_components(plan, run.H, data.result_dtype)
    encoding = _final_codes(plan, run, H, lengths)
    if plan.params.norm is not None and plan.start != "given":
        order = order_by_share(H, encoding.code_sums, plan.factors.n_fixed)
        H, encoding = H[order], encoding.reordered(order)
    return FitResult(H, encoding, run.status, run.history)


def best_run(plan: Plan, data: Data, callback: EpochCallback | None = None) -> Run:
    """Return the best of `n_init` runs, after any split-and-merge moves. Ties go to the first."""
    params = plan.params
    restarts: list[Restart] = [(plan.start, params.random_state)]
    if params.n_init > 1:  # NNDSVD would find the same start again.
        check_restarts(f"n_init={params.n_init}", params.n_init)
        restarts += random_restarts(generator(params.random_state), params.n_init - 1)
    best, best_index = None, 0
    with closing(run_all(plan, data, restarts, None, callback)) as runs:
        for index, run in runs:
            if best is None or (run.objective, index) < (best.objective, best_index):
                best, best_index = run, index
            if run.status is Status.STOPPED:
                return best._replace(status=Status.STOPPED)
            del run  # It holds a W.
    assert best is not None
    return split_and_merge(plan, best, callback) if plan.split_merge else best


def finish_components(plan: Plan, H: Array, dtype: DTypeLike) -> tuple[Array, Array]:
    """Return H as the estimator stores it, and the lengths by which its rows were divided."""
    params, factors = plan.params, plan.factors
    max_nonzero = resolve_max_nonzero(params.max_nonzero_H, H.shape[1])
    lengths = np.ones(len(H))
    if max_nonzero is not None:  # A callback may stop a run before its constraint is in force.
        H = np.copysign(project_sparse(np.abs(H), max_nonzero), H)
    if params.norm is not None:
        H, lengths = normalize_rows(H, params.norm, max_nonzero)
    if np.abs(H).max() > np.finfo(dtype).max:
        raise ValueError(f"The components overflow {np.dtype(dtype)}. Rescale X, or pass float64.")
    H = H.astype(dtype)
    if factors.fixed is not None:  # Without the rounding of the working units.
        H[: factors.n_fixed], lengths[: factors.n_fixed] = factors.fixed, 1
    return H, lengths


def _final_codes(plan: Plan, run: Run, H: Array, lengths: Array) -> Encoding:
    """Return the codes for H, which is that of the `run` divided by `lengths`."""
    params, work = plan.params, run.work
    if plan.final_codes == "last iterate":
        return encode_last_iterate(params, work, run.H, run.codes, lengths)
    if plan.final_codes == "refined":
        return encode_from_guess(params, work, H, run.codes, lengths)
    if plan.final_codes == "solved" or run.status is Status.STOPPED:
        work.release()
        return encode(params, work.data, H)
    solved = encode(params, work.data, H)
    if not solved.objective > _SOLVED_CODES_SLACK * run.objective_of_codes:
        return solved
    last = encode_last_iterate(params, work, run.H, run.codes, lengths)
    return last if solved.objective > _SOLVED_CODES_SLACK * last.objective else solved


def component_shares(H: Array, code_sums: Array) -> Array:
    """Return each component's part of the sum of W |H|. `code_sums` may have any common factor."""
    H = np.abs(H)
    parts = code_sums * (H / (H.max() or 1)).sum(axis=1, dtype=np.float64)
    return parts / parts.sum() if parts.any() else np.full(len(H), 1 / len(H))


def order_by_share(H: Array, code_sums: Array, n_fixed: int) -> Array:
    """Return the order with the fixed components first, and the others by falling share."""
    learned = np.argsort(-component_shares(H, code_sums)[n_fixed:], kind="stable")
    return np.concatenate([np.arange(n_fixed), n_fixed + learned])


def warn_if_degenerate(params: NMFParams, data: Data, encoding: Encoding) -> None:
    """Warn of a fit that penalties have driven to zero, or whose components cancel."""
    if encoding.largest_term < _NEARLY_ZERO and data.stats.max_abs > 0 and params.has_penalty:
        warn(
            f"The penalties (alpha_W={params.alpha_W}, alpha_H={params.alpha_H!r}) drove "
            "the whole factorisation to zero. Lower them."
        )
    if encoding.cancellation > _MAX_CANCELLATION and params.fixed_components is None:
        warn(
            f"The components largely cancel: their terms are {encoding.cancellation:.0f} times the "
            "size of the fit, and the codes rise and fall together. Semi-NMF does that on centred "
            "data. For codes that can be interpreted or clustered, set normalize='l2', alpha_H=0 "
            "and alpha_W=0.1 / n_features, for standardised X."
        )


def check_restarts(setting: str, count: int, bytes_kept: float = 0) -> None:
    """Refuse more runs than the memory can keep track of, if so many bytes are kept of each."""
    needed, limit = count * (_BYTES_PER_RESTART + bytes_kept), memory_limit()
    if needed > limit:
        raise ValueError(
            f"{setting} makes {count} runs, which need about {needed / 2**30:.3g} GiB, and the "
            f"limit is this process's {limit / 2**30:.3g} GiB. Lower it: 10 to 100 is usual."
        )


def random_restarts(rng: np.random.RandomState, count: int) -> list[Restart]:
    return [("random", seed) for seed in rng.randint(2**31, size=count).tolist()]


def run_all(
    plan: Plan,
    data: Data,
    restarts: Sequence[Restart],
    max_concurrent: int | None,
    callback: EpochCallback | None = None,
) -> Runs:
    """Yield each restart's index and run as it ends. Close the generator to stop those in hand.

    The runs share one prepared X. Each does the same arithmetic alone or beside others.
    """
    if data.stats.n_observed == 0:
        raise ValueError(
            "X has no observed entry: all are NaN, have the weight 0, or equal missing_values="
            f"{data.options.missing}. Check the data and the weights, or change that."
        )
    work = working_data(plan, data, plan.stages[0])
    serial = len(restarts) == 1 or callback or plan.params.verbose
    n_concurrent = 1 if serial else _n_concurrent(work, len(restarts), max_concurrent)
    if n_concurrent > 1:
        yield from _run_concurrently(plan, work, restarts, n_concurrent)
        return
    for index, (init, seed) in enumerate(restarts):
        yield index, run_once(plan, work, init, seed, callback)


def _n_concurrent(work: WorkingData, n_runs: int, limit: int | None) -> int:
    """Choose how many runs to make at once: as many as gain time, and whose codes fit."""
    data, rank, rereads = work.data, work.rank, work.source.rereads
    # No thread can be started once the interpreter has begun to exit.
    if data.remote or not threading.main_thread().is_alive():
        return 1
    if limit is None:
        large = data.stats.n_stored >= _MIN_CONCURRENT_ENTRIES
        limit = _MAX_READERS if rereads else threads.n_threads() if large else 1
    spare = max(n_runs * rank * data.shape[1], _SPARE_NUMBERS, _SPARE_SHARE * data.stats.n_stored)
    return min(limit, n_runs, 1 + int(spare // (work.copies_of_W * rank * data.shape[0])))


def _run_concurrently(
    plan: Plan, work: WorkingData, restarts: Sequence[Restart], size: int
) -> Runs:
    """Do `run_all` on `size` new threads, which divide the cores and share reads of a file."""
    work.baseline  # noqa: B018 (One pass now, and none in each run.)
    reads = SharedReads(work.source, len(restarts), size)
    shared = copy.copy(work)
    cancelled = threading.Event()
    errstate = threads.current_errstate()
    if work.source.rereads:
        shared.source = copy.copy(work.source)
        shared.source.map = reads.map  # type: ignore[method-assign]

    def run(init: str, seed: Seed) -> Run:
        """Make one run with its share of the threads, unless the caller has stopped."""
        try:
            if cancelled.is_set():
                raise CancelledError
            with (
                threads.borrow_threads(max(reads.n_threads // size, 1)),
                threads.use_errstate(errstate),
            ):
                run = run_once(plan, shared, init, seed, lambda _: cancelled.is_set())
        finally:
            reads.end_run()
        return run._replace(work=work) if run.work is shared else run

    with ThreadPoolExecutor(size) as executor:
        pending: dict[Future[Run], int] = {}
        try:
            pending.update((executor.submit(run, *one), at) for at, one in enumerate(restarts))
            while pending:
                ended = wait(pending, threads.POLL_INTERVAL, FIRST_COMPLETED).done
                while ended:
                    yield pending.pop(future := ended.pop()), future.result()
                    del future  # It holds a W.
        finally:
            cancelled.set()
            reads.max_active = 1  # Ctrl-C may have come before all the runs were handed out.
            while wait(pending, threads.POLL_INTERVAL).not_done:
                pass
