"""One pool of threads for serial functions that release the GIL.

Numba's ``prange`` aborts under Python threads or kills forked children, depending on its
threading layer. A plain pool survives both.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

# Below about this many multiply-adds, waking a thread costs more than it saves.
_WORTH_A_THREAD = 2_000_000


class _Pool:
    """The threads, and the count of fits that have borrowed the cores from BLAS."""

    def __init__(self) -> None:
        self.executor = ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "sk_stibpalm")
        self.busy = threading.Lock()
        self.entry = threading.Lock()
        self.borrowers = 0
        self.size = 1
        self.blas_limit = ExitStack()


_pool = _Pool()


def _forget_threads() -> None:
    global _pool
    _pool.blas_limit.close()
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def cores() -> Iterator[int]:
    """Lend BLAS's cores to the pool until the block ends, and yield their number.

    Taking the number from BLAS honours threadpoolctl, joblib and ``OMP_NUM_THREADS``.
    Outside such a block, `parallel_map` is serial.
    """
    pool = _pool
    with pool.entry:
        if pool.borrowers == 0:
            limits = [library.num_threads for library in _blas().lib_controllers]
            pool.size = min([numba.config.NUMBA_NUM_THREADS, *filter(None, limits)])
            pool.blas_limit.enter_context(_blas().limit(limits=1))
        pool.borrowers += 1
    try:
        yield pool.size
    finally:
        with pool.entry:
            pool.borrowers -= 1
            if pool.borrowers == 0:
                pool.size = 1
                pool.blas_limit.close()


def pool_size() -> int:
    return _pool.size


def parallel_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """``[function(item) for item in items]``, shared with the pool if that is idle."""
    pool = _pool
    helpers = min(pool.size, len(items)) - 1
    if helpers < 1 or not pool.busy.acquire(blocking=False):
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = list(reversed(range(len(items))))

    def work() -> None:
        try:
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                results[index] = function(items[index])
        finally:
            waiting.clear()  # After an error or Ctrl-C, the other threads stop too.

    futures = []
    try:
        futures = [pool.executor.submit(work) for _ in range(helpers)]
        work()
        for future in futures:
            if not future.cancel():
                future.result()
    except BaseException:
        wait(futures)
        raise
    finally:
        pool.busy.release()
    return results


def split_range(function: Callable[..., Any], length: int, cost: int, *args: Any) -> None:
    """Call ``function(*args, start, stop)`` on pieces that cover ``range(length)``.

    `cost` is the number of multiply-adds for each index. Pieces start at multiples of 64.
    """
    pieces = min(_pool.size, length * cost // _WORTH_A_THREAD)
    if pieces < 2 or _pool.busy.locked():
        function(*args, 0, length)
        return
    size = -(-length // (64 * pieces)) * 64
    parallel_map(lambda at: function(*args, at, min(at + size, length)), range(0, length, size))
