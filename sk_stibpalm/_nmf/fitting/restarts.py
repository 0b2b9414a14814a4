"""Many runs on one prepared X: side by side where that is faster, and sharing reads of a file.

A run does the same arithmetic alone or in company, so its result never depends on the others.
"""

import copy
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from ..._runtime.threads import (
    POLL_INTERVAL,
    borrow_threads,
    current_errstate,
    n_threads,
    use_errstate,
)
from ..._solver import History, Status
from ..._types import Seed
from ..data.files import SharedReads
from ..problems.base import WorkingData
from .recipe import Recipe
from .stages import Listener, Run

# The codes of the runs beyond the first may always take this many numbers, or this share of X.
_SPARE, _SPARE_SHARE = 1 << 20, 1 / 16
_MOST_READERS = 10
# Runs on fewer entries would only take turns at the GIL.
_SIDE_BY_SIDE = 1 << 17


class Restart(NamedTuple):
    """One run to be made."""

    init: str | None
    seed: Seed


class Outcome(NamedTuple):
    """What is kept of a run."""

    objective: float
    place: int
    H: np.ndarray
    status: Status
    history: History


def random_restarts(rng: np.random.RandomState, count: int) -> list[Restart]:
    return [Restart("random", seed) for seed in rng.randint(2**31, size=count).tolist()]


def run_all(
    recipe: Recipe, restarts: Sequence[Restart], most: int | None, listener: Listener | None = None
) -> Generator[tuple[int, Run], None, None]:
    """Each restart's index and run, as they end. At `most` so many run at once.

    Close the iterator to stop the runs in hand.
    """
    if recipe.data.stats.n_observed == 0:
        raise ValueError(
            "X has no observed entry: all are NaN, have the weight 0, or equal missing_values="
            f"{recipe.data.meaning.missing}. Check the data and the weights, or change that."
        )
    work = recipe.working_data()
    alone = len(restarts) == 1 or listener or recipe.params.verbose
    size = 1 if alone else _group_size(work, len(restarts), most)
    if size > 1:
        yield from _side_by_side(recipe, work, restarts, size)
        return
    for index, (init, seed) in enumerate(restarts):
        yield index, recipe.run(work, init, seed, listener)


def _group_size(work: WorkingData, count: int, most: int | None) -> int:
    data, source = work.data, work.source
    # No thread can be started once the interpreter has begun to exit.
    if data.remote or not threading.main_thread().is_alive():
        return 1
    if most is None:
        most = (
            _MOST_READERS
            if source.rereads
            else n_threads()
            if data.stats.n_stored >= _SIDE_BY_SIDE
            else 1
        )
    spare = max(count * work.rank * data.shape[1], _SPARE, _SPARE_SHARE * data.stats.n_stored)
    return min(most, count, 1 + int(spare // (work.copies * work.rank * data.shape[0])))


def _side_by_side(
    recipe: Recipe, work: WorkingData, restarts: Sequence[Restart], size: int
) -> Generator[tuple[int, Run], None, None]:
    work.baseline  # noqa: B018 (One pass now, and none in each run.)
    reads = SharedReads(work.source, len(restarts), size)
    shared, unwanted, errors = copy.copy(work), threading.Event(), current_errstate()
    if work.source.rereads:
        shared.source = copy.copy(work.source)
        shared.source.map = reads.map  # type: ignore[method-assign]

    def run(restart: Restart) -> Run:
        try:
            if unwanted.is_set():
                raise CancelledError
            with borrow_threads(max(reads.cores // size, 1)), use_errstate(errors):
                run = recipe.run(shared, *restart, lambda _: unwanted.is_set())
        finally:
            reads.leave()
        return run._replace(work=work) if run.work is shared else run

    with ThreadPoolExecutor(size) as threads:
        pending: dict[Future[Run], int] = {}
        try:
            pending.update((threads.submit(run, one), at) for at, one in enumerate(restarts))
            while pending:
                ended = wait(pending, POLL_INTERVAL, FIRST_COMPLETED).done
                while ended:
                    yield pending.pop(future := ended.pop()), future.result()
                    del future  # It holds a W.
        finally:
            unwanted.set()
            reads.at_once = 1  # Ctrl-C may have come before all the runs were handed out.
            while wait(pending, POLL_INTERVAL).not_done:
                pass
