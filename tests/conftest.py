import inspect
import signal
import threading

import numba
import numpy as np
import pytest

from sk_stibpalm._runtime import threads


@pytest.fixture
def planted():
    """Makes X = W H plus noise, and returns all three."""

    def make(n=60, m=40, rank=4, noise=0.0, density=0.6, seed=0):
        rng = np.random.default_rng(seed)
        W = rng.random((n, rank)) * (rng.random((n, rank)) < density)
        H = rng.random((rank, m)) * (rng.random((rank, m)) < density)
        return np.abs(W @ H + noise * rng.standard_normal((n, m))), W, H

    return make


@pytest.fixture
def X(planted):
    return planted(noise=0.05)[0]


@pytest.fixture
def relative_error():
    def measure(X, W, H):
        X = X.toarray() if hasattr(X, "toarray") else np.asarray(X, float)
        return np.linalg.norm(X - np.asarray(W, float) @ H) / np.linalg.norm(X)

    return measure


@pytest.fixture
def use_threads(monkeypatch):
    """``use_threads(4)`` makes every later fit use 4 threads, however many cores there are.

    The call returns a list, which collects the number of items of each job that is handed to the
    pool until the next call. It stays empty if no work is shared.
    """
    acquire, start_job = threads._BlasLimit.acquire, threads._Job.__init__

    def use(count):
        job_sizes = []

        def acquire_count(limit):
            acquire(limit)
            return count

        def record_job(job, function, items):
            job_sizes.append(len(items))
            start_job(job, function, items)

        monkeypatch.setattr(threads._BlasLimit, "acquire", acquire_count)
        monkeypatch.setattr(threads._Job, "__init__", record_job)
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", count)
        return job_sizes

    return use


@pytest.fixture
def monitor_of():
    """Makes a ScoringMonitor of the estimator's own score, and the function that reads it."""
    callback = pytest.importorskip("sklearn.callback")
    scoring = {"score": lambda model, X, y=None: model.score(X, None if np.size(y) < 2 else y)}
    new = "scoring_train" in inspect.signature(callback.ScoringMonitor).parameters

    def make():
        monitor = callback.ScoringMonitor(**{"scoring_train" if new else "scoring": scoring})

        def scores(task=None):
            logs = monitor.get_logs()
            rows = logs.train_scores if new else logs.data
            return [row["score"] for row in rows if task in (None, row["task_name"])]

        return monitor, scores

    return make


@pytest.fixture(autouse=True, scope="session")
def _ctrl_c_is_heard():
    """A shell starts background jobs deaf to it, and the tests that press it would never end."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
