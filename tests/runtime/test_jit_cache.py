"""The cache of compiled code, tried on a tiny package that is imported afresh each time."""

import ast
import errno
import os
import shutil
from pathlib import Path

import numba
import pytest

import sk_stibpalm
from sk_stibpalm._runtime import jit, jit_cache


@pytest.fixture(autouse=True)
def no_fallback(package):
    """The cache copes with all of this itself."""
    yield
    assert jit.fallback_reason is None


def fail_writes(monkeypatch, code):
    def write(path, content):
        if code == errno.ENOSPC:
            path.write_text("half")
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", write)


def test_only_edits_to_imported_files_compile_again(package):
    assert package.run() == (2, False)
    package.write("unrelated.py", "x = 1\n")
    assert package.run() == (2, True)
    package.write("constants.py", "STEP = 5\n")
    assert package.run() == (6, False)
    assert len(package.entries()) == 2


@pytest.mark.slow
def test_an_upgrade_under_a_running_program_does_not_poison_the_cache(package):
    old = package.load().f
    package.write("constants.py", "STEP = 5\n")
    assert old(1) == 2
    assert package.run() == (6, False)


@pytest.mark.slow
def test_signatures_have_their_own_entries(package):
    f = package.load().f
    assert (f(1), f(0.5)) == (2, 1.5)
    f = package.load().f
    assert (f(0.5), f(1), package.cache_hits(f)) == (1.5, 2, 2)


def test_files_of_earlier_releases_are_removed(package):
    (cache := package.folder / "__pycache__").mkdir()
    old = [cache / name for name in ("main.f-3.py311.nbi", "gone.g-9.py311.1.nbc")]
    other_python = cache / "main.f.cpython-299.0.0.nbc"
    for file in (*old, other_python):
        file.touch()
    package.run()
    assert other_python.exists() and not any(file.exists() for file in old)


def test_environments_that_share_a_checkout_keep_their_entries(package, monkeypatch):
    results = []
    for numba_version in "0.60", "0.61", "0.60", "0.61":
        monkeypatch.setattr(jit_cache, "_ENVIRONMENT", jit_cache.digest(numba_version))
        results.append(package.run())
    assert results == [(2, False), (2, False), (2, True), (2, True)]


def test_only_the_latest_environments_keep_their_entries(package):
    (cache := package.folder / "__pycache__").mkdir()
    files = [cache / f"main.f.environment{age}.0.0.nbc" for age in range(20)]
    for age, file in enumerate(files):
        file.touch()
        os.utime(file, (10**9 - age, 10**9 - age))
    package.run()
    assert [file for file in files if file.exists()] == files[:7]


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:-9] + bytes(9)])
@pytest.mark.slow
def test_a_damaged_entry_is_replaced(package, damage):
    package.run()
    for file in package.entries():
        file.write_bytes(damage(file.read_bytes()))
    assert [package.run(), package.run()] == [(2, False), (2, True)]


def test_a_full_disk_costs_a_compile(package, monkeypatch):
    fail_writes(monkeypatch, errno.ENOSPC)
    assert package.run() == (2, False)
    assert not package.entries()


@pytest.mark.slow
def test_a_warm_read_only_cache_is_used(package, monkeypatch):
    package.run()
    fail_writes(monkeypatch, errno.EROFS)
    assert package.run() == (2, True)
    assert package.load().f(0.5) == 1.5


@pytest.mark.slow
def test_a_zipped_package_is_cached_for_the_user(package, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(shutil.make_archive(tmp_path / "one", "zip", package.folder.parent))
    assert [package.run(), package.run()] == [(2, False), (2, True)]
    assert all(tmp_path / "user" in file.parents for file in package.entries())
    package.write("constants.py", "STEP = 5\n")
    shutil.make_archive(tmp_path / "one", "zip", package.folder.parent)
    assert package.run() == (6, False)


def test_numba_cache_dir_is_obeyed(package, monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "chosen"))
    assert [package.run(), package.run()] == [(2, False), (2, True)]
    assert all(tmp_path / "chosen" in file.parents for file in package.entries())


@pytest.mark.slow
def test_an_unusable_numba_cache_dir_gives_way_and_a_usable_one_does_not(
    package, monkeypatch, tmp_path
):
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert [package.run(), package.run()] == [(2, False), (2, True)]
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "empty"))
    assert package.run() == (2, False)


@pytest.mark.slow
def test_the_package_imports_itself_only_in_the_form_that_the_cache_follows():
    for file in Path(sk_stibpalm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                assert not any(name.name.startswith("sk_stibpalm") for name in node.names), file
            elif isinstance(node, ast.ImportFrom) and not node.level:
                assert not node.module.startswith("sk_stibpalm"), file
