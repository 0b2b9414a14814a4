"""A tiny package of compiled functions, which is imported afresh as a new process would."""

import importlib
import sys

import numba
import pytest

from sk_stibpalm._runtime import jit

HEAD = "import numpy as np\nfrom sk_stibpalm._runtime.jit import compiled, inner_loop\n"
SOURCES = {
    "__init__.py": "",
    "unrelated.py": "",
    "constants.py": "STEP = 1\n",
    "helper.py": HEAD
    + """
from .constants import STEP
@inner_loop
def add(x, y): return x + y
@compiled
def up(x): return add(x, STEP)
""",
    "main.py": HEAD
    + """
from . import (
    helper,
)
@compiled
def f(x): return helper.up(x)
@compiled
def double(x): return helper.add(x, x)
@compiled
def mistyped(x): return helper.add(x, None)
@compiled
def count_and_fail(calls):
    calls[0] += 1
    raise ValueError("from the loop")
""",
}


class TinyPackage:
    def __init__(self, folder):
        self.folder = folder

    def write(self, name, text):
        (self.folder / name).write_text(text)

    def forget(self):
        for name in [name for name in sys.modules if name.split(".")[0] == "tiny"]:
            del sys.modules[name]

    def load(self):
        self.forget()
        importlib.invalidate_caches()
        return importlib.import_module("tiny.main")

    def cache_hits(self, function):
        return sum(len(each.stats.cache_hits) for each in function.dispatchers.values())

    def run(self):
        """Return f(1), and whether it came from the cache."""
        f = self.load().f
        return f(1), bool(self.cache_hits(f))

    def entries(self):
        return sorted(self.folder.parents[1].rglob("*.nb*"))


@pytest.fixture
def package(tmp_path, monkeypatch):
    tiny = TinyPackage(tmp_path / "site" / "tiny")
    tiny.folder.mkdir(parents=True)
    for name, text in SOURCES.items():
        tiny.write(name, text)
    monkeypatch.syspath_prepend(tiny.folder.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr("sk_stibpalm._runtime.jit_cache._user_cache", lambda: tmp_path / "user")
    for name in "_mode", "fallback_reason":  # A fallback ends with its test.
        monkeypatch.setattr(jit, name, getattr(jit, name))
    yield tiny
    tiny.forget()
