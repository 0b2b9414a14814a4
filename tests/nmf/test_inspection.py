import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.decomposition import NMF, PCA
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sk_stibpalm import ConsensusNMF, SparseNMF, SparseNMFCV, top_features

TEXTS = ["the cat the cat the dog", "the sun the sun the moon"] * 6


def test_weight_lists_the_largest_entries_and_never_a_zero(X):
    model = SparseNMF(3, max_nonzero_H=4, random_state=0).fit(X)
    table = top_features(model, 6)
    for row, weights in zip(table, model.components_, strict=True):
        assert list(row) == [f"x{index}" for index in np.argsort(-weights)[:4]] + ["", ""]
    assert pd.DataFrame(table).shape == (3, 6)
    assert top_features(model, 1000).shape == (3, 40)


@pytest.mark.parametrize("kind", [SparseNMF, NMF])
def test_specificity_is_the_relevance(X, kind):
    model = kind(3, random_state=0)
    W, H = model.fit_transform(X), model.components_
    overall = (W @ H if kind is SparseNMF else H).sum(axis=0)
    within = H / H.sum(axis=1, keepdims=True)
    relevance = within**0.3 * (within / overall) ** 0.7
    table = top_features(model, 8, by="specificity", feature_names=range(40))
    assert_array_equal(table.astype(int), np.argsort(-relevance)[:, :8])


def test_specificity_skips_negative_entries_and_empty_components(X):
    model = SparseNMF(2, random_state=0).fit(X[:, :3])
    model.components_ = np.array([[1.0, -5, 0], [0, 0, 0]])
    assert top_features(model, 2, by="specificity").tolist() == [["x0", ""], ["", ""]]


@pytest.mark.parametrize(
    "model",
    [
        SparseNMF(2, random_state=0),
        ConsensusNMF(SparseNMF(2), n_runs=2, random_state=0),
        SparseNMFCV(ranks=[2], cv=2, random_state=0),
        GridSearchCV(SparseNMF(random_state=0), {"n_components": [2]}, cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_names_come_from_the_steps_before_the_factorization(model):
    words = make_pipeline(CountVectorizer(), "passthrough", TfidfTransformer(use_idf=False))
    pipeline = make_pipeline(words, model, PCA(1), LogisticRegression()).fit(TEXTS, [0, 1] * 6)
    assert top_features(pipeline, 1).tolist() == [["the"], ["the"]]
    assert sorted(top_features(pipeline, 1, by="specificity").ravel()) == ["cat", "sun"]


def test_names_do_not_pass_a_step_that_may_move_columns():
    reverse = FunctionTransformer(lambda X: X[:, ::-1])
    pipeline = make_pipeline(CountVectorizer(), reverse, SparseNMF(1)).fit(TEXTS)
    assert top_features(pipeline, 1).tolist() == [["x0"]]


def test_errors_name_the_cure(X):
    model = SparseNMF(2).fit(X)
    with pytest.raises(ValueError, match="each of the 40 features"):
        top_features(model, feature_names=["a"])
    with pytest.raises(ValueError, match="'weight', 'specificity'"):
        top_features(model, by="lift")
    with pytest.raises(ValueError, match="'n' parameter"):
        top_features(model, 0)
    with pytest.raises(NotFittedError):
        top_features(SparseNMF())
    with pytest.raises(TypeError, match="has no components_"):
        top_features(CountVectorizer().fit(TEXTS))
