"""One pool of threads for serial functions that release the GIL.

Numba's ``prange`` aborts under Python threads or kills forked children, depending on its
threading layer, and a ThreadPoolExecutor refuses work once the interpreter starts to exit.
Plain daemon threads survive all of that, and wake sooner.
"""

import ctypes
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import joblib
import numba
import numpy as np
from threadpoolctl import LibController, ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_DISPATCH_COST = 1_000_000  # Multiply-adds that take as long as handing a task to a thread.
# The caller's thread waits for at most these seconds at a time. A wait without a timeout is deaf
# to Ctrl-C on Windows, and everywhere to `_thread.interrupt_main`, which notebooks use.
POLL_INTERVAL = 0.05
# The limits that joblib sets in its workers' environment, and users in their shells.
_ENV_LIMITS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"


class _Job(Generic[T, R]):
    """The items of one `parallel_map`. The caller works too, so it never waits for an idle pool."""

    def __init__(self, function: Callable[[T], R], items: Sequence[T]) -> None:
        self.function = function
        self.pending = list(enumerate(items))[::-1]  # Reversed, so that `pop` takes the first.
        self.results: dict[int, R] = {}
        self.errors: list[BaseException] = []
        self.busy_locks: list[threading.Lock] = []  # Each is held by a pool thread while it works.
        self.errstate = current_errstate()

    def work(self) -> None:
        """Take items and compute their results, until none is pending."""
        while True:
            try:
                index, item = self.pending.pop()
            except IndexError:  # Another thread may take the last item at any moment.
                return
            self.results[index] = self.function(item)

    def work_in_pool(self) -> None:
        """Work under the caller's `np.errstate`, and keep any error for the caller to raise."""
        with (busy := threading.Lock()):
            self.busy_locks.append(busy)
            try:
                with use_errstate(self.errstate):
                    self.work()
            except BaseException as error:
                self.pending.clear()
                self.errors.append(error)

    def close(self) -> None:
        """Drop the items that have not started, and wait for those that have."""
        self.pending.clear()
        for busy in self.busy_locks:
            while not busy.acquire(timeout=POLL_INTERVAL):
                pass
            busy.release()


def current_errstate() -> dict[str, Any]:
    """Return this thread's arguments for `np.errstate`."""
    return {**np.geterr(), "call": np.geterrcall()}


def use_errstate(state: dict[str, Any]) -> AbstractContextManager:
    """Return a context in which this thread has the `current_errstate` of another."""
    # NumPy 1 forgets other threads' states when one is set to what it already is.
    return nullcontext() if state == current_errstate() else np.errstate(**state)


class _Pool:
    """The daemon threads, their queue, and the state of BLAS that overlapping fits share."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.threads = 0
        self.limits: set[_BlasLimit] = set()  # One for each `limit_blas` block in progress.
        self.to_restore: dict[LibController, int] = {}  # BLAS's original thread counts.
        self.releasing: set[_BlasLimit] = set()  # The limits that may be restoring those counts.

    def grow(self, count: int) -> int:
        """Start threads until there are `count`, if possible, and return how many there are."""
        with suppress(RuntimeError):  # None can be, late in the interpreter's exit.
            while self.threads < count:
                threading.Thread(target=self._serve, name="sk_stibpalm", daemon=True).start()
                self.threads += 1
        return self.threads

    def _serve(self) -> None:
        """Run jobs for ever. Before the first item, limit each BLAS that counts by thread."""
        unlimited = list(filter(_is_per_thread, _libraries()))
        while True:
            job = self.jobs.get()
            while unlimited and job.pending:
                if (library := unlimited.pop()).num_threads != 1:
                    library.set_num_threads(1)
            job.work_in_pool()
            del job  # It holds the fit's arrays.


class _BlasLimit:
    """A limit of BLAS to one thread, which lasts until all overlapping limits are released."""

    def __init__(self) -> None:
        self.counts: dict[LibController, int] = {}  # The earlier counts of what this one limited.

    def acquire(self) -> int:
        """Set the limit. Return BLAS's earlier count within the quota: 1 if it was limited."""
        _pool.limits.add(self)
        deadline = time.monotonic() + 1  # Seconds. A double Ctrl-C can leave `releasing` stuck.
        while _pool.releasing and time.monotonic() < deadline:
            time.sleep(0.001)
        counts = {library: library.num_threads or 1 for library in _libraries()}
        self.counts = {library: count for library, count in counts.items() if count > 1}
        for library in self.counts:
            _set_threads(library, 1)
        other_limits = [] if _blas().lib_controllers else [_limit_without_blas()]
        return min(*counts.values(), *other_limits, _quota())

    def release(self) -> None:
        """Restore BLAS if this is the last limit. It takes no lock: after Ctrl-C, call it again."""
        pool = _pool
        for library, count in self.counts.items():
            if _is_per_thread(library):
                library.set_num_threads(count)
            else:
                pool.to_restore[library] = count
        if self.counts and len(pool.limits) > 1:
            _unlock_limit()  # So that the last fit can lift the limit.
        pool.releasing.add(self)
        pool.limits.discard(self)
        if pool.to_restore and not pool.limits:
            for library, count in list(pool.to_restore.items()):
                if library.num_threads == 1:
                    _set_threads(library, count)
            _unlock_limit()
            pool.to_restore.clear()
        pool.releasing.discard(self)
        self.counts = {}


class _Accelerate:
    """Apple's BLAS, which threadpoolctl does not know. It is either serial or unlimited."""

    internal_api = "accelerate"

    def __init__(self, framework: ctypes.CDLL) -> None:
        self.is_serial, self.set_serial = framework.BLASGetThreading, framework.BLASSetThreading

    @property
    def num_threads(self) -> int:
        return 1 if self.is_serial() else sys.maxsize

    def set_num_threads(self, count: int) -> None:
        self.set_serial(int(count == 1))


