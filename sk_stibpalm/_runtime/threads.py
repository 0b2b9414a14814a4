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

# Handing a task to a thread takes as long as about this many multiply-adds.
_DISPATCH_COST = 1_000_000
# The caller's thread waits for at most these seconds at a time. A wait without a timeout is deaf
# to Ctrl-C on Windows, and everywhere to `_thread.interrupt_main`, which notebooks use.
POLL_INTERVAL = 0.05
# What joblib sets in its workers, and users in their shells.
_THREAD_VARIABLES = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"
_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"


class _Share(threading.local):
    """The cores that this thread may use. It is 1 outside `limit_blas`, and within a task."""

    size = 1


class _Job(Generic[T, R]):
    """Items that any thread may take. The caller takes them too, so it never waits for a start."""

    def __init__(self, function: Callable[[T], R], items: Sequence[T]) -> None:
        self.function, self.pending = function, list(enumerate(items))[::-1]
        self.results: dict[int, R] = {}
        self.errors: list[BaseException] = []
        self.busy_locks: list[threading.Lock] = []
        self.errstate = current_errstate()

    def work(self) -> None:
        while True:
            try:
                index, item = self.pending.pop()
            except IndexError:  # Another thread may take the last item at any moment.
                return
            self.results[index] = self.function(item)

    def work_in_pool(self) -> None:
        with (busy := threading.Lock()):
            self.busy_locks.append(busy)
            try:
                with use_errstate(self.errstate):
                    self.work()
            except BaseException as error:
                self.pending.clear()
                self.errors.append(error)

    def close(self) -> None:
        """Hand out no more items, and wait for those in hand."""
        self.pending.clear()
        for busy in self.busy_locks:
            while not busy.acquire(timeout=POLL_INTERVAL):
                pass
            busy.release()


def current_errstate() -> dict[str, Any]:
    """This thread's arguments for `np.errstate`."""
    return {**np.geterr(), "call": np.geterrcall()}


def use_errstate(state: dict[str, Any]) -> AbstractContextManager:
    """Give this thread the `errstate` of another."""
    # NumPy 1 forgets other threads' states when one is set to what it already is.
    return nullcontext() if state == current_errstate() else np.errstate(**state)


class _Pool:
    def __init__(self) -> None:
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.threads = 0
        self.limits: set[_BlasLimit] = set()
        self.to_restore: dict[LibController, int] = {}  # The threads that BLAS is to get back.
        self.releasing: set[_BlasLimit] = set()  # Holds that may be giving them back right now.

    def grow(self, count: int) -> int:
        """Have `count` threads if they can be started, and return how many there are."""
        with suppress(RuntimeError):  # None can be, late in the interpreter's exit.
            while self.threads < count:
                threading.Thread(target=self._serve, name="sk_stibpalm", daemon=True).start()
                self.threads += 1
        return self.threads

    def _serve(self) -> None:
        own = list(filter(_is_per_thread, _libraries()))
        while True:
            job = self.jobs.get()
            while own and job.pending:
                if (library := own.pop()).num_threads != 1:
                    library.set_num_threads(1)
            job.work_in_pool()
            del job  # It holds the fit's arrays.


class _BlasLimit:
    """BLAS at one thread, until the last of any overlapping fits has ended."""

    def __init__(self) -> None:
        self.counts: dict[LibController, int] = {}

    def acquire(self) -> int:
        """Returns the threads that BLAS had, within the quota: 1 if another fit holds it."""
        _pool.limits.add(self)
        deadline = time.monotonic() + 1  # Ctrl-C, pressed twice, can leave a hold in `releasing`.
        while _pool.releasing and time.monotonic() < deadline:
            time.sleep(0.001)
        counts = {library: library.num_threads or 1 for library in _libraries()}
        self.counts = {library: count for library, count in counts.items() if count > 1}
        for library in self.counts:
            _set_threads(library, 1)
        limits = [] if _blas().lib_controllers else [_limit_without_blas()]
        return min(*counts.values(), *limits, _quota())

    def release(self) -> None:
        """This may be interrupted, and called again. It has no lock for Ctrl-C to leave behind."""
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
    """Apple's BLAS, which threadpoolctl does not know. It takes one thread, or all it likes."""

    internal_api = "accelerate"

    def __init__(self, framework: ctypes.CDLL) -> None:
        self.is_serial, self.set_serial = framework.BLASGetThreading, framework.BLASSetThreading

    @property
    def num_threads(self) -> int:
        return 1 if self.is_serial() else sys.maxsize

    def set_num_threads(self, count: int) -> None:
        self.set_serial(int(count == 1))


