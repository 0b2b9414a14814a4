import numpy as np
import pytest

from sk_stibpalm._nmf import plan
from sk_stibpalm._nmf.data import sources
from sk_stibpalm._nmf.data.units import Units
from sk_stibpalm._nmf.data.weights import RawRows
from sk_stibpalm._nmf.transform import Encoder


@pytest.fixture
def costly_passes(monkeypatch):
    """Makes small data worth a sketch."""
    monkeypatch.setattr(plan, "_pass_cost", lambda data, rank: 8)


@pytest.fixture
def use_shards(monkeypatch):
    """``use_shards(3)`` cuts the data of every later call into three shards."""
    return lambda count: monkeypatch.setattr(sources, "_n_shards", lambda *_: count)


@pytest.fixture
def predict_hidden_folds():
    """Fills in each of the score's folds of features from the others, by the public methods."""

    def predict(model, X, **weights):
        folds, predicted = np.random.RandomState(0).permutation(X.shape[1]) % 5, np.empty(X.shape)
        for hidden in folds == np.arange(5)[:, None]:
            W = model.transform(np.where(hidden, np.nan, X), **weights)
            predicted[:, hidden] = model.inverse_transform(W)[:, hidden]
        return predicted

    return predict


@pytest.fixture
def maximum_likelihood_codes():
    """Runs the first step of `transform`. Only for incomplete rows does a second one follow."""

    def solve(model, X):
        params, data = model._check_input(X, False)
        units = Units.choose(data, np.float64, model.components_)
        rows = units.reader(data)(RawRows(data.X))
        W, _ = Encoder.of(params, data, units, model.components_).best_codes(rows)
        return W.T * units.of_W

    return solve