def _is_per_thread(library: LibController) -> bool:
    """Return whether each thread has its own limit: in Accelerate, OpenMP's OpenBLAS and MKL."""
    if library.internal_api == "mkl":  # Before 3.7, threadpoolctl sets it for the whole process.
        return "MKL_Set_Num_Threads" not in getattr(library, "check_symbols", ())
    on_openmp = getattr(library, "threading_layer", "") == "openmp"
    return on_openmp or library.internal_api == "accelerate"


def _set_threads(library: LibController, count: int) -> None:
    library.set_num_threads(count)
    # Newer threadpoolctl ignores that call while another thread is within `threadpool_limits`.
    if library.num_threads != count and hasattr(library, "_real_set_num_threads"):
        library._real_set_num_threads(count)


def _unlock_limit() -> None:
    """Let other threads change BLAS's limit. threadpoolctl reserves it until a block has ended."""
    with _blas().limit(limits=None):
        pass


_pool = _Pool()
_local = threading.local()  # Holds each thread's value of `n_threads()`.


def _reset_after_fork() -> None:
    """Give a forked child an empty pool, and lift the limits of its parent's fits."""
    global _pool
    old, _pool = _pool, _Pool()
    _pool.to_restore = old.to_restore
    _quota.cache_clear()
    for limit in old.limits:
        limit.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


@cache
def _quota() -> int:
    """Return the number of processors that a container allows, which BLAS does not know of."""
    return joblib.cpu_count()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _accelerate() -> list[_Accelerate]:
    """Return a list that holds Apple's BLAS if it can be controlled, and is otherwise empty."""
    if sys.platform == "darwin":
        with suppress(OSError, AttributeError):  # Its switch came with macOS 15.
            return [_Accelerate(ctypes.CDLL(_ACCELERATE))]
    return []


def _libraries() -> list[LibController]:
    return [*_blas().lib_controllers, *_accelerate()]


def _limit_without_blas() -> int:
    """Return the user's limit on threads where threadpoolctl finds no BLAS, as with Apple's."""
    texts = [os.environ.get(name, "").split(",")[0].strip() for name in _ENV_LIMITS]
    texts += [str(library.num_threads) for library in _openmp().lib_controllers]
    counts = [int(text) for text in texts if text.isdigit() and int(text)]
    return min([numba.config.NUMBA_NUM_THREADS, *counts])


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


@contextmanager
def limit_blas() -> Iterator[int]:
    """Within the block, give BLAS one thread and the pool as many as BLAS had. Yield that number.

    Taking the number from BLAS honours threadpoolctl, joblib and ``OMP_NUM_THREADS``.
    Outside such a block, `parallel_map` is serial.
    """
    limit, before = _BlasLimit(), n_threads()
    try:
        try:
            _local.n_threads = max(before, min(limit.acquire(), numba.config.NUMBA_NUM_THREADS))
            yield _local.n_threads
        finally:
            _local.n_threads = before
            limit.release()
    except BaseException:  # Ctrl-C may have come during the release.
        _local.n_threads = before
        limit.release()
        raise


@contextmanager
def borrow_threads(count: int) -> Iterator[None]:
    """Let this thread use `count` threads under another's `limit_blas`, with BLAS serial here."""
    counts = {library: library.num_threads for library in filter(_is_per_thread, _libraries())}
    before, _local.n_threads = n_threads(), count
    try:
        for library in counts:
            library.set_num_threads(1)
        yield
    finally:
        _local.n_threads = before
        for library, threads in counts.items():
            library.set_num_threads(threads)


def n_threads() -> int:
    """Return how many threads this one may use: 1 outside `limit_blas`, and within a task."""
    return getattr(_local, "n_threads", 1)


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Return ``[function(item) for item in items]``, computed by this thread and the pool."""
    available, pool = n_threads(), _pool
    n_helpers = min(available, len(items)) - 1
    if n_helpers < 1:
        return [function(item) for item in items]
    job = _Job(function, items)
    try:
        _local.n_threads = 1
        for _ in range(n_helpers if n_helpers <= pool.threads else pool.grow(n_helpers)):
            pool.jobs.put(job)
        job.work()
    finally:
        _local.n_threads = available
        job.close()
    if job.errors:
        raise job.errors[0]
    return [job.results[index] for index in range(len(items))]


def split_range(
    function: Callable[..., R], length: int, cost: int, *args: Any, multiple: int = 64
) -> list[R]:
    """Call ``function(*args, start, stop)`` in parallel, on pieces that cover ``range(length)``.

    `cost` is the number of multiply-adds for each index. Pieces start at a `multiple`.
    """
    # In units of one dispatch, n pieces take work / n + n, which is least at n = sqrt(work).
    work = length * cost // _DISPATCH_COST
    if work < 4 or (n_pieces := min(n_threads(), math.isqrt(work))) < 2:
        return [function(*args, 0, length)]
    n_blocks = -(-length // multiple)
    edges = sorted({min(i * n_blocks // n_pieces * multiple, length) for i in range(n_pieces + 1)})
    return parallel_map(lambda ends: function(*args, *ends), list(pairwise(edges)))


@contextmanager
def defer_interrupt() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends, and then pass it to the handler that was in place."""
    handler, received = signal.getsignal(signal.SIGINT), []
    if not callable(handler):  # Python does not handle the signal, so it raises nothing.
        yield
        return
    try:
        with suppress(ValueError):  # Only the main thread can set a handler, or be interrupted.
            signal.signal(signal.SIGINT, lambda *arguments: received.append(arguments))
        yield
    finally:
        with suppress(ValueError):
            signal.signal(signal.SIGINT, handler)
        if received:
            handler(*received[0])