def _is_per_thread(library: LibController) -> bool:
    """MKL, Accelerate, and OpenBLAS on OpenMP, keep a limit for each thread."""
    on_openmp = getattr(library, "threading_layer", "") == "openmp"
    return on_openmp or library.internal_api in ("mkl", "accelerate")


def _set_threads(library: LibController, count: int) -> None:
    library.set_num_threads(count)
    # Newer threadpoolctl ignores that call while another thread is within `threadpool_limits`.
    if library.num_threads != count and hasattr(library, "_real_set_num_threads"):
        library._real_set_num_threads(count)


def _unlock_limit() -> None:
    """threadpoolctl lets only the thread that set a limit change it, until that leaves a block."""
    with _blas().limit(limits=None):
        pass


_pool, _local = _Pool(), _Share()


def _reset_after_fork() -> None:
    global _pool
    old, _pool = _pool, _Pool()
    _pool.to_restore = old.to_restore
    _quota.cache_clear()
    for hold in old.limits:
        hold.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)


@cache
def _quota() -> int:
    """A container's share of the processors, which BLAS does not know of."""
    return joblib.cpu_count()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _accelerate() -> list[_Accelerate]:
    if sys.platform == "darwin":
        with suppress(OSError, AttributeError):  # Its switch came with macOS 15.
            return [_Accelerate(ctypes.CDLL(_ACCELERATE))]
    return []


def _libraries() -> list[LibController]:
    return [*_blas().lib_controllers, *_accelerate()]


def _limit_without_blas() -> int:
    """The limit where threadpoolctl finds no BLAS to ask, as with Apple's."""
    counts = [os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_VARIABLES]
    counts += [str(library.num_threads) for library in _openmp().lib_controllers]
    return min(
        [numba.config.NUMBA_NUM_THREADS, *(int(n) for n in counts if n.isdigit() and int(n))]
    )


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


@contextmanager
def limit_blas() -> Iterator[int]:
    """Lend BLAS's cores to the pool until the block ends, and yield their number.

    Taking the number from BLAS honours threadpoolctl, joblib and ``OMP_NUM_THREADS``.
    Outside such a block, `parallel_map` is serial.
    """
    hold, before = _BlasLimit(), _local.size
    try:
        try:
            _local.size = max(before, min(hold.acquire(), numba.config.NUMBA_NUM_THREADS))
            yield _local.size
        finally:
            _local.size = before
            hold.release()
    except BaseException:  # Ctrl-C may have come during the release.
        _local.size = before
        hold.release()
        raise


@contextmanager
def borrow_threads(count: int) -> Iterator[None]:
    """Let this thread use `count` of the cores that another holds, with BLAS held here too."""
    own = {library: library.num_threads for library in filter(_is_per_thread, _libraries())}
    before, _local.size = _local.size, count
    try:
        for library in own:
            library.set_num_threads(1)
        yield
    finally:
        _local.size = before
        for library, threads in own.items():
            library.set_num_threads(threads)


def n_threads() -> int:
    return _local.size


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """``[function(item) for item in items]``, shared with the pool."""
    size, pool = _local.size, _pool
    helpers = min(size, len(items)) - 1
    if helpers < 1:
        return [function(item) for item in items]
    job = _Job(function, items)
    try:
        _local.size = 1
        for _ in range(helpers if helpers <= pool.threads else pool.grow(helpers)):
            pool.jobs.put(job)
        job.work()
    finally:
        _local.size = size
        job.close()
    if job.errors:
        raise job.errors[0]
    return [job.results[index] for index in range(len(items))]


def split_range(
    function: Callable[..., R], length: int, cost: int, *args: Any, multiple: int = 64
) -> list[R]:
    """``function(*args, start, stop)`` on pieces that cover ``range(length)``.

    `cost` is the number of multiply-adds for each index. Pieces start at a `multiple`.
    """
    # Handing out n pieces takes n hand-overs, so the best n is a square root.
    most = length * cost // _DISPATCH_COST
    if most < 4 or (pieces := min(_local.size, math.isqrt(most))) < 2:
        return [function(*args, 0, length)]
    count = -(-length // multiple)
    edges = sorted({min(at * count // pieces * multiple, length) for at in range(pieces + 1)})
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
