"""Inputs that both carry labels are aligned or refused, and foreign containers are named."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sk_stibpalm import ConsensusNMF, SparseNMF, non_negative_factorization


@pytest.fixture
def frames(planted):
    X, W, H = planted(noise=0.05)
    rows, parts, columns = (
        [f"{c}{k}" for k in range(n)] for c, n in (("r", 60), ("k", 4), ("f", 40))
    )
    return (
        pd.DataFrame(X, rows, columns),
        pd.DataFrame(W, rows, parts),
        pd.DataFrame(H, parts, columns),
    )


def test_components_are_aligned_wherever_they_are_given(frames):
    X, W, H = frames
    turned, expected = H.iloc[:, ::-1], non_negative_factorization(X, H=H.values, update_H=False)[0]
    assert_allclose(non_negative_factorization(X, H=turned, update_H=False)[0], expected)
    model = SparseNMF(4, fixed_components=turned)
    for own in model, ConsensusNMF(model, n_runs=2):
        assert_allclose(own.fit_transform(X), expected)
        assert_array_equal(own.components_, H)
        own.components_ = turned
        assert_allclose(own.transform(X), expected)
        assert_allclose(own.inverse_transform(expected), expected @ H.values)
    assert_array_equal(SparseNMF(4, fixed_components=turned).partial_fit(X).components_, H)


def test_a_custom_start_is_aligned(frames):
    (X, W, H), model = frames, SparseNMF(4, init="custom", max_iter=1)
    expected = model.fit_transform(X, W=W.values, H=H.values)
    assert_allclose(model.fit_transform(X, W=W.iloc[::-1, ::-1], H=H.iloc[:, ::-1]), expected)


def test_named_codes_are_aligned(frames):
    model = SparseNMF(4, random_state=0).set_output(transform="pandas")
    W = model.fit_transform(frames[0])
    assert_allclose(model.inverse_transform(W.iloc[:, ::-1]), model.inverse_transform(W))


def test_other_labels_are_refused_and_mere_positions_are_not(frames):
    X, _, H = frames
    with pytest.raises(ValueError, match=r"columns of fixed_components lack \['f3'\].*plain array"):
        SparseNMF(4, fixed_components=H.rename(columns={"f3": "g"})).fit(X)
    assert_array_equal(SparseNMF(4, fixed_components=pd.DataFrame(H.values)).fit(X).components_, H)


def test_a_whole_anndata_names_the_cure(X):
    with pytest.raises(ValueError, match="whole AnnData.*adata.X"):
        SparseNMF(2).fit(pytest.importorskip("anndata").AnnData(X))


def test_arrays_of_the_package_sparse_name_the_cure(X):
    da, sparse = pytest.importorskip("dask.array"), pytest.importorskip("sparse")
    blocks = da.from_array(X, (30, 40)).map_blocks(sparse.COO)
    for given in blocks, sparse.COO(X):
        with pytest.raises(ValueError, match="package sparse, such as this COO.*tocsr"):
            SparseNMF(2).fit(given)
    assert SparseNMF(4).fit(blocks.map_blocks(lambda b: b.tocsr())).score(X) > 0.9
