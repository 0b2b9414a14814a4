"""``python -m sk_stibpalm``, and what a first fit leaves to be compiled."""

import os
import subprocess
import sys

import pytest

from sk_stibpalm import __main__ as command

COUNT = """
import warnings, numpy as np, scipy.sparse as sp
from numba.core import event
from sklearn.datasets import load_digits, load_iris
from sk_stibpalm import SparseNMF
warnings.simplefilter("ignore")
digits, large = load_digits().data, np.random.default_rng(1).random((1500, 1500))
with event.install_recorder("numba:compile") as recorder:
    for X, rank in (load_iris().data, 2), (digits, 24), (sp.csr_array(digits), 9), (large, 8):
        for loss in 2, 1:
            for dtype in np.float64, np.float32:
                model = SparseNMF(rank, beta_loss=loss, max_iter=30).fit(X.astype(dtype))
                model.transform(X[:7])
print({event.data["dispatcher"].py_func.__name__ for _, event in recorder.buffer} or "nothing")
"""


def python(*arguments, **variables):
    environment = {**os.environ, **variables}
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=environment
    )


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_nothing_common_is_left_to_compile():
    done = python("-m", "sk_stibpalm")
    assert done.returncode == 0 and not done.stderr, done.stderr
    assert "[ 1/" in done.stdout and "Compiled in" in done.stdout
    assert python("-c", COUNT).stdout.strip() == "nothing"


def test_it_refuses_to_compile_what_it_cannot_keep(tmp_path, monkeypatch, capsys):
    (tmp_path / "file").touch()
    monkeypatch.setattr(
        "sk_stibpalm._runtime.jit_cache._folders", lambda _: [tmp_path / "file" / "a"]
    )
    monkeypatch.setattr(sys, "argv", ["sk_stibpalm"])
    assert command.main() == 1
    assert "set NUMBA_CACHE_DIR" in capsys.readouterr().err


@pytest.mark.parametrize("reason", [None, "ImportError('moved')"])
def test_it_says_when_it_fell_back_to_plain_numba(monkeypatch, capsys, reason):
    monkeypatch.setattr(command, "_steps", lambda: [("nothing", lambda: None)])
    monkeypatch.setattr("sk_stibpalm._runtime.jit.fallback_reason", reason)
    monkeypatch.setattr(sys, "argv", ["sk_stibpalm"])
    assert command.main() == 0
    output = capsys.readouterr()
    assert "Compiled in" in output.out and ("moved" in output.err) == bool(reason)
