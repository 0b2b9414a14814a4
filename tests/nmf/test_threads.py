"""However far the work is split, the results are the same to the last bit."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from sk_stibpalm import SparseNMF


def counts(shape, density):
    X = np.random.default_rng(0).poisson(density, shape).astype(np.float32)
    return X if density > 0.5 else sp.csr_array(X)


@pytest.mark.slow
@pytest.mark.parametrize(
    "shape, density, options",
    [
        ((300, 5000), 1, {}),
        ((300, 30_000), 1, {}),
        ((2100, 500), 1, {"beta_loss": 1}),
        ((2100, 500), 1, {"n_init": 3}),
        ((9000, 200), 1, {"gradient_estimator": "sgd", "batch_size": 0.5}),
        ((400, 9000), 1, {"solver": "cd"}),
        ((2100, 500), 1, {"outlier_threshold": 1, "sum_to_one": True}),
        ((900, 9000), 0.02, {}),
        ((900, 9000), 0.3, {}),
        ((900, 9000), 0.02, {"beta_loss": 1}),
        ((900, 9000), 0.02, {"missing_values": 0}),
        ((20_000, 200), 0.02, {"max_nonzero_W": 3}),
    ],
    ids=str,
)
def test_the_number_of_threads_changes_no_bit(use_threads, shape, density, options):
    X, results = counts(shape, density), []
    for threads in 1, 3, 32:
        job_sizes = use_threads(threads)
        model = SparseNMF(17, max_iter=3, random_state=0, **options)
        results.append((model.fit_transform(X), model.components_, model.history_["objective"]))
    assert max(job_sizes) > 3
    for result in results[1:]:
        for found, expected in zip(result, results[0], strict=True):
            assert_array_equal(found, expected)


@pytest.mark.slow
@pytest.mark.parametrize("shape, density", [((300, 30_000), 1), ((900, 9000), 0.3)], ids=str)
def test_many_threads_take_little_more_memory(use_threads, shape, density):
    X, peaks = counts(shape, density), []
    for threads in 2, 2, 32:  # The first loads the compiled code.
        use_threads(threads)
        tracemalloc.start()
        SparseNMF(17, max_iter=3, random_state=0).fit(X)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 4 * 17 * sum(shape) * X.dtype.itemsize
