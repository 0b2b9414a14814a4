"""The pool, and BLAS's threads, in awkward surroundings."""

import _thread
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

from sk_stibpalm._runtime import threads as _threads
from sk_stibpalm._runtime.threads import (
    _is_per_thread,
    borrow_threads,
    limit_blas,
    n_threads,
    parallel_map,
    split_range,
)

UNCACHED_QUOTA = _threads._quota.__wrapped__


def blas_threads():
    return [info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"]


@pytest.fixture
def two_threads(monkeypatch):
    """BLAS has two threads, even on one core, and no thread of ours controls it."""
    monkeypatch.setattr(_threads, "_quota", lambda: 2)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    before = blas_threads()
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers

    def give(counts):
        pairs = zip(libraries, counts, strict=False)
        thread = threading.Thread(target=lambda: [lib.set_num_threads(n) for lib, n in pairs])
        thread.start()
        thread.join()

    give([2] * len(before))
    yield blas_threads()
    give(before)


@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_fits_give_blas_its_threads_back(two_threads, first_out):
    entered, leave = ([threading.Event() for _ in range(2)] for _ in range(2))

    def fit(turn):
        with limit_blas():
            entered[turn].set()
            leave[turn].wait(60)

    with ThreadPoolExecutor(2) as pool:
        futures = []
        for turn in 0, 1:
            futures.append(pool.submit(fit, turn))
            entered[turn].wait(60)
        for turn in first_out, 1 - first_out:
            assert set(blas_threads()) == {1}  # Or the rounding of a fit would change midway.
            leave[turn].set()
            futures[turn].result()
        assert blas_threads() == two_threads


def test_a_thread_limits_blas_under_the_limit_of_another(two_threads):
    def within():
        with limit_blas():
            return blas_threads()

    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        assert set(pool.submit(within).result(60)) == {1}
        assert blas_threads() == two_threads


def test_a_fit_that_starts_as_another_ends_limits_blas(two_threads, monkeypatch):
    ending, started, ended = (threading.Event() for _ in range(3))
    usual = _threads._set_threads

    def slowly(library, count):
        if count > 1 and not ending.is_set():
            ending.set()
            started.wait(0.2)
        usual(library, count)

    def later():
        ending.wait(60)
        with limit_blas():
            started.set()
            ended.wait(60)
            return blas_threads()

    monkeypatch.setattr(_threads, "_set_threads", slowly)
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(later)
        with limit_blas():
            pass
        ended.set()
        assert set(future.result(60)) == {1}
    assert blas_threads() == two_threads


def in_two_threads(function):
    """What `function` returns in the caller's thread and in one of the pool's."""
    both = threading.Barrier(2)
    with borrow_threads(2):
        return parallel_map(lambda _: (both.wait(60), function())[1], [0, 1])


def test_errstate_reaches_the_pool_and_does_not_stay_there():
    heard = []
    with np.errstate(divide="call", call=lambda kind, _: heard.append(kind)):
        in_two_threads(lambda: np.ones(1) / 0)
    assert heard == ["divide by zero"] * 2
    assert in_two_threads(np.geterr) == [np.geterr()] * 2


def test_accelerate_is_limited_in_every_thread_that_works(monkeypatch):
    state = threading.local()  # A stand-in for Apple's framework, with its two functions.
    framework = SimpleNamespace(
        BLASGetThreading=lambda: getattr(state, "serial", 0),
        BLASSetThreading=lambda serial: setattr(state, "serial", serial),
    )
    library, serial = _threads._Accelerate(framework), framework.BLASGetThreading
    monkeypatch.setattr(_threads, "_accelerate", lambda: [library])
    monkeypatch.setattr(_threads, "_pool", _threads._Pool())
    with limit_blas():
        assert serial() == 1
    assert serial() == 0
    assert in_two_threads(serial) == [1, 1]
    assert serial() == 0


def interrupted_at(moment):
    """Whether Ctrl-C could be pressed before that line of `_threads` ran."""
    lines = iter(range(10**6))

    def trace(frame, event, _):
        if frame.f_code.co_filename != _threads.__file__:
            return None
        if event == "line" and next(lines) == moment:
            raise KeyboardInterrupt
        return trace

    previous = sys.gettrace()
    try:
        sys.settrace(trace)
        with limit_blas():
            parallel_map(abs, [1, 2, 3])
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
    return False


def test_ctrl_c_at_any_line_leaks_nothing(two_threads):
    libraries, moment = ThreadpoolController().select(user_api="blas").lib_controllers, 0
    while interrupted_at(moment):
        assert [library.num_threads for library in libraries] == two_threads, moment
        assert n_threads() == 1
        moment += 1
    assert moment > 20
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(interrupted_at, -1).result(60) is False


def test_an_interrupt_ends_the_wait_for_a_slow_thread(two_threads):
    taken, leave, ended = (threading.Event() for _ in range(3))

    def task(_):
        if threading.current_thread() is threading.main_thread():
            return taken.wait(60)
        taken.set()
        leave.wait(0.2)  # By now the caller's thread is waiting.
        _thread.interrupt_main()
        leave.wait(20)
        return ended.set()

    with pytest.raises(KeyboardInterrupt), limit_blas():
        parallel_map(task, [0, 1])
    assert not ended.is_set()
    leave.set()


def test_an_error_in_any_thread_reaches_the_caller(use_threads):
    jobs = use_threads(4)
    with limit_blas(), pytest.raises(ZeroDivisionError):
        parallel_map(lambda n: 1 / n, range(-50, 50))
    assert jobs == [100]
    with pytest.raises(ZeroDivisionError):  # Only the pool's thread divides by zero.
        in_two_threads(lambda: 1 / (threading.current_thread().name != "sk_stibpalm"))


@pytest.mark.parametrize(("count", "n_pieces"), [(1, []), (3, [3]), (8, [8])])
def test_pieces_cover_the_range_in_order_on_any_number_of_threads(use_threads, count, n_pieces):
    jobs = use_threads(count)
    with limit_blas() as available:
        pieces = split_range(range, 1000, 10**6)
    assert available == count and jobs == n_pieces
    assert [index for piece in pieces for index in piece] == list(range(1000))
    assert all(piece.start % 64 == 0 for piece in pieces)


def test_limits_hold_with_and_without_a_known_blas(monkeypatch):
    with threadpool_limits(1), limit_blas() as count:
        assert count == 1
    monkeypatch.setattr(_threads, "_blas", lambda: ThreadpoolController().select(user_api="none"))
    monkeypatch.setattr(_threads, "_openmp", _threads._blas)
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 8)
    monkeypatch.setattr(_threads, "_quota", lambda: 8)
    for name in _threads._ENV_LIMITS:
        monkeypatch.delenv(name, raising=False)
    for value, expected in ("3", 3), ("2,1", 2), ("", 8):
        monkeypatch.setenv("OMP_NUM_THREADS", value)
        with limit_blas() as count:
            assert count == expected


