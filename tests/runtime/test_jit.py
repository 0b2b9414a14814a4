"""Compiling goes on, with right results, whatever becomes of Numba's private interfaces."""

import ast
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_stibpalm import SparseNMF
from sk_stibpalm._runtime import jit, jit_pipeline

# A name that is changed in our source is, to us, a name that Numba has taken away.
RENAME_EACH = """
import re, sys, types
from pathlib import Path
import numba
from sk_stibpalm._runtime import jit, jit_pipeline
source = Path(jit_pipeline.__file__).read_text()

class Renamed(types.ModuleType):
    def __getattr__(self, attribute):
        if attribute.startswith("__"):
            raise AttributeError(attribute)
        namespace = {"__name__": self.__name__, "__package__": jit.__package__}
        exec(changed, namespace)
        return namespace[attribute]

sys.modules[jit_pipeline.__name__] = Renamed(jit_pipeline.__name__)
for name in sys.argv[2:]:
    changed, count = re.subn(rf"\\b{name}\\b", f"{name}_gone", source)
    assert count, name
    folder = Path(sys.argv[1], name)
    numba.config.CACHE_DIR = str(folder)
    results = []
    for _ in range(2):  # Once to compile and save, and once to load.
        jit._mode = jit._CUSTOM
        for module in [module for module in sys.modules if module.startswith("tiny")]:
            del sys.modules[module]
        results.append(__import__("tiny.main").main.double(21))
    print(name, results, any(folder.rglob("*.nbc")), flush=True)
"""
# Those that cannot be told from the source by a leading underscore or by an import.
OTHER_PRIVATE_NAMES = """
pipeline_class no_cfunc_wrapper no_cpython_wrapper define_pipelines state flags targetctx func_id
func_qualname enable_object_caching passes finalize data_layout load_overload save_overload
initialize codegen magic_tuple has_dynamic_globals _nrt _optimize_functions _optimize_final_module
"""

INTERRUPT_FIRST_COMPILE = """
import signal, sys
from numba.core.typing.context import BaseContext
from sk_stibpalm._runtime import jit
if sys.argv[1] == "fallback":
    sys.modules["sk_stibpalm._runtime.jit_pipeline"] = None
signal.signal(signal.SIGINT, signal.default_int_handler)
function = jit.compiled(lambda x: abs(x) + len(range(x)))
insert_global = BaseContext.insert_global

def interrupt(context, value, numba_type):  # In the middle of the table of built-in functions.
    if value is abs:
        BaseContext.insert_global = insert_global
        signal.raise_signal(signal.SIGINT)
    insert_global(context, value, numba_type)

BaseContext.insert_global = interrupt
try:
    function(2)
except KeyboardInterrupt:
    print("interrupted", function(2), signal.getsignal(signal.SIGINT).__name__)
"""

FIT_WITHOUT_A_PRIVATE_NAME = """
import pickle, sys
import numba.core.codegen
del numba.core.codegen.JITCodeLibrary
from sk_stibpalm._runtime import jit
with open(sys.argv[1], "rb") as file:
    model, X = pickle.load(file)
W = model.fit_transform(X)
with open(sys.argv[1], "wb") as file:
    pickle.dump((W @ model.components_, jit.fallback_reason), file)
"""


def python(code, *arguments, **variables):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


def private_imports(file):
    for node in ast.walk(ast.parse(Path(file).read_bytes())):
        is_import = isinstance(node, ast.ImportFrom) and not node.level
        if is_import and node.module.startswith(("numba.", "llvmlite.")):
            yield from (name.name for name in node.names if node.module != "numba.extending")


def fail(*args, **kwargs):
    raise TypeError("Numba has changed")


@pytest.fixture
def broken_pipeline(monkeypatch):
    monkeypatch.setattr(jit_pipeline, "custom_dispatcher", fail)


def test_the_installed_numba_needs_no_fallback(package):
    assert package.run() == (2, False)
    assert jit.fallback_reason is None


def test_only_the_pipeline_and_the_intrinsics_import_private_names():
    """The fallback from the pipeline needs none. Intrinsics use Numba's `cgutils` in any mode."""
    files = Path(jit.__file__).parent.glob("*.py")
    importers = {file.name for file in files if any(private_imports(file))}
    assert importers == {"jit_pipeline.py", "simd.py"}


@pytest.mark.slow
def test_any_private_name_may_go(package, tmp_path):
    tree = ast.parse(Path(jit_pipeline.__file__).read_bytes())
    attributes = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    names = {name for name in attributes if name.startswith("_") and not name.endswith("__")}
    names = sorted({*names, *private_imports(jit_pipeline.__file__), *OTHER_PRIVATE_NAMES.split()})
    path = os.pathsep.join([str(package.folder.parent), os.environ.get("PYTHONPATH", "")])
    done = python(RENAME_EACH, tmp_path, *names, PYTHONPATH=path)
    assert done.stdout.splitlines() == [f"{name} [42, 42] True" for name in names], done.stderr


