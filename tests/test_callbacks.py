"""The interface to scikit-learn's callbacks, tried on a small estimator."""

import pickle

import numpy as np
import pytest
from joblib import parallel_config
from sklearn.base import TransformerMixin, clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sk_stibpalm import SparseNMF
from sk_stibpalm._base import SolverEstimator, fit_task

try:
    from sklearn.callback import FitCallback
except ImportError:
    FitCallback = object

X = np.full((8, 2), 16.0)


class Halver(TransformerMixin, SolverEstimator):
    """Each step halves the distance from `centre_` to the mean."""

    def __init__(self, max_iter=3):
        self.max_iter = max_iter

    def fit(self, X, y=None):
        with self._atomic(), fit_task(self, X, y, steps=self.max_iter) as report:
            self.has_callbacks_, centre = report.has_callbacks, 0.0
            for _ in range(self.max_iter):
                centre = (centre + X.mean()) / 2
                if report(lambda centre=centre: {"centre_": centre}):
                    break
            self.centre_ = centre
        return self

    def transform(self, X):
        return X - self.centre_

    def score(self, X, y=None):
        return -abs(self.transform(X).mean())


class Recorder(FitCallback):
    def __init__(self, at_end=lambda context: False):
        self.events, self.models, self.at_end = [], [], at_end

    def setup(self, estimator, context):
        self.events.append("setup")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(f"<{context.task_name}")

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.events.append(f"{context.task_name}>")
        self.models.append(fitted_estimator)
        return self.at_end(context)

    def teardown(self, estimator, context):
        self.events.append("teardown")


@pytest.fixture
def callback():
    return pytest.importorskip("sklearn.callback")


@pytest.fixture
def bar(callback):
    pytest.importorskip("rich")
    return callback.ProgressBar(max_propagation_depth=None)


def test_without_callbacks_nothing_is_computed_or_left():
    with fit_task(Halver(), X, steps=1) as report:
        assert report(lambda: 1 / 0) is False
    assert vars(Halver().fit(X)) == {"max_iter": 3, "has_callbacks_": False, "centre_": 14}


def test_set_callbacks_exists_where_scikit_learn_has_it():
    assert hasattr(Halver, "set_callbacks") == hasattr(GridSearchCV, "set_callbacks")


def test_hooks_come_in_order_with_the_model_of_each_step(callback):
    model = Halver(2).set_callbacks(recorder := Recorder()).fit(X)
    steps = ["<iteration", "iteration>"] * 2
    assert recorder.events == ["setup", "<fit", *steps, "fit>", "teardown"]
    assert [copy.centre_ for copy in recorder.models] == [8, 12, 12]
    assert all(vars(copy).keys() == vars(model).keys() for copy in recorder.models)


def test_a_callback_stops_the_fit(callback):
    assert Halver(9).set_callbacks(Recorder(lambda step: step.task_id == 1)).fit(X).centre_ == 12


def test_an_interrupted_fit_tears_down_and_changes_nothing(callback):
    def interrupt(context):
        if context.task_name == "fit":
            raise KeyboardInterrupt

    model = Halver().fit(X).set_callbacks(recorder := Recorder(interrupt))
    before = dict(vars(model))
    with pytest.raises(KeyboardInterrupt):
        model.fit(2 * X)
    assert vars(model) == before and recorder.events[-1] == "teardown"


def test_scores_are_logged_without_targets_and_by_clones(monitor_of):
    monitor, scores = monitor_of()
    clone(Halver().set_callbacks(monitor)).fit(X)
    assert scores("iteration") == [-8, -4, -2]


def test_a_model_with_callbacks_pickles(callback, bar):
    name = (
        "scoring_train"
        if hasattr(callback.ScoringMonitorLog, "train_scores_as_pandas")
        else "scoring"
    )
    monitor = callback.ScoringMonitor(**{name: "r2"})
    model = pickle.loads(pickle.dumps(SparseNMF(2).set_callbacks(monitor, bar)))
    assert model.n_components == 2 and len(model._skl_callbacks) == 2


def test_in_a_pipeline(monitor_of, bar, capsys):
    monitor, scores = monitor_of()
    make_pipeline(FunctionTransformer(np.sqrt), Halver().set_callbacks(monitor)).fit(X)
    assert scores("iteration") == [-2, -1, -0.5]
    make_pipeline(Halver(), Halver()).set_callbacks(bar).fit(X)
    assert capsys.readouterr().out.count("Halver - fit") == 2


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_in_a_search(monitor_of, bar, capsys, n_jobs):
    monitor, scores = monitor_of()
    search = GridSearchCV(Halver().set_callbacks(monitor), {"max_iter": [1, 2]}, cv=2)
    with parallel_config("threading", n_jobs=n_jobs):
        search.set_callbacks(bar).fit(X)
    assert sorted(scores("iteration")) == [-8] * 5 + [-4] * 3
    assert capsys.readouterr().out.count("100%") >= 5
