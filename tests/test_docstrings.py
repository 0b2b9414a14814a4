"""The docstrings of the public names: their examples, and their lists of parameters.

pytest's own search misses a class whose ``__module__`` is not the module that defines it, unless
the public module holds it from the start. `BlindDeconvolution` is imported at first use.
"""

import ast
import doctest
import inspect
import re

import pytest
from numpy.testing import assert_equal

import sk_stibpalm
from sk_stibpalm import plotting

PUBLIC = {name: module for module in (sk_stibpalm, plotting) for name in module.__all__}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_of_a_public_name_hold(name):
    plt = pytest.importorskip("matplotlib.pyplot")
    public = getattr(PUBLIC[name], name)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for test in doctest.DocTestFinder().find(public, name, module=False, globs={}):
        runner.run(test)
    plt.close("all")
    assert runner.failures == 0
    assert runner.tries >= public.__doc__.count(">>> ")
    assert runner.tries > 0 or name.endswith("Display")


def documented(thing):
    """Return the names in the Parameters section of a docstring, or None if it has none."""
    section = re.search(
        r"^Parameters\n-+\n(.*?)(?=^\S[^\n]*\n-+$|\Z)", inspect.getdoc(thing), re.M | re.S
    )
    if section is None:
        return None
    headings = [line.split(":")[0] for line in section[1].splitlines() if line[:1].strip()]
    return [name.strip() for heading in headings for name in heading.split(",")]


def arguments(thing):
    return [name for name in inspect.signature(thing).parameters if name != "self"]


def own_methods():
    """Yield the public methods that this package defines, without those of scikit-learn."""
    for name, module in PUBLIC.items():
        if inspect.isclass(public := getattr(module, name)):
            for method_name, method in inspect.getmembers(public, callable):
                is_ours = (getattr(method, "__module__", None) or "").startswith("sk_stibpalm")
                if is_ours and not method_name.startswith("_"):
                    yield pytest.param(method, id=f"{name}.{method_name}")


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments_in_order(name):
    public = getattr(PUBLIC[name], name)
    expected = arguments(public)
    if public is sk_stibpalm.non_negative_factorization:  # It refers to SparseNMF for the rest.
        expected = [n for n in expected if n not in documented(sk_stibpalm.SparseNMF)]
    assert documented(public) == expected


@pytest.mark.parametrize("method", list(own_methods()))
def test_a_public_method_documents_its_arguments_in_order(method):
    """A method may describe its arguments in prose. If it lists them, the list is exact."""
    assert inspect.getdoc(method)
    assert documented(method) in (None, arguments(method))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_documented_default_is_that_of_the_signature(name):
    public = getattr(PUBLIC[name], name)
    parameters = inspect.signature(public).parameters
    for names, text in re.findall(r"^(\w[\w, ]*) : .*default=(.+)$", inspect.getdoc(public), re.M):
        default = float("nan") if text == "np.nan" else ast.literal_eval(text)
        for each in names.split(", "):
            assert_equal(parameters[each].default, default, err_msg=each)
