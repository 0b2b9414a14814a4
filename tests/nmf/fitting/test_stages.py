"""What passes from one stage of a fit to the next."""

import numpy as np
import pytest
from sk_stibpalm._nmf.fitting import recipe, split_merge
from sk_stibpalm._nmf.fitting.fit import fit

from sk_stibpalm import SparseNMF
from sk_stibpalm._nmf.params import InitialFactors


def test_limits_then_minibatches_then_precision(planted, monkeypatch):
    seen, usual = [], recipe.run_stages
    monkeypatch.setattr(recipe, "run_stages", lambda s, *rest: seen.extend(s) or usual(s, *rest))
    SparseNMF(4, max_nonzero_H=10, batch_size=50, init="random").fit(planted(400, 120)[0])
    limits = [stage.problem.limits.H for stage in seen]
    assert limits == sorted(limits, reverse=True) and (limits[0], limits[-3]) == (120, 10)
    kinds = [(s.settings.gradient_estimator, s.problem.work.units.dtype) for s in seen[-3:]]
    assert kinds == [("sgd", np.float32), ("full", np.float32), ("full", np.float64)]


@pytest.mark.parametrize("options", [{}, {"max_nonzero_H": 100}, {"batch_size": 50}], ids=str)
def test_a_stop_in_any_epoch_ends_every_stage(planted, options):
    model = SparseNMF(4, **options, random_state=0)
    params, data = model._open(planted(400, 120)[0], reset=True)
    for last in range(1, 17):
        calls = iter(range(1, 999))
        result = fit(model._recipe(params, data, InitialFactors(4)), lambda _: next(calls) == last)  # noqa: B023
        assert result.history.epochs == last


def test_a_fit_that_is_cut_short_does_not_gather_x(X, monkeypatch):
    gathered = []
    monkeypatch.setattr(split_merge, "_if_prone", gathered.append)
    SparseNMF(4, max_iter=2).fit(X)
    assert not gathered
    SparseNMF(4).fit(X)
    assert len(gathered) == 1
