"""The cache of compiled code, tried on a tiny package that is imported afresh each time."""

import ast
import errno
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import sk_stibpalm

HEAD = "from sk_stibpalm._runtime.jit import compiled\n"
SOURCES = {
    "__init__.py": "",
    "unrelated.py": "",
    "constants.py": "STEP = 1\n",
    "helper.py": HEAD + "from .constants import STEP\n@compiled\ndef up(x): return x + STEP\n",
    "main.py": HEAD + "from . import (\n helper,\n)\n@compiled\ndef f(x): return helper.up(x)\n",
}


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "site" / "tiny"
    folder.mkdir(parents=True)
    for name, text in SOURCES.items():
        (folder / name).write_text(text)
    monkeypatch.syspath_prepend(folder.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setattr(
        "sk_stibpalm._runtime.jit_cache.AppDirs.user_cache_dir", str(tmp_path / "user")
    )
    yield folder
    forget()


def forget():
    for name in [name for name in sys.modules if name.split(".")[0] == "tiny"]:
        del sys.modules[name]


def load():
    forget()
    importlib.invalidate_caches()
    return importlib.import_module("tiny.main").f


def run():
    """f(1), and whether it came from the cache."""
    f = load()
    return f(1), bool(f.stats.cache_hits)


def entries(package):
    return sorted(package.parents[1].rglob("*.nb*"))


def fail_writes(monkeypatch, code):
    def write(path, content):
        if code == errno.ENOSPC:
            path.write_text("half")
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", write)


def test_only_edits_to_imported_files_compile_again(package):
    assert run() == (2, False)
    (package / "unrelated.py").write_text("x = 1\n")
    assert run() == (2, True)
    (package / "constants.py").write_text("STEP = 5\n")
    assert run() == (6, False)
    assert len(entries(package)) == 2


def test_an_upgrade_under_a_running_program_does_not_poison_the_cache(package):
    old = load()
    (package / "constants.py").write_text("STEP = 5\n")
    assert old(1) == 2
    assert run() == (6, False)


def test_signatures_have_their_own_entries(package):
    f = load()
    assert (f(1), f(0.5)) == (2, 1.5)
    f = load()
    assert (f(0.5), f(1), len(f.stats.cache_hits)) == (1.5, 2, 2)


def test_files_of_earlier_releases_are_removed(package):
    (cache := package / "__pycache__").mkdir()
    old = [cache / name for name in ("main.f-3.py311.nbi", "gone.g-9.py311.1.nbc")]
    other_python = cache / "main.f.cpython-299.0.0.nbc"
    for file in (*old, other_python):
        file.touch()
    run()
    assert other_python.exists() and not any(file.exists() for file in old)


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:-9] + bytes(9)])
def test_a_damaged_entry_is_replaced(package, damage):
    run()
    for file in entries(package):
        file.write_bytes(damage(file.read_bytes()))
    assert [run(), run()] == [(2, False), (2, True)]


def test_a_full_disk_costs_a_compile(package, monkeypatch):
    fail_writes(monkeypatch, errno.ENOSPC)
    assert run() == (2, False)
    assert not entries(package)


def test_a_warm_read_only_cache_is_used(package, monkeypatch):
    run()
    fail_writes(monkeypatch, errno.EROFS)
    assert run() == (2, True)
    assert load()(0.5) == 1.5


def test_a_zipped_package_is_cached_for_the_user(package, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(shutil.make_archive(tmp_path / "one", "zip", package.parent))
    assert [run(), run()] == [(2, False), (2, True)]
    assert all(tmp_path / "user" in file.parents for file in entries(package))
    (package / "constants.py").write_text("STEP = 5\n")
    shutil.make_archive(tmp_path / "one", "zip", package.parent)
    assert run() == (6, False)


def test_numba_cache_dir_is_obeyed(package, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert [run(), run()] == [(2, False), (2, True)]
    assert all(tmp_path / "chosen" in file.parents for file in entries(package))


def test_an_unusable_numba_cache_dir_gives_way_and_a_usable_one_does_not(
    package, monkeypatch, tmp_path
):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert [run(), run()] == [(2, False), (2, True)]
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "empty"))
    assert run() == (2, False)


def test_the_package_imports_itself_only_in_the_form_that_the_cache_follows():
    for file in Path(sk_stibpalm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                assert not any(name.name.startswith("sk_stibpalm") for name in node.names), file
            elif isinstance(node, ast.ImportFrom) and not node.level:
                assert not node.module.startswith("sk_stibpalm"), file


def test_a_disabled_jit_is_refused_by_name():
    code = "from sk_stibpalm import *; SparseNMF(1).fit([[1, 2], [3, 4]])"
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert "RuntimeError: sk_stibpalm cannot run with NUMBA_DISABLE_JIT" in done.stderr