@pytest.mark.slow
def test_a_fit_gives_the_same_result_under_the_fallback(X, tmp_path):
    model, file = SparseNMF(4, max_iter=5, random_state=0), tmp_path / "job.pickle"
    file.write_bytes(pickle.dumps((model, X)))
    done = python(FIT_WITHOUT_A_PRIVATE_NAME, file, NUMBA_CACHE_DIR=str(tmp_path))
    assert done.returncode == 0, done.stderr
    product, reason = pickle.loads(file.read_bytes())
    assert "JITCodeLibrary" in reason and any(tmp_path.rglob("*.nbi"))
    assert_allclose(product, model.fit_transform(X) @ model.components_, atol=1e-8)


def test_the_fallback_keeps_the_options(package, broken_pipeline):
    f = package.load().f
    assert f(1) == 2 and "Numba has changed" in jit.fallback_reason
    options = f.dispatchers[jit._PLAIN].targetoptions
    assert options["fastmath"] == {"reassoc", "contract", "nsz"}
    assert options["error_model"] == "numpy" and options["nogil"]


@pytest.mark.slow
def test_a_plain_caller_links_no_inner_loop_of_the_failed_pipeline(package, monkeypatch):
    main = package.load()
    assert main.f(1) == 2  # This compiles `add` with the lean compiler.
    monkeypatch.setattr(jit_pipeline.InnerLibrary, "_get_module_for_linking", fail)
    assert (main.double(21), main.f(1), main.f(0.5)) == (42, 2, 1.5)
    assert jit._mode == jit._PLAIN


@pytest.mark.slow
def test_the_fallback_is_cached_and_follows_imported_files(package, broken_pipeline):
    assert [package.run(), package.run()] == [(2, False), (2, True)]
    count = len(package.entries())
    package.write("constants.py", "STEP = 5\n")
    assert package.run() == (6, False)
    assert len(package.entries()) == count


@pytest.mark.slow
def test_the_fallback_needs_no_writable_folder(package, broken_pipeline, monkeypatch, tmp_path):
    package.write("__pycache__", "")  # A file, so that no folder can be made.
    monkeypatch.setattr(
        "numba.misc.appdirs.AppDirs.user_cache_dir", str(package.folder / "main.py")
    )
    assert package.run() == (2, False)
    assert not package.entries()


@pytest.mark.slow
def test_the_fallback_survives_a_damaged_entry(package, broken_pipeline):
    package.run()
    for file in package.entries():
        file.write_bytes(b"damaged")
    assert package.run() == (2, False)


@pytest.mark.slow
def test_threads_may_fall_back_at_once(package, monkeypatch):
    monkeypatch.setattr(jit_pipeline.LeanCompiler, "define_pipelines", fail)
    main, barrier = package.load(), threading.Barrier(4)

    def call(function):
        barrier.wait(60)
        return function(3)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(call, [main.f, main.double] * 2)) == [4, 6, 4, 6]
    assert jit._mode == jit._PLAIN


def test_a_typing_error_surfaces_and_causes_no_fallback(package):
    main = package.load()
    with pytest.raises(numba.TypingError, match="add"):
        main.mistyped(1)
    assert main.double(1) == 2
    assert list(main.double.dispatchers) == [jit._CUSTOM] and jit.fallback_reason is None


def test_a_function_that_raises_is_not_run_again(package):
    calls = np.zeros(1)
    with pytest.raises(ValueError, match="from the loop"):
        package.load().count_and_fail(calls)
    assert calls[0] == 1 and jit.fallback_reason is None


def test_a_compiled_function_takes_keywords_and_pickles_by_name(package):
    double = package.load().double
    assert double(x=2) == 4
    assert pickle.loads(pickle.dumps(double)) is double


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["custom", "fallback"])
def test_ctrl_c_in_the_first_compile_spoils_no_later_one(mode):
    done = python(INTERRUPT_FIRST_COMPILE, mode)
    assert done.stdout.split() == ["interrupted", "4", "default_int_handler"], done.stderr


@pytest.mark.slow
def test_a_disabled_jit_is_refused_by_name():
    code = "from sk_stibpalm import *; SparseNMF(1).fit([[1, 2], [3, 4]])"
    done = python(code, NUMBA_DISABLE_JIT="1")
    assert "RuntimeError: sk_stibpalm cannot run with NUMBA_DISABLE_JIT" in done.stderr
