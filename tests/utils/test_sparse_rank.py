import numpy as np
import pytest
from scipy import sparse

from sklearn_eiv._utils import sparse_rank as module


def factors(seed):
    """Indicators of crossed, nested and repeated factors, a constant and a column of numbers."""
    rng = np.random.default_rng(seed)
    first, second = rng.integers(60, size=(2, 400))
    parts = [np.eye(60)[codes] for codes in (first, second, first // 6, first)]
    X = np.hstack([*parts, np.ones((400, 1)), rng.normal(size=(400, 1))])
    X = X[:, X.any(axis=0)]
    return X / np.linalg.norm(X, axis=0)


@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_rank_of_the_dense_matrix(seed):
    X = factors(seed)
    assert module.sparse_rank(sparse.csc_array(X)) == np.linalg.matrix_rank(X)


def test_the_estimate_for_many_columns_is_close(monkeypatch):
    monkeypatch.setattr(module, "_MAX_DENSE", 0)
    X = factors(0)
    # The estimate's standard error is about the root of 2 rank / 16 probes, which is under 4.
    assert module.sparse_rank(sparse.csc_array(X)) == pytest.approx(
        np.linalg.matrix_rank(X), abs=12
    )