def test_a_quota_of_processors_holds(two_threads, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # joblib reads this beside a container's quota.
    monkeypatch.setattr(_threads, "_quota", UNCACHED_QUOTA)
    with limit_blas() as count:
        assert count == 1


@pytest.mark.slow
def test_fits_while_the_interpreter_exits():
    script = """
import atexit, threading, numpy as np
import numba
from sk_stibpalm import SparseNMF
from sk_stibpalm._runtime import threads
acquire = threads._BlasLimit.acquire  # Use two threads, even on one core.
threads._BlasLimit.acquire = lambda limit: max(acquire(limit), 2)
numba.config.NUMBA_NUM_THREADS = 2
X = np.random.default_rng(0).random((1500, 300))
def fit():
    print(SparseNMF(16, n_init=2, max_iter=3, tol=0).fit(X).n_iter_)
atexit.register(fit)
threading.Thread(target=lambda: (threading.main_thread().join(), fit())).start()
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    )
    assert result.stdout.split() == ["3", "3"], result.stderr


@pytest.mark.parametrize(
    "setter, expected", [("MKL_Set_Num_Threads", False), ("MKL_Set_Num_Threads_Local", True)]
)
def test_mkl_has_a_limit_for_each_thread_only_if_threadpoolctl_sets_that_one(setter, expected):
    library = SimpleNamespace(internal_api="mkl", check_symbols=("MKL_Get_Max_Threads", setter))
    assert _is_per_thread(library) is expected
