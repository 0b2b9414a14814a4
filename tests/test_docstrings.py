"""The examples of the public names.

pytest's own search misses a class whose ``__module__`` is not the module that defines it, unless
the public module holds it from the start. `BlindDeconvolution` is imported at first use.
"""

import doctest

import pytest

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
